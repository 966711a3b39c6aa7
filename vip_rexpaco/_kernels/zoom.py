"""Separable four-tap rescaling of each channel, and its adjoint.

Taps are ``first`` (channels, n), the first of four neighbouring input pixels, and ``weights``
(channels, n, 4). The caller keeps ``first`` between 0 and the input's size less four.
"""

import numpy as np

from .compile import kernel


@kernel
def zoom_rows(
    images: np.ndarray,
    y_first: np.ndarray,
    y_weights: np.ndarray,
    x_first: np.ndarray,
    x_weights: np.ndarray,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    """Fill rows ``start:stop`` of ``out`` (y, x, channels) from ``images`` (channels, y, x)."""
    line = np.empty(images.shape[2], np.float32)
    for i in range(start, stop):
        for c in range(len(images)):
            y = y_first[c, i]
            w0, w1 = y_weights[c, i, 0], y_weights[c, i, 1]
            w2, w3 = y_weights[c, i, 2], y_weights[c, i, 3]
            r0, r1, r2, r3 = images[c, y], images[c, y + 1], images[c, y + 2], images[c, y + 3]
            for x in range(len(line)):
                line[x] = w0 * r0[x] + w1 * r1[x] + w2 * r2[x] + w3 * r3[x]
            for j in range(out.shape[1]):
                total = np.float32(0)
                for tap in range(4):
                    total += x_weights[c, j, tap] * line[np.uint64(x_first[c, j] + tap)]
                out[i, j, c] = total


@kernel
def unzoom_channels(
    zoomed: np.ndarray,
    y_first: np.ndarray,
    y_weights: np.ndarray,
    x_first: np.ndarray,
    x_weights: np.ndarray,
    start: int,
    stop: int,
    images: np.ndarray,
) -> None:
    """Add the adjoint of `zoom_rows` to channels ``start:stop`` of ``images``."""
    line = np.empty(images.shape[2], np.float32)
    for i in range(zoomed.shape[0]):
        for c in range(start, stop):
            for x in range(len(line)):
                line[x] = 0
            for j in range(zoomed.shape[1]):
                value = zoomed[i, j, c]
                if value != 0:
                    for tap in range(4):
                        line[np.uint64(x_first[c, j] + tap)] += x_weights[c, j, tap] * value
            for tap in range(4):
                row, weight = images[c, y_first[c, i] + tap], y_weights[c, i, tap]
                for x in range(len(line)):
                    row[x] += weight * line[x]
