"""The chi-square under the direct model that blurs before it rotates (equations 28, 29 and 31)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from .._covariance.learning import Residuals, Statistics
from .._kernels.warp import spread_rotated
from .._operators.annuli import RingFilter
from .._operators.geometry import mirrored
from .._operators.imaging import Imaging
from .._operators.nuisances import Nuisances
from .._operators.patchwork import Patchwork
from .._runtime.threads import Team
from .hessian import Hessian


class Signal(NamedTuple):
    """All that turns with the sky, or a gradient with respect to it.

    Channel ``l`` of the sky is ``colours[l] @ images``; without ``colours``, it is image ``l``.
    """

    images: np.ndarray  # (n, y, x) float32
    colours: np.ndarray | None = None  # (channels, n)
    amplitudes: np.ndarray | None = None  # of the halo and the background
    on_grid: np.ndarray | None = None  # (y, x, channels) further light, already blurred and scaled


class DirectModel(Protocol):
    """What an algorithm asks of a direct model. Gradients are those of half the chi-square."""

    def residuals(self, signal: Signal) -> Residuals:
        """The data, less the signal."""

    def gradient(
        self, statistics: Statistics, residuals: Residuals, colours: np.ndarray | None
    ) -> Signal:
        """At the signal that left these residuals."""

    def hessian(self, statistics: Statistics) -> Callable[..., Signal]:
        """A function of a step, and of whether a cheaper Hessian that is about right will do."""


@dataclass(frozen=True)
class ApproximateModel:
    """A `DirectModel` in which all frames share one blur.

    With ``rings``, the sky's axisymmetric part is left out. It is the same in every frame, so a
    free mean takes all of it. But here a lopsided PSF turns with the sky, and would show some.
    """

    data: Patchwork
    imaging: Imaging
    nuisances: Nuisances
    team: Team
    frame_psf: np.ndarray | None = None  # (channels, n, n) as the frames see it, not derotated
    rings: RingFilter | None = None
    # Packing is dear, and held statistics need it only once.
    _latest: dict[bool, tuple[Statistics, Hessian]] = field(default_factory=dict, init=False)

    def visible(self, images: np.ndarray) -> np.ndarray:
        return self.rings(images) if self.rings else images

    def grid(self, signal: Signal, rough: bool = False) -> np.ndarray:
        """The signal on the model grid, (y, x, channels)."""
        grid = self.imaging.forward(self.visible(signal.images), self.team, signal.colours, rough)
        if signal.amplitudes is not None:
            self.nuisances.add(signal.amplitudes, grid)
        if signal.on_grid is not None:
            grid += signal.on_grid
        return grid

    def adjoint(
        self, grid: np.ndarray, colours: np.ndarray | None = None, rough: bool = False
    ) -> Signal:
        images = self.imaging.adjoint(grid, self.team, colours, rough)
        return Signal(self.visible(images), colours, self.nuisances.adjoint(grid), grid)

    def residuals(self, signal: Signal | None) -> Residuals:
        levels = None
        if signal is not None and signal.amplitudes is not None and self.nuisances.has_still_light:
            on_grid, levels = self.nuisances.apart(signal.amplitudes)
            signal = signal._replace(amplitudes=on_grid)
        grid = None if signal is None else self.grid(signal)

        def residual(n: int) -> np.ndarray:
            patch = self.data.patches[n]
            left = patch.residual(grid, self.data.geometry.model_star)
            if levels is not None:
                left -= patch.background(levels)
            return left

        return residual

    def gradient(
        self,
        statistics: Statistics,
        residuals: Residuals,
        colours: np.ndarray | None = None,
        reversed_rotation: bool = False,
    ) -> Signal:
        """With ``reversed_rotation``, for a sky that turned the other way: mostly noise."""
        data, shares = self.data, self.data.shares(self.team.size)

        def add(member: int, grid: np.ndarray) -> None:
            for n in shares[member]:
                patch, star = data.patches[n], data.geometry.model_star
                values = statistics[n].weigh(residuals(n), -patch.blend)
                turns = (
                    mirrored(patch.turns, data.middle_angle) if reversed_rotation else patch.turns
                )
                spread_rotated(values, star, patch.points, turns, patch.transmission, grid)

        return self.adjoint(self.team.accumulate(add, data.grid_shape), colours)

    def hessian(self, statistics: Statistics, hold_mean: bool = False) -> Callable[..., Signal]:
        if hold_mean not in self._latest or self._latest[hold_mean][0] is not statistics:
            self._latest.clear()
            self._latest[hold_mean] = (
                statistics,
                Hessian(self.data, statistics, self.team, hold_mean),
            )
        on_grid = self._latest[hold_mean][1]
        return lambda step, subsampled=False: self.adjoint(
            on_grid(self.grid(step, subsampled), subsampled), step.colours, subsampled
        )
