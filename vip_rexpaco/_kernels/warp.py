"""Rotation about the star by quadratic B-splines, and its adjoint.

Images hold spline coefficients as (y, x, channels): all channels share the coordinates, so they
are done several at a time. A sample whose support leaves the image is 0.
"""

import numpy as np

from .compile import inlined, kernel
from .lanes import LANES, WIDE, gather, gather_wide, scatter, scatter_wide
from .products import product


@inlined
def _taps(f: np.float32) -> tuple[np.float32, np.float32, np.float32]:
    """The weights of three neighbours, for a position ``f`` from the middle one."""
    half = np.float32(0.5)
    left, right = half * (half - f) * (half - f), half * (half + f) * (half + f)
    return left, np.float32(1) - left - right, right


@kernel
def stencils(
    shape: tuple[int, int, int], star: np.ndarray, points: np.ndarray, turns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each (angle, point): the first of 3 x 3 pixels, or -1, and weights (6, angles, points).

    The weights are three along x and three along y. Found apart from the sums, they vectorise.
    """
    size = len(points)
    firsts = np.empty((len(turns), size), np.int32)
    weights = np.empty((6, len(turns), size), np.float32)
    dx, dy, f = np.empty(size), np.empty(size), np.empty((2, len(turns), size), np.float32)
    for k in range(size):
        dx[k], dy[k] = points[k, 0], points[k, 1]
    x_star, y_star, height, width = star[0], star[1], shape[0], shape[1]
    for j in range(len(turns)):
        cos, sin = turns[j, 0], turns[j, 1]
        for k in range(size):
            x, y = x_star + cos * dx[k] - sin * dy[k], y_star + sin * dx[k] + cos * dy[k]
            column, row = np.floor(x + 0.5), np.floor(y + 0.5)
            fits = (x >= 0.5) & (x < width - 1.5) & (y >= 0.5) & (y < height - 1.5)
            firsts[j, k] = np.int32((row - 1) * width + column - 1 if fits else -1.0)
            f[0, j, k], f[1, j, k] = x - column, y - row
    offsets, flat = f.reshape(2, -1), weights.reshape(6, -1)
    for axis in range(2):
        own = offsets[axis]
        left = flat[3 * axis]
        middle = flat[3 * axis + 1]
        right = flat[3 * axis + 2]
        for i in range(len(own)):
            left[i], middle[i], right[i] = _taps(own[i])
    return firsts, weights


@inlined
def _nine(weights: np.ndarray, j: int, k: int) -> tuple[np.float32, ...]:
    x0, x1, x2 = weights[0, j, k], weights[1, j, k], weights[2, j, k]
    y0, y1, y2 = weights[3, j, k], weights[4, j, k], weights[5, j, k]
    return y0 * x0, y0 * x1, y0 * x2, y1 * x0, y1 * x1, y1 * x2, y2 * x0, y2 * x1, y2 * x2


@inlined
def _offsets(shape: tuple[int, int, int]) -> tuple[int, ...]:
    x, y = shape[2], shape[1] * shape[2]
    return 0, x, 2 * x, y, y + x, y + 2 * x, 2 * y, 2 * y + x, 2 * y + 2 * x


@kernel
def _attenuate(values: np.ndarray, transmission: np.ndarray) -> None:
    by_angle, flat = values.reshape(len(values), -1), transmission.reshape(-1)
    for j in range(len(by_angle)):
        for i in range(len(flat)):
            by_angle[j, i] *= flat[i]


@kernel
def sample_rotated(
    image: np.ndarray,
    star: np.ndarray,
    points: np.ndarray,
    turns: np.ndarray,
    transmission: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill ``out`` (angles, points, n) from n channels of ``image``, times ``transmission``.

    ``star`` and ``points`` (its offsets) are (x, y); ``turns`` holds each angle's (cos, sin);
    ``transmission`` is (points, n).
    """
    channels, offsets, flat = transmission.shape[1], _offsets(image.shape), image.reshape(-1)
    if out.shape != (len(turns), len(points), channels) or channels > image.shape[2]:
        raise ValueError("the samples' shape does not match")
    firsts, taps = stencils(image.shape, star, points, turns)
    for j in range(len(turns)):
        for k in range(len(points)):
            start, weights = firsts[j, k] * image.shape[2], _nine(taps, j, k)
            if start < 0 or channels < LANES:
                for c in range(channels):
                    total = np.float32(0)
                    for n in range(9 if start >= 0 else 0):
                        total += weights[n] * flat[np.uint64(start + offsets[n] + c)]
                    out[j, k, c] = total
                continue
            at = (j * len(points) + k) * channels
            whole = channels - channels % WIDE
            for c in range(0, whole, WIDE):
                gather_wide(out, at + c, image, start + c, offsets, weights)
            for first in range(whole, channels, LANES):
                c = min(first, channels - LANES)
                gather(out, at + c, image, start + c, offsets, weights)
    _attenuate(out, transmission)


@kernel
def spread_rotated(
    values: np.ndarray,
    star: np.ndarray,
    points: np.ndarray,
    turns: np.ndarray,
    transmission: np.ndarray,
    image: np.ndarray,
) -> None:
    """Add the adjoint of `sample_rotated` to ``image``; ``values`` is overwritten."""
    channels, offsets, flat = transmission.shape[1], _offsets(image.shape), image.reshape(-1)
    if values.shape != (len(turns), len(points), channels) or channels > image.shape[2]:
        raise ValueError("the samples' shape does not match")
    _attenuate(values, transmission)
    firsts, taps = stencils(image.shape, star, points, turns)
    for k in range(len(points)):  # successive angles overlap less than successive points
        for j in range(len(turns)):
            start, weights = firsts[j, k] * image.shape[2], _nine(taps, j, k)
            if start < 0:
                continue
            if channels < LANES:
                for c in range(channels):
                    for n in range(9):
                        flat[np.uint64(start + offsets[n] + c)] += weights[n] * values[j, k, c]
                continue
            at = (j * len(points) + k) * channels
            whole = channels - channels % WIDE
            for c in range(0, whole, WIDE):
                scatter_wide(values, at + c, image, start + c, offsets, weights, 0)
            for first in range(whole, channels, LANES):
                c = min(first, channels - LANES)
                scatter(values, at + c, image, start + c, offsets, weights, first - c)


@kernel
def subtract_rotated(
    image: np.ndarray,
    star: np.ndarray,
    points: np.ndarray,
    turns: np.ndarray,
    transmission: np.ndarray,
    blend: np.ndarray,
    data: np.ndarray,
) -> np.ndarray:
    """``data`` (rows, points, n) less the ``blend`` (rows, angles) of `sample_rotated`."""
    seen = np.empty((len(turns), transmission.shape[0], transmission.shape[1]), np.float32)
    sample_rotated(image, star, points, turns, transmission, seen)
    out = product(blend, seen.reshape(len(turns), -1))
    flat = data.reshape(len(data), -1)
    for t in range(len(flat)):
        for i in range(flat.shape[1]):
            out[t, i] = flat[t, i] - out[t, i]
    return out.reshape(data.shape)
