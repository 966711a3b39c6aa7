"""The disk's own jitter: its flux and its place change a little from row to row.

For a bright disk, a few per cent of its light exceed the noise. Left in the residuals, they would
teach the statistics that the disk's spectrum is the starlight's.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._covariance.covariances import PatchStatistics
from .._covariance.learning import Residuals, Statistics
from .._kernels.covariance import to_modes
from .._operators.patches import Patch, along_time
from .._operators.patchwork import Patchwork
from .._tuning import TUNING
from .approximate_model import ApproximateModel, Signal


@dataclass(frozen=True)
class Jitter:
    """Row ``t`` holds ``amounts[k, t]`` times each of the ``grids``, besides the disk."""

    data: Patchwork
    grids: np.ndarray  # (3, y, x, channels): the disk, and its change for a pixel along x and y
    amounts: np.ndarray  # (3, rows)

    def seen(self, patch: Patch) -> list[np.ndarray]:
        """Each of the grids in the patch, as (rows, pixels, depth)."""
        star = self.data.geometry.model_star
        return [along_time(patch.blend, patch.sample(grid, star)) for grid in self.grids]

    def removed_from(self, residuals: Residuals) -> Residuals:
        def rest(n: int) -> np.ndarray:
            patch, residual = self.data.patches[n], residuals(n)
            for amounts, seen in zip(self.amounts, self.seen(patch)):
                residual -= amounts[patch.rows, None, None] * seen
            return residual

        return rest


def fitted_jitter(
    model: ApproximateModel,
    statistics: Statistics,
    disk: Signal,
    residuals: Residuals,
    evidence: float,
) -> Jitter | None:
    """The jitter of ``disk`` that its ``residuals`` show; None if it is small or uncertain.

    Its spread must exceed ``evidence`` times its error, and it must stand out from the noise. With
    an ``evidence`` of 0, it is kept.
    """
    data, geometry = model.data, model.data.geometry
    grid = replace(model, rings=None).grid(disk)  # a ring that jitters does not stand still
    along_y, along_x = np.gradient(grid, axis=(0, 1)) / (geometry.model_step * geometry.zooms)
    unit = Jitter(data, np.array([grid, -along_x, -along_y], np.float32), np.ones((3, data.rows)))

    def strength(n: int) -> float:
        patch, own = data.patches[n], statistics[n]
        faintest_modes = own.modes[own.groups()[-1]]
        seen = patch.sample(grid, geometry.model_star)[0] @ faintest_modes.T
        return float(np.sum((own.spatial[-1] @ seen) ** 2) / np.median(own.variances[-1]))

    def normal_equations(n: int) -> tuple[np.ndarray, np.ndarray]:
        normal, pull = np.zeros((3, data.rows, 3, data.rows)), np.zeros((3, data.rows))
        products = _products(statistics[n], [*unit.seen(data.patches[n]), residuals(n)])
        rows, kinds = data.patches[n].rows, np.arange(3)
        normal[np.ix_(kinds, rows, kinds, rows)] = products[:3, :, :3]
        pull[:, rows] = products[:3, :, 3].sum(axis=-1)
        return normal.reshape(pull.size, -1), pull.ravel()

    sizes = np.array([1, geometry.fwhm, geometry.fwhm])
    prior = np.diag(np.repeat(TUNING.jitter * sizes, data.rows) ** -2.0)
    lit = data.timeline.shares.sum(axis=1) > 0  # a reference star's rows hold no disk

    def amounts_from(parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        normal, pull = sum(own for own, _ in parts), sum(own for _, own in parts)
        amounts = np.linalg.solve(normal + prior, pull).reshape(3, -1)
        return amounts - amounts[:, lit].mean(axis=1, keepdims=True)

    brightest = np.argsort(model.team.map(strength, data.numbers))[-TUNING.jitter_patches :]
    if len(brightest) < 2:
        return None
    around = sorted(brightest, key=lambda n: np.arctan2(*data.patches[n].offsets.mean(axis=0)))
    parts = model.team.map(normal_equations, around)
    # Speckles can pass for a jitter, but not for the same one on both sides of the disk.
    one, other = amounts_from(parts[: len(parts) // 2]), amounts_from(parts[len(parts) // 2 :])
    spread, error = ((one + sign * other)[:, lit].std(axis=1) / 2 for sign in (1, -1))
    is_shared = np.any(spread > np.maximum(TUNING.least_jitter * sizes, evidence * error))
    # Beside a faint disk the image holds much starlight, whose own flicker is alike on both sides.
    amounts = amounts_from(parts)
    power = amounts.ravel() @ sum(own for _, own in parts) / amounts[:, lit].size
    if evidence and not (is_shared and power > TUNING.rough_detection**2):
        return None
    return Jitter(data, unit.grids, amounts.astype(np.float32))


def _products(statistics: PatchStatistics, blocks: list[np.ndarray]) -> np.ndarray:
    """(blocks, rows, blocks, rows): the inverse covariance between every row of every block."""
    by_mode = np.array([to_modes(block, statistics.modes) for block in blocks])
    count, _, rows, _ = by_mode.shape
    total = np.zeros((count, rows, count, rows))
    for group, part in enumerate(statistics.groups()):
        white = (by_mode[:, part] @ statistics.spatial[group].T).swapaxes(1, 2)
        white, in_time = white.reshape(count * rows, -1), statistics.temporal[group].astype(float)
        total += (white @ white.T).reshape(total.shape) * (in_time.T @ in_time)[:, None]
    return total
