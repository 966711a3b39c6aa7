"""One thread's patches and their precisions, packed end to end for `add_curvature`."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._kernels.hessian import add_curvature
from .._kernels.precision import thin_precision
from .nuisance import PatchStatistics
from .patches import Patch
from .thinning import thinning


class PackedPatches:
    """The Hessian of some patches, with all their nodes or with fewer."""

    def __init__(
        self,
        patches: Sequence[Patch],
        statistics: Sequence[PatchStatistics],
        fwhm: float,
        middle_angle: float,
    ) -> None:
        self._patches = patches
        self._thinnings = [
            thinning(patch.arc(middle_angle) / fwhm, np.random.default_rng(np.abs(patch.tile)))
            for patch in patches
        ]
        self.can_thin = any(self._thinnings)
        self._points = np.concatenate([np.zeros((0, 2)), *(patch.points for patch in patches)])
        lengths = (
            patch.gain.size + own.modes.size + own.spatial.size
            for patch, own in zip(patches, statistics)
        )
        self._floats = np.zeros(sum(lengths), np.float32)
        self._exact = _Nodes([patch.turns for patch in patches], statistics)
        fewer = [
            patch.turns if thin is None else patch.turns[thin.kept]
            for patch, thin in zip(patches, self._thinnings)
        ]
        self._thinned = _Nodes(fewer, statistics)

    def refresh(self, statistics: Sequence[PatchStatistics], hold_mean: bool = False) -> None:
        at = 0
        for patch, own, thin, exact, thinned in zip(
            self._patches, statistics, self._thinnings, self._exact, self._thinned
        ):
            for values in (patch.gain, own.modes):
                self._floats[at : at + values.size] = values.ravel()
                at += values.size
            in_space = self._floats[at : at + own.spatial.size].reshape(own.spatial.shape)
            at += in_space.size
            own.pack(patch.blend, in_space, exact, hold_mean)
            if thin is None:
                thinned[:] = exact
            else:
                thin_precision(exact, thin.interpolation, thin.missed, thin.roughness, thinned)

    def add_curvature(
        self, model: np.ndarray, star: np.ndarray, out: np.ndarray, thinned: bool
    ) -> None:
        nodes = self._thinned if thinned else self._exact
        add_curvature(
            model, star, nodes.sizes, self._points, nodes.turns, self._floats, nodes.in_time, out
        )


class _Nodes:
    """What depends on the choice of nodes. Iterating gives each patch's part of ``in_time``."""

    def __init__(self, turns: list[np.ndarray], statistics: Sequence[PatchStatistics]) -> None:
        most = max((len(own.ends) for own in statistics), default=1)
        self.sizes = np.zeros((len(turns), 4 + most), np.int64)
        self._shapes = []
        for row, nodes, own in zip(self.sizes, map(len, turns), statistics):
            count, depth = own.modes.shape
            row[:4], row[4:] = (nodes, own.spatial.shape[1], depth, count), count
            row[4 : 4 + len(own.ends)] = own.ends
            self._shapes.append((len(own.ends), nodes, nodes))
        self.turns = np.concatenate([np.zeros((0, 2)), *turns])
        self.in_time = np.zeros(sum(g * n * n for g, n, _ in self._shapes), np.float32)

    def __iter__(self) -> Iterator[np.ndarray]:
        at = 0
        for groups, nodes, _ in self._shapes:
            yield self.in_time[at : at + groups * nodes**2].reshape(groups, nodes, nodes)
            at += groups * nodes**2
