"""Measure the night's conditions, and say which corrections the evidence confirms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._runtime.warn import warn
from ..results import Conditions
from .background import Unevenness, flattened, unevenness
from .centring import growth_errors, star_offset
from .evidence import (
    ORDINARY,
    combined,
    held_out_gains,
    is_confirmed,
    is_confirmed_twice,
    standard_error,
)
from .frames import EditedFrames, Frames, scaled
from .stability import Changes, changes
from .window import Window, as_xy, pixel_places, sampled


@dataclass
class Calibration:
    """What was measured and what is to be done, in the order of `Frames`, and in their unit."""

    cube: Frames  # under the mean sky and without an uneven background, but not moved
    scales: np.ndarray  # (channels,)
    offsets: np.ndarray  # (channels,) the star's x + iy from cxy, where that is confirmed
    drift: np.ndarray  # (frames,) likewise, from its mean place
    conditions: Conditions
    background: Unevenness | None = None  # if it is confirmed

    def record(self, **measured: Any) -> None:
        self.conditions = replace(self.conditions, **measured)

    def announce(self, fault: str, message: str) -> None:
        """Note that a ``fault`` is corrected, and warn of it."""
        self.record(corrected=tuple(dict.fromkeys((*self.conditions.corrected, fault))))
        warn(f"{message} Pass self_calibrate=False to keep the frames as they are.")


def calibration(
    windows: list[Window], angles: np.ndarray, scales: np.ndarray, hot_pixels: int
) -> Calibration:
    """From ``windows`` on one cube: the middle of its band, and then its blue and red ends."""
    cube, cxy = windows[0].cube, windows[0].cxy
    channels, frames = cube.shape[:2]
    unknown = np.full(frames, np.nan), np.full((frames, 2), np.nan), np.full((channels, 2), np.nan)
    conditions = Conditions(*unknown, None, hot_pixels, ("hot_pixels",) * bool(hot_pixels))
    offsets, drift = np.zeros(channels, complex), np.zeros(frames, complex)
    found = Calibration(cube, scales, offsets, drift, conditions)
    # The blue holds the most speckles, and is where a disk rivals them least.
    middle, blue, red = windows
    clear = [own for own in dict.fromkeys((blue, middle, red)) if own.shows_speckles(angles)]
    if clear and len(middle.frames) > 1:
        _correct_transparency(found, _correct_drift(found, clear[0]))
        _correct_centre(found, _steadied(clear[0], found.drift), _steadied(clear[-1], found.drift))
    elif middle.circles.size:  # a disk cannot feign a change in all of the light
        _correct_transparency(found, changes(middle))
    _correct_background(found, cxy, angles)
    return found


def _steadied(window: Window, drift: np.ndarray) -> Window:
    """Good enough to measure on: linear interpolation blurs a little."""

    def move(piece: np.ndarray, _: int, frames: slice) -> None:
        for image, shift in zip(piece, drift[frames]):
            image[:] = sampled(image, pixel_places(image.shape) + shift)

    return replace(window, cube=EditedFrames(window.cube, move)) if drift.any() else window


def _correct_drift(found: Calibration, window: Window) -> Changes:
    """Returns the changes that are left."""
    seen = changes(window)
    drift = seen.shift.mean(axis=0)
    if is_confirmed(seen.shift / window.fwhm):
        for _ in range(3):
            seen = changes(_steadied(window, drift))
            drift = drift + seen.shift.mean(axis=0)
        found.drift = drift
        found.announce(
            "drift",
            f"The star moves in cube, by up to {abs(drift).max():.1f} pixels from its mean place. "
            "The frames were registered on their speckles; give each frame's centre as cxy to "
            "silence this warning.",
        )
    found.record(drift=np.where(seen.known[:, None], as_xy(drift), np.nan))
    return seen


def _correct_transparency(found: Calibration, seen: Changes) -> None:
    if not seen.known.any():
        return
    level = np.exp(seen.level.mean(axis=0))
    # A wild frame must not set the scale of all the others.
    ratio = level / np.quantile(level[seen.known], 0.5, method="higher")
    level = np.where(seen.known, level / level[seen.known & (ratio > 0.5) & (ratio < 2)].mean(), 1)
    found.record(transparency=np.where(seen.known, level, np.nan))
    # Cloud dims the halo with the speckles, whereas bad seeing brightens it.
    if is_confirmed(seen.level) and held_out_gains(seen.level, seen.halo).mean() > 0:
        found.cube = scaled(found.cube, 1 / level)
        found.announce(
            "transparency",
            f"The brightness of cube's frames varies from {level.min():.2g} to {level.max():.2g} "
            "times the usual, as under thin cloud or if the exposure time changed. Each was scaled "
            "to the usual brightness, so fluxes are right only if psf matches that.",
        )


def _correct_centre(found: Calibration, blue: Window, red: Window) -> None:
    zooms, twice = found.scales[blue.channel] / found.scales, star_offset(blue)
    travel, zoom = np.zeros(len(zooms), complex), zooms[red.channel]
    if zoom > 1:
        centre = None if twice is None else combined(twice)
        travel = (zooms - 1) / (zoom - 1) * _correct_growth(found, blue, red, centre, zoom)
    found.offsets = travel - travel.mean()  # dispersion moves the ends of the band about its middle
    if twice is None:
        return
    offset = combined(twice).mean() + travel.mean()
    # Both the sectors and the two measurements disagree; the error is that of each axis.
    error = np.hypot(*(standard_error(twice.mean(axis)) for axis in (0, 1))) / np.sqrt(2)
    found.record(star_offset=as_xy(offset + found.offsets), star_offset_error=float(error))
    if is_confirmed_twice((twice + travel.mean()) / blue.fwhm):
        found.offsets = found.offsets + offset
        x, y = as_xy(offset) + blue.cxy
        found.announce(
            "star_offset",
            f"cube's speckles are centred {abs(offset):.1f} pixels from cxy. The frames were moved "
            f"to put the star on cxy; pass cxy=({x:.2f}, {y:.2f}) to leave them in place.",
        )


def _correct_growth(
    found: Calibration, blue: Window, red: Window, centre: np.ndarray | None, zoom: float
) -> complex:
    """Correct the wavelengths, and return the star's confirmed travel from ``blue`` to ``red``."""
    errors = growth_errors(blue, red, 0 if centre is None else centre.mean(), zoom)
    if errors is None:
        return 0
    travel, stretch = errors
    bands = np.log(found.scales.max() / found.scales.min()) / np.log(zoom)
    power = np.log1p(combined(stretch).mean()) / np.log(zoom)
    whole = float(zoom ** (bands * power) - 1)
    found.record(stretch=whole)
    if is_confirmed_twice(bands * stretch * abs(red.circles).mean() / blue.fwhm):
        found.scales = found.scales ** (1 + power)
        found.announce(
            "stretch",
            f"From cube's first channel to its last, the speckles grow by {whole:+.1%} beyond what "
            "the wavelengths say. The scale factors were corrected; check the wavelength "
            "calibration.",
        )
    # Speckles that are zoomed about a wrong centre seem to travel too.
    ordinary = ORDINARY + (zoom - 1) * (centre is None)
    if centre is not None:
        travel = travel + (zoom - 1) * (centre - centre.mean())
    if not is_confirmed_twice(bands * travel / blue.fwhm, ordinary):
        return 0
    confirmed = combined(travel).mean()
    found.announce(
        "star_offset",
        f"The star moves by {bands * abs(confirmed):.1f} pixels from cube's first channel to its "
        "last, as atmospheric dispersion makes it. The channels were registered on their "
        "speckles; give each one's centre as cxy to silence this warning.",
    )
    return confirmed


def _correct_background(found: Calibration, cxy: tuple[float, float], angles: np.ndarray) -> None:
    background = unevenness(found.cube, cxy, angles, found.scales)
    if background is None:
        return
    found.record(uneven_background=background.amounts)
    changing, sloping = background.confirmed[0], background.confirmed[1:].any()
    if changing or sloping:
        found.cube, found.background = flattened(found.cube, background.by_frame(), cxy), background
        faults = ["changes from frame to frame"] * int(changing) + ["is not flat"] * int(sloping)
        found.announce(
            "uneven_background",
            f"cube's background {' and '.join(faults)}. A smooth one was measured in each image "
            "and subtracted. Anything finer stays and can pass for a faint disk, so check the "
            "pipeline's sky subtraction.",
        )
