"""An approximation of the Hessian, whose inverse guides the solver.

The data say least about shapes that are smooth along circles, as rotation hardly changes them. So
each azimuthal order is solved exactly, for a night that looks alike in all directions. The diagonal
serves for what is left: single pixels, and the finer colours.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._covariance.learning import Statistics
from .._operators.annuli import Annuli
from .._operators.polar import Polar
from .._tuning import TUNING
from .approximate_model import ApproximateModel, Signal
from .orders import OrderHessian, order_hessian

Pair = tuple[np.ndarray, np.ndarray]  # images, and the amplitudes of the halo and the background

_CURVATURE_SHARE = 3.0  # a penalty on gradients has about this on its Hessian's diagonal


@dataclass(frozen=True)
class Preconditioner:
    """The Hessian for a sky of a given spectrum, and perhaps for its slope across the band."""

    polar: Polar
    of_pixels: np.ndarray  # (y, x) the diagonal, where each ring is well seen
    of_orders: OrderHessian
    rim: np.ndarray  # (y, x) True where too little of a ring is seen for it to be averaged

    @property
    def noise(self) -> np.ndarray:
        """(y, x): of one pixel's flux, were all others known."""
        return self.of_pixels**-0.5

    def inverse(
        self,
        curvature: np.ndarray,
        colour: np.ndarray,
        free: np.ndarray,
        precision: np.ndarray,
        damping: float,
    ) -> Callable[[np.ndarray, np.ndarray], Pair]:
        """With the prior's Hessian added, and the rings pinned where pixels are not free.

        ``free`` is (n, y, x); ``precision`` is that of the amplitudes' prior.
        """
        polar, count, rings = self.polar, len(free), len(self.polar.radii)
        # Unchecked, the solver would put vast values where the data say little: under a mask.
        cap = damping * self.of_pixels.max()
        diagonal = self.of_pixels + _CURVATURE_SHARE * curvature + cap
        safe = diagonal + TUNING.peak_gain * self.of_pixels
        for_mean, for_tint = (count / own.astype(np.float32) for own in (safe, safe + colour))
        pinned = cap + TUNING.pinning * (
            (1 - free.mean(axis=0)) * diagonal + self.rim * self.of_pixels
        )
        # The rings move all images alike, and perhaps with a slope across the band.
        slope = np.linspace(-1, 1, count, dtype=np.float32)
        size = self.of_orders.of_sky.shape[1]
        blends = np.array([np.ones_like(slope), slope][: size // rings])
        prior = np.zeros_like(self.of_orders.of_sky)
        prior[:, :rings, :rings] = polar.prior_products(pinned, curvature)
        if size > rings:
            tinted = polar.prior_products(pinned + colour, curvature)
            prior[:, rings:, rings:] = np.mean(slope**2) * tinted
        solve = _solver(polar, self.of_orders, prior, precision, damping)

        def apply(images: np.ndarray, amplitudes: np.ndarray) -> Pair:
            blended = np.tensordot(blends, images, 1)
            steps, moves = solve(polar.adjoint(blended).reshape(size, -1), amplitudes)
            steps = polar.forward(steps.reshape(len(blends), rings, -1))
            steps[0] += (for_mean - for_tint) * blended[0] / count
            return images * for_tint + np.tensordot(blends.T, steps, 1), moves

        return apply


def _solver(
    polar: Polar, hessian: OrderHessian, prior: np.ndarray, precision: np.ndarray, damping: float
) -> Callable[[np.ndarray, np.ndarray], Pair]:
    """For gradients by (shapes, orders) and by amplitudes. The halo has the orders 0 and 2."""
    size = prior.shape[1]
    rings = len(hessian.lobes) - size
    cosines, sines, still = np.split(np.arange(len(precision)), [rings, 2 * rings])

    def with_nuisances(whole: np.ndarray, of_sky: np.ndarray, own: np.ndarray) -> np.ndarray:
        own = own + TUNING.nuisance_damping * damping * np.diag(np.diag(whole)[size:])
        return _inverse(whole + linalg.block_diag(of_sky, own)).astype(np.float32)

    of_still = with_nuisances(hessian.still, prior[0], precision[np.ix_(still, still)])
    of_lobes = with_nuisances(hessian.lobes, prior[2], 2 * precision[np.ix_(sines, sines)])
    inverses = []
    for order, whole in zip(polar.orders, hessian.of_sky + prior):
        # Near the star, high orders are finer than the pixels.
        kept = np.flatnonzero(np.resize(order * polar.step <= np.pi * polar.radii, size))
        inverses.append(np.zeros((size, size), np.float32))
        inverses[-1][np.ix_(kept, kept)] = _inverse(whole[np.ix_(kept, kept)])

    def solve(pulls: np.ndarray, amplitudes: np.ndarray) -> Pair:
        steps, moves = np.zeros_like(pulls), np.empty_like(amplitudes)
        parts, into = pulls.view(np.float32), steps.view(np.float32)
        for band, inverse in zip(polar.bands, inverses):
            columns = slice(2 * band.start, 2 * band.stop)
            into[:, columns] = inverse @ parts[:, columns]
        solved = of_still @ np.append(pulls[:, 0].real, amplitudes[still])
        steps[:, 0], moves[still] = solved[:size], solved[size:]
        solved = of_lobes @ np.append(pulls[:, 2], amplitudes[cosines] - 1j * amplitudes[sines])
        steps[:, 2], lobes = solved[:size], 2 * solved[size:]
        moves[cosines], moves[sines] = lobes.real, -lobes.imag
        return steps, moves

    return solve


def probed_preconditioner(
    model: ApproximateModel,
    statistics: Statistics,
    spectra: np.ndarray,
    polar: Polar,
    annuli: Annuli,
) -> Preconditioner:
    """``spectra`` (1 or 2, channels) are the sky's, and perhaps that of its slope."""
    hessian, random = model.hessian(statistics), np.random.default_rng(0)
    pixels, colours = annuli.radius, spectra[:1].T
    probes = int(np.clip(TUNING.probing_budget / (pixels.size * len(colours)), 2, 8))
    signs = random.choice(np.array([-1, 1], np.float32), (probes, 1, *pixels.shape))
    total = np.mean([own * hessian(Signal(own, colours)).images for own in signs], axis=(0, 1))
    # Where a coronagraph or a mask leaves nothing, the prior still needs a scale.
    filled = np.abs(annuli.typical(total, 2 * annuli.fwhm))
    diagonal = annuli.typical(total, annuli.fwhm / 2).clip(1e-2 * filled).clip(1e-6 * filled.max())
    of_orders = order_hessian(model, statistics, polar, spectra)
    return Preconditioner(polar, diagonal, of_orders, annuli.radius > annuli.outermost)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a matrix that is positive but for the rounding of float32."""
    scale = 1 / np.sqrt(np.abs(np.diag(matrix)) + 1e-300)
    scaled = matrix * np.outer(scale, scale)
    root, failed = linalg.lapack.dpotrf(scaled + 1e-6 * np.eye(len(scale)))
    if not failed:
        vectors = linalg.lapack.dtrtri(root)[0] * scale[:, None]
        return vectors @ vectors.T
    values, vectors = np.linalg.eigh(scaled)
    vectors *= scale[:, None]
    return (vectors / (np.abs(values) + 1e-6)) @ vectors.T
