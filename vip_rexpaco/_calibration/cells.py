"""The outer field as the means of polar cells, which grow with the wavelength as speckles do."""

from typing import NamedTuple

import numpy as np

from .._inputs.observation import Frames, Observation, pieces

SECTORS = 16
_RINGS = 6
_INNER = 0.45  # of the outermost ring's radius
_LEAST_KNOWN = 0.5  # share of a cell's pixels


class Cells(NamedTuple):
    """Channel ``l`` has its rings at ``radii[l]``, in pixels."""

    means: np.ndarray  # (channels, frames, rings, sectors); NaN where most of a cell is missing
    radii: np.ndarray  # (channels, rings)


def cells_of(cube: Frames, seen: Observation, reach: float) -> Cells:
    """Out to ``reach`` pixels in the reddest channel."""
    offsets = pixel_offsets(cube, seen.cxy).ravel()
    sector = np.floor(np.angle(offsets) / (2 * np.pi) * SECTORS).astype(int) % SECTORS
    edges = np.outer(reach * seen.scales.min() / seen.scales, np.linspace(_INNER, 1, _RINGS + 1))
    means, radius = np.full((*cube.shape[:2], _RINGS * SECTORS), np.nan), np.abs(offsets)
    for channel, own in enumerate(edges):
        inside = np.flatnonzero((radius >= own[0]) & (radius < own[-1]))
        labels = SECTORS * (np.digitize(radius[inside], own) - 1) + sector[inside]
        order = np.argsort(labels)
        cells, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
        for piece in pieces(cube):
            values = cube.read(channel, piece).reshape(-1, len(radius)).take(inside[order], axis=1)
            counts, missing = sizes, np.isnan(values)
            if missing.any():
                values[missing], counts = 0, np.add.reduceat(~missing, starts, axis=1, dtype=int)
            counts = np.where(counts > _LEAST_KNOWN * sizes, counts, np.nan)
            means[channel, piece][:, cells] = np.add.reduceat(values, starts, axis=1) / counts
    return Cells(means.reshape(*cube.shape[:2], _RINGS, -1), (edges[:, 1:] + edges[:, :-1]) / 2)


def pixel_offsets(cube: Frames, cxy: tuple[float, float]) -> np.ndarray:
    """(y, x): each pixel's x + iy from the star."""
    y, x = np.indices(cube.shape[2:])
    return x - cxy[0] + 1j * (y - cxy[1])
