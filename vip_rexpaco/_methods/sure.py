"""Weights chosen by Stein's unbiased risk estimate (Flasseur et al. 2024, section 3.4)."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from .._core.data_term import DataTerm
from .._core.objectives import quadratic_objective
from .._core.penalties import Penalty
from .._core.preconditioner import Preconditioner
from .._core.threads import team_of
from .._core.vmlmb import Vmlmb
from .._parallel import map_shared
from .estimate import Estimate

SMOOTH_FACTORS = (1 / 9, 1 / 3, 1.0, 3.0, 9.0)
SPARSE_FACTORS = (1 / 4, 1 / 2, 1.0, 2.0, 4.0)
_ITERATIONS = 30
_NUDGE = 0.3  # of the noise's standard deviation
# Ghosts near the star barely show in the data, so the plain risk has a flat floor and picks weights
# that are too weak. Kim & Gu (2004) give this factor for the same fault of cross-validation.
_FREEDOM_WEIGHT = 1.4


@dataclass(frozen=True)
class _Search:
    """A finished estimate's quadratic problem, and a draw of its noise."""

    term: DataTerm
    images: np.ndarray
    colours: np.ndarray
    slope: np.ndarray
    penalty: Penalty
    preconditioner: Preconditioner
    noise: np.ndarray


def risk_table(estimate: Estimate, executor: Executor | None) -> Table:
    """``smooth``, ``sparse`` and ``risk`` on a grid about the estimate's own weights.

    The risk is the error of the model's whitened data, up to a constant, with the statistics held
    and the fitted noise counted `_FREEDOM_WEIGHT` times.
    """
    estimate.measure_slope()
    colours = estimate.colours
    draw = next(estimate.term.noise_draws(1, seed=1))
    noise = estimate.excess * np.tensordot(colours.T.astype(np.float32), draw, 1)
    search = _Search(
        estimate.term, estimate.images, colours, estimate.slope, estimate.penalty,
        estimate.preconditioner, noise,
    )  # fmt: skip
    risks = np.array(map_shared(_risks, search, SPARSE_FACTORS, executor))
    smooth, sparse = np.meshgrid(SMOOTH_FACTORS, SPARSE_FACTORS)
    weights = estimate.plan.weights
    return Table(
        [weights[0] * smooth.ravel(), weights[1] * sparse.ravel(), (risks - risks.min()).ravel()],
        names=("smooth", "sparse", "risk"),
    )


def _risks(search: _Search, sparse: float) -> list[float]:
    """Along the smooth weights, each solve starting from its neighbour's."""
    middle = len(SMOOTH_FACTORS) // 2
    solved: dict[int, np.ndarray] = {}
    risks = [0.0] * len(SMOOTH_FACTORS)
    with team_of(search.term.team.size) as team:
        term = search.term.led_by(team)

        def curvature(step: np.ndarray) -> np.ndarray:
            return term.curvature(step, search.colours)

        for index in sorted(range(len(risks)), key=lambda i: abs(i - middle)):
            start = solved.get(index + int(np.sign(middle - index)), search.images)
            penalty = search.penalty.scaled(SMOOTH_FACTORS[index], sparse)
            precondition = search.preconditioner.including(penalty, start)
            slope = search.slope + curvature(start - search.images)
            # Both solves take the same steps from the same start, so that their errors cancel.
            plain, nudged = (
                Vmlmb(team).minimize(
                    quadratic_objective(curvature, start, pushed, penalty, team),
                    start, _ITERATIONS, precondition,
                )
                for pushed in (slope, slope - _NUDGE * search.noise)
            )  # fmt: skip
            solved[index], step = plain, plain - search.images
            chi_square = np.vdot(step, 2 * search.slope + curvature(step))
            freedom = np.vdot(search.noise, nudged - plain) / _NUDGE
            risks[index] = float(chi_square + 2 * _FREEDOM_WEIGHT * freedom)
    return risks
