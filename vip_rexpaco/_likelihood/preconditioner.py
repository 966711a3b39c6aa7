"""A cheap approximation of the Hessian, whose inverse guides the solver.

The data say least about shapes that are smooth along circles, as rotation hardly changes them. So
there are four levels: pixels, tents in separation and azimuth, spokes, and the smoothest shapes.
The first two are scaled by random probes. The last is solved exactly, together with the halo, which
it resembles, and the spokes follow from it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage

from .._covariance.learning import Statistics
from .._operators.annuli import Annuli
from .._operators.imaging import Imaging
from .._operators.patterns import ORDERS, Patterns, SmoothSky, joined
from .._tuning import TUNING
from .approximate_model import ApproximateModel, Signal
from .hessian import pattern_products
from .spokes import Spokes, polar_tents

Pair = tuple[np.ndarray, np.ndarray]  # images, and the amplitudes of the halo and the background

_CURVATURE_SHARE = 3.0  # a penalty on gradients has about this on its Hessian's diagonal


class Levels:
    """The shapes of the coarser levels."""

    def __init__(self, imaging: Imaging) -> None:
        geometry, (step, sectors) = imaging.geometry, TUNING.tents
        self.smooth = SmoothSky(geometry)
        self.patterns = self.smooth.patterns(imaging.psf, imaging.dimming)
        self.tents = polar_tents(geometry, step, sectors)
        # One channel cannot tell spokes from starlight: this level would only add false light.
        self.spokes = Spokes(self.smooth) if len(geometry.zooms) > 1 else None
        y, x = np.indices(geometry.sky_shape)
        index = np.arange(x.size).reshape(x.shape)
        right = self.tents[index[y, np.minimum(x + 1, x.max())].ravel()] - self.tents
        up = self.tents[index[np.minimum(y + 1, y.max()), x].ravel()] - self.tents
        self.sums, self.squares = self.tents.T, (self.tents * self.tents).T
        self.roughness = (right * right + up * up).T


@dataclass(frozen=True)
class Preconditioner:
    """The Hessian for one image of a given spectrum, on each level."""

    levels: Levels
    of_pixels: np.ndarray  # (y, x) the diagonal, where each ring is well seen
    of_tents: np.ndarray
    of_patterns: (
        np.ndarray
    )  # between all smooth shapes, the halo, the background, the shapes again with a slope

    @property
    def noise(self) -> np.ndarray:
        """(y, x): of one pixel's flux, were all others known."""
        return self.of_pixels**-0.5

    def floor_error(self, precision: np.ndarray, halo_size: int, rings: int) -> np.ndarray:
        """(rings,): standard deviation of the mean over each, when the halo may follow."""
        smooth, size = self.levels.smooth, self.levels.smooth.size + halo_size
        vague = smooth.products(TUNING.vague_floor * self.of_pixels, 0 * self.of_pixels)
        prior = linalg.block_diag(vague, precision[:halo_size, :halo_size])
        means = slice(0, smooth.size, len(ORDERS))
        covariance = _inverse(self.of_patterns[:size, :size] + prior)[means, means]
        variance = np.sum(smooth.splines * (covariance @ smooth.splines), axis=0)
        return np.interp(np.arange(rings) + 0.5, smooth.radii, np.sqrt(variance))

    def inverse(
        self,
        curvature: np.ndarray,
        colour: np.ndarray,
        free: np.ndarray,
        precision: np.ndarray,
        damping: float,
    ) -> Callable[[np.ndarray, np.ndarray], Pair]:
        """With the prior's Hessian added, and the coarse shapes pinned where pixels are not free.

        ``free`` is (n, y, x); ``precision`` is that of the amplitudes' prior.
        """
        levels, count, shape = self.levels, len(free), free.shape[1:]
        # Unchecked, the solver would put vast values where the data say little: under a mask.
        cap = np.full_like(curvature, damping * self.of_pixels.max())
        diagonal = self.of_pixels + _CURVATURE_SHARE * curvature + TUNING.damping_shares[0] * cap
        for_mean, for_tint = count / diagonal, count / (diagonal + 0.5 * self.of_pixels + colour)
        of_tents = (
            self.of_tents
            + levels.roughness @ curvature.ravel()
            + TUNING.damping_shares[0] * levels.squares @ cap.ravel()
        )
        tinted = of_tents + levels.sums @ colour.ravel() / 2
        scales = (count / np.array([of_tents, tinted])).astype(np.float32)
        pinned = (
            damping * self.of_pixels
            + TUNING.damping_shares[1] * cap
            + 0.1 * (1 - free.mean(axis=0)) * diagonal
        )
        size, slope = levels.smooth.size, np.linspace(-1, 1, count, dtype=np.float32)
        own = np.diag(self.of_patterns)[size : size + len(precision)]
        blocks = [
            levels.smooth.products(pinned, curvature),
            precision + np.diag(TUNING.damping_shares[2] * damping * own),
        ]
        tilted = len(self.of_patterns) > size + len(precision) and count > 1
        if tilted:
            blocks.append(np.mean(slope**2) * levels.smooth.products(pinned + colour, curvature))
        prior = linalg.block_diag(*blocks)
        whole = self.of_patterns[: len(prior), : len(prior)] + prior
        shapes = np.r_[:size, size + len(precision) : len(prior)]
        coarse, of_shapes = _inverse(whole), whole[np.ix_(shapes, shapes)]
        on_spokes = levels.spokes.inverse(of_shapes) if levels.spokes else np.zeros_like
        # The coarse levels move all images alike, and perhaps with a slope across the band.
        blends = np.array([np.ones_like(slope), slope][: 1 + tilted])

        def on_tents(image: np.ndarray, kind: int) -> np.ndarray:
            return (levels.tents @ (scales[kind] * (levels.sums @ image.ravel()))).reshape(shape)

        def apply(images: np.ndarray, amplitudes: np.ndarray) -> Pair:
            blended = np.tensordot(blends, images, 1)
            mean, pulls = blended[0] / count, [levels.smooth.adjoint(own) for own in blended]
            solved = coarse @ np.concatenate([pulls[0], amplitudes, *pulls[1:]])
            steps = on_spokes(blended)
            for step, own in zip(steps, solved[shapes].reshape(len(blends), size)):
                step += levels.smooth.forward(own)
            steps[0] += (for_mean - for_tint) * mean + on_tents(mean, 0)
            out = images * for_tint + np.tensordot(blends.T, steps, 1)
            if 1 < count <= TUNING.colour_images:
                tints = np.array([on_tents(own - mean, 1) for own in images[1:]])
                out[1:] += tints
                out[0] -= tints.sum(axis=0)
            return out, solved[size : size + len(amplitudes)].astype(np.float32)

        return apply


