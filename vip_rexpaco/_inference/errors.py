"""The error of the extended image, drawn from the cost that made it.

Near the estimate, the cost has the Hessian H + R of the likelihood and the prior. A force with the
covariance H moves the estimate as the noise does, which is the statistical part. One with the
covariance R moves it as far as the data leave the disk to the prior, which is unseen. So is what
sparsity has taken, which is judged by how much more it would take if it were doubled.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .._likelihood.approximate_model import Signal
from .._likelihood.hessian import noise_gradients
from .._runtime.threads import team_of
from .._solvers.vmlmb import vmlmb
from .._tuning import TUNING
from .descent import Unknowns, cost_of
from .state import Problem, State, Strategy

DRAWS = [(kind, seed) for kind in ("noise", "prior") for seed in range(TUNING.error_draws)]
DRAWS += [("sparsity", 0)]


def error_draw(finished: tuple[Problem, State], draw: tuple[str, int]) -> np.ndarray:
    """(channels, y, x): one of the `DRAWS`; it may run in another process."""
    (problem, state), (kind, seed) = finished, draw
    state = state.with_images(min(len(state.images), 2))
    state = replace(
        state,
        images=state.images.clip(0),
        regularization=state.prior.tangent(state.images.mean(axis=0)),
    )
    with team_of(problem.approximate.team.size) as team:
        model = replace(problem.approximate, team=team)
        plan = replace(problem.plan, strategy=Strategy())
        unknowns, excess = Unknowns(state), state.point_excess
        assert excess is not None
        cost, _ = cost_of(
            replace(problem, approximate=model, model=model, plan=plan),
            state,
            unknowns,
            TUNING.damping,
        )
        share = np.full_like(state.images, 1 / len(state.images))
        if kind == "noise":
            grid = next(noise_gradients(model.data, state.statistics, team, 1, seed=seed + 3))
            noise = model.adjoint(grid, unknowns.colours)
            assert noise.amplitudes is not None
            noise.images[...] *= np.sqrt(problem.others.gain) if problem.others else 1
            scaled = (
                noise.images * excess,
                noise.colours,
                noise.amplitudes * np.mean(excess),
            )
            force = unknowns.gradient(Signal(*scaled))
        elif kind == "sparsity":
            force = unknowns.join(share * state.prior.sparse, 0 * state.amplitudes)
        else:
            one = state.prior.gradient_draw(state.images.mean(axis=0), np.random.default_rng(seed))
            force = unknowns.join(share * one * state.excess, 0 * state.amplitudes)
        # At the estimate, the data balance the prior wherever no bound holds it.
        at_rest = np.where(
            cost.start > cost.lower,
            -cost.prior(cost.start),
            np.maximum(cost.gradient, -cost.prior(cost.start)),
        )
        x = vmlmb(cost._replace(gradient=at_rest + force), TUNING.iterations)
    step = unknowns.split(x)[0] - state.images
    if kind == "prior":  # the smoothness alone would let unseen light grow without limit
        step = np.minimum(step, problem.annuli.blur(state.images))
    return np.tensordot(state.colours.astype(np.float32), step, 1)


def mixed(errors: list[np.ndarray]) -> np.ndarray:
    """Sums of independent ``errors`` with either sign, whose mean square is the whole variance."""
    signs = linalg.hadamard(2 ** int(np.ceil(np.log2(len(errors)))), np.float32)
    return np.tensordot(signs[:, : len(errors)], np.array(errors, np.float32), 1)
