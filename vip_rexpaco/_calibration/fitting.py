"""Linear fits to the speckles' pattern, with errors that do not assume independent pixels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._inputs.samples import fine_structure, smoothed

_RADII = 2.0, 14.0  # FWHM: outside the coronagraph, and where speckles outshine the noise
_SECTORS = 12
_SECTOR_DEPTH = 2.5  # FWHM: speckles further apart are independent
_LEAST_SECTORS = 10


class Estimate(NamedTuple):
    """Values and their standard deviations, which are infinite where the data cannot tell."""

    value: np.ndarray
    error: np.ndarray


def unknown(*shape: int) -> Estimate:
    return Estimate(np.zeros(shape), np.full(shape, np.inf))


def combined(estimates: list[Estimate]) -> Estimate:
    """Their mean, weighted by precision."""
    values, errors = np.array(estimates).swapaxes(0, 1)
    precision = np.sum(errors**-2, axis=0)
    if not precision.all():
        return unknown(*precision.shape)
    return Estimate(np.sum(values / errors**2, axis=0) / precision, precision**-0.5)


@dataclass(frozen=True)
class Ring:
    """The pixels around the star on which speckles are measured."""

    offsets: np.ndarray  # x + iy from the star
    sectors: np.ndarray  # the label of each one's sector

    def where(self, kept: np.ndarray) -> "Ring":
        return Ring(self.offsets[kept], self.sectors[kept])

    @property
    def is_enough(self) -> bool:
        return len(np.unique(self.sectors)) >= _LEAST_SECTORS


def reach_of(fwhm: float) -> int:
    """Half the width of a window that holds the ring."""
    return int(np.ceil((_RADII[1] + 1) * fwhm))


def ring_in(shape: tuple[int, ...], star: complex, fwhm: float) -> Ring:
    """Within the circle that fits in an image of ``shape``, clear of its edges."""
    y, x = np.indices(shape).reshape(2, -1)
    offsets = x + 1j * y - star
    to_edge = min(star.real, star.imag, shape[1] - 1 - star.real, shape[0] - 1 - star.imag)
    radius = np.abs(offsets) / fwhm
    around = np.floor(np.angle(offsets) / (2 * np.pi) * _SECTORS) % _SECTORS
    ring = Ring(offsets, around + _SECTORS * ((radius - _RADII[0]) // _SECTOR_DEPTH))
    return ring.where((radius > _RADII[0]) & (radius < min(_RADII[1], to_edge / fwhm - 1)))


def speckle_pattern(image: np.ndarray, fwhm: float) -> np.ndarray:
    """The structure at the PSF's scale, equally strong everywhere; 0 where there is none."""
    # Smoothing weakens the detector's own pattern, which does not move with the star.
    return fine_structure(np.where(np.isfinite(image), smoothed(image, fwhm / 5), np.nan), fwhm / 2)


def sampled(image: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The image, and its gradient as x + iy, at ``places`` given as x + iy."""
    at = [places.imag, places.real]
    along_y, along_x = (ndimage.map_coordinates(own, at, order=1) for own in np.gradient(image))
    return ndimage.map_coordinates(image, at), along_x + 1j * along_y


def fitted(shapes: np.ndarray, values: np.ndarray, ring: Ring) -> Estimate:
    """The multiples (..., n) of ``shapes`` (n, pixels) that best make ``values`` (..., pixels).

    The errors come from how much the ring's sectors disagree.
    """
    normal = shapes @ shapes.T
    if not ring.is_enough or np.linalg.matrix_rank(normal) < len(shapes):
        return unknown(*values.shape[:-1], len(shapes))
    weights = np.linalg.solve(normal, shapes)
    multiples = values @ weights.T
    left = values - multiples @ shapes
    sectors = [ring.sectors == label for label in np.unique(ring.sectors)]
    pulls = np.array([left[..., own] @ weights[:, own].T for own in sectors])
    return Estimate(multiples, np.sqrt(np.sum(pulls**2, axis=0)))
