"""Adam (Kingma & Ba 2015) over x >= 0, for gradients that are only estimated."""

from collections.abc import Callable

import numpy as np

_MOMENTUM, _POWER_MOMENTUM = 0.9, 0.99


def adam(
    gradient_at: Callable[[np.ndarray], np.ndarray], x: np.ndarray, rate: np.ndarray, steps: int
) -> np.ndarray:
    """Take ``steps`` steps, each about ``rate`` long at first and falling to nothing."""
    mean, power = np.zeros_like(x), np.zeros_like(x)
    for step in range(1, steps + 1):
        gradient = gradient_at(x)
        mean += (1 - _MOMENTUM) * (gradient - mean)
        power += (1 - _POWER_MOMENTUM) * (gradient**2 - power)
        spread = np.sqrt(power / (1 - _POWER_MOMENTUM**step)) + 1e-30
        decay = float(np.cos(np.pi / 2 * (step - 1) / steps)) ** 2
        x = np.maximum(x - decay / (1 - _MOMENTUM**step) * rate * mean / spread, 0)
    return x
