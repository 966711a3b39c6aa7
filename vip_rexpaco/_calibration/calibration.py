"""Measure the night's conditions, and correct those that are too large for the statistics.

A small fault is left as it is: speckles wander a little on their own, so its measurement would add
as much error as it took away.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._inputs.observation import Frames, Observation
from .._inputs.register import registered
from .._inputs.samples import spread_channels, telling_channel
from .._runtime.warn import warn
from ..exceptions import InputWarning
from ..results import Conditions
from .background import Unevenness, flattened, unevenness
from .centring import mismatch, star_offset
from .fitting import Estimate, combined, unknown
from .flicker import Flicker
from .window import Window

_CHANNELS = 3  # measured: the faults are smooth across the band
_SURE = 3.5  # standard deviations
_LARGE_OFFSET = 0.07  # FWHM. A static tilt of the wavefront leaves up to 0.05.
_CONTRADICTED = 2.0  # times as sure, rather than a veto: slight dispersion can contradict too
_LEAST_TRAVEL = 0.35  # pixels, over the band
_LEAST_SPAN = 0.03  # of the wavelength, between two channels that are compared
_LARGE_DRIFT = 0.12  # FWHM, root mean square
_LARGE_STRETCH = 0.015  # over the band: 1 % does no harm
_WILD_STRETCH = 0.06  # no calibration is so wrong: the fit has followed something else
_LARGE_CLOUDS = 0.08  # root mean square
_HALO_FOLLOWS = 0.4  # cloud dims the halo with the speckles, whereas bad seeing brightens it
_MANY_HOT = 1e-4  # share of the values
_REFUSE = " Pass self_calibrate=False to keep the frames as they are."


@dataclass(frozen=True)
class ClearedFrames:
    """`Frames` of which each is divided by the sky's transparency."""

    source: Frames
    transparency: np.ndarray  # (frames,)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """(channels, frames, y, x)."""
        return self.source.shape

    def read(self, channel: int, frames: slice) -> np.ndarray:
        """As `source` gives them, but under the night's mean sky."""
        piece = self.source.read(channel, frames)
        piece /= self.transparency[frames, None, None]
        return piece


def calibrated(
    seen: Observation, usable: np.ndarray, hot_pixels: int, stepped: bool
) -> Observation:
    """With its `Conditions`, of which the large ones are corrected and named in a warning.

    Frames whose exposure has ``stepped`` are not scaled: only the caller knows which the PSF had.
    """
    middle, channels = telling_channel(usable), spread_channels(usable, _CHANNELS)
    # A disk that rivals the speckles in the middle of the band may not do so in the blue.
    for channel in dict.fromkeys([middle, *channels]):
        window = Window(seen.cube, channel, seen.cxy, seen.fwhm[channel])
        if shown := window.shows_speckles(seen.angles):
            break
    first = window.flicker()
    if not shown:
        first = first._replace(level=unknown(len(seen.angles)), shift=unknown(len(seen.angles), 2))
    transparency, cloudy = _transparency(first, stepped)
    cube = ClearedFrames(seen.cube, transparency) if cloudy else seen.cube
    background, reference, uneven = unevenness(cube, seen), seen.reference, False
    if background is not None and (uneven := bool(background.large.any())):
        _warn_of_background(background)
        cube = flattened(cube, background.by_frame(), seen.cxy)
        reference = reference and flattened(reference, background.steady(), seen.cxy)
    drift, drifts = _drift(replace(window, cube=cube), first.shift)

    steady = registered(cube, np.broadcast_to(-drift * drifts, (*cube.shape[:2], 2)))
    windows = [Window(steady, channel, seen.cxy, seen.fwhm[channel]) for channel in channels]
    windows = [window for window in windows if window.shows_speckles(seen.angles)]
    offset, applied = _offsets(windows, seen)
    stretch, stretched = _stretch(windows, np.nan_to_num(offset), seen.scales)

    if hot_pixels > _MANY_HOT * np.prod(cube.shape):
        warn(
            f"cube has {hot_pixels} hot pixels, which were repaired from their neighbours. Give "
            "the pipeline's bad pixels as mask to silence this warning.",
            InputWarning,
        )
    faults = cloudy, drifts, applied.any(), stretched, hot_pixels, uneven
    names = "transparency", "drift", "star_offset", "stretch", "hot_pixels", "uneven_background"
    by_channel, by_frame = np.argsort(seen.channel_order), np.argsort(seen.frame_order)
    amounts = (
        None if background is None else seen.unit * background.amounts[by_channel][:, by_frame]
    )
    conditions = Conditions(
        transparency=np.where(np.isfinite(first.level.error), transparency, np.nan)[by_frame],
        drift=np.where(np.isfinite(first.shift.error), drift, np.nan)[by_frame],
        star_offset=offset[by_channel],
        stretch=stretch,
        hot_pixels=hot_pixels,
        corrected=tuple(name for name, fault in zip(names, faults) if fault),
        uneven_background=amounts,
    )
    if reference is not None:  # it was centred like the cube
        reference = registered(reference, -applied[:, None] + np.zeros((reference.shape[1], 2)))
    scales = seen.scales
    if stretched and stretch is not None:
        scales = scales ** (1 + np.log1p(stretch) / np.log(scales.max() / scales.min()))
    return replace(
        seen,
        cube=registered(cube, -applied[:, None] - drift * drifts),
        reference=reference,
        scales=scales,
        setup=replace(seen.setup, conditions=conditions),
    )


