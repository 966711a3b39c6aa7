"""What a solver is given. It needs to know nothing about images."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.threads import Team

Linear = Callable[[np.ndarray], np.ndarray]


class Cost(NamedTuple):
    """A likelihood that is dear, plus a cheap prior, over x >= ``lower``.

    There are no values, only gradients: float32 cannot tell two chi-squares apart.
    """

    start: np.ndarray
    lower: np.ndarray
    gradient: np.ndarray  # the likelihood's, at the start
    change: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # (x, its gradient, step)
    prior: Linear  # its gradient at x
    preconditioner: Callable[[np.ndarray, np.ndarray], Linear]  # at x, given which are free
    scale: np.ndarray  # a small step for each unknown
    team: Team
    quadratic: bool = True  # False if the statistics follow every step


Solver = Callable[[Cost, int], np.ndarray]  # returns x after so many iterations


def dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.dot(a.ravel(), b.ravel()))