def probed_preconditioner(
    model: ApproximateModel,
    statistics: Statistics,
    spectrum: np.ndarray,
    slope: np.ndarray | None,
    levels: Levels,
    annuli: Annuli,
) -> Preconditioner:
    hessian, random, shape = (
        model.hessian(statistics),
        np.random.default_rng(0),
        annuli.radius.shape,
    )

    def answer(probe: np.ndarray, subsampled: bool) -> np.ndarray:
        return hessian(Signal(probe.reshape(1, *shape), spectrum[:, None]), subsampled).images[0]

    probes = int(np.clip(TUNING.probing_budget / (annuli.radius.size * len(spectrum)), 2, 24))
    signs = [random.choice(np.array([-1, 1], np.float32), shape) for _ in range(probes)]
    total = np.mean([own * answer(own, False) for own in signs], axis=0, dtype=float)
    # Where a coronagraph or a mask leaves nothing, the prior still needs a scale.
    filled = np.abs(annuli.typical(total, 2 * annuli.fwhm))
    diagonal = annuli.typical(total, annuli.fwhm / 2).clip(1e-2 * filled).clip(1e-6 * filled.max())

    expected = levels.squares @ diagonal.ravel() + 1e-30
    probe = (random.choice([-1, 1], len(expected)) / np.sqrt(expected)).astype(np.float32)
    ratios = probe * (levels.sums @ answer(levels.tents @ probe, True).ravel())
    by_ring = ndimage.gaussian_filter1d(ratios.reshape(-1, TUNING.tents[1]).mean(axis=1), 1)
    of_tents = np.repeat(np.maximum(by_ring, 0.01), TUNING.tents[1]) * expected

    def coloured(colour: np.ndarray) -> Patterns:
        return replace(
            levels.patterns, profiles=levels.patterns.profiles * colour.astype(np.float32)
        )

    parts = [coloured(spectrum)]
    if model.nuisances.size:
        parts.append(model.nuisances.patterns)
    if slope is not None:
        parts.append(coloured(slope))
    products = pattern_products(model.data, statistics, joined(*parts), model.team)
    return Preconditioner(levels, diagonal, of_tents, products)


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
