"""Limited-memory quasi-Newton minimization under lower bounds (VMLM-B, Thiébaut 2002)."""

import numpy as np

from .._tuning import TUNING
from .cost import Cost, dot
from .secants import Secants

_MOST_RETREATS = 8


def vmlmb(cost: Cost, iterations: int) -> np.ndarray:
    """A quadratic likelihood is evaluated once an iteration, and not in the line search."""
    x, of_data, secants = cost.start, cost.gradient, Secants(TUNING.memory, cost.team)
    gradient = of_data + cost.prior(x)
    for iteration in range(iterations):
        free = ((x > cost.lower) | (gradient < 0)).astype(x.dtype)
        if iteration == 0 or iteration % 12 == 3:  # the bounds change most at first
            precondition = cost.preconditioner(x, free)
        step = _feasible(x, secants.direction(gradient, free, precondition), gradient, cost.lower)
        if step is None:
            if not secants:
                break
            secants.clear()
            continue
        change = cost.change(x, of_data, step)
        length, of_prior = _line_search(cost, x, step, gradient, of_data, change)
        for _ in range(0 if cost.quadratic else _MOST_RETREATS):
            if length == 1:
                break
            step = length * step  # the gradient cannot be interpolated, so measure it there
            change = cost.change(x, of_data, step)
            length, of_prior = _line_search(cost, x, step, gradient, of_data, change)
        x, of_data = np.maximum(x + length * step, cost.lower), of_data + length * change
        secants.add(length * step, of_data + of_prior - gradient)
        gradient = of_data + of_prior
    return x


def _feasible(
    x: np.ndarray, direction: np.ndarray, gradient: np.ndarray, lower: np.ndarray
) -> np.ndarray | None:
    """A step that descends and respects the bounds; the projection can spoil a long one."""
    for length in 0.25 ** np.arange(6):
        step = np.maximum(-float(length) * direction, lower - x)
        if dot(gradient, step) < 0:
            return step
    return None


def _line_search(
    cost: Cost,
    x: np.ndarray,
    step: np.ndarray,
    gradient: np.ndarray,
    of_data: np.ndarray,
    change: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The share of the step at which the cost about stops falling, and the prior's gradient."""
    first, linear, quadratic = dot(gradient, step), dot(of_data, step), dot(change, step)
    below, above, length = (0.0, first), (1.0, 0.0), 1.0
    for trial in range(6):
        of_prior = cost.prior(x + length * step)
        derivative = linear + length * quadratic + dot(of_prior, step)
        if trial == 5 or abs(derivative) <= -0.3 * first or (derivative < 0 and not trial):
            break
        if derivative > 0:
            above = length, derivative
        else:
            below = length, derivative
        length = below[0] + (above[0] - below[0]) * below[1] / (below[1] - above[1])
    return length, of_prior
