"""Weights chosen by Stein's unbiased risk estimate (Flasseur et al. 2024, equations 36 and 37)."""

from dataclasses import replace

from .._runtime.threads import team_of
from .._solvers.cost import dot
from .._solvers.vmlmb import vmlmb
from .._tuning import TUNING
from .descent import Unknowns, cost_of
from .state import State, Strategy

SMOOTH_FACTORS = tuple(3.0**power for power in range(-2, 3))
SPARSE_FACTORS = tuple(2.0**power for power in range(-2, 3))
_NUDGE = 1 / 3  # of the noise's standard deviation, for the finite difference


def risks(state: State, sparse: float) -> list[float]:
    """For each of `SMOOTH_FACTORS`, times a finished estimate's own weights, under its statistics.

    The risk is the error of the model's whitened data, up to a constant.
    """
    with team_of(state.likelihood.model.team.size) as team:
        likelihood, plan = state.likelihood.on(team), replace(state.plan, strategy=Strategy())
        state = replace(state, likelihood=likelihood, plan=plan, subsampled=False)
        unknowns, grid = Unknowns(state, False), next(likelihood.noise_gradients(1, seed=1))
        noise, values = unknowns.gradient(likelihood.model.adjoint(grid, state.colours)), []
        for smooth in SMOOTH_FACTORS:
            trial = replace(state, regularization=state.prior.scaled(smooth, sparse))
            cost = cost_of(trial, unknowns)
            # Both solves take the same steps from the same start, so that their errors cancel.
            plain, nudged = (
                vmlmb(cost._replace(gradient=cost.gradient - push * noise), 3 * TUNING.iterations).x
                for push in (0, _NUDGE)
            )
            step, freedom = plain - cost.start, dot(noise, nudged - plain) / _NUDGE
            misfit = dot(step, 2 * cost.gradient + cost.hessian(step, False))
            values.append(misfit + 2 * TUNING.sure_freedom * freedom)
    return values
