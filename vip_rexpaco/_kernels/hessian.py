"""The solver's inner loop: rotate, weigh by the inverse covariance, rotate back."""

import numpy as np

from .compile import inlined, kernel
from .lanes import TILE_ROWS
from .products import aligned, multiply
from .warp import sample_rotated, spread_rotated


@kernel
def add_hessian(
    model: np.ndarray,
    star: np.ndarray,
    sizes: np.ndarray,
    points: np.ndarray,
    turns: np.ndarray,
    floats: np.ndarray,
    in_time: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each patch's R' P R, applied to ``model``, to ``out``.

    Patches are packed end to end. ``sizes`` has one row a patch: nodes, pixels, channels, the
    patch's own channels, and then the mode at which each group ends. The other channels are zeros
    that fill a register. ``floats`` holds, for each patch, its transmission (pixels, channels), its
    modes (channels, channels) and their transpose, and each group's spatial precision
    (pixels, pixels); ``in_time`` holds each group's temporal one (nodes, nodes).
    """
    largest = 0
    for n in range(len(sizes)):
        largest = max(largest, sizes[n, 0] * sizes[n, 1] * sizes[n, 2])
    spare = np.empty((3, largest + 16), np.float32)
    first, second, third = aligned(spare[0]), aligned(spare[1]), aligned(spare[2])
    point = turn = at = when = 0
    for n in range(len(sizes)):
        nodes, pixels, channels, count = sizes[n, 0], sizes[n, 1], sizes[n, 2], sizes[n, -1]
        own_points, own_turns = points[point : point + pixels], turns[turn : turn + nodes]
        point, turn, area = point + pixels, turn + nodes, nodes * pixels
        transmission = floats[at : at + pixels * channels].reshape(pixels, channels)
        at += pixels * channels
        modes = floats[at : at + 2 * channels**2].reshape(2, channels, channels)
        at += modes.size

        seen = first[: area * channels].reshape(nodes, pixels, channels)
        sample_rotated(model, star, own_points, own_turns, transmission, seen)
        samples, depth = seen.reshape(area, channels), sizes[n, 3]
        by_mode = second[: seen.size].reshape(seen.shape)
        multiply(samples[:, :depth], modes[1, :depth], by_mode.reshape(area, channels))
        in_space = first[: count * area].reshape(nodes, count * pixels)
        weighed = third[: count * area].reshape(nodes, count * pixels)
        start = 0
        for stop in sizes[n, 4:]:
            if stop == start:
                continue
            spatial = floats[at : at + pixels * pixels].reshape(pixels, pixels)
            at += pixels * pixels
            temporal = in_time[when : when + nodes * nodes].reshape(nodes, nodes)
            when += nodes * nodes
            _weigh_in_space(by_mode, start, stop, spatial, in_space.reshape(nodes, count, pixels))
            group = slice(start * pixels, stop * pixels)
            multiply(temporal, in_space[:, group], weighed[:, group])
            start = stop
        for j in range(nodes):
            multiply(weighed[j].reshape(count, pixels).T, modes[0, :count], seen[j])
        spread_rotated(seen, star, own_points, own_turns, transmission, out)


@inlined
def _weigh_in_space(
    by_mode: np.ndarray, start: int, stop: int, spatial: np.ndarray, out: np.ndarray
) -> None:
    """From (nodes, pixels, modes) to (nodes, modes, pixels), for the modes ``start:stop``."""
    if stop - start < TILE_ROWS:
        for mode in range(start, stop):
            multiply(by_mode[:, :, mode], spatial, out[:, mode])
    else:
        for j in range(len(out)):
            multiply(by_mode[j, :, start:stop].T, spatial, out[j, start:stop])


@kernel
def pack_patch(
    transmission: np.ndarray, modes: np.ndarray, in_space: np.ndarray, width: int, out: np.ndarray
) -> int:
    """Write a patch's ``floats`` for ``width`` channels on the zeros ``out``; count them."""
    pixels, depth = transmission.shape
    for k in range(pixels):
        for c in range(depth):
            out[k * width + c] = transmission[k, c]
    both = out[pixels * width : (pixels + 2 * width) * width].reshape(2, width, width)
    for m in range(len(modes)):
        for c in range(depth):
            both[0, m, c] = both[1, c, m] = modes[m, c]
    at, flat = (pixels + 2 * width) * width, in_space.reshape(-1)
    rest = out[at : at + len(flat)]
    for i in range(len(flat)):
        rest[i] = flat[i]
    return at + len(flat)


@kernel
def copy_channels(source: np.ndarray, start: int, stop: int, target: np.ndarray) -> None:
    """Rows ``start:stop`` of one grid (y, x, channels) into another that has more channels."""
    for y in range(start, stop):
        for x in range(source.shape[1]):
            for c in range(source.shape[2]):
                target[y, x, c] = source[y, x, c]


@kernel
def sum_and_clear(parts: np.ndarray, start: int, stop: int, total: np.ndarray) -> None:
    """Rows ``start:stop`` of ``total``, from ``parts`` (n, y, x, more channels), which become 0."""
    for y in range(start, stop):
        row = parts[0, y].reshape(-1)
        for n in range(1, len(parts)):
            other = parts[n, y].reshape(-1)
            for i in range(len(row)):
                row[i] += other[i]
                other[i] = 0
        for x in range(total.shape[1]):
            for c in range(total.shape[2]):
                total[y, x, c] = parts[0, y, x, c]
        for i in range(len(row)):
            row[i] = 0
