"""The Hessian, averaged around the star: one small matrix for each azimuthal order.

Rotation does not mix the orders, so their inverses guide the solver well. They also say how much
the data show of each shape: least of those that rotation and the wavelength hardly change.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from .._covariance.covariances import PatchStatistics
from .._covariance.learning import Statistics
from .._operators.patches import Patch
from .._operators.patchwork import Patchwork
from .._operators.polar import PolarBasis
from .._tuning import TUNING
from .approximate_model import ApproximateModel
from .hessian import noise_gradients

Pair = tuple[np.ndarray, np.ndarray]  # images, and the amplitudes of the halo and the background


@dataclass(frozen=True)
class Preconditioner:
    """A block's rows are the rings in each of a few spectra, then the nuisances' profiles."""

    basis: PolarBasis
    kinds: np.ndarray  # as in `Nuisances`
    spectra: int  # the disk's own, and perhaps a slope across the band
    blocks: np.ndarray  # (orders, rows, rows)
    of_pixels: np.ndarray  # (y, x) the Hessian's diagonal, where each ring is well seen
    frequency_response: tuple[np.ndarray, np.ndarray]  # radians a pixel; gain over that diagonal

    @cached_property
    def noise(self) -> np.ndarray:
        """(y, x): of one pixel's flux, were all others known."""
        return self.of_pixels**-0.5

    @cached_property
    def _leak(self) -> np.ndarray:
        """What the exact Hessian has and its average lacks, as no pixel, PSF or grid is round."""
        basis, own, (of_values, of_slopes) = self.basis, self.of_pixels, TUNING.damping
        border = np.pad(np.zeros(np.subtract(own.shape, 2)), 1, constant_values=1)
        values = of_values * own + border * np.median(own) * of_slopes
        return basis.products(values, of_slopes * np.array([own, 0 * own, own]))

    @cached_property
    def grey(self) -> "Preconditioner":
        """Without the slope across the band."""
        rings = len(self.basis.splines)
        rows = np.r_[:rings, self.spectra * rings : self.blocks.shape[1]]
        return replace(self, spectra=1, blocks=self.blocks[:, rows[:, None], rows])

    def of_nuisances(self, precision: np.ndarray) -> np.ndarray:
        """The Hessian between the nuisances' amplitudes, with their prior's ``precision``."""
        order, rows, wave = self.kinds[:, :, None] + [[[0]], [[self._first_nuisance]], [[0]]]
        alike = (order == order.T) & (wave == wave.T)
        return self.blocks[order, rows, rows.T] * alike / np.where(order, 2, 1) + precision

    @property
    def _first_nuisance(self) -> int:
        return self.spectra * len(self.basis.splines)

    def axisymmetric(self, precision: np.ndarray) -> np.ndarray:
        """(rings, rings): the Hessian of order 0, with nuisances of this ``precision`` set free."""
        rings, own = len(self.basis.splines), np.flatnonzero(self.kinds[0] == 0)
        rows, block = self._first_nuisance + self.kinds[1, own], self.blocks[0]
        of_nuisances = self.of_nuisances(precision)[np.ix_(own, own)]
        shared = block[rows, :rings]
        return block[:rings, :rings] - shared.T @ np.linalg.solve(of_nuisances, shared)

    def covariances(
        self, curvature: np.ndarray, ridge: np.ndarray, colour: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        """The blocks' inverses, once a prior's Hessian is added.

        That has the weights ``curvature`` (3, y, x) on the gradient, ``ridge`` on the values,
        ``colour`` on their slope across the band, and ``precision`` on the nuisances.
        """
        basis, whole = self.basis, self.blocks.copy()
        rings, first = len(basis.splines), self.spectra * len(basis.splines)
        prior = basis.products(ridge, curvature) + self._leak
        whole[:, :rings, :rings] += prior
        if self.spectra > 1:
            whole[:, rings:first, rings:first] += prior + basis.products(colour)
        halo = first + np.unique(self.kinds[1, self.kinds[0] > 0])
        whole[:, halo, halo] += TUNING.halo_damping * self.blocks[2, halo, halo]
        for order, block in enumerate(whole):
            own = np.flatnonzero((self.kinds[0] == order) & (self.kinds[2] == 0))
            rows = first + self.kinds[1, own]
            absent = np.setdiff1d(np.arange(first, len(block)), rows)
            block[absent], block[:, absent], block[absent, absent] = 0, 0, 1
            block[np.ix_(rows, rows)] += precision[np.ix_(own, own)] * (2 if order else 1)
        scale = (np.einsum("mii->mi", whole) + 1e-30) ** -0.5
        scale = scale[:, None] * scale[..., None]
        inverses = scale * np.linalg.inv(whole * scale + 1e-6 * np.eye(whole.shape[1]))
        inverses[1:] *= 2
        return inverses

    def rows(self, images: np.ndarray, amplitudes: np.ndarray | None) -> np.ndarray:
        """(orders, rows, 2): a gradient, on the cosines and the sines of the blocks' rows."""
        blended = np.tensordot(self._blends(len(images)), images, 1)
        first, out = self.spectra * len(self.basis.splines), np.zeros((*self.blocks.shape[:2], 2))
        out[:, :first] = np.concatenate([self.basis.adjoint(own) for own in blended], axis=1)
        out[self.kinds[0], first + self.kinds[1], self.kinds[2]] = amplitudes
        return out

    def _blends(self, count: int) -> np.ndarray:
        return np.array([np.ones(count), band_slope(count)][: self.spectra], np.float32)

    def inverse(
        self,
        curvature: np.ndarray,
        ridge: np.ndarray,
        colour: np.ndarray,
        precision: np.ndarray,
        count: int,
    ) -> Callable[[np.ndarray, np.ndarray], Pair]:
        """For gradients of ``count`` images. Single pixels are added to the orders."""
        if count < self.spectra:
            return self.grey.inverse(curvature, ridge, colour, precision, count)
        basis, inverses = self.basis, self.covariances(curvature, ridge, colour, precision)
        rings, first = len(basis.splines), self.spectra * len(basis.splines)
        diagonal = TUNING.pixel_overlap * self.of_pixels + ridge + 2 * (curvature[0] + curvature[2])
        for_mean, for_colour = count / diagonal, count / (diagonal + colour)
        blends = self._blends(count)
        nuisances = self.kinds[0], first + self.kinds[1], self.kinds[2]

        def apply(images: np.ndarray, amplitudes: np.ndarray) -> Pair:
            solved = inverses @ self.rows(images, amplitudes)
            steps = np.array(
                [basis.forward(solved[:, n : n + rings]) for n in range(0, first, rings)]
            )
            steps[0] += (for_mean - for_colour) * images.mean(axis=0)
            out = images * for_colour + np.tensordot(blends.T, steps, 1)
            return out, solved[nuisances].astype(np.float32)

        return apply


def band_slope(count: int) -> np.ndarray:
    """A slope across ``count`` images, with a mean of 0 and a mean square of 1."""
    slope = np.arange(count) - (count - 1) / 2
    return slope / (slope.std() or 1)


def preconditioner_of(
    model: ApproximateModel, statistics: Statistics, colours: np.ndarray, basis: PolarBasis
) -> Preconditioner:
    """For a disk whose channel ``l`` is ``colours[l] @ images``."""
    data, count = model.data, colours.shape[1]
    spectra = np.array([colours.sum(axis=1), colours @ band_slope(count)][:count], np.float32)
    profiles = np.concatenate(
        [*(basis.profiles * spectra[:, None, None]), model.nuisances.profiles]
    )
    peaks = np.abs(profiles).max(axis=2)
    lit = peaks > TUNING.profile_reach * peaks.max(axis=1, keepdims=True)

    def of_ring(patches: list[tuple[int, float]]) -> tuple[np.ndarray, np.ndarray]:
        radii = [np.hypot(*data.patches[n].offsets.T) for n, _ in patches]
        samples = [np.round(own / TUNING.radial_step).astype(int) for own in radii]
        rows, total = np.flatnonzero(lit[:, np.concatenate(samples)].any(axis=1)), np.float32(0)
        for (n, weight), sample in zip(patches, samples):
            patch = data.patches[n]
            seen = profiles[rows[:, None], sample, : patch.data.shape[2]] * patch.transmission
            seen *= weight**0.5
            total = total + _products(patch, statistics[n], seen, basis.orders, data.geometry.fwhm)
        return rows, np.asarray(total)

    blocks = np.zeros((len(basis.orders), len(profiles), len(profiles)))
    for rows, products in model.team.map(of_ring, _around_each_ring(data)):
        blocks[:, rows[:, None], rows] += products
    grids = noise_gradients(data, statistics, model.team, TUNING.noise_draws, seed=0)
    draws = np.array([model.adjoint(grid, spectra[:1].T).images[0] for grid in grids], float)
    diagonal = data.annuli.typical(np.mean(draws**2, axis=0), data.geometry.fwhm / 2)
    # Beyond the frames and under a mask, the prior and the solver still need a scale.
    radius, edge = data.annuli.radius, data.annuli.last_whole
    at_edge = np.median(diagonal[np.abs(radius - edge) < data.geometry.fwhm])
    diagonal = np.where(radius > edge, np.maximum(diagonal, at_edge), diagonal)
    diagonal = diagonal.clip(1e-6 * diagonal.max())
    response = _frequency_response(draws / np.sqrt(diagonal))
    return Preconditioner(basis, model.nuisances.kinds, len(spectra), blocks, diagonal, response)


def _frequency_response(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The power of some noise ``draws`` (n, y, x) by spatial frequency, with a mean of 1."""
    power = np.mean(np.abs(fft.fft2(draws)) ** 2, axis=0).ravel()
    along_y, along_x = (2 * np.pi * fft.fftfreq(size) for size in draws.shape[1:])
    frequency = np.hypot(along_y[:, None], along_x).ravel()
    edges = np.linspace(0, np.pi, TUNING.frequencies + 1)
    sums, counts = (np.histogram(frequency, edges, weights=own)[0] for own in (power, None))
    gains = sums / np.maximum(counts, 1) / power.mean()
    return (edges[1:] / 2 + edges[:-1] / 2).astype(np.float32), gains.astype(np.float32)


def _around_each_ring(data: Patchwork) -> list[list[tuple[int, float]]]:
    """A few patches at each separation, and how many each stands for."""
    radii = np.array([np.hypot(*patch.centre) for patch in data.patches])
    rings = np.round(radii / (data.side * data.geometry.data_step))
    chosen = []
    for ring in np.unique(rings):
        members = np.flatnonzero(rings == ring)
        runs = np.array_split(members[np.argsort(radii[members])], TUNING.patches_a_ring)
        chosen.append([(int(run[len(run) // 2]), float(len(run))) for run in runs if len(run)])
    return chosen


def _products(
    patch: Patch, statistics: PatchStatistics, seen: np.ndarray, orders: np.ndarray, fwhm: float
) -> np.ndarray:
    """(orders, n, n): the patch's Hessian between ``seen`` (n, pixels, depth) times each harmonic.

    As it turns, a harmonic only changes its phase, so time and space are whitened apart. The part
    in space changes slowly with the order, and is interpolated from a few.
    """
    turning = patch.blend @ np.exp(1j * np.outer(np.deg2rad(patch.angles), orders))
    in_time = np.sum(np.abs(statistics.temporal @ turning) ** 2, axis=1)
    in_time += statistics.mean_precision[:, None] * np.abs(statistics.weights @ turning) ** 2
    some = orders[-1] * np.linspace(0, 1, TUNING.sampled_orders) ** 2
    x, y = patch.offsets.T
    blur = np.exp(-((some[:, None] * fwhm) ** 2) / (16 * np.log(2) * (x**2 + y**2 + 1)))
    waves = blur * np.exp(1j * some[:, None] * np.arctan2(y, x))
    waves = np.stack([waves.real, waves.imag], axis=1).astype(np.float32)
    by_mode = np.ascontiguousarray((seen @ statistics.modes.T).swapaxes(1, 2))
    in_space = []
    for spatial, group in zip(statistics.spatial, statistics.groups()):
        whiteners = (waves[:, :, None] * spatial).reshape(len(some), -1, len(x))
        white = by_mode[:, group].reshape(-1, len(x)) @ whiteners.swapaxes(1, 2)
        white = white.reshape(len(some), len(seen), -1)
        in_space.append(white @ white.swapaxes(1, 2))
    shares = np.array([np.interp(orders, some, one) for one in np.eye(len(some))])
    weights = (in_time[:, None] * shares).astype(np.float32)
    return np.tensordot(weights, np.array(in_space), ((0, 1), (0, 1)))
