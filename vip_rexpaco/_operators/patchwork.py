"""All the patches of an observation, and what follows from where they lie."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._runtime.threads import Team
from .._tuning import TUNING
from .annuli import SIGMA_PER_FWHM, smooth
from .geometry import Geometry, derotate
from .patches import Patch, Timeline
from .subsampling import Subsampling, subsampling


@dataclass(frozen=True)
class Patchwork:
    """An observation, aligned and cut up (equation 1), in units where the PSF's peak is about 1."""

    patches: Sequence[Patch]
    geometry: Geometry
    timeline: Timeline
    side: int  # of a whole patch, in samples of the data grid
    middle_angle: float
    coverage: np.ndarray  # (y, x) how much the patches see of each sky pixel, at most about 1

    @property
    def numbers(self) -> range:
        return range(len(self.patches))

    @property
    def rows(self) -> int:
        return self.timeline.shares.shape[0]

    @property
    def grid_shape(self) -> tuple[int, int, int]:
        return *self.geometry.model_shape, len(self.geometry.zooms)

    @cached_property
    def live_channels(self) -> np.ndarray:
        return np.unique(np.concatenate([patch.channels for patch in self.patches]))

    @cached_property
    def subsamplings(self) -> list[Subsampling | None]:
        fwhm, middle = self.geometry.fwhm, self.middle_angle
        return [
            subsampling(patch.arc(middle) / fwhm, np.random.default_rng(np.abs(patch.tile)))
            for patch in self.patches
        ]

    @cached_property
    def neighbours(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each patch, those near it and at about its separation, and how near they are."""
        centres = np.array([patch.centre for patch in self.patches])
        centres /= self.side * self.geometry.data_step
        radii, (length, width), pools = np.hypot(*centres.T), TUNING.pool_extent, []
        for n, found in enumerate(KDTree(centres).query_ball_point(centres, 2.2 * length)):
            near = np.array(sorted(found))
            apart = np.sum((centres[near] - centres[n]) ** 2, axis=1) / length**2
            closeness = np.exp(-0.5 * (apart + ((radii[near] - radii[n]) / width) ** 2))
            pools.append((near[closeness > 0.02], closeness[closeness > 0.02]))
        return pools

    def starlight(self, values: Callable[[int], np.ndarray], radii: np.ndarray) -> np.ndarray:
        """The typical size of the patches' ``values`` at some separations."""
        separations = np.array([np.hypot(*patch.offsets.T).mean() for patch in self.patches])
        levels = np.log([np.abs(values(n)[::4]).mean() + 1e-30 for n in self.numbers])
        closeness = np.exp(-8 * np.log((separations + 1) / radii.reshape(-1, 1)) ** 2) + 1e-30
        return np.exp(closeness @ levels / closeness.sum(axis=1))

    def shares(self, members: int) -> list[np.ndarray]:
        """Runs of neighbouring patches that cost about the same."""
        costs = np.cumsum(
            [len(p.turns) * len(p.points) * (len(p.channels) + 8) for p in self.patches]
        )
        cuts = np.searchsorted(costs, costs[-1] * np.arange(1, members) / members)
        return np.split(np.arange(len(self.patches)), cuts)

    def holding(self, values: Callable[[int], np.ndarray]) -> "Patchwork":
        """With ``values(n)`` as the data of patch n."""
        patches = [replace(patch, data=values(n)) for n, patch in enumerate(self.patches)]
        return replace(self, patches=patches)


def coverage_of(patches: Sequence[Patch], geometry: Geometry, team: Team) -> np.ndarray:
    """Share of the sequence in which some patch sees each sky pixel."""
    height, width = geometry.sky_shape
    some = np.unique(np.linspace(0, len(geometry.zooms) - 1, 5).round().astype(int))

    def add(member: int, hits: np.ndarray) -> None:
        for patch in patches[member :: team.size]:
            zooms = geometry.zooms[some[some <= patch.channels[-1]], None]
            offsets = derotate(patch.offsets, patch.angles).reshape(-1, 2)
            x, y = (
                np.clip(star + zooms * along, 0, size - 1).round().astype(int)
                for star, along, size in zip(geometry.sky_star, offsets.T, (width, height))
            )
            shares = (zooms * geometry.data_step) ** 2 / len(patch.turns) / len(some)
            np.add.at(hits, (y * width + x).ravel(), shares.astype(np.float32).repeat(len(offsets)))

    hits = team.accumulate(add, (height * width,))
    return smooth(hits.reshape(height, width), geometry.fwhm * SIGMA_PER_FWHM)
