"""The halo and the background, added to the model grid in one pass, and the adjoint."""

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


@kernel
def add_turned_products(
    in_space: np.ndarray,
    in_time: np.ndarray,
    seen: np.ndarray,
    partner: np.ndarray,
    sign: np.ndarray,
    cosine: np.ndarray,
    sine: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add to ``total[seen, seen]`` the products of patterns that turn, summed over the groups.

    Turned, pattern i is itself times the harmonic ``cosine[i]`` of the angle, plus ``sign[i]``
    times its ``partner`` times the harmonic ``sine[i]``. ``in_space`` (groups, n, n) and
    ``in_time`` (groups, 5, 5) hold the products of the still patterns and of the harmonics.
    """
    for g in range(len(in_space)):
        space, time = in_space[g], in_time[g]
        for i in range(len(seen)):
            for j in range(len(seen)):
                own = space[i, j] * time[cosine[i], cosine[j]]
                own += sign[j] * space[i, partner[j]] * time[cosine[i], sine[j]]
                other = space[partner[i], j] * time[sine[i], cosine[j]]
                other += sign[j] * space[partner[i], partner[j]] * time[sine[i], sine[j]]
                total[seen[i], seen[j]] += own + sign[i] * other
