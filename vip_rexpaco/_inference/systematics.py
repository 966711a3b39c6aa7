"""Allowances, from the image, for what the estimate may have lost or absorbed.

Their sizes were measured on disks injected into simulated and real speckles.
"""

from typing import NamedTuple

import numpy as np

from .._operators.annuli import Annuli, radial_profile, smooth
from .._tuning import TUNING
from .colouring import blueness
from .floor import (
    dark_share,
    filled_share,
    flat_and_fading,
    soft_step,
    thinness,
    typical_brightness,
)
from .reconstruction import haze
from .state import Problem, State


class Systematic(NamedTuple):
    """Errors of the sky (channels, y, x), each of one standard deviation."""

    photometry: np.ndarray
    skirt: np.ndarray
    unseen: np.ndarray
    floor: np.ndarray


class _Disk(NamedTuple):
    """What was found, as far as its errors depend on it."""

    light: np.ndarray  # (y, x), at the PSF's resolution
    noise: np.ndarray  # (y, x)
    typical: float  # its brightness
    own_noise: float  # the noise where it lies
    dark: float  # the share of its surroundings that it does not light
    broad: float  # from 0, if it is clearly thin, to 1
    starlike: float  # above 0 if it is both broad and blue


def systematic_errors(problem: Problem, state: State, transmission: np.ndarray) -> Systematic:
    """``transmission`` (y, x) is the coronagraph's, on the frames' pixels."""
    disk, annuli = _disk_of(problem, state), problem.annuli
    floor = _blind_floor(disk, annuli) if problem.is_blind else _floor(disk, haze(problem, state))
    if state.has_background:
        edge = sum(map(abs, flat_and_fading(disk.light, annuli)))
        floor = np.hypot(floor, TUNING.level_error * edge)
    profile = radial_profile(transmission, state.sources.geometry.crop(annuli.radius))
    unseen = _unseen(disk, np.interp(annuli.radius, *profile))
    skirt = (TUNING.blind_skirt if problem.is_blind else TUNING.skirt_error) * _skirt(disk, annuli)
    photometry = (TUNING.photometric_error + TUNING.blue_error * disk.starlike) * state.disk()
    spectrum = state.spectrum[:, None, None]
    return Systematic(photometry, spectrum * skirt, spectrum * unseen, spectrum * floor)


def starlike_share(problem: Problem, state: State) -> float:
    """Above 0 for a disk that is both broad and blue, as the halo of the star is."""
    return _disk_of(problem, state).starlike


def hazy_share(problem: Problem, state: State) -> float:
    """The share of a broad disk's flux, where it is well seen, that may be smooth starlight."""
    disk, annuli = _disk_of(problem, state), problem.annuli
    seen = annuli.coverage / (1 + (disk.noise / disk.typical) ** 2)
    floor = annuli.paint(annuli.quantile(disk.light, TUNING.floor_quantile))
    doubtful = np.minimum(floor, _floor(disk, haze(problem, state)))
    share = np.sum(seen * doubtful) / (np.sum(seen * disk.light) + 1e-30)
    return disk.broad * _fullness(disk.dark) * float(share)


def suggests_floor(problem: Problem, state: State, converged: bool) -> bool:
    """Whether the disk fills its circles, or may be all that is left of a faint one that does."""
    disk, annuli = _disk_of(problem, state), problem.annuli
    # The images of an unfinished fit can be negative. Made positive, they would feign a floor.
    if filled_share(annuli.blur(state.images.mean(axis=0)), disk.noise, annuli) > TUNING.blind_spot:
        return True
    if not converged:  # artefacts that have not faded yet are faint and broad too
        return False
    power = (disk.light.clip(0) / disk.noise) ** 2 * annuli.coverage
    extended = power.sum() > TUNING.extended_area * annuli.fwhm**2 * power.max()
    return bool(extended and disk.broad > 0.5 and disk.typical > disk.own_noise)


def _fullness(dark: float) -> float:
    """From 0 to 1: whether a disk lights enough of its surroundings to resemble the halo."""
    return float(soft_step((1 - dark) / TUNING.broad_disk))


def _disk_of(problem: Problem, state: State) -> _Disk:
    annuli, noise = problem.annuli, state.probed.noise
    light = annuli.blur(state.disk().mean(axis=0))
    own_noise = float(np.average(noise, weights=(light / noise) ** 2 * annuli.coverage + 1e-30))
    dark = dark_share(light, noise, annuli, state.prior.floor)
    blue = blueness(state) if problem.approximate.nuisances.size else 0.0
    starlike = blue * _fullness(dark)
    broad = 1 - float(soft_step(thinness(light, noise, annuli) / TUNING.clearly_thin))
    typical = typical_brightness(light, noise, annuli)
    return _Disk(light, noise, typical, own_noise, dark, broad, starlike)


def _skirt(disk: _Disk, annuli: Annuli) -> np.ndarray:
    """(y, x): sparsity takes the more of a thin disk's surroundings, the noisier they are."""
    width, (most, of_light) = TUNING.skirt_width * annuli.fwhm, TUNING.skirt_limits
    taken = smooth(disk.light * np.minimum(disk.noise / disk.own_noise, most), width)
    return disk.dark**4 * _lesser(taken, of_light * smooth(disk.light, width))


def _unseen(disk: _Disk, transmission: np.ndarray) -> np.ndarray:
    """(y, x): faint light hides in the noise, and under a mask the disk may be at its brightest."""
    of_light, of_noise = TUNING.unseen_error
    masked = TUNING.masked_error * disk.typical * soft_step(TUNING.opaque / (transmission + 1e-9))
    return np.hypot(_lesser(of_light * disk.typical, of_noise * disk.noise), masked)


def _floor(disk: _Disk, haze: np.ndarray) -> np.ndarray:
    """(y, x): a measured floor may be haze, but it is only a part of the disk."""
    most = disk.typical / float(np.interp(disk.broad, (0, 1), TUNING.disk_over_floor))
    # A blue disk may hold starlight. A broad one with dark gaps may have lost its floor to it.
    if_blue, if_gaps, limit = TUNING.floor_confusion
    confusion = _lesser(if_blue * disk.starlike + if_gaps * disk.broad * disk.dark, limit)
    return TUNING.haze_error * np.hypot(1, confusion) * _lesser(haze, most)


def _blind_floor(disk: _Disk, annuli: Annuli) -> np.ndarray:
    """(y, x): what rotation cannot show.

    A bright disk with a floor fills its circles. Of a faint one only the brightest parts are left,
    or nothing, so a floor near the noise is allowed for unless the disk is clearly thin.
    """
    (light, noise, *_), (of_top, of_noise, bright) = disk, TUNING.blind_error
    # Scattered light is expected to be at least as bright further in.
    top = annuli.paint(np.maximum.accumulate(annuli.quantile(light, 0.94)[::-1])[::-1])
    filled = soft_step(filled_share(light, noise, annuli) / TUNING.blind_spot)
    faint = 1 / (1 + (disk.typical / (bright * disk.own_noise)) ** 2)
    return disk.broad * np.hypot(of_top * top * filled, of_noise * noise * faint)


def _lesser(one: np.ndarray | float, other: np.ndarray | float) -> np.ndarray:
    """A smooth minimum of two values that are not negative."""
    return np.asarray(one * (other / (np.hypot(one, other) + 1e-30)))