def _spread(estimate: Estimate) -> float:
    """The root mean square of the frames' values; 0 unless it clearly exceeds their errors."""
    value, error = (own.reshape(len(own), -1) for own in estimate)
    known = np.isfinite(error).all(axis=1)
    if 2 * known.sum() <= len(known):
        return 0.0
    spread = np.sqrt(value[known].var(axis=0).sum())
    return float(spread) if spread > 2 * np.median(np.linalg.norm(error[known], axis=1)) else 0.0


def _transparency(seen: Flicker, stepped: bool) -> tuple[np.ndarray, bool]:
    """(frames,) with a mean of 1, and whether it is large and due to cloud."""
    known, level = np.isfinite(seen.level.error), np.exp(seen.level.value)
    if known.any():
        level[known] /= level[known].mean()
    spread = 0 if stepped else _spread(seen.level)
    if spread < _LARGE_CLOUDS or np.polyfit(level[known], seen.halo[known], 1)[0] < _HALO_FOLLOWS:
        return level, False
    warn(
        f"The brightness of cube's frames varies by {spread:.0%}, as under thin cloud. Each frame "
        "was scaled to their mean, so fluxes are right if psf was taken under that mean sky."
        + _REFUSE,
        InputWarning,
    )
    return level, True


def _warn_of_background(background: Unevenness) -> None:
    faults = {
        "changes from frame to frame": background.large[0],
        "is not flat": background.large[1:].any(),
    }
    warn(
        f"cube's background {' and '.join(words for words, large in faults.items() if large)}. "
        "A smooth one was measured in each image and subtracted. Anything finer stays and can pass "
        "for a faint disk, so check the pipeline's sky subtraction." + _REFUSE,
        InputWarning,
    )


def _drift(window: Window, first: Estimate) -> tuple[np.ndarray, bool]:
    """(frames, 2), and whether it is large. A linear fit falls short of a large shift."""
    drift, shape = first.value, (*window.cube.shape[:2], 2)
    if _spread(first) < _LARGE_DRIFT * window.fwhm:
        return drift, False
    for _ in range(3):
        moved = registered(window.cube, np.broadcast_to(-drift, shape))
        drift = drift + replace(window, cube=moved).flicker().shift.value
    known = np.isfinite(first.error)
    drift = np.where(known, drift - np.mean(drift, axis=0, where=known), 0)
    warn(
        f"The star moves in cube, by up to {np.hypot(*drift.T).max():.1f} pixels from its mean "
        "place. The frames were registered on their speckles; give each frame's centre as cxy to "
        "silence this warning." + _REFUSE,
        InputWarning,
    )
    return drift, True


def _is_large(size: float, error: float, least: float) -> bool:
    """The measurement's error and the ``least`` that is normal are independent."""
    return bool(size > np.hypot(_SURE * error, least))


