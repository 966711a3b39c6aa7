"""The halo's flicker: as the seeing changes, whole circles brighten and fade together.

A sky that turns leaves the mean of a circle as it is. But each patch is weighed alone, and to one
patch a halo that brightens looks like a broad disk that turns into it.
"""

from dataclasses import dataclass

import numpy as np

from .._covariance.learning import Residuals, Statistics
from .._operators.patches import Patch
from .._operators.patchwork import Patchwork
from .._runtime.threads import Team


@dataclass(frozen=True)
class Flicker:
    """How far the mean of each circle lies above its mean over the night."""

    data: Patchwork
    amounts: np.ndarray  # (rows, circles, channels)

    def removed_from(self, residuals: Residuals, statistics: Statistics) -> Residuals:
        """Only from a patch's first spectral mode, which is the starlight's.

        A circle's mean also holds other patches' speckles, whose colours would spoil the rest.
        """

        def rest(n: int) -> np.ndarray:
            patch, residual = self.data.patches[n], residuals(n)
            circles, shares = _circles(self.data, patch)
            amounts = self.amounts[patch.rows, circles, : residual.shape[2]]
            modes, spectrum = statistics[n].modes, np.zeros(residual.shape[2], np.float32)
            spectrum[patch.channels] = np.linalg.inv(modes[:, patch.channels])[:, 0]
            residual -= ((shares @ amounts * _seen(patch)) @ modes[0])[..., None] * spectrum
            return residual

        return rest


def measured_flicker(data: Patchwork, residuals: Residuals, team: Team) -> Flicker:
    """It is 0 in a reference star's rows, which would else lose the disk's axisymmetric part."""
    of_target, members = data.timeline.shares.sum(axis=1) > 0, data.shares(team.size)
    count = max(_circles(data, patch)[0].stop for patch in data.patches)

    def add(member: int, totals: np.ndarray) -> None:
        for n in members[member]:
            patch = data.patches[n]
            (circles, shares), lit = _circles(data, patch), of_target[patch.rows]
            sums = (shares.T @ (residuals(n) * _seen(patch)))[lit]
            sums -= sums.sum(axis=0) / max(len(sums), 1)
            where = patch.rows[lit], circles, slice(sums.shape[2])
            totals[0][where] += sums
            totals[1][where] += shares.T @ _seen(patch) ** 2

    sums, areas = team.accumulate(add, (2, data.rows, count, data.grid_shape[2]))
    return Flicker(data, sums / (areas + 1e-30))


def _circles(data: Patchwork, patch: Patch) -> tuple[slice, np.ndarray]:
    """The circles, a sample apart, that cross a patch; and its pixels' shares (pixels, circles)."""
    radius = np.hypot(*patch.offsets.T) / data.geometry.data_step
    first, stop = int(radius.min()), int(radius.max()) + 2
    shares = 1 - np.abs(radius[:, None] - np.arange(first, stop))
    return slice(first, stop), shares.clip(0).astype(np.float32)


def _seen(patch: Patch) -> np.ndarray:
    """(pixels, depth): the coronagraph's transmission, and 0 in the channels that are lacking."""
    return patch.transmission * np.bincount(patch.channels).astype(np.float32)
