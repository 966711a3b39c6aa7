"""Weights chosen by Stein's unbiased risk estimate (Flasseur et al. 2024, equations 36 and 37)."""

from dataclasses import replace

from .._likelihood.hessian import noise_gradients
from .._runtime.threads import team_of
from .._solvers.cost import dot
from .._tuning import TUNING
from .descent import Unknowns, cost_of
from .state import Problem, State, Strategy

SMOOTH_FACTORS = (1 / 9, 1 / 3, 1.0, 3.0, 9.0)
SPARSE_FACTORS = (1 / 4, 1 / 2, 1.0, 2.0, 4.0)
_NUDGE = 0.3  # of the noise's standard deviation, for the finite difference


def risks(finished: tuple[Problem, State], sparse: float) -> list[float]:
    """For each of `SMOOTH_FACTORS`, times a finished estimate's own weights, under its statistics.

    The risk is the error of the model's whitened data, up to a constant.
    """
    problem, state = finished
    with team_of(problem.approximate.team.size) as team:
        model = replace(problem.approximate, team=team)
        plan = replace(problem.plan, strategy=Strategy())
        problem = replace(problem, approximate=model, model=model, plan=plan)
        unknowns = Unknowns(state)
        draw = model.adjoint(
            next(noise_gradients(model.data, state.statistics, team, 1, seed=1)), unknowns.colours
        )
        noise = unknowns.gradient(draw._replace(images=draw.images * state.excess))
        values = []
        for smooth in SMOOTH_FACTORS:
            trial = replace(
                state, regularization=state.prior.scaled(smooth, sparse), subsampled=False
            )
            cost, hessian = cost_of(problem, trial, unknowns, TUNING.damping)
            # Both solves take the same steps from the same start, so that their errors cancel.
            plain, nudged = (
                plan.solver(cost._replace(gradient=cost.gradient - push * noise), 30)
                for push in (0, _NUDGE)
            )
            step, freedom = plain - cost.start, dot(noise, nudged - plain) / _NUDGE
            values.append(
                dot(step, 2 * cost.gradient + hessian(step)) + 2 * TUNING.sure_freedom * freedom
            )
    return values
