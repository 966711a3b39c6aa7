"""A multilevel approximation to the inverse Hessian.

The data say least about shapes that are smooth along circles, as rotation hardly changes them.
So besides the pixels, each level has tent functions in separation and azimuth, and scales each by
its own curvature. Curvatures come from random probes, averaged around the star.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import ndimage, sparse

from .annuli import Annuli
from .geometry import Geometry
from .penalties import Penalty

Curvature = Callable[[np.ndarray], np.ndarray]

_LEVELS = ((0.7, 16), (2.0, 8), (1.0, 1))  # (radial step in FWHM, sectors)
_PENALTY_SHARE = 3.0  # a gradient penalty's Hessian has about this on its diagonal
_TINT_CURVATURE = 3.0  # colours are unlike speckles, so the data say more of them
_FEW_IMAGES = 3


def pixel_curvature(
    curvature: Curvature, annuli: Annuli, random: np.random.Generator, probes: int = 2
) -> np.ndarray:
    """(y, x): the Hessian's diagonal, where each ring is well seen."""
    total = np.zeros(annuli.radius.shape)
    for _ in range(probes):
        signs = random.choice(np.array([-1, 1], np.float32), total.shape)
        total += signs * curvature(signs) / probes
    diagonal = annuli.typical(total, annuli.fwhm / 2)
    # Where a coronagraph or a mask leaves nothing, penalties still need a scale.
    filled = np.abs(annuli.typical(total, 2 * annuli.fwhm))
    return np.maximum(np.maximum(diagonal, 1e-2 * filled), 1e-6 * filled.max())


class _Level:
    def __init__(self, geometry: Geometry, step: float, sectors: int) -> None:
        y, x = np.indices(geometry.sky_shape)
        offset = (x - geometry.sky_star[0] + 1j * (y - geometry.sky_star[1])).ravel()
        outwards, ring = np.modf(np.abs(offset) / step)
        around, sector = np.modf((np.angle(offset) / (2 * np.pi) + 1) * sectors)
        columns = [(ring + i) * sectors + (sector + j) % sectors for i in (0, 1) for j in (0, 1)]
        shares = [a * b for a in (1 - outwards, outwards) for b in (1 - around, around)]
        where = np.tile(np.arange(x.size), 4), np.concatenate(columns)
        self.tents = sparse.csr_array(
            (np.concatenate(shares).astype(np.float32), tuple(i.astype(np.int32) for i in where)),
            shape=(x.size, (int(ring.max()) + 2) * sectors),
        )
        index = np.arange(x.size).reshape(x.shape)
        right = self.tents[index[y, np.minimum(x + 1, x.max())].ravel()] - self.tents
        up = self.tents[index[np.minimum(y + 1, y.max()), x].ravel()] - self.tents
        self.roughness = (right * right + up * up).T
        self.sectors = sectors
        self.curvature = np.ones(self.tents.shape[1])

    def measure(
        self, curvature: Curvature, diagonal: np.ndarray, random: np.random.Generator
    ) -> None:
        expected = (self.tents * self.tents).T @ diagonal.ravel() + 1e-30
        probe = (random.choice([-1, 1], len(expected)) / np.sqrt(expected)).astype(np.float32)
        answer = self.tents.T @ curvature((self.tents @ probe).reshape(diagonal.shape)).ravel()
        by_ring = ndimage.gaussian_filter1d((probe * answer).reshape(-1, self.sectors).mean(1), 1)
        self.curvature = np.repeat(np.maximum(by_ring, 0.01), self.sectors) * expected


class Preconditioner:
    """For stacks of images (n, y, x): of many, only the mean gets all the levels."""

    def __init__(self, geometry: Geometry) -> None:
        self._levels = [_Level(geometry, step * geometry.fwhm, n) for step, n in _LEVELS]

    def measure(
        self, curvature: Curvature, diagonal: np.ndarray, random: np.random.Generator
    ) -> None:
        """Probe the data's Hessian for a grey image, given its ``diagonal``."""
        self._diagonal = diagonal
        for level in self._levels:
            level.measure(curvature, diagonal, random)

    def including(self, penalty: Penalty, images: np.ndarray) -> Curvature:
        """The inverse, with the penalties' curvature at ``images`` added to the data's."""
        count, shape = len(images), images.shape[1:]
        stiffness = penalty.stiffness(images.mean(axis=0))
        for_mean = count / (self._diagonal + _PENALTY_SHARE * stiffness)
        for_tint = count / (
            _TINT_CURVATURE * self._diagonal + _PENALTY_SHARE * stiffness + penalty.colour
        )
        scales = []
        for level in self._levels:
            curvature = level.curvature + level.roughness @ stiffness.ravel()
            tinted = curvature + level.tents.T @ penalty.colour.ravel() / 2
            scales.append((count / np.array([curvature, tinted])).astype(np.float32))

        def coarse(image: np.ndarray, kind: int) -> np.ndarray:
            flat = image.ravel()
            parts = (
                level.tents @ (scale[kind] * (level.tents.T @ flat))
                for level, scale in zip(self._levels, scales)
            )
            return reduce(np.add, parts).reshape(shape)

        def precondition(gradient: np.ndarray) -> np.ndarray:
            mean = gradient.mean(axis=0)
            out = gradient * for_tint
            out += (for_mean - for_tint) * mean + coarse(mean, 0)
            if 1 < count <= _FEW_IMAGES:
                tints = [coarse(own - mean, 1) for own in gradient[1:]]
                out[1:] += tints
                out[0] -= reduce(np.add, tints)
            return out

        return precondition
