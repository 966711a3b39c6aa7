"""Reference frames whose star is not where the target's is."""

from dataclasses import replace

import numpy as np
from scipy import fft, optimize

from .._calibration.frames import Frames
from .._calibration.window import Window, band_passed, equalised, known_mean
from .._runtime.warn import warn
from .register import registered

# Correlations. With other speckles, the coronagraph's rings alone place the star to about a pixel.
_SAME_SPECKLES = 0.75
_SAME_RINGS = 0.4
# Pixels. Pipelines leave a jitter of about 0.15 along each axis.
_COMMON_OFFSET = 0.35
_SINGLE_OFFSET = 0.75


def aligned_reference(reference: Frames, usable: np.ndarray, target: Window) -> Frames:
    """`reference`, moved if the speckles of its `usable` frames lie off those of `target`."""
    own, fwhm, frames = replace(target, cube=reference), target.fwhm, np.flatnonzero(usable)
    pattern = _speckles(known_mean(target.images), fwhm)
    offsets = np.full((reference.shape[1], 2), np.nan)
    for t in frames:
        offsets[t] = _offset(_speckles(own.read(slice(t, t + 1))[0], fwhm), pattern, fwhm)
    known = ~np.isnan(offsets[:, 0])
    if not known.any():
        return reference
    common, distances = np.median(offsets[known], axis=0), np.hypot(*offsets[known].T)
    if np.hypot(*common) < _COMMON_OFFSET and distances.max() < _SINGLE_OFFSET:
        return reference
    x, y = offsets[known][distances.argmax()]
    warn(
        f"cube_ref is not centred like cube: its speckles lie up to ({x:+.2f}, {y:+.2f}) pixels "
        f"away in (x, y), in the {known.sum()} of {len(frames)} frames that could be measured. It "
        f"was registered; put its star on {target.cxy} to silence this warning."
    )
    # One frame among many says nothing of where the others are.
    offsets[~known] = common if 2 * known.sum() >= len(frames) else 0
    return registered(reference, -offsets)


def _speckles(image: np.ndarray, fwhm: float) -> np.ndarray:
    """The transform of the structure at the PSF's scale, with a norm of 1."""
    fine = equalised(band_passed(image.astype(float), fwhm), fwhm)
    fine *= np.outer(*map(_taper, image.shape))
    spectrum = fft.fft2(fine - fine.mean())
    return spectrum / max(np.linalg.norm(spectrum), 1e-30)


def _taper(size: int) -> np.ndarray:
    """The frames' edges are common to both, and would pull the offset towards 0."""
    return np.minimum(np.minimum(np.arange(size), np.arange(size)[::-1]) / 6, 1)


def _offset(image: np.ndarray, pattern: np.ndarray, fwhm: float) -> np.ndarray:
    """The (x, y) by which one transform's speckles lie off the other's; NaN if they differ."""
    cross = image * pattern.conj()
    shape = np.array(cross.shape)
    peak = np.unravel_index(np.argmax(fft.ifft2(cross).real), cross.shape)
    along_y, along_x = (2j * np.pi * fft.fftfreq(size) for size in shape)

    def loss(yx: np.ndarray) -> float:
        return -(np.exp(along_y * yx[0]) @ cross @ np.exp(along_x * yx[1])).real

    start = (peak + shape // 2) % shape - shape // 2
    best = optimize.minimize(loss, start, tol=1e-4)
    # Chance correlations grow as the field holds fewer speckles.
    chance = 6 * np.linalg.norm(cross)
    least = _SAME_RINGS if np.hypot(*best.x) > fwhm / 2 else _SAME_SPECKLES
    return best.x[::-1] if -best.fun > max(least, chance) else np.full(2, np.nan)
