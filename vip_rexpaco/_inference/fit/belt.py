"""The default disk model: a free radial profile times a free phase function, on a tilted plane."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import interpolate, linalg, ndimage, optimize, sparse

from ..._operators.geometry import Geometry
from ..._tuning import TUNING
from .least_squares import differences

# Inclination and position angle in degrees, x, y, the thickness squared, and its tails.
GEOMETRY = 6


@dataclass(frozen=True)
class Belt:
    """Its parameters are the `GEOMETRY`, the phase function's terms, then the profile's splines.

    The profile is the flux of a pixel, were the disk seen face-on. The logarithm of the phase
    function is a polynomial in the sine of the azimuth from the major axis. The vertical profile is
    Gaussian for tails of 0 and exponential for 1. Longer tails stand in for the wings of a PSF that
    was taken for a Gaussian, which would else pass for a lower inclination.
    """

    frame: Geometry

    @cached_property
    def offsets(self) -> np.ndarray:
        return self.frame.crop(self.frame.sky_offsets())

    @cached_property
    def knots(self) -> np.ndarray:
        """A third of a FWHM apart where whole circles are seen, and ever further apart beyond."""
        step, knots = self.frame.fwhm / 3, [0.0]
        while knots[-1] < np.abs(self.offsets).max() + 2 * self.frame.fwhm:
            knots.append(knots[-1] + step * max(2 * knots[-1] / min(self.offsets.shape), 1) ** 3)
        return np.concatenate(
            [-step * np.arange(3, 0, -1), knots, knots[-1] + step * np.arange(1, 4)]
        )

    @cached_property
    def _plane(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The axis of a square grid on the disk's plane, and the splines and the terms on it."""
        axis = np.arange(-int(self.knots[-4]), int(self.knots[-4]) + 1)
        radius = np.hypot(axis, axis[:, None])
        inside = radius < self.knots[-4]
        splines = self.splines((radius * inside).ravel()).T.reshape(-1, *radius.shape) * inside
        terms = np.moveaxis(_terms(axis / (radius + 1e-9)), -1, 0)
        return axis, splines.astype(np.float32), terms.astype(np.float32)

    def splines(self, radii: np.ndarray) -> np.ndarray:
        """(radii, splines)."""
        return interpolate.BSpline.design_matrix(radii, self.knots, 3).toarray()

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, [GEOMETRY, GEOMETRY + TUNING.phase_terms])

    @property
    def lower(self) -> np.ndarray:
        lower = np.zeros(GEOMETRY + TUNING.phase_terms + len(self.knots) - 4)
        lower[: GEOMETRY - 2] = lower[GEOMETRY : GEOMETRY + TUNING.phase_terms] = -np.inf
        return lower

    def image(self, values: np.ndarray) -> np.ndarray:
        """(y, x)."""
        return self._projected(self._face_on(values)[0][None], values[:GEOMETRY])[0]

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        """(parameters, y, x)."""
        (_, splines, terms), (disk, phase) = self._plane, self._face_on(values)
        steps = np.full(GEOMETRY, TUNING.profile_floor)
        of_geometry = differences(
            lambda own: self._projected(disk[None], own)[0], values[:GEOMETRY], steps
        )
        planes = np.concatenate([terms * disk, splines * phase])
        return np.concatenate([of_geometry, self._projected(planes, values[:GEOMETRY])])

    def prior(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and precision. A profile bends, and strays from 0, by about its own local light."""
        geometry, terms, profile = self.split(values)
        local = ndimage.maximum_filter1d(profile, 3) + TUNING.profile_floor * profile.max() + 1e-30
        bends = np.diff(np.eye(len(profile)), 2, axis=0) / local[1:-1, None]
        fwhm = self.frame.fwhm
        widths = np.array(
            [90, 90, 2 * fwhm, 2 * fwhm, (4 * fwhm) ** 2, 2, *3 / (1 + np.arange(len(terms))) ** 2]
        )
        of_profile = TUNING.profile_stiffness * bends.T @ bends + np.diag(local**-2.0) / 3
        mean = np.concatenate([geometry[:2], np.zeros(len(values) - 2)])
        return mean, linalg.block_diag(np.diag(widths**-2.0), of_profile)

    def _face_on(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, splines, terms = self._plane
        _, of_terms, of_splines = self.split(values.astype(np.float32))
        phase = np.exp(np.tensordot(of_terms, terms, 1).clip(max=30))
        return np.tensordot(of_splines, splines, 1) * phase, phase

    def _projected(self, planes: np.ndarray, geometry: np.ndarray) -> np.ndarray:
        """Images (n, along the major axis, across it) of the disk's plane, on the frame."""
        (inclination, angle), (x, y, thickness, tails) = np.deg2rad(geometry[:2]), geometry[2:]
        axis = self._plane[0]
        # In Fourier space, so that even a disk seen edge-on is sampled without aliasing.
        frequencies = np.linspace(0, np.pi, len(axis) + 1)
        spread = thickness * (np.sin(inclination) * frequencies) ** 2 / 2
        stretch = np.abs(tails * spread) + 1e-9
        gains = np.exp(-spread * (np.log1p(stretch) / stretch) ** np.sign(tails))
        gains *= np.cos((3 * frequencies / 2 - np.pi).clip(0)) ** 2 / len(axis)
        gains[0] /= 2
        waves = [
            np.exp(1j * np.outer(own, frequencies).astype(np.float32))
            for own in (axis, -axis * np.cos(inclination))
        ]
        tilt = ((waves[0] * gains.astype(np.float32)) @ waves[1].T).real
        to_splines = ndimage.spline_filter1d(np.eye(len(axis), dtype=np.float32), output=np.float32)
        aligned = to_splines @ planes @ (to_splines @ tilt).T
        places = (self.offsets - x - 1j * y).ravel() / (1j * np.exp(1j * angle)) - axis[0] * (
            1 + 1j
        )
        sampled = _cubic_sampling(places, len(axis)) @ aligned.reshape(len(planes), -1).T
        return sampled.T.reshape(-1, *self.offsets.shape)

    def phase_function(self, values: np.ndarray, sines: np.ndarray) -> np.ndarray:
        """At some sines of the azimuth, with the brighter side at +1."""
        terms = self.split(values)[1]
        return np.exp(_terms(self.near_side(values) * sines) @ terms)

    def near_side(self, values: np.ndarray) -> float:
        """1 or -1: the sine of the azimuth on the brighter side."""
        sines = np.linspace(-1, 1)
        return 1.0 if sines @ _terms(sines) @ self.split(values)[1] >= 0 else -1.0

    def asymmetry(self, values: np.ndarray) -> float:
        """The g of the Henyey-Greenstein function that is nearest to the phase function."""
        sines = np.sin(np.linspace(-np.pi / 2, np.pi / 2))
        ours = np.log(self.phase_function(values, sines))
        cosines = sines * abs(np.sin(np.deg2rad(values[0])))

        def misfit(g: float) -> float:
            return float(np.var(ours + 3 / 2 * np.log(1 + g * g - 2 * g * cosines)))

        return float(optimize.minimize_scalar(misfit, bounds=(0, 1), options={"xatol": 1e-9}).x)


def _terms(sines: np.ndarray) -> np.ndarray:
    """(..., terms): Legendre polynomials, less their values at 0."""
    whole = (
        legendre.legvander(sines, TUNING.phase_terms)
        - legendre.legvander(0.0, TUNING.phase_terms)[0]
    )
    return whole[..., 1:]


def _cubic_sampling(places: np.ndarray, size: int) -> sparse.csr_array:
    """(places, size * size): cubic splines at (row + 1j * column); 0 beyond the grid."""
    taps = []
    for own in (places.real, places.imag):
        index = np.floor(own).astype(np.int32)[:, None] + np.arange(-1, 3, dtype=np.int32)
        distance = np.abs(index - own[:, None]).astype(np.float32)
        weights = ((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6
        taps.append((index.clip(0, size - 1), weights * (index >= 0) * (index < size)))
    (rows, of_rows), (columns, of_columns) = taps
    weights = of_rows[:, :, None] * of_columns[:, None]
    indices = rows[:, :, None] * size + columns[:, None]
    starts = np.arange(len(places) + 1) * weights[0].size
    return sparse.csr_array((weights.ravel(), indices.ravel(), starts), (len(places), size * size))
