"""Costs for the solver, each counted from an origin: float32 cannot tell two chi-squares apart."""

from collections.abc import Callable

import numpy as np

from .penalties import Penalty
from .threads import Team
from .vmlmb import Objective, dot

Linear = Callable[[np.ndarray], np.ndarray]


def quadratic_objective(
    curvature: Linear, origin: np.ndarray, slope: np.ndarray, penalty: Penalty, team: Team
) -> Objective:
    """The cost while the statistics are held."""

    def objective(images: np.ndarray) -> tuple[float, np.ndarray]:
        if images is origin:
            cost, gradient = 0.0, slope.copy()
        else:
            step = images - origin
            gradient = curvature(step)
            cost = dot(step, slope) + dot(step, gradient) / 2
            gradient += slope
        return cost + penalty.add(images, origin, gradient, team), gradient

    return objective


def integrated_objective(
    slope_at: Linear, origin: np.ndarray, slope: np.ndarray, penalty: Penalty, team: Team
) -> Objective:
    """The cost when ``slope_at`` learns statistics again at each point.

    Shrunk covariances minimise no cost exactly, so the value is the integral of the gradient.
    """
    last, value = origin, 0.0

    def objective(images: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal last, slope, value
        if images is not last:
            new_slope = slope_at(images)
            value += dot(images - last, new_slope + slope) / 2
            last, slope = images, new_slope
        gradient = slope.copy()
        return value + penalty.add(images, origin, gradient, team), gradient

    return objective
