"""The Hessian for the solver's steps: the thinned one, for as long as it proves about right."""

import numpy as np

from .data_term import DataTerm
from .vmlmb import dot

_LEAST_RATIO, _MOST_RATIO = 0.6, 1.3  # of the exact curvature along a round's step to the thinned


class StepCurvature:
    """Callable like `DataTerm.curvature`."""

    def __init__(self, term: DataTerm) -> None:
        self._term = term
        self._last: tuple[np.ndarray, np.ndarray, float] | None = None
        self.try_thinned()

    def try_thinned(self) -> None:
        self.thinned = self._term.can_thin

    def __call__(self, step: np.ndarray, colours: np.ndarray) -> np.ndarray:
        pull = self._term.curvature(step, colours, self.thinned)
        self._last = step, colours, dot(step, pull)
        return pull

    def check(self) -> bool:
        """Whether the last step's curvature was about right. If not, the next ones are exact."""
        last, self._last = self._last, None
        if not self.thinned or last is None:
            return True
        step, colours, thinned = last
        exact = dot(step, self._term.curvature(step, colours))
        self.thinned = _LEAST_RATIO * thinned <= exact <= _MOST_RATIO * thinned
        return self.thinned
