"""The night's real noise over that of its statistics.

The statistics never saw the noise that turns with the sky, so they understate it. That noise is in
the weakly regularized image, beside the sky, and is measured there.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._operators.annuli import smooth
from .._solvers.vmlmb import vmlmb
from .._tuning import TUNING
from .descent import Unknowns, cost_of
from .maps import calibration
from .state import State


def with_measured_noise(state: State) -> State:
    """With each patch's noise raised to what the state's image shows at its separation.

    The image is compared with one that is fitted to noise drawn from the statistics. A very bright
    disk is rougher than any noise, so the residuals with the rotation reversed set a limit.
    """
    likelihood, model, annuli = state.likelihood, state.likelihood.model, state.likelihood.annuli
    unknowns = Unknowns(state, sources_move=False)
    draws = [model.adjoint(grid, state.colours) for grid in likelihood.noise_gradients(2, seed=1)]
    cost = cost_of(state, unknowns)._replace(
        start=0 * unknowns.start, gradient=unknowns.gradient(draws[0])
    )
    drawn = unknowns.split(vmlmb(cost, TUNING.learning_iterations).x)[0]
    real, expected = (_roughness(state, own.mean(axis=0)) for own in (state.images, drawn))

    null = model.gradient(likelihood.statistics, state.residuals(), state.colours, True)
    reversed_noise, drawn_noise = (
        calibration(
            np.array([annuli.blur(own.images.sum(axis=0) * likelihood.noise) for own in some]),
            annuli,
            annuli.seen,
            2 * TUNING.annulus_width,
        )
        for some in ([null], draws)
    )
    limit = TUNING.most_excess * np.maximum(reversed_noise / drawn_noise, 1)
    excess = np.clip(np.sqrt(real / expected), 1, limit)
    return replace(state, likelihood=likelihood.noisier(model.data.at_patches(excess)))


def _roughness(state: State, image: np.ndarray) -> np.ndarray:
    """(y, x): the power of the image's least curvature, in the quieter parts of each annulus.

    Noise curves in every direction, but a disk is smooth along its ridges and its edges.
    """
    annuli, width = state.likelihood.annuli, state.likelihood.annuli.fwhm / 2
    yy, xy, xx = (ndimage.gaussian_filter(image, width, (2 - n, n)) for n in range(3))
    least = (np.abs(xx + yy) - np.hypot(xx - yy, 2 * xy)) / state.likelihood.noise
    quiet = annuli.quantile(smooth(least**2, annuli.fwhm), TUNING.quiet_share)
    return np.exp(annuli.ratio(np.log(quiet + 1e-30) * annuli.seen, annuli.seen, annuli.fwhm))
