"""The chi-square under the direct model that rotates, then blurs each frame (equation 27)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._covariance.learning import Residuals, Statistics
from .._kernels.warp import spread_rotated
from .._operators.frame_imaging import FrameImaging
from .._operators.patches import along_time
from .approximate_model import ApproximateModel, Signal


@dataclass(frozen=True)
class FullModel:
    """A `DirectModel`. With ``batch``, its Hessian sees only so many exposures, at random."""

    approximate: ApproximateModel  # it serves for the halo and the background, which are smooth
    frames: FrameImaging
    batch: int | None = None

    def residuals(self, signal: Signal) -> Residuals:
        seen, patches = self._seen(signal, *self._rows()), self.approximate.data.patches
        return lambda n: patches[n].data - seen(n)

    def gradient(
        self, statistics: Statistics, residuals: Residuals, colours: np.ndarray | None
    ) -> Signal:
        return self._weighed(statistics, lambda n: -residuals(n), colours, *self._rows())

    def hessian(self, statistics: Statistics) -> Callable[..., Signal]:
        random = np.random.default_rng(0)

        def apply(step: Signal, subsampled: bool = False) -> Signal:
            rows = self._rows(random if subsampled and self.batch else None)
            return self._weighed(statistics, self._seen(step, *rows), step.colours, *rows)

        return apply

    def _rows(self, random: np.random.Generator | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Exposures, and their shares in each row; those left out are interpolated."""
        shares = self.approximate.data.timeline.shares.toarray().astype(np.float32)
        every = np.arange(shares.shape[1])
        if random is None:
            return every, shares
        some = np.array([random.choice(part) for part in np.array_split(every, self.batch or 1)])
        splines = [np.interp(every, some, one) for one in np.eye(len(some))]
        return some, shares @ np.array(splines, np.float32).T

    def _seen(self, signal: Signal, exposures: np.ndarray, rows: np.ndarray) -> Residuals:
        model, (sky, colours, amplitudes, _) = self.approximate, signal
        sky = sky if colours is None else np.tensordot(colours.astype(np.float32), sky, 1)
        aligned = self.frames.forward(sky * model.imaging.dimming, exposures, model.team)
        grid, levels = np.zeros(model.data.grid_shape, np.float32), np.zeros(len(sky), np.float32)
        if amplitudes is not None:
            on_grid, levels = model.nuisances.apart(amplitudes)
            model.nuisances.add(on_grid, grid)

        def seen(n: int) -> np.ndarray:
            patch, (y, x) = model.data.patches[n], model.data.patches[n].pixels
            block = aligned[:, y, x, : patch.transmission.shape[1]] * patch.transmission
            smooth = along_time(patch.blend, patch.sample(grid, model.data.geometry.model_star))
            return along_time(rows[patch.rows], block) + smooth + patch.background(levels)

        return seen

    def _weighed(
        self,
        statistics: Statistics,
        values: Residuals,
        colours: np.ndarray | None,
        exposures: np.ndarray,
        rows: np.ndarray,
    ) -> Signal:
        model, geometry, count = self.approximate, self.approximate.data.geometry, len(exposures)
        shape = count, *map(len, geometry.data_axes[::-1]), len(geometry.zooms)
        aligned, on_levels = np.zeros(shape, np.float32), np.zeros((model.team.size, shape[-1]))

        def add(member: int, grid: np.ndarray) -> None:
            for n in model.data.numbers[member :: model.team.size]:
                patch, (y, x) = model.data.patches[n], model.data.patches[n].pixels
                both = statistics[n].weigh(values(n), np.hstack([rows[patch.rows], patch.blend]))
                aligned[:, y, x, : both.shape[2]] = both[:count] * patch.transmission
                on_levels[member, : both.shape[2]] += both[count:].sum(axis=(0, 1))
                spread_rotated(
                    both[count:], geometry.model_star, patch.points, patch.turns,
                    patch.transmission, grid,
                )  # fmt: skip

        amplitudes = model.nuisances.adjoint(model.team.accumulate(add, model.data.grid_shape))
        if model.nuisances.has_still_light:
            amplitudes[model.nuisances.halo_size :] = on_levels.sum(axis=0)
        sky = self.frames.adjoint(aligned, exposures, model.team) * model.imaging.dimming
        images = sky if colours is None else np.tensordot(colours.T.astype(np.float32), sky, 1)
        return Signal(images, colours, amplitudes)
