"""The star's place and the wavelengths, from the mean pattern of a channel's speckles.

An aberration of phase lights two speckles, on opposite sides of the star, at a distance that is
proportional to the wavelength.
"""

import numpy as np

from .fitting import Estimate, fitted, ring_in, sampled, unknown

_STEPS = 12
_SETTLED = 2e-3  # pixels
_CHANCE = 4.0  # standard deviations by which two patterns must be more alike than any two


def star_offset(pattern: np.ndarray, star: complex, fwhm: float) -> Estimate:
    """(2,): the x and y by which the pattern's centre of symmetry lies off ``star``."""
    ring = ring_in(pattern.shape, star, fwhm)
    ring, offset = ring.where(ring.offsets.imag > 0), np.zeros(2)
    if not ring.is_enough:
        return unknown(2)
    for _ in range(_STEPS):
        (near, slope), (far, far_slope) = (
            sampled(pattern, star + complex(*offset) + side * ring.offsets) for side in (1, -1)
        )
        slope -= far_slope
        step = fitted(np.array([slope.real, slope.imag]), far - near, ring)
        # A sum that gains little a step, as with weak symmetry, is as much less certain.
        likeness = _likeness(near, far, fwhm)
        offset += step.value / max(likeness, 0.5)
        if np.hypot(*step.value) < _SETTLED:
            break
    if not likeness or np.hypot(*offset) > fwhm:
        return unknown(2)
    return Estimate(offset, step.error / likeness**0.5)


def mismatch(
    blue: np.ndarray, red: np.ndarray, stars: tuple[complex, complex], zoom: float, fwhm: float
) -> Estimate:
    """(3,): how the ``red`` pattern differs from the ``blue`` one, zoomed about the ``stars``.

    It is shifted along x and y, and larger by a share.
    """
    ring = ring_in(red.shape, stars[1], fwhm * zoom)
    if not ring.is_enough:
        return unknown(3)
    (ours, slope), fit = sampled(blue, stars[0] + ring.offsets / zoom), np.zeros(3)
    for _ in range(_STEPS):
        theirs, own_slope = sampled(red, stars[1] + complex(*fit[:2]) + (1 + fit[2]) * ring.offsets)
        mean = (slope / zoom + own_slope) / 2
        shapes = np.array([mean.real, mean.imag, (mean.conj() * ring.offsets).real])
        step = fitted(shapes, ours - theirs, ring)
        fit += step.value
        if abs(step.value[2]) * np.abs(ring.offsets).max() < _SETTLED:
            break
    return Estimate(fit, step.error) if _likeness(ours, theirs, fwhm) else unknown(3)


def sky_share(
    early: np.ndarray, late: np.ndarray, star: complex, turn: float, fwhm: float
) -> float:
    """How much of two patterns turned with the sky, by ``turn`` degrees: their correlation."""
    offsets = ring_in(early.shape, star, fwhm).offsets
    before = sampled(early, star + offsets)[0]
    after = sampled(late, star + offsets * np.exp(-1j * np.radians(turn)))[0]
    return _correlation(before, after)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30))


def _likeness(first: np.ndarray, second: np.ndarray, fwhm: float) -> float:
    """Their correlation; 0 if chance could give it."""
    correlation, speckles = _correlation(first, second), len(first) / (fwhm / 2) ** 2
    return correlation if correlation > _CHANCE / speckles**0.5 else 0.0
