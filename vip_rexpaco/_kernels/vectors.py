"""Products and sums of a few long vectors, on the ``free`` ones of their values ``start:stop``."""

import numpy as np

from .compile import kernel

_BLOCK = 512  # so many values of every vector stay in the cache


@kernel
def free_products(
    left: np.ndarray, right: np.ndarray, free: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """``left @ right.T``."""
    products, masked = np.zeros((len(left), len(right))), np.empty(_BLOCK, right.dtype)
    for first in range(start, stop, _BLOCK):
        last = min(first + _BLOCK, stop)
        mask = free[first:last]
        for j in range(len(right)):
            values = right[j, first:last]
            for k in range(len(values)):
                masked[k] = values[k] * mask[k]
            for i in range(len(left)):
                values, total = left[i, first:last], right.dtype.type(0)
                for k in range(len(values)):
                    total += values[k] * masked[k]
                products[i, j] += total
    return products


@kernel
def free_sum(
    scale: float,
    base: np.ndarray,
    weights: np.ndarray,
    vectors: np.ndarray,
    free: np.ndarray,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    """``out = scale * base + weights @ vectors``, and 0 where not free."""
    factor = out.dtype.type(scale)
    for first in range(start, stop, _BLOCK):
        last = min(first + _BLOCK, stop)
        total, values, mask = out[first:last], base[first:last], free[first:last]
        for k in range(len(total)):
            total[k] = factor * values[k]
        for i in range(len(vectors)):
            values, weight = vectors[i, first:last], out.dtype.type(weights[i])
            for k in range(len(total)):
                total[k] += weight * values[k]
        for k in range(len(total)):
            total[k] *= mask[k]
