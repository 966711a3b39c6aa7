"""The halo and the background, added to the model grid in one pass; and the adjoint."""

import numpy as np

from .compile import kernel


@kernel
def add_patterns(
    halo: np.ndarray, spectrum: np.ndarray, flat: np.ndarray, levels: np.ndarray, grid: np.ndarray
) -> None:
    """``grid += outer(halo, spectrum) + flat * levels``, with ``flat`` (pixels, channels)."""
    out = grid.reshape(flat.shape)
    for k in range(len(flat)):
        for c in range(flat.shape[1]):
            out[k, c] += halo[k] * spectrum[c] + flat[k, c] * levels[c]


@kernel
def project_patterns(
    grid: np.ndarray, spectrum: np.ndarray, flat: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The adjoint of `add_patterns`: on the halo's image, and on the levels."""
    values, levels = grid.reshape(flat.shape), np.zeros(flat.shape[1])
    for k in range(len(flat)):
        for c in range(flat.shape[1]):
            levels[c] += flat[k, c] * values[k, c]
    return np.dot(values, spectrum), levels