def _offsets(windows: list[Window], seen: Observation) -> tuple[np.ndarray, np.ndarray]:
    """(channels, 2): the star's offset, NaN if it is unknown, and the part of it that is large."""
    zooms, applied = seen.scales.max() / seen.scales, np.zeros((len(seen.scales), 2))
    centres = [(own, star_offset(own.pattern, own.star, own.fwhm)) for own in windows]
    centres = [(own, centre) for own, centre in centres if np.isfinite(centre.error).all()]
    if not centres:
        return applied + np.nan, applied
    blue, centre = centres[0]
    slope = _dispersion(blue, centre, windows[-1], centres[-1], zooms)
    travel = np.ptp(zooms) * np.hypot(*slope.value)
    dispersed = travel > _LEAST_TRAVEL and _is_large(np.hypot(*slope.value), slope.error.mean(), 0)
    tilt = np.outer(zooms - zooms.mean(), slope.value)
    common = combined(
        [own._replace(value=own.value - dispersed * tilt[at.channel]) for at, own in centres]
    ).value
    # Channels share their speckles, so their errors add up with the weights of that mean.
    errors = np.array([own.error for _, own in centres])
    error = float(np.average(errors, weights=errors**-2))
    if not dispersed and _grows_from_cxy(blue, windows[-1], common, zooms):
        error *= _CONTRADICTED
    if _is_large(np.hypot(*common), error, _LARGE_OFFSET * blue.fwhm):
        applied += common
        warn(
            f"cube's speckles are centred {np.hypot(*common):.1f} pixels from cxy. The frames "
            "were moved to put the star on cxy; pass cxy=({:.2f}, {:.2f}) to leave them in place."
            .format(*(common + seen.cxy)) + _REFUSE,
            InputWarning,
        )  # fmt: skip
    if dispersed:
        applied += tilt
        warn(
            f"The star moves by {travel:.1f} pixels from cube's first channel to its last, as "
            "atmospheric dispersion makes it. The channels were registered on their speckles; "
            "give each one's centre as cxy to silence this warning." + _REFUSE,
            InputWarning,
        )
    return common + tilt, applied


def _grows_from_cxy(blue: Window, red: Window, offset: np.ndarray, zooms: np.ndarray) -> bool:
    """Whether the point that stays as the speckles grow is nearer to cxy than to its ``offset``.

    Speckles are symmetric only roughly, and in a small field their centre can be off by chance.
    """
    growth = zooms[red.channel] / zooms[blue.channel] - 1
    if growth <= _LEAST_SPAN:
        return False
    shift = _mismatch(blue, red, np.zeros((len(zooms), 2)), zooms)
    still = -shift.value[:2] / growth
    return bool(np.isfinite(shift.error).all() and np.hypot(*still) < np.hypot(*(still - offset)))


def _dispersion(
    blue: Window, centre: Estimate, red: Window, last: tuple[Window, Estimate], zooms: np.ndarray
) -> Estimate:
    """(2,): the star's travel for a unit of zoom, from the ``blue`` channel's ``centre``.

    One measure is the ``last`` centre of symmetry, and another the ``red`` pattern's place.
    """
    slopes = [unknown(2)]
    if (span := zooms[last[0].channel] - zooms[blue.channel]) > _LEAST_SPAN:
        error = np.hypot(last[1].error, centre.error)
        slopes.append(Estimate((last[1].value - centre.value) / span, error / span))
    if (span := zooms[red.channel] - zooms[blue.channel]) > _LEAST_SPAN:
        shift = _mismatch(blue, red, np.array([centre.value] * len(zooms)), zooms)
        error = np.hypot(shift.error[:2] / span, centre.error)  # the zoom enlarges a wrong centre
        slopes.append(Estimate(shift.value[:2] / span, error))
    return combined(slopes)


def _mismatch(blue: Window, red: Window, offset: np.ndarray, zooms: np.ndarray) -> Estimate:
    stars = [own.star + complex(*offset[own.channel]) for own in (blue, red)]
    zoom = zooms[red.channel] / zooms[blue.channel]
    return mismatch(blue.pattern, red.pattern, (stars[0], stars[1]), zoom, blue.fwhm)


def _stretch(
    windows: list[Window], offset: np.ndarray, scales: np.ndarray
) -> tuple[float | None, bool]:
    """By what share the band is wider than the wavelengths say, and whether that is large."""
    zooms = scales.max() / scales
    if not windows or np.ptp(ends := zooms[[own.channel for own in windows]]) <= _LEAST_SPAN:
        return None, False
    value, error = (own[2] for own in _mismatch(windows[0], windows[-1], offset, zooms))
    if not np.isfinite(error) or abs(value) > _WILD_STRETCH:
        return None, False
    spans = np.log(zooms.max()) / np.log(ends[-1] / ends[0])
    stretch = float((1 + value) ** spans - 1)
    if large := _is_large(abs(stretch), spans * error, _LARGE_STRETCH):
        warn(
            f"From cube's first channel to its last, the speckles grow by {stretch:+.1%} beyond "
            "what the wavelengths say. The scale factors were corrected; check the wavelength "
            "calibration." + _REFUSE,
            InputWarning,
        )
    return stretch, large
