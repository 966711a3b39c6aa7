"""What an algorithm is asked, and where it stands. Both are values that never change."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._covariance.covariances import Structure
from .._covariance.learning import Residuals
from .._likelihood.approximate_model import Signal
from .._likelihood.likelihood import Likelihood
from .._likelihood.point_sources import Sources, no_sources
from .._operators.colours import linear_splines
from .._solvers.cost import Solver
from .._solvers.vmlmb import vmlmb
from .._tuning import TUNING
from .regularization import Regularization


class Strategy(NamedTuple):
    """How the statistics follow the sky within a round (section 3.3); by default they are held."""

    follow: str | None = None  # "all" or only the "temporal" factors, learnt at every step
    hold_mean: bool = False
    iterations: int = 0  # at least, a round


@dataclass(frozen=True)
class Plan:
    """The pieces from which a reconstruction is made."""

    structure: Structure = field(default_factory=Structure)
    solver: Solver = vmlmb
    strategy: Strategy = field(default_factory=Strategy)
    weights: tuple[float, float] = (1.0, 0.5)  # of smoothness and sparsity
    max_iter: int = TUNING.max_iter
    searches: bool = True  # for point sources besides those that were named
    subsamples: bool = True  # whether the solver may try the cheaper Hessian


class Round(NamedTuple):
    """A line of the history."""

    iterations: int
    evaluations: int
    change: float


@dataclass(frozen=True)
class State:
    """Channel ``l`` of the extended image, the paper's u, is ``colours[l] @ images``."""

    plan: Plan
    likelihood: Likelihood
    images: np.ndarray  # (n, y, x)
    spectrum: np.ndarray  # (channels,) of the whole disk, with a mean of 1
    amplitudes: np.ndarray  # of the halo and the background
    sources: Sources
    regularization: Regularization | None = None
    exact_sources: Sources | None = None  # those for which the data were corrected
    subsampled: bool = False  # whether the cheaper Hessian has proved about right so far
    leaking: bool = False  # whether the sky could not be kept out of the statistics
    history: tuple[Round, ...] = ()

    @cached_property
    def colours(self) -> np.ndarray:
        zooms = self.sources.geometry.zooms
        return self.spectrum[:, None] * linear_splines(zooms, len(self.images))

    @property
    def iterations(self) -> int:
        return self.history[-1].iterations if self.history else 0

    @property
    def prior(self) -> Regularization:
        assert self.regularization is not None, "the first round sets the regularization"
        return self.regularization

    def signal(self) -> Signal:
        """All that the model holds."""
        return self.sources.beside(Signal(self.images, self.colours, self.amplitudes))

    def residuals(self) -> Residuals:
        return self.likelihood.direct.residuals(self.signal())

    def disk(self) -> np.ndarray:
        """(channels, y, x): the extended image."""
        return np.tensordot(self.colours.astype(np.float32), self.images, 1)

    def sky(self) -> np.ndarray:
        """(channels, y, x): the extended image and the point sources."""
        return self.disk() + self.sources.sky()

    def with_images(self, count: int) -> "State":
        """The same disk, as ``count`` images across the band."""
        zooms = self.sources.geometry.zooms
        old, new = linear_splines(zooms, len(self.images)), linear_splines(zooms, count)
        convert = (np.linalg.pinv(new) @ old).astype(np.float32)
        return replace(self, images=np.tensordot(convert, self.images, 1))

    def with_disk(self, disk: np.ndarray) -> "State":
        """With the extended image (channels, y, x)."""
        return replace(self, images=(disk / self.spectrum[:, None, None]).astype(np.float32))


# An algorithm pauses after each round, for progress and Ctrl-C, and returns its last state.
Rounds = Generator[State, None, State]
Last = TypeVar("Last")


def completed(
    steps: Generator[Any, None, Last], stop: Callable[[Any], bool] = lambda _: False
) -> Last:
    """What an algorithm returns, or the step at which it was told to ``stop``."""
    try:
        while not stop(step := next(steps)):
            pass
    except StopIteration as end:
        return end.value
    return step


def empty_state(plan: Plan, likelihood: Likelihood) -> State:
    geometry = likelihood.model.data.geometry
    return State(
        plan,
        likelihood,
        images=np.zeros((1, *geometry.sky_shape), np.float32),
        spectrum=np.ones(len(geometry.zooms)),
        amplitudes=np.zeros(likelihood.model.nuisances.size, np.float32),
        sources=no_sources(geometry),
        subsampled=plan.subsamples,
    )
