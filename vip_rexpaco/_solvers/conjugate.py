"""Preconditioned conjugate gradients, for a cost that is quadratic and has no bounds."""

import numpy as np

from .cost import Cost, dot


def conjugate_gradients(
    cost: Cost, iterations: int, tolerance: float = 0, least: int = 0
) -> np.ndarray:
    """It needs no memory of its steps and no line search, so its iterations are the cheapest.

    After the ``least``, it ends once three together lower the cost by less than the ``tolerance``.
    """
    x, of_prior = cost.start, cost.prior(cost.start)
    gradient, precondition = cost.gradient + of_prior, cost.preconditioner(x, np.ones_like(x))
    step, last = np.zeros_like(x), np.inf
    at_zero, gains = cost.prior(0 * x), []
    for _ in range(iterations):
        direction = precondition(gradient)
        if (power := dot(gradient, direction)) <= 0:  # nothing is left but rounding
            break
        step, last = power / last * step - direction, power
        change = cost.change(cost.start, cost.gradient, step) + cost.prior(step) - at_zero
        if (curvature := dot(step, change)) <= 0:
            break
        length = -dot(gradient, step) / curvature
        x, gradient = x + length * step, gradient + length * change
        gains.append(length * power / 2)
        if len(gains) >= least and sum(gains[-3:]) < tolerance:
            break
    return x
