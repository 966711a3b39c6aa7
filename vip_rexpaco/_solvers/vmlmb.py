"""Limited-memory quasi-Newton minimization under lower bounds (VMLM-B, Thiébaut 2002)."""

import numpy as np

from .._tuning import TUNING
from .cost import Cost, Solution, dot
from .secants import Secants

_MOST_TRIALS = 6  # of a step's length


def vmlmb(cost: Cost, iterations: int) -> Solution:
    """A quadratic likelihood is evaluated once an iteration, and not in the line search.

    If that was with the cheaper Hessian, the exact one checks the whole move, and may shorten it.
    """
    x, done, evaluations, _ = solution = _quasi_newton(cost, iterations)
    if cost.gradient_at is not None or not done or not cost.subsampled:
        return solution
    step, gradient = x - cost.start, cost.gradient + cost.prior(cost.start)
    change = cost.hessian(step, False)
    length = _line_search(cost, cost.start, step, gradient, cost.gradient, change)[0]
    x = np.maximum(cost.start + length * step, cost.lower)
    return Solution(x, done, evaluations + 1, overshot=length < 1)


def _quasi_newton(cost: Cost, iterations: int) -> Solution:
    x, of_data, secants = cost.start, cost.gradient, Secants(TUNING.memory, cost.team)
    gradient, evaluations, fall, best = of_data + cost.prior(x), 0, 0.0, 0.0
    for iteration in range(cost.most or iterations):
        exhausted = fall < 1e-7 * best  # all that float32 resolves
        if exhausted or (iteration >= iterations and not fall > cost.worth):
            return Solution(x, iteration, evaluations)
        free = ((x > cost.lower) | (gradient < 0)).astype(x.dtype)
        if iteration == 0 or (iteration % TUNING.memory == 3 and not free.all()):
            precondition = cost.preconditioner(x, free)
        step = _feasible(x, secants.direction(gradient, free, precondition), gradient, cost.lower)
        if step is None:
            if not secants:
                return Solution(x, iteration, evaluations)
            secants.clear()
            continue
        for _ in range(_MOST_TRIALS):
            evaluations += 1
            if cost.gradient_at is None:
                change = cost.hessian(step, cost.subsampled)
            else:
                change = cost.gradient_at(x + step) - of_data
            length, of_prior = _line_search(cost, x, step, gradient, of_data, change)
            step, change = length * step, length * change
            if length == 1 or cost.gradient_at is None:  # else it cannot be interpolated
                break
        fall = -dot(gradient, step) / 2 + fall / 3  # of the last few steps
        best = max(best, fall)
        x, of_data = np.maximum(x + step, cost.lower), of_data + change
        secants.add(step, of_data + of_prior - gradient)
        gradient = of_data + of_prior
    return Solution(x, iteration + 1, evaluations)


def _feasible(
    x: np.ndarray, direction: np.ndarray, gradient: np.ndarray, lower: np.ndarray
) -> np.ndarray | None:
    """A step that descends and respects the bounds; the projection can spoil a long one."""
    for length in (1 / 3) ** np.arange(_MOST_TRIALS):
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
    for trial in range(1, _MOST_TRIALS + 1):
        of_prior = cost.prior(x + length * step)
        derivative = linear + length * quadratic + dot(of_prior, step)
        level = abs(derivative) <= -first / 3
        if trial == _MOST_TRIALS or first >= 0 or level or (derivative < 0 and trial == 1):
            break
        if derivative > 0:
            above = length, derivative
        else:
            below = length, derivative
        length = below[0] + (above[0] - below[0]) * below[1] / (below[1] - above[1])
    return length, of_prior
