"""The error of the extended image, from the likelihood and the prior that made it.

Near the estimate, the cost has the Hessian H + R. An estimate then errs by (H + R)^-1 n for noise
n of covariance H, and by (H + R)^-1 R u for the part of the sky u that the prior overrules.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._likelihood.approximate_model import Signal
from .._runtime.threads import team_of
from .._solvers.vmlmb import vmlmb
from .._tuning import TUNING
from .descent import Unknowns, cost_of
from .prior import brightness
from .state import State


class ErrorDraw(NamedTuple):
    """Two skies (channels, y, x)."""

    statistical: np.ndarray
    unseen: np.ndarray


def error_draw(state: State, number: int) -> ErrorDraw:
    """One random draw of each part; it may run in another process."""
    with team_of(state.likelihood.model.team.size) as team:
        state = state.with_images(min(len(state.images), 2))
        quadratic = state.prior.tangent(state.images)
        state = replace(state, likelihood=state.likelihood.on(team), regularization=quadratic)
        likelihood, random = state.likelihood, np.random.default_rng(number)
        unknowns = Unknowns(state, sources_move=False)
        cost = cost_of(state, unknowns)

        def response(images: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
            force = unknowns.join(images, amplitudes)
            x = vmlmb(cost._replace(start=0 * force, gradient=-force), 2 * TUNING.iterations).x
            return replace(state, images=unknowns.split(x)[0]).disk()

        grid = next(likelihood.noise_gradients(1, seed=(1, number)))
        noise: Signal = likelihood.model.adjoint(grid, state.colours)
        root = np.linalg.cholesky(likelihood.nuisance_precision)
        of_nuisances = root @ random.standard_normal(len(root))
        return ErrorDraw(
            response(noise.images, noise.amplitudes + of_nuisances),
            response(quadratic.gradient_draw(len(state.images), random), 0 * of_nuisances),
        )


def unseen_axisymmetric(state: State) -> np.ndarray:
    """(y, x): light that the estimate may lack because it looks the same in every frame.

    A circle that is lit most of the way around may hold as much again, all the way around. This is
    the part of such light that the data, by the Hessian of order 0, would leave to the prior.
    """
    annuli = state.likelihood.annuli
    return _overruled(
        state, annuli.quantile(annuli.blur(state.images.mean(axis=0)), 0.5).clip(0)
    ).clip(0)


def blind_pixels(state: State) -> np.ndarray:
    """(y, x): where the data could miss light as bright as the disk, or as its own circle is."""
    likelihood, annuli = state.likelihood, state.likelihood.annuli
    light = annuli.blur(state.images.mean(axis=0)).clip(0)
    drowned = likelihood.noise > TUNING.doubt * brightness(likelihood, light)
    hidden = unseen_axisymmetric(state) > np.maximum(light / 3, likelihood.noise / TUNING.doubt**2)
    return drowned | hidden | ~annuli.seen


def _overruled(state: State, image: np.ndarray) -> np.ndarray:
    """The part of an axisymmetric ``image`` (y, x) that a fit under the state's prior would miss."""
    likelihood, prior = state.likelihood, state.prior
    preconditioner, basis = likelihood.preconditioner, likelihood.preconditioner.basis
    curvature, rings = prior.curvature(state.images.mean(axis=0)), len(basis.splines)
    covariance = preconditioner.covariances(
        curvature, prior.ridge_at(state.images), prior.colour, likelihood.nuisance_precision
    )[0]
    coefficients = np.zeros((len(basis.orders), rings, 2))
    profile = basis.adjoint(image)[0, :, 0] / (basis.adjoint(np.ones_like(image))[0, :, 0] + 1e-9)
    coefficients[0, :, 0] = profile - covariance[:rings] @ (
        preconditioner.blocks[0, :, :rings] @ profile
    )
    return basis.forward(coefficients)
