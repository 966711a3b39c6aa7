"""The preconditioner's level for shapes that are long in separation and have a few lobes.

Such spokes hardly change with the wavelength and move little as the field turns, so the data say
little of them. A solver that is not told so leaves them out, and they are then learnt as starlight.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._operators.geometry import Geometry
from .._operators.patterns import ORDERS, SmoothSky
from .._tuning import TUNING


def polar_tents(geometry: Geometry, step: float, sectors: int) -> sparse.csr_array:
    """(pixels, rings * sectors): interpolation from rings that lie ``step`` FWHM apart."""
    y, x = np.indices(geometry.sky_shape)
    offset = (x - geometry.sky_star[0] + 1j * (y - geometry.sky_star[1])).ravel()
    outwards, ring = np.modf(np.abs(offset) / (step * geometry.fwhm))
    around, sector = np.modf((np.angle(offset) / (2 * np.pi) + 1) * sectors)
    columns = [(ring + i) * sectors + (sector + j) % sectors for i in (0, 1) for j in (0, 1)]
    shares = [a * b for a in (1 - outwards, outwards) for b in (1 - around, around)]
    where = np.tile(np.arange(x.size), 4), np.concatenate(columns)
    return sparse.csr_array(
        (np.concatenate(shares).astype(np.float32), tuple(i.astype(np.int32) for i in where)),
        shape=(x.size, (int(ring.max()) + 2) * sectors),
    )


class Spokes:
    """The splines of a `SmoothSky`, times the harmonics above its own."""

    def __init__(self, smooth: SmoothSky) -> None:
        geometry, step, sectors = smooth.geometry, TUNING.tents[0], 4 * TUNING.most_spokes
        self.orders = np.arange(ORDERS.max() + 1, TUNING.most_spokes + 1)
        self._shape, self._tents = geometry.sky_shape, polar_tents(geometry, step, sectors)
        radii = step * geometry.fwhm * np.arange(self._tents.shape[1] // sectors)
        self._splines = np.array([np.interp(radii, smooth.radii, own) for own in smooth.splines])
        self._waves = np.exp(2j * np.pi * np.outer(np.arange(sectors), self.orders) / sectors)

    def inverse(self, of_smooth: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """For gradients (n, y, x), given the Hessian between the smooth shapes of the n images.

        The night is taken to look alike in all directions, so that harmonics do not mix. What
        rotation and the patches show of one grows about as the square of its order.
        """
        count, known = len(of_smooth) // len(ORDERS), ORDERS.max()
        by_kind = np.einsum("ikjk->kij", of_smooth.reshape(count, len(ORDERS), count, len(ORDERS)))
        scale = np.einsum("kii->i", by_kind) ** -0.5
        scale = np.outer(scale, scale)
        still, turning = scale * by_kind[0] / 2, scale * by_kind[known == ORDERS].mean(axis=0)
        values, vectors = np.linalg.eigh(turning - still)
        growth = (vectors * np.abs(values)) @ vectors.T
        values, vectors = np.linalg.eigh(
            turning + ((self.orders[:, None, None] / known) ** 2 - 1) * growth
        )
        # Rounding in float32 can leave the smallest values negative.
        inverses = scale * ((vectors / (np.abs(values[:, None]) + 2e-6)) @ vectors.swapaxes(1, 2))

        def apply(images: np.ndarray) -> np.ndarray:
            polar = images.reshape(len(images), -1) @ self._tents
            pulls = self._splines @ polar.reshape(len(images), -1, len(self._waves)) @ self._waves
            steps = np.einsum("mij,jm->im", inverses, pulls.reshape(count, -1))
            polar = (self._splines.T @ steps.reshape(pulls.shape) @ self._waves.conj().T).real
            flat = polar.reshape(len(images), -1).astype(np.float32)
            return (self._tents @ flat.T).T.reshape(-1, *self._shape)

        return apply
