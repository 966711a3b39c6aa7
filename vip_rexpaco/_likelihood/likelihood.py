"""The likelihood of a sky, under statistics that are held."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._covariance.learning import Statistics
from .._operators.annuli import Annuli
from .._runtime.threads import Team
from .approximate_model import ApproximateModel, DirectModel, Signal
from .full_model import FullModel
from .hessian import noise_gradients
from .preconditioner import Preconditioner


@dataclass(frozen=True)
class Likelihood:
    """Gaussian, so half the chi-square is quadratic in the sky. Threads may share it.

    The amplitudes of the halo and the background have a Gaussian prior of mean 0, whose
    ``nuisance_precision`` counts in the gradient and the Hessian.
    """

    model: ApproximateModel
    statistics: Statistics = field(default_factory=list)
    nuisance_precision: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    probed: Preconditioner | None = None
    full: FullModel | None = None  # takes the place of ``model`` in the chi-square
    excess: float = 1.0  # by which the noise of a typical patch was raised

    @property
    def direct(self) -> DirectModel:
        return self.full or self.model

    @property
    def annuli(self) -> Annuli:
        return self.model.data.annuli

    @property
    def preconditioner(self) -> Preconditioner:
        assert self.probed is not None, "the Hessian is probed once there are statistics"
        return self.probed

    @property
    def noise(self) -> np.ndarray:
        """(y, x): of one pixel's flux, were all others known; typical of its separation."""
        return self.preconditioner.noise

    def gradient(self, signal: Signal, by_channel: bool = False) -> Signal:
        """With respect to the signal's images, or to those of every channel."""
        colours = None if by_channel else signal.colours
        of_data = self.direct.gradient(self.statistics, self.direct.residuals(signal), colours)
        return self._with_nuisance_prior(of_data, signal)

    def hessian(self, step: Signal, subsampled: bool = False) -> Signal:
        """Applied to a step; if ``subsampled`` in angle, it is cheaper and about right."""
        return self._with_nuisance_prior(self._hessian(step, subsampled), step)

    def noise_gradients(self, count: int, seed: int | tuple[int, int]) -> Iterator[np.ndarray]:
        """Draws of the noise's gradient on the model grid, whose covariance is the Hessian."""
        return noise_gradients(self.model.data, self.statistics, self.model.team, count, seed)

    def noisier(self, factors: np.ndarray | float) -> "Likelihood":
        """With the noise of each patch multiplied by its factor."""
        each = np.broadcast_to(factors, len(self.statistics))
        statistics = [own.noisier(float(factor)) for own, factor in zip(self.statistics, each)]
        typical = float(np.median(each))
        return replace(self, statistics=statistics, excess=self.excess * typical)

    def on(self, team: Team) -> "Likelihood":
        """With other threads; those that made it may have ended."""
        model = replace(self.model, team=team)
        return replace(self, model=model, full=self.full and replace(self.full, approximate=model))

    @cached_property
    def _hessian(self) -> Callable[..., Signal]:
        return self.direct.hessian(self.statistics)

    def _with_nuisance_prior(self, of_data: Signal, at: Signal) -> Signal:
        if at.amplitudes is None:
            return of_data
        return of_data._replace(
            amplitudes=of_data.amplitudes + self.nuisance_precision @ at.amplitudes
        )
