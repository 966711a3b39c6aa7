"""Estimation of one patch's covariance factors.

Residuals are float32 (rows, pixels, channels). The channels are mixed into uncorrelated *modes*,
strongest first; ``ends`` splits the modes into groups, and each group has a spatial and a temporal
factor. A factor is kept as its whitener: W, such that W'W is its inverse.
"""

import numpy as np

from .compile import kernel
from .products import multiply, product, transposed

_RESOLVABLE = 1e-6  # float32 sums cannot resolve a smaller share of a variance
_TINY = 1e-30
_SUMMED = 256  # samples at a time in float32: longer sums would lose the faint modes


@kernel
def shrinkage(covariance: np.ndarray, samples: float) -> float:
    """Share of the diagonal that minimises the risk (Flasseur et al. 2024, section 2.3.2)."""
    trace = diagonal = total = 0.0
    for i in range(len(covariance)):
        trace += covariance[i, i]
        diagonal += covariance[i, i] ** 2
        for j in range(len(covariance)):
            total += covariance[i, j] ** 2
    off = total - diagonal
    if off <= 1e-12 * diagonal:
        return 1.0
    return min(max((off + trace**2 - diagonal) / ((samples + 1) * off), 0.0), 1.0)


@kernel
def inverse_cholesky(covariance: np.ndarray, shrink: float) -> np.ndarray:
    """Lower-triangular whitener of a covariance whose off-diagonal is scaled by 1 - shrink."""
    size = len(covariance)
    lower, inverse = np.zeros((size, size)), np.zeros((size, size))
    floor = _TINY
    for i in range(size):
        floor += 1e-12 * covariance[i, i]
    for i in range(size):
        row, out = lower[i], inverse[i]
        left = covariance[i, i]
        others = i if shrink < 1 else 0
        for j in range(others):
            other, value = lower[j], (1 - shrink) * covariance[i, j]
            for k in range(j):
                value -= row[k] * other[k]
            row[j] = value * inverse[j, j]
            left -= row[j] ** 2
        row[i] = np.sqrt(max(left, _RESOLVABLE * covariance[i, i], floor))
        out[i] = 1 / row[i]
        for j in range(others):
            other, factor = inverse[j], row[j] / row[i]
            for k in range(j + 1):
                out[k] -= factor * other[k]
    return inverse


@kernel
def _scatter(samples: np.ndarray) -> np.ndarray:
    """Mean outer product of the rows, in float64."""
    out = np.zeros((samples.shape[1], samples.shape[1]))
    for top in range(0, len(samples), _SUMMED):
        some = samples[top : top + _SUMMED]
        sums = product(some.T, some)
        for i in range(len(out)):
            for j in range(len(out)):
                out[i, j] += sums[i, j] / len(samples)
    return out


