"""Adam (Kingma & Ba 2015) under lower bounds, for gradients that are only estimated."""

import numpy as np

from .cost import Cost, Solution

_MOMENTUM, _POWER_MOMENTUM = 0.9, 0.99
_RATE = 0.01


def adam(cost: Cost, iterations: int) -> Solution:
    """Four cheap steps an iteration, each a small share of ``cost.scale`` that falls to nothing.

    Only the gradient's change since the start is estimated, so its noise is small.
    """
    x, steps = cost.start, 4 * iterations
    mean, power = np.zeros_like(x), np.zeros_like(x)
    for step in range(1, steps + 1):
        change = cost.hessian(x - cost.start, True)
        gradient = cost.gradient + change + cost.prior(x)
        mean += (1 - _MOMENTUM) * (gradient - mean)
        power += (1 - _POWER_MOMENTUM) * (gradient**2 - power)
        spread = np.sqrt(power / (1 - _POWER_MOMENTUM**step)) + 1e-30
        decay = float(np.cos(np.pi / 2 * (step - 1) / steps)) ** 2 / (1 - _MOMENTUM**step)
        x = np.maximum(x - decay * _RATE * cost.scale * mean / spread, cost.lower)
    return Solution(x, iterations, steps)
