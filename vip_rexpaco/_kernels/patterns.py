"""Smooth patterns: added to the model grid in one pass, the adjoint, and their products."""

import numpy as np

from .compile import kernel
from .products import multiply, product, transposed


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
    size = len(seen)
    with_cosine, with_sine = np.empty((2, len(in_time), 5, size))
    for g in range(len(in_time)):
        for kind in range(5):
            for j in range(size):
                with_cosine[g, kind, j] = in_time[g, kind, cosine[j]]
                with_sine[g, kind, j] = in_time[g, kind, sine[j]]
    for i in range(size):
        own, swapped = np.zeros(size), np.zeros(size)  # for pattern j, and for its partner
        for g in range(len(in_space)):
            for row, kind, factor in ((i, cosine[i], 1), (partner[i], sine[i], sign[i])):
                space, cosines, sines = in_space[g, row], with_cosine[g, kind], with_sine[g, kind]
                for j in range(size if factor else 0):
                    own[j] += factor * space[j] * cosines[j]
                    swapped[j] += factor * space[j] * sines[j]
        for j in range(size):
            total[seen[i], seen[j]] += own[j] + sign[j] * swapped[partner[j]]


@kernel
def still_products(
    profiles: np.ndarray,
    profile: np.ndarray,
    waves: np.ndarray,
    sample: np.ndarray,
    transmission: np.ndarray,
    ends: np.ndarray,
    modes: np.ndarray,
    spatial: np.ndarray,
) -> np.ndarray:
    """(groups, n, n): the products of patterns on a patch, whitened in channel and in space.

    Pattern i is ``profiles[profile[i], sample]`` (pixels, channels) times ``waves[i]`` (pixels,).
    """
    (pixels, depth), size = transmission.shape, len(profile)
    seen = np.empty((depth, pixels), np.float32)
    by_mode = np.empty((size, len(modes), pixels), np.float32)
    source, count = np.empty(size, np.uint64), 0  # patterns that follow each other share a profile
    for i in range(size):
        if not i or profile[i] != profile[i - 1]:
            for k in range(pixels):
                own, dimming = profiles[profile[i], sample[k]], transmission[k]
                for c in range(depth):
                    seen[c, k] = own[c] * dimming[c]
            multiply(modes, seen, by_mode[count])
            count += 1
        source[i] = count - 1
    still, white = np.empty((size, pixels), np.float32), np.empty((size, pixels), np.float32)
    out, start = np.zeros((len(ends), size, size), np.float32), 0
    for g in range(len(ends)):
        whitener, total = transposed(spatial[g]), out[g].reshape(-1)
        for m in range(start, ends[g]):
            for i in range(size):
                values, wave, row = by_mode[source[i], m], waves[i], still[i]
                for k in range(pixels):
                    row[k] = values[k] * wave[k]
            multiply(still, whitener, white)
            sums = product(white, transposed(white)).reshape(-1)
            for i in range(len(total)):
                total[i] += sums[i]
        start = ends[g]
    return out
