"""What an algorithm is given, and where it stands. Both are values that never change."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._covariance.covariances import Structure
from .._covariance.learning import Residuals, Statistics
from .._likelihood.approximate_model import ApproximateModel, DirectModel, Signal
from .._likelihood.jitter import Jitter
from .._likelihood.point_sources import Sources, no_sources
from .._likelihood.preconditioner import Preconditioner
from .._operators.annuli import Annuli
from .._operators.colours import linear_splines
from .._solvers.cost import Solver
from .._solvers.vmlmb import vmlmb
from .._tuning import TUNING
from .adaptive import adaptive_regularization
from .points import without_lobes
from .regularization import Clues, Regularization


class Strategy(NamedTuple):
    """How the statistics follow the sky within a round (section 3.3); by default they are held."""

    follow: str | None = None  # "all" or only the "temporal" factors, learnt at every step
    hold_mean: bool = False
    iterations: int = 0  # at least, a round


@dataclass(frozen=True)
class Plan:
    """The pieces from which a reconstruction is made."""

    structure: Structure = field(default_factory=Structure)
    prior: Callable[[Clues], Regularization] = adaptive_regularization
    solver: Solver = vmlmb
    strategy: Strategy = field(default_factory=Strategy)
    weights: tuple[float, float] = (1.0, 0.5)  # of smoothness and sparsity
    max_iter: int = 900
    colour_images: int = TUNING.colour_images
    slight_background: bool = True  # whether a faint plateau in the outer sky is taken for one


@dataclass(frozen=True)
class Problem:
    """A plan for some data. The chi-square is ``model``'s; ``approximate`` sets the scales."""

    approximate: ApproximateModel
    model: DirectModel
    plan: Plan
    annuli: Annuli

    @property
    def is_blind(self) -> bool:
        """Only a spectrum or a reference star shows what does not change as the field turns."""
        shares = self.approximate.data.timeline.shares
        return not self.approximate.nuisances.size and bool(shares.sum(axis=1).all())


def problem_of(model: ApproximateModel, plan: Plan) -> Problem:
    return Problem(model, model, plan, Annuli(model.data.geometry, model.data.coverage))


class Round(NamedTuple):
    """A line of the history."""

    iterations: int
    evaluations: int
    change: float


@dataclass(frozen=True)
class State:
    """Channel ``l`` of the disk, the paper's u, is ``colours[l] @ images``."""

    images: np.ndarray  # (n, y, x)
    spectrum: np.ndarray  # (channels,) of the whole disk, with a mean of 1
    amplitudes: np.ndarray  # of the halo and the background
    sources: Sources
    statistics: Statistics = field(default_factory=list)
    sky_free: Statistics | None = None  # as they were learnt before any regularization
    starlight: np.ndarray = field(
        default_factory=lambda: np.ones(TUNING.halo_rings)
    )  # at the halo's nodes, with the sky taken out
    preconditioner: Preconditioner | None = None
    jitter: Jitter | None = None
    flux_factor: float = 1.0  # gives back what the regularization took
    regularization: Regularization | None = None
    subsampled: bool = True  # whether the cheaper Hessian has proved about right so far
    coloured: bool = False  # whether its colours had to be free from the start
    has_background: bool = False  # whether the cube holds so much of one that it must be free
    leaking: bool = False  # whether the sky could not be kept out of the statistics
    history: tuple[Round, ...] = ()

    @cached_property
    def colours(self) -> np.ndarray:
        return self.spectrum[:, None] * linear_splines(
            self.sources.geometry.zooms, len(self.images)
        )

    @property
    def iterations(self) -> int:
        return self.history[-1].iterations if self.history else 0

    @property
    def probed(self) -> Preconditioner:
        assert self.preconditioner is not None, "the first round probes the Hessian"
        return self.preconditioner

    @property
    def prior(self) -> Regularization:
        assert self.regularization is not None, "the first round sets the regularization"
        return self.regularization

    def sky(self) -> np.ndarray:
        """(channels, y, x): the disk."""
        colours = (self.flux_factor * self.colours).astype(np.float32)
        if self.regularization is None or self.prior.is_signed:
            return np.tensordot(colours, np.maximum(self.images, 0), 1)
        return np.tensordot(colours, without_lobes(self.images, self.sources.geometry.fwhm), 1)

    def residuals(self, model: DirectModel, restored: bool = False) -> Residuals:
        """Those that the solver sees, or with the disk's flux ``restored``."""
        disk = Signal(self.images, self.colours * self.flux_factor**restored, self.amplitudes)
        steady = model.residuals(self.sources.signal(disk) or disk)
        return self.jitter.removed_from(steady) if self.jitter else steady

    def with_images(self, count: int) -> "State":
        """The same disk, as ``count`` images across the band."""
        zooms = self.sources.geometry.zooms
        convert = np.linalg.pinv(linear_splines(zooms, count)) @ linear_splines(
            zooms, len(self.images)
        )
        return replace(self, images=np.tensordot(convert.astype(np.float32), self.images, 1))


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


def first_state(model: ApproximateModel, sky: np.ndarray | None = None) -> State:
    """An empty sky, or the ``sky`` (channels, y, x) of an earlier result, with its colours."""
    geometry = model.data.geometry
    images, spectrum = np.zeros((1, *geometry.sky_shape), np.float32), np.ones(len(geometry.zooms))
    state = State(
        images, spectrum, np.zeros(model.nuisances.size, np.float32), no_sources(geometry)
    )
    if sky is None or not sky.any():
        return state
    totals = sky.sum(axis=(1, 2), dtype=float)
    spectrum = np.maximum(totals / totals.mean(), 0.02)
    images = sky / spectrum.astype(np.float32)[:, None, None]
    count = min(TUNING.colour_images, len(model.data.live_channels))
    return replace(state, images=images, spectrum=spectrum, coloured=count > 1).with_images(count)
