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
    hessian: Callable[[np.ndarray, bool], np.ndarray]  # (step, whether about right will do)
    gradient_at: Linear | None  # given if the likelihood is not quadratic
    prior: Linear  # its gradient at x
    preconditioner: Callable[[np.ndarray, np.ndarray], Linear]  # at x, given which are free
    scale: np.ndarray  # the size of each unknown
    team: Team
    subsampled: bool = False  # whether to try the Hessian that is only about right
    worth: float = np.inf  # a fall of the cost, an iteration, for which to go on beyond the plan
    most: int = 0  # iterations, if it may go on


class Solution(NamedTuple):
    """Where a solver ended, and the work that it took."""

    x: np.ndarray
    iterations: int
    evaluations: int  # of the likelihood
    overshot: bool = False  # whether the cheaper Hessian misled it


Solver = Callable[[Cost, int], Solution]  # plans so many iterations


def dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.dot(a.ravel(), b.ravel()))
