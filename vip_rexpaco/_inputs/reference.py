"""Reference frames whose star is not where the target's is."""

import numpy as np
from scipy import fft, optimize

from .._runtime.warn import warn
from ..exceptions import InputWarning
from .observation import Frames
from .register import registered
from .samples import around, fine_structure, known_mean, smoothed

# Correlations. With other speckles, the coronagraph's rings alone place the star to about a pixel.
_SAME_SPECKLES = 0.75
_SAME_RINGS = 0.4
# Pixels. Pipelines leave a jitter of about 0.15 along each axis.
_COMMON_OFFSET = 0.35
_SINGLE_OFFSET = 0.75


def aligned_reference(
    reference: Frames,
    channel: int,
    frames: np.ndarray,
    target: np.ndarray,
    cxy: tuple[float, float],
    fwhm: float,
) -> Frames:
    """`reference`, moved if the speckles of its `frames` lie off those of `target`.

    `target` holds a few science frames of that channel, cut `around` the star.
    """
    pattern = _speckles(known_mean(target), fwhm)
    offsets = np.full((reference.shape[1], 2), np.nan)
    for frame in frames:
        image = reference.read(channel, slice(frame, frame + 1))[0][around(cxy)]
        offsets[frame] = _offset(_speckles(image.astype(float), fwhm), pattern, fwhm)
    known = ~np.isnan(offsets[:, 0])
    if not known.any():
        return reference
    common, distances = np.median(offsets[known], axis=0), np.hypot(*offsets[known].T)
    if np.hypot(*common) < _COMMON_OFFSET and distances.max() < _SINGLE_OFFSET:
        return reference
    x, y = offsets[known][distances.argmax()]
    rest = (
        "" if known.sum() == len(frames) else f" ({known.sum()} of {len(frames)} could be measured)"
    )
    warn(
        f"cube_ref is not centred like cube: its speckles lie up to ({x:+.2f}, {y:+.2f}) pixels "
        f"away in (x, y). Its frames were registered on cube's{rest}; put its star on "
        f"({cxy[0]:g}, {cxy[1]:g}) to silence this warning.",
        InputWarning,
    )
    # One frame among many says nothing of where the others are.
    offsets[~known] = common if 2 * known.sum() >= len(frames) else 0
    return registered(reference, np.broadcast_to(-offsets, (*reference.shape[:2], 2)))


def _speckles(image: np.ndarray, fwhm: float) -> np.ndarray:
    """The transform of the structure at the PSF's scale, with a norm of 1."""
    # Smoothing weakens the detector's own pattern, which does not move with the star.
    image = np.where(np.isfinite(image), smoothed(image, fwhm / 5), np.nan)
    fine = (
        fine_structure(image, fwhm / 2) * _taper(image.shape[0])[:, None] * _taper(image.shape[1])
    )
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
