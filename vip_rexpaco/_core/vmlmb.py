"""Limited-memory quasi-Newton minimisation over x >= 0 (VMLM-B, Thiébaut 2002)."""

from collections.abc import Callable

import numpy as np

from .secants import Preconditioner, Secants
from .threads import Team

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_SUFFICIENT_DECREASE = 1e-4
_MAX_BACKTRACKS = 12
_MEMORY = 6  # steps


class Vmlmb:
    """A solver that keeps its curvature memory from one call to the next.

    The objective may change a little between calls, as it does when the statistics are updated.
    """

    def __init__(self, team: Team | None = None) -> None:
        self._secants = Secants(_MEMORY, team or Team())
        self.iterations = 0
        self.evaluations = 0

    def forget(self) -> None:
        self._secants.clear()

    def minimize(
        self,
        objective: Objective,
        x: np.ndarray,
        iterations: int,
        precondition: Preconditioner = np.copy,
        tolerance: float = 0.0,
    ) -> np.ndarray:
        """Take up to ``iterations`` steps, or stop at one smaller than ``tolerance`` times x."""
        cost, gradient = objective(x)
        for _ in range(iterations):
            free = ((x > 0) | (gradient < 0)).astype(x.dtype)
            direction = self._secants.direction(gradient, free, precondition)
            found = self._search(objective, x, cost, gradient, direction)
            self.iterations += 1
            if found is None:
                if not self._secants:
                    break
                self.forget()
                continue
            step = found[0] - x
            self._secants.add(step, found[2] - gradient)
            x, cost, gradient = found
            if tolerance and dot(step, step) <= tolerance**2 * dot(x, x):
                break
        return x

    def _search(
        self,
        objective: Objective,
        x: np.ndarray,
        cost: float,
        gradient: np.ndarray,
        direction: np.ndarray,
    ) -> tuple[np.ndarray, float, np.ndarray] | None:
        """Backtrack along the projected path; None if nothing on it is lower."""
        length = 1.0
        if not dot(gradient, direction) > 0:
            return None
        for _ in range(_MAX_BACKTRACKS):
            trial = np.maximum(x - length * direction, 0)
            slope = dot(gradient, trial - x)
            if slope >= 0:  # the projection spoilt the descent
                length *= 0.25
                continue
            new_cost, new_gradient = objective(trial)
            self.evaluations += 1
            if new_cost <= cost + _SUFFICIENT_DECREASE * slope:
                return trial, new_cost, new_gradient
            length *= float(np.clip(-slope / (2 * (new_cost - cost - slope)), 0.02, 0.6))
        return None


def dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.dot(a.ravel(), b.ravel()))
