"""One patch's inverse covariance, carried from the rows to the nodes of its motion."""

import numpy as np

from .compile import kernel
from .covariance import centre, to_modes
from .lanes import WIDE
from .products import multiply, product


@kernel
def weigh(
    residual: np.ndarray,
    blend: np.ndarray,
    ends: np.ndarray,
    modes: np.ndarray,
    spatial: np.ndarray,
    temporal: np.ndarray,
    weights: np.ndarray,
    mean_precision: np.ndarray,
) -> np.ndarray:
    """``blend' P residual``, as (nodes, pixels, channels); ``residual`` is overwritten.

    The mean of a group counts as one more row, of precision ``mean_precision``.
    """
    rows, pixels, depth = residual.shape
    nodes = blend.shape[1]
    # The mean is far larger than the rest, and would swamp float32 sums.
    offset = np.dot(modes, centre(residual, weights[len(ends) - 1]).T)
    by_mode = to_modes(residual, modes)
    at_nodes = np.empty((len(modes), nodes, pixels), np.float32)
    start = 0
    for g in range(len(ends)):
        count = ends[g] - start
        project = product(product(temporal[g], blend).T, temporal[g])
        node_weights = np.dot(weights[g : g + 1], blend)
        means = np.empty((count, pixels), np.float32)
        projected = np.empty((count, nodes, pixels), np.float32)
        for m in range(count):
            multiply(weights[g : g + 1], by_mode[start + m], means[m : m + 1])
            multiply(project, by_mode[start + m], projected[m])
            for k in range(pixels):
                means[m, k] += offset[start + m, k]
        for m in range(count):
            for j in range(nodes):
                share = np.float32(mean_precision[g] * node_weights[0, j])
                for k in range(pixels):
                    projected[m, j, k] += share * means[m, k]
        precision = product(spatial[g].T, spatial[g])
        out = at_nodes[start : ends[g]].reshape(-1, pixels)
        multiply(projected.reshape(-1, pixels), precision, out)
        start = ends[g]
    return product(at_nodes.reshape(len(modes), -1).T, modes).reshape(nodes, pixels, depth)


@kernel
def pack_precision(
    blend: np.ndarray,
    spatial: np.ndarray,
    temporal: np.ndarray,
    weights: np.ndarray,
    mean_precision: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's precision in space, and in time at the nodes."""
    nodes = blend.shape[1]
    in_space, in_time = np.empty_like(spatial), np.empty((len(spatial), nodes, nodes), np.float32)
    for g in range(len(spatial)):
        multiply(spatial[g].T, spatial[g], in_space[g])
        white, precision = product(temporal[g], blend), in_time[g]
        multiply(white.T, white, precision)
        node_weights = np.dot(weights[g : g + 1], blend)
        for i in range(nodes):
            for j in range(nodes):
                precision[i, j] += mean_precision[g] * node_weights[0, i] * node_weights[0, j]
    return in_space, in_time


@kernel
def thin_precision(
    in_time: np.ndarray,
    interpolation: np.ndarray,
    missed: np.ndarray,
    roughness: np.ndarray,
) -> np.ndarray:
    """Carry each group's precision ``in_time`` to fewer nodes, as a `Subsampling` says."""
    out = np.empty((len(in_time), len(roughness), len(roughness)), np.float32)
    for g in range(len(in_time)):
        lost = 0.0
        for i in range(len(missed)):
            for j in range(len(missed)):
                lost += in_time[g, i, j] * missed[i, j]
        np.dot(interpolation.T, np.dot(in_time[g], interpolation), out[g])
        for i in range(len(roughness)):
            for j in range(len(roughness)):
                out[g, i, j] += max(lost, 0.0) * roughness[i, j]
    return out


@kernel
def colour_noise(
    white: np.ndarray,
    ends: np.ndarray,
    modes: np.ndarray,
    spatial: np.ndarray,
    temporal: np.ndarray,
) -> np.ndarray:
    """The whiteners' transposes, applied to the first values of ``white``.

    ``temporal`` is (groups, rank, nodes), and the result (nodes, pixels, channels).
    """
    pixels, rank, nodes = spatial.shape[1], temporal.shape[1], temporal.shape[2]
    at_nodes = np.empty((len(modes), nodes, pixels), np.float32)
    start = 0
    for g in range(len(ends)):
        own = white[start * rank * pixels : ends[g] * rank * pixels].reshape(-1, pixels)
        in_space = np.dot(own, spatial[g])
        for m in range(ends[g] - start):
            np.dot(temporal[g].T, in_space[m * rank : (m + 1) * rank], at_nodes[start + m])
        start = ends[g]
    flat = np.dot(at_nodes.reshape(len(modes), -1).T, modes)
    return flat.reshape(nodes, pixels, modes.shape[1])


@kernel
def products_of_channels(
    seen: np.ndarray,
    ends: np.ndarray,
    modes: np.ndarray,
    spatial: np.ndarray,
    temporal: np.ndarray,
    channels: int,
) -> np.ndarray:
    """a' P b between all single channels of ``seen`` (nodes, pixels, images * depth).

    ``temporal`` is (groups, rank, nodes). Each image has ``channels`` rows of the result.
    """
    nodes, pixels, width = seen.shape
    rank, depth = temporal.shape[1], modes.shape[1]
    out = np.zeros((width // depth * channels, width // depth * channels))
    white = np.empty((rank, pixels, width), np.float32)
    flat, start = white.reshape(-1, width), 0
    for g in range(len(ends)):
        in_time = product(temporal[g], seen.reshape(nodes, -1)).reshape(rank, pixels, width)
        for j in range(rank):
            if width < WIDE:
                np.dot(spatial[g], in_time[j], white[j])
            else:
                multiply(spatial[g], in_time[j], white[j])
        overlap = product(flat.T, flat)
        spectral = np.dot(modes[start : ends[g]].T, modes[start : ends[g]])
        for a in range(width):
            row, weights = out[a // depth * channels + a % depth], spectral[a % depth]
            for image in range(width // depth):
                for c in range(depth):
                    row[image * channels + c] += overlap[a, image * depth + c] * weights[c]
        start = ends[g]
    return out
