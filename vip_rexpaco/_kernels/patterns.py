"""Smooth patterns: added to the model grid in one pass, and the adjoint."""

import numpy as np

from .compile import kernel


@kernel
def add_patterns(
    rings: np.ndarray, spectra: np.ndarray, flat: np.ndarray, levels: np.ndarray, grid: np.ndarray
) -> None:
    """``grid += rings.T @ spectra + flat * levels``, for two images and (pixels, channels)."""
    out = grid.reshape(flat.shape)
    for k in range(len(flat)):
        for c in range(flat.shape[1]):
            of_rings = rings[0, k] * spectra[0, c] + rings[1, k] * spectra[1, c]
            out[k, c] += of_rings + flat[k, c] * levels[c]


@kernel
def project_patterns(
    grid: np.ndarray, spectra: np.ndarray, flat: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The adjoint of `add_patterns`: on the rings' images, and on the levels."""
    values, levels = grid.reshape(flat.shape), np.zeros(flat.shape[1])
    for k in range(len(flat)):
        for c in range(flat.shape[1]):
            levels[c] += flat[k, c] * values[k, c]
    return np.dot(spectra, values.T), levels
