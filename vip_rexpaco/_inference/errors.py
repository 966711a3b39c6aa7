"""The error of the extended image, from the likelihood and the prior that made it.

Near the estimate, the cost has the Hessian H + R. The estimate errs by (H + R)^-1 n for noise n of
covariance H, which is the statistical part. It also lacks (H + R)^-1 R u of the true sky u, which
the data do not show well enough to overrule the prior: that is the unseen part.
"""

from dataclasses import replace

import numpy as np

from .._runtime.threads import team_of
from .._solvers.vmlmb import vmlmb
from .._tuning import TUNING
from .descent import Unknowns, cost_of
from .prior import brightness
from .state import State


def error_draw(state: State, task: tuple[str, int]) -> np.ndarray:
    """(channels, y, x): one error of a kind, with a seed; it may run in another process.

    It is that of the "noise", of a sky drawn from the "prior", or of the "estimate" as the sky.
    """
    kind, seed = task
    with team_of(state.likelihood.model.team.size) as team:
        state = state.with_images(min(len(state.images), 2))
        likelihood, prior = state.likelihood.on(team), state.prior.tangent(state.images)
        state = replace(state, likelihood=likelihood, regularization=prior)
        unknowns, random = Unknowns(state, sources_move=False), np.random.default_rng(seed)
        cost = cost_of(state, unknowns)
        if kind == "noise":
            grid = next(likelihood.noise_gradients(1, seed=(1, seed)))
            force = unknowns.gradient(likelihood.model.adjoint(grid, state.colours))
            root = np.linalg.cholesky(likelihood.nuisance_precision)
            unknowns.split(force)[1][:] += root @ random.standard_normal(len(root))
        elif kind == "prior":
            draw = prior.gradient_draw(len(state.images), random)
            force = unknowns.join(draw, 0 * state.amplitudes)
        else:
            force = cost.prior(cost.start)
        x = vmlmb(cost._replace(start=0 * force, gradient=-force), TUNING.learning_iterations).x
        return replace(state, images=unknowns.split(x)[0]).disk()


def unseen_axisymmetric(state: State) -> np.ndarray:
    """(y, x): the error from light that looks the same in every frame.

    A circle that is lit most of the way around may hold as much again, all the way around. This is
    how much of that the data cannot rule out, by the Hessian of azimuthal order 0.
    """
    likelihood, annuli = state.likelihood, state.likelihood.annuli
    basis, light = likelihood.preconditioner.basis, annuli.blur(state.images.mean(axis=0))
    sums = [
        basis.adjoint(own)[0, :, 0] + 1e-9
        for own in (annuli.quantile(light, 0.5).clip(0), annuli.radius, np.ones_like(light))
    ]
    levels, place = sums[0] / sums[2], np.log(sums[1] / sums[2] + annuli.fwhm)
    prior = np.outer(levels, levels) * np.exp(-2 * (place[:, None] - place) ** 2)
    hessian = likelihood.preconditioner.axisymmetric(likelihood.nuisance_precision)
    posterior = np.linalg.solve(np.eye(len(prior)) + prior @ hessian, prior)
    coefficients = np.zeros((len(basis.orders), len(prior), 2))
    coefficients[0, :, 0] = np.sqrt(np.diag(posterior).clip(0))
    return basis.forward(coefficients)


def blind_pixels(state: State) -> np.ndarray:
    """(y, x): where the data could miss light as bright as the disk, or as the pixel's own."""
    likelihood, annuli = state.likelihood, state.likelihood.annuli
    light = annuli.blur(state.images.mean(axis=0)).clip(0)
    typical = brightness(likelihood, light)
    hidden = unseen_axisymmetric(state) > light / 3 + TUNING.dark * typical
    return (likelihood.noise > typical) | hidden | ~annuli.seen
