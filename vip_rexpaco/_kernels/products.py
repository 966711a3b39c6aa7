"""Products of small float32 matrices.

A patch's matrices have a few dozen rows. BLAS spends longer on rearranging those than on the sums.
"""

import numpy as np

from .compile import kernel
from .lanes import TILE_ROWS, WIDE, multiply_tile

_STRIP = 64  # rows that stay in the cache while they are transposed


@kernel
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """``out = left @ right``. Only ``left`` may have any strides, and ``out`` overlaps neither."""
    (height, depth), width = left.shape, right.shape[1]
    if right.shape[0] != depth or out.shape[0] != height or out.shape[1] != width:
        raise ValueError("the matrices' shapes do not match")
    if width < WIDE:
        for i in range(height):
            for j in range(width):
                total = np.float32(0)
                for k in range(depth):
                    total += left[i, k] * right[k, j]
                out[i, j] = total
        return
    for start in range(0, width, 2 * WIDE):  # the last run overlaps the one before
        first, second = min(start, width - WIDE), min(start + WIDE, width - WIDE)
        for top in range(0, height, TILE_ROWS):
            if first == second:
                multiply_tile(left, right, out, top, (first,))
            else:
                multiply_tile(left, right, out, top, (first, second))


@kernel
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right``, as a new array; ``left`` is contiguous along either axis."""
    if right.shape[1] < WIDE:
        return np.dot(left, right)
    out = np.empty((len(left), right.shape[1]), np.float32)
    multiply(left, right, out)
    return out


@kernel
def transposed(matrix: np.ndarray) -> np.ndarray:
    """A copy of ``matrix.T`` whose rows are contiguous."""
    out = np.empty((matrix.shape[1], len(matrix)), np.float32)
    for top in range(0, len(matrix), _STRIP):
        strip = matrix[top : top + _STRIP]
        for j in range(len(out)):
            row = out[j, top : top + _STRIP]
            for i in range(len(strip)):
                row[i] = strip[i, j]
    return out


@kernel
def aligned(spare: np.ndarray) -> np.ndarray:
    """All but 16 of these float32, from the start of a cache line: no run then straddles two."""
    start = (16 - int(spare.ctypes.data % np.uint64(64)) // 4) % 16
    return spare[start : start + len(spare) - 16]
