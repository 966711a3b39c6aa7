"""Adam (Kingma & Ba 2015) under lower bounds, for gradients that are only estimated."""

import numpy as np

from .cost import Cost

_MOMENTUM, _POWER_MOMENTUM = 0.9, 0.99


def adam(cost: Cost, iterations: int) -> np.ndarray:
    """Four cheap steps an iteration, each about ``cost.scale`` at first and falling to nothing.

    Only the gradient's change since the start is estimated, so its noise is small.
    """
    x, steps = cost.start, 4 * iterations
    mean, power = np.zeros_like(x), np.zeros_like(x)
    for step in range(1, steps + 1):
        change = cost.change(cost.start, cost.gradient, x - cost.start)
        gradient = cost.gradient + change + cost.prior(x)
        mean += (1 - _MOMENTUM) * (gradient - mean)
        power += (1 - _POWER_MOMENTUM) * (gradient**2 - power)
        spread = np.sqrt(power / (1 - _POWER_MOMENTUM**step)) + 1e-30
        decay = float(np.cos(np.pi / 2 * (step - 1) / steps)) ** 2 / (1 - _MOMENTUM**step)
        x = np.maximum(x - decay * cost.scale * mean / spread, cost.lower)
    return x
