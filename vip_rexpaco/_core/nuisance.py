"""The statistics of the starlight (Flasseur et al. 2024, section 2, with our additions).

In a patch, residuals are Gaussian with a covariance that is the Kronecker product of a temporal,
a spectral and a spatial factor. Speckles fill only the first few spectral modes, and behave unlike
the noise in the others, so by default each of those modes has its own spatial and temporal factor.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._kernels.covariance import (
    centre,
    flip_flop,
    pooled_correlation,
    shrinkage,
    temporal_whitener,
    to_modes,
)
from .._kernels.precision import pack_precision, weigh
from .patches import Patch, along_time
from .threads import Team

Residuals = Callable[[int], np.ndarray]

# Guesses for the first estimates, in units of the fast fluctuations' variance.
_SLOW_SPECKLES = 10.0
_MEAN_OF_SPECKLES = 100.0
_MEAN_OF_NOISE = 1.0

MEAN_PRIOR_CHANNELS = 5  # with fewer, no mode is surely free of starlight
_LEAST_TEMPORAL_SHRINKAGE = 0.04
_POOL_LENGTH, _POOL_WIDTH = 1.5, 0.7  # in patches: in any direction, and in separation
_OWN_SHARE = 1.5
_MOST_OWN_WEIGHT = 0.9


@dataclass(frozen=True)
class Structure:
    """Which parts of the covariance are modelled."""

    spatial: bool = True
    spectral: bool = True
    temporal: bool = True
    speckle_modes: int = 4  # spectral modes that have factors of their own
    mean_prior: bool = True  # the mean, too, lies mostly in the first modes
    all_samples: bool = True  # shrinkage counts pixels and channels as samples, not only frames


class PatchStatistics:
    """One patch's factors, as whiteners; see `vip_rexpaco._kernels.covariance`."""

    def __init__(self, patch: Patch, structure: Structure) -> None:
        rows, pixels, depth = patch.data.shape
        count = len(patch.channels)
        alone = min(structure.speckle_modes, count - 1) if structure.spectral else 0
        self.channels = patch.channels
        self.ends = np.array([*range(1, alone + 1), count])
        self.sizes = np.diff(self.ends, prepend=0)
        groups = len(self.ends)
        self.modes = np.zeros((count, depth), np.float32)
        self.strengths = np.ones(count)
        self.spatial = np.tile(np.eye(pixels, dtype=np.float32), (groups, 1, 1))
        self.temporal = np.zeros((groups, rows, rows), np.float32)
        self.weights = np.zeros((groups, rows), np.float32)
        self.variances = np.ones((groups, rows))
        self.mean_precision = np.zeros(groups)
        self._held_mean_precision = np.zeros(groups)
        self._learns_mean = np.zeros(groups, bool)
        self._has_mean_prior = structure.mean_prior and count >= MEAN_PRIOR_CHANNELS
        # Shrinking a correlation of 0.9999 would drown the faint modes that hold the disk.
        self.shrinkages = np.array([0.0 if alone else 1.0] + [1.0] * groups)
        others = np.array([pixels, *self.sizes]) if structure.all_samples else 1
        learnt = [structure.spectral and not alone] + [structure.spatial] * groups
        self._samples_a_row = others * np.array(learnt, float)

    def __copy__(self) -> "PatchStatistics":
        twin = object.__new__(PatchStatistics)
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items()})
        return twin

    def start(self, residual: np.ndarray, drift: np.ndarray | None) -> None:
        """First estimates. Given the motion's ``drift``, they hold almost none of the sky."""
        some = np.sort(residual[:: max(len(residual) // 8, 1)], axis=0)
        residual -= some[len(some) // 2]
        power = np.einsum("tkc,tkc->t", residual, residual).astype(float) + 1e-20
        self.variances[:] = np.maximum(power, np.sort(power)[len(power) // 2]) / residual[0].size
        self.set_temporal(0)
        self.temporal[1:], self.weights[1:] = self.temporal[0], self.weights[0]
        if drift is not None:
            self._start_without_sky(residual, drift)

    def _start_without_sky(self, residual: np.ndarray, drift: np.ndarray) -> None:
        """Learn from the fluctuations too fast to be a rotating image; guess at the slow ones."""
        rows, white = len(residual), self.temporal[0].copy()
        sky, seen, _ = np.linalg.svd(white @ drift, full_matrices=False)
        sky = sky[:, : min(np.sum(seen > 3e-3 * np.abs(white).max()), int(0.6 * (rows - 1)))]
        kept = np.maximum(1 - self.weights[0] - np.sum(sky**2, axis=1), 1e-3)
        fast = along_time(white - sky @ (sky.T @ white), residual)
        self.temporal[:], self.weights[:] = np.eye(rows), 0
        power = np.einsum("gtt->gt", self._flip_flop(fast, float(kept.sum()))) + 1e-12
        typical = power.sum(axis=1, keepdims=True) / kept.sum()
        slow = np.clip(self.strengths[self.ends - 1] / self.strengths[-1] / 2, 1, _SLOW_SPECKLES)
        self.variances *= slow[:, None] * (power + 0.2 * typical) / (kept + 0.2)
        for group in range(len(self.ends)):
            self.set_temporal(group)
        if self._has_mean_prior:
            noise = self.strengths[3 * len(self.strengths) // 4]
            speckles = np.clip(1 - 2 * noise / self.strengths[self.ends - self.sizes], 0, 1)
            speckles[-1] = 0
            fast_variance = np.sort(self.variances)[:, rows // 2] / slow
            variance = fast_variance * (_MEAN_OF_NOISE + _MEAN_OF_SPECKLES * speckles)
            self.mean_precision[1:] = 1 / variance[1:]

    def sweep(self, residual: np.ndarray, hold: bool = False) -> np.ndarray:
        """Update all but the temporal whiteners; returns each group's temporal correlation.

        With ``hold``, the spatial and spectral factors stay as they are.
        """
        scatter = self._flip_flop(residual, len(residual) - 1.0, hold)
        power = np.einsum("gtt->gt", scatter).astype(float)
        power = np.maximum(power, 1e-3 * np.sort(power)[:, len(residual) // 2, None] + 1e-12)
        # A frame pulls the mean towards itself; unchecked, one frame takes all the weight.
        self.variances = power / (1 - np.minimum(np.maximum(self.weights, 0), _MOST_OWN_WEIGHT))
        self._learns_mean[1:] = self._has_mean_prior  # the first mode's mean is always free
        scale = (power**-0.5).astype(np.float32)
        return scatter * scale[:, :, None] * scale[:, None, :]

    def excess_over(self, other: "PatchStatistics") -> float:
        """The largest ratio of the variance of any spectrum here to that in ``other``."""
        ours, theirs = (
            s.modes[:, s.channels]
            / np.repeat(np.median(s.variances, axis=1), s.sizes)[:, None] ** 0.5
            for s in (self, other)
        )
        return float(np.linalg.norm(np.linalg.solve(ours.T, theirs.T), 2) ** 2)

    def freeze_shrinkage(self) -> None:
        self._samples_a_row[:] = 0

    def _flip_flop(self, residual: np.ndarray, rows: float, hold: bool = False) -> np.ndarray:
        scatter = np.empty_like(self.temporal)
        flip_flop(
            residual, self.channels, self.ends, rows * self._samples_a_row, hold, self.temporal,
            self.weights, self.shrinkages, self.modes, self.strengths, self.spatial, scatter,
        )  # fmt: skip
        return scatter

    def set_temporal(
        self, group: int, correlation: np.ndarray | None = None, shrink: float = 1.0
    ) -> None:
        variances = self.variances[group]
        if correlation is None:
            correlation = np.eye(len(variances))
        precision = temporal_whitener(
            correlation, shrink, variances, self.temporal[group], self.weights[group]
        )
        # A correlation learnt about the mean says nothing of the mean's own variance.
        self._held_mean_precision[group] = min(precision, (1 / variances).sum())

    def weigh(self, residual: np.ndarray, blend: np.ndarray, learn: bool = False) -> np.ndarray:
        """``blend' P residual``, with P the inverse covariance; ``residual`` is overwritten.

        With ``learn``, the variance of the mean is first taken from this residual.
        """
        return weigh(
            residual, blend, self.ends, self.modes, self.spatial, self.temporal, self.weights,
            self.mean_precision, self._held_mean_precision, self._learns_mean & learn,
        )  # fmt: skip

    def pack(
        self, blend: np.ndarray, in_space: np.ndarray, in_time: np.ndarray, hold_mean: bool = False
    ) -> None:
        """Each group's precisions, at the nodes; with ``hold_mean``, as if the mean were known."""
        mean = self._held_mean_precision if hold_mean else self.mean_precision
        pack_precision(blend, self.spatial, self.temporal, self.weights, mean, in_space, in_time)

    def node_whiteners(self, blend: np.ndarray) -> np.ndarray:
        """(groups, rank, nodes): W such that W'W is the temporal precision at the nodes."""
        mean = np.sqrt(self.mean_precision)[:, None] * (self.weights @ blend)
        white = np.concatenate([self.temporal @ blend, mean[:, None].astype(np.float32)], axis=1)
        return np.ascontiguousarray(np.linalg.qr(white, mode="r"))

    def whiten(self, residual: np.ndarray) -> np.ndarray:
        """(modes, rows + 1, pixels), of which the sum of squares is the chi-square.

        The last row is the mean's. ``residual`` is overwritten.
        """
        offset = self.modes @ centre(residual, self.weights[-1]).T
        by_mode = to_modes(residual, self.modes)
        white = np.empty((len(by_mode), len(residual) + 1, by_mode.shape[2]), np.float32)
        for group, part in enumerate(self.groups()):
            white[part, :-1] = self.temporal[group] @ by_mode[part]
            mean = offset[part] + self.weights[group] @ by_mode[part]
            white[part, -1] = np.sqrt(self.mean_precision[group]) * mean
            white[part] = white[part] @ self.spatial[group].T
        return white

    def groups(self) -> list[slice]:
        return [slice(end - size, end) for end, size in zip(self.ends, self.sizes)]


class Nuisance:
    """The statistics of every patch.

    A patch has too few samples for a temporal correlation of its own, and would learn the disk's.
    So it shares that of its neighbours at about the same separation.
    """

    def __init__(self, patches: Sequence[Patch], structure: Structure, side: float) -> None:
        self.structure = structure
        self.patches = [PatchStatistics(patch, structure) for patch in patches]
        self._rows = [patch.rows for patch in patches]
        counts = [len(statistics.ends) for statistics in self.patches]
        self._first = np.cumsum([0, *counts])
        self._pools = _pools(patches, self.patches, self._first, side) if structure.temporal else []

    def update(self, residuals: Residuals, team: Team, hold: bool = False) -> None:
        """One flip-flop sweep over all patches; ``residuals(n)`` is a new array for patch n."""
        rows = max(own[-1] for own in self._rows) + 1 if self.structure.temporal else 0
        correlations = np.zeros((self._first[-1], rows, rows), np.float32)

        def sweep(n: int) -> None:
            own, correlation = self._rows[n], self.patches[n].sweep(residuals(n), hold)
            slots = correlations[self._first[n] : self._first[n + 1]]
            if len(own) == rows:
                slots[:] = correlation
            elif rows:
                slots[:, own[:, None], own] = correlation

        def share(n: int) -> None:
            for group in range(len(self.patches[n].ends)):
                correlation, shrink = None, 1.0
                if self.structure.temporal:
                    members, shares, samples = self._pools[self._first[n] + group]
                    correlation = pooled_correlation(correlations, members, shares, self._rows[n])
                    shrink = max(shrinkage(correlation, samples), _LEAST_TEMPORAL_SHRINKAGE)
                self.patches[n].set_temporal(group, correlation, shrink)

        team.map(sweep, range(len(self.patches)))
        team.map(share, range(len(self.patches)))


def _pools(
    patches: Sequence[Patch], statistics: Sequence[PatchStatistics], first: np.ndarray, side: float
) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """For each group of each patch: the groups that it pools, their shares, and the samples."""
    centres = np.array([patch.centre for patch in patches]) / side
    radii = np.hypot(*centres.T)
    groups = np.diff(first)
    samples = np.concatenate([s.sizes * len(p.points) for p, s in zip(patches, statistics)])
    pools = []
    for n, found in enumerate(KDTree(centres).query_ball_point(centres, 2.2 * _POOL_LENGTH)):
        near = np.array(sorted(found))
        apart = np.sum((centres[near] - centres[n]) ** 2, axis=1) / _POOL_LENGTH**2
        closeness = np.exp(-0.5 * (apart + ((radii[near] - radii[n]) / _POOL_WIDTH) ** 2))
        closeness[near == n] = _OWN_SHARE
        for group in range(groups[n]):
            if 0 < group == groups[n] - 1:  # the noise: every patch's last group
                alike, members = groups[near] > 1, first[near + 1] - 1
            else:
                alike, members = (group == 0) | (groups[near] > group + 1), first[near] + group
            alike &= (closeness > 0.02) | (near == n)
            members = members[alike]
            shares = closeness[alike] * samples[members]
            shares /= shares.sum()
            pools.append((members, shares, float(1 / np.sum(shares**2 / samples[members]))))
    return pools