@kernel
def centre(residual: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Subtract the weighted mean of the rows in place, and return it, (pixels, channels)."""
    flat = residual.reshape(len(residual), -1)
    mean = np.zeros(flat.shape[1], np.float32)
    for t in range(len(flat)):
        for i in range(len(mean)):
            mean[i] += weights[t] * flat[t, i]
    for t in range(len(flat)):
        for i in range(len(mean)):
            flat[t, i] -= mean[i]
    return mean.reshape(residual.shape[1], residual.shape[2])


@kernel
def spectral_scatter(
    residual: np.ndarray, temporal: np.ndarray, spatial: np.ndarray, channels: np.ndarray
) -> np.ndarray:
    """Covariance of ``channels``, once time and space are whitened."""
    rows, pixels, depth = residual.shape
    in_time = product(temporal, residual.reshape(rows, -1)).reshape(rows, pixels, depth)
    by_pixel = np.empty((pixels, rows, depth), np.float32)
    for t in range(rows):
        for k in range(pixels):
            for c in range(depth):
                by_pixel[k, t, c] = in_time[t, k, c]
    white = product(spatial, by_pixel.reshape(pixels, -1))
    whole = _scatter(white.reshape(-1, depth))
    out = np.empty((len(channels), len(channels)))
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = whole[channels[i], channels[j]]
    return out


@kernel
def spectral_modes(
    covariance: np.ndarray,
    shrink: float,
    channels: np.ndarray,
    modes: np.ndarray,
    strengths: np.ndarray,
) -> None:
    """Fill ``modes`` (modes, depth) with a whitener that sorts by the correlation's eigenvalues.

    It is that of the covariance scaled to a mean variance of 1.
    """
    size = len(covariance)
    correlation, scale = np.empty((size, size)), np.empty(size)
    level = _TINY
    for i in range(size):
        scale[i] = 1 / np.sqrt(covariance[i, i] + _TINY)
        level += covariance[i, i] / size
    for i in range(size):
        for j in range(size):
            correlation[i, j] = (1 - shrink) * covariance[i, j] * scale[i] * scale[j]
        correlation[i, i] = 1
    values, vectors = np.linalg.eigh(correlation)
    for mode in range(size):
        strengths[mode] = max(values[size - 1 - mode], _RESOLVABLE * values[size - 1])
        for i in range(size):
            modes[mode, channels[i]] = (
                vectors[i, size - 1 - mode] * scale[i] * np.sqrt(level / strengths[mode])
            )


@kernel
def to_modes(residual: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """(modes, rows, pixels)."""
    rows, pixels, depth = residual.shape
    return product(modes, transposed(residual.reshape(-1, depth))).reshape(len(modes), rows, pixels)


@kernel
def spatial_scatter(
    by_mode: np.ndarray, ends: np.ndarray, temporal: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(groups, pixels, pixels): the covariance of ``by_mode``, which is centred, white in time."""
    _, rows, pixels = by_mode.shape
    scatter, start = np.empty((len(ends), pixels, pixels), np.float32), 0
    for g in range(len(ends)):
        white = np.empty((ends[g] - start, rows, pixels), np.float32)
        for m in range(len(white)):
            centre(by_mode[start + m].reshape(rows, pixels, 1), weights[g])
            multiply(temporal[g], by_mode[start + m], white[m])
        covariance = _scatter(white.reshape(-1, pixels))
        for i in range(pixels):
            for j in range(pixels):
                scatter[g, i, j] = covariance[i, j]
        start = ends[g]
    return scatter


@kernel
def spatial_whiteners(covariances: np.ndarray, shrinkages: np.ndarray) -> np.ndarray:
    """For each of the ``covariances``, scaled to a mean variance of 1."""
    out, pixels = np.empty(covariances.shape, np.float32), covariances.shape[1]
    for g in range(len(out)):
        level = _TINY
        for k in range(pixels):
            level += covariances[g, k, k] / pixels
        whitener = inverse_cholesky(covariances[g], shrinkages[g])
        for i in range(pixels):
            for j in range(pixels):
                out[g, i, j] = whitener[i, j] * np.sqrt(level)
    return out


@kernel
def temporal_scatter(
    by_mode: np.ndarray, ends: np.ndarray, spatial: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(groups, rows, rows): the covariance of ``by_mode``, which is centred, white in space."""
    _, rows, pixels = by_mode.shape
    scatter, start = np.empty((len(ends), rows, rows), np.float32), 0
    for g in range(len(ends)):
        white = np.empty((ends[g] - start, pixels, rows), np.float32)
        for m in range(len(white)):
            centre(by_mode[start + m].reshape(rows, pixels, 1), weights[g])
            multiply(spatial[g], transposed(by_mode[start + m]), white[m])
        covariance = _scatter(white.reshape(-1, rows))
        for t in range(rows):
            for u in range(rows):
                scatter[g, t, u] = covariance[t, u]
        start = ends[g]
    return scatter


@kernel
def mean_powers(
    means: np.ndarray, ends: np.ndarray, modes: np.ndarray, spatial: np.ndarray
) -> np.ndarray:
    """(groups,): the mean square of each group's ``means`` (groups, pixels, depth), made white."""
    powers, start = np.zeros(len(ends)), 0
    for g in range(len(ends)):
        white = np.dot(spatial[g], np.dot(means[g], modes[start : ends[g]].T)).reshape(-1)
        for value in white:
            powers[g] += np.float64(value) ** 2 / len(white)
        start = ends[g]
    return powers
