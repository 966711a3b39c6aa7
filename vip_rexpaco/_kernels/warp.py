"""Rotation about the star by quadratic B-splines, and its adjoint.

Images hold spline coefficients as (y, x, channels): all channels share the coordinates, so they
are done several at a time. A sample whose support leaves the image is 0.
"""

import numpy as np

from .compile import inlined, kernel
from .lanes import LANES, gather, scatter


@inlined
def _taps(position: float) -> tuple[int, np.float32, np.float32, np.float32]:
    nearest = int(position + 0.5)
    f = np.float32(position - nearest)
    half = np.float32(0.5)
    left, right = half * (half - f) * (half - f), half * (half + f) * (half + f)
    return nearest - 1, left, np.float32(1) - left - right, right


@inlined
def _stencil(x: float, y: float, shape: tuple[int, int, int]) -> tuple[int, tuple[np.float32, ...]]:
    """Flat index of the first of 3 x 3 taps, or -1 if they do not fit, and their weights."""
    fits = 0.5 <= x < shape[1] - 1.5 and 0.5 <= y < shape[0] - 1.5
    column, x0, x1, x2 = _taps(x if fits else 1.0)
    row, y0, y1, y2 = _taps(y if fits else 1.0)
    weights = (y0 * x0, y0 * x1, y0 * x2, y1 * x0, y1 * x1, y1 * x2, y2 * x0, y2 * x1, y2 * x2)
    return (row * shape[1] + column) * shape[2] if fits else -1, weights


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
    for j in range(len(turns)):
        cos, sin = turns[j, 0], turns[j, 1]
        for k in range(len(points)):
            dx, dy = points[k, 0], points[k, 1]
            x, y = star[0] + cos * dx - sin * dy, star[1] + sin * dx + cos * dy
            start, weights = _stencil(x, y, image.shape)
            if start < 0 or channels < LANES:
                for c in range(channels):
                    total = np.float32(0)
                    for n in range(9 if start >= 0 else 0):
                        total += weights[n] * flat[np.uint64(start + offsets[n] + c)]
                    out[j, k, c] = total
                continue
            at = (j * len(points) + k) * channels
            for first in range(0, channels, LANES):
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
    for k in range(len(points)):  # successive angles overlap less than successive points
        dx, dy = points[k, 0], points[k, 1]
        for j in range(len(turns)):
            cos, sin = turns[j, 0], turns[j, 1]
            x, y = star[0] + cos * dx - sin * dy, star[1] + sin * dx + cos * dy
            start, weights = _stencil(x, y, image.shape)
            if start < 0:
                continue
            if channels < LANES:
                for c in range(channels):
                    for n in range(9):
                        flat[np.uint64(start + offsets[n] + c)] += weights[n] * values[j, k, c]
                continue
            at = (j * len(points) + k) * channels
            for first in range(0, channels, LANES):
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
    out = np.dot(blend, seen.reshape(len(turns), -1))
    flat = data.reshape(len(data), -1)
    for t in range(len(flat)):
        for i in range(flat.shape[1]):
            out[t, i] = flat[t, i] - out[t, i]
    return out.reshape(data.shape)
