"""What an algorithm is given, and where it stands. Both are values that never change."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._covariance.covariances import Structure
from .._covariance.learning import Residuals, Statistics
from .._likelihood.approximate_model import ApproximateModel, DirectModel, Signal
from .._likelihood.flicker import Flicker
from .._likelihood.jitter import Jitter
from .._likelihood.point_sources import Sources, no_sources
from .._likelihood.preconditioner import Preconditioner
from .._operators.annuli import Annuli
from .._operators.colours import colour_zones, linear_splines
from .._solvers.cost import Linear, Solver
from .._solvers.vmlmb import vmlmb
from .._tuning import TUNING
from .matched_filter import Sensitivity
from .prior import adaptive_regularization, soft_step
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
    max_iter: int = 3000
    thorough: bool = False  # whether to try peaks on a disk that seem to be half as clear
    searches: bool = True  # for point sources besides those that are named
    colour_images: int = 2  # at the ends of the band, until the last round frees every channel


class OtherNights(NamedTuple):
    """Their chi-square, for disks (channels, y, x) on this night's sky grid and in its noise."""

    gradient: Linear  # at a disk
    change: Linear  # the Hessian times a step
    gain: np.ndarray  # (y, x) the precision of all nights, over this one's


@dataclass(frozen=True)
class Problem:
    """A plan for some data. The chi-square is ``model``'s; ``approximate`` sets the scales."""

    approximate: ApproximateModel
    model: DirectModel
    plan: Plan
    annuli: Annuli
    others: OtherNights | None = None

    @property
    def is_blind(self) -> bool:
        """Only a spectrum or a reference star shows what does not change as the field turns."""
        shares = self.approximate.data.timeline.shares
        return not self.approximate.nuisances.has_still_light and bool(shares.sum(axis=1).all())

    @property
    def trust(self) -> np.ndarray:
        """(y, x): 0 under a mask, and 1 where the sky is seen."""
        return soft_step(self.approximate.nuisances.transmission / TUNING.opaque)


def problem_of(model: ApproximateModel, plan: Plan) -> Problem:
    return Problem(model, model, plan, Annuli(model.data.geometry, model.data.coverage))


class Round(NamedTuple):
    """A line of the history."""

    iterations: int
    evaluations: int
    change: float


@dataclass(frozen=True)
class State:
    """Channel ``l`` of the disk, the paper's u, is ``colours[l] @ images``, but for its bends."""

    images: np.ndarray  # (n, y, x)
    spectrum: np.ndarray  # (channels,) of the whole disk, with a mean of 1
    amplitudes: np.ndarray  # of the halo and the background
    sources: Sources
    bends: np.ndarray | None = None  # (channels, zones) of the spectrum, in each of `colour_zones`
    statistics: Statistics = field(default_factory=list)
    sensitivity: Sensitivity | None = None  # of the statistics, once they are held
    excess: np.ndarray | float = 1.0  # (y, x) the residuals' noise over that of the statistics
    point_excess: np.ndarray | None = None  # the same before the image took its share
    model_errors: list[np.ndarray] | None = None  # by patch, of very bright sources
    # At the halo's nodes, with the sky taken out.
    starlight: np.ndarray = field(default_factory=lambda: np.ones(TUNING.halo_rings))
    left: np.ndarray | float = 0.0  # (y, x) the gradient that the last round left, in one colour
    preconditioner: Preconditioner | None = None
    jitter: Jitter | None = None
    flicker: Flicker | None = None  # measured and held with the statistics
    residual_starlight: np.ndarray | float = 0.0  # (y, x) held, and in the disk's colour
    doubt: np.ndarray | float = 0.0  # (y, x) how much more of it the disk might hold
    regularization: Regularization | None = None
    subsampled: bool = True  # whether the cheaper Hessian has proved about right so far
    leaking: bool = False  # whether the sky could not be kept out of the statistics
    history: tuple[Round, ...] = ()
    weak: "State | None" = None  # from which the regularization began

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

    def disk(self) -> np.ndarray:
        """(channels, y, x): the extended image."""
        images, colours = self._with_bends(np.maximum(self.images, 0))
        return np.tensordot(colours.astype(np.float32), images, 1).clip(0)

    def _with_bends(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ``images`` and their colours, followed by those that bend the spectrum locally."""
        if self.bends is None:
            return images, self.colours
        geometry = self.sources.geometry
        zones = colour_zones(geometry.sky_offsets(), geometry) * images.mean(axis=0)
        return np.concatenate([images, zones]), np.hstack([self.colours, self.bends])

    def sky(self) -> np.ndarray:
        """(channels, y, x): the extended image and the point sources."""
        return self.disk() + self.sources.sky()

    def residuals(self, model: DirectModel) -> Residuals:
        """The data, less the sky and the nuisances."""
        disk = Signal(*self._with_bends(self.images + self.residual_starlight), self.amplitudes)
        steady, errors = model.residuals(self.sources.signal(disk) or disk), self.model_errors
        exact = steady if errors is None else lambda n: steady(n) - errors[n]
        return self.jitter.removed_from(exact) if self.jitter else exact

    def steady_residuals(self, model: DirectModel) -> Residuals:
        """Less the halo's flicker. The statistics still need that, to learn the halo's spectrum."""
        residuals = self.residuals(model)
        return self.flicker.removed_from(residuals, self.statistics) if self.flicker else residuals

    def gradient(self, model: DirectModel) -> np.ndarray:
        """(channels, y, x): of half the chi-square."""
        return model.gradient(self.statistics, self.steady_residuals(model), None).images

    def whole_gradient(self, problem: Problem) -> np.ndarray:
        """As `gradient`, but of all the nights."""
        own = self.gradient(problem.model)
        if problem.others is None:
            return own
        return own + problem.others.gradient(np.tensordot(self.colours, self.images, 1))

    def with_disk(self, disk: np.ndarray) -> "State":
        """With the image (channels, y, x), as far as this state's few images can show it."""
        images = disk / self.spectrum.astype(np.float32)[:, None, None]
        return replace(self, images=images).with_images(len(self.images))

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


def first_state(model: ApproximateModel) -> State:
    """An empty sky."""
    geometry = model.data.geometry
    images, spectrum = np.zeros((1, *geometry.sky_shape), np.float32), np.ones(len(geometry.zooms))
    return State(images, spectrum, np.zeros(model.nuisances.size, np.float32), no_sources(geometry))
