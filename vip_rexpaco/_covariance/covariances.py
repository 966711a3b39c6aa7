"""One patch's statistics (Flasseur et al. 2024, section 2, with our additions).

Residuals are Gaussian with a covariance that is the Kronecker product of a temporal, a spectral
and a spatial factor (equations 5 and 6). Speckles fill only the first few spectral modes, and
behave unlike the noise in the others, so each of those has its own spatial and temporal factor.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._kernels.covariance import (
    centre,
    mean_powers,
    shrinkage,
    spatial_scatter,
    spatial_whiteners,
    spectral_modes,
    spectral_scatter,
    temporal_scatter,
    to_modes,
)
from .._kernels.precision import weigh
from .._kernels.temporal import temporal_whiteners
from .._operators.patches import Patch, along_time
from .._tuning import TUNING


@dataclass(frozen=True)
class Structure:
    """Which parts of the covariance are modelled."""

    spatial: bool = True
    spectral: bool = True
    pooled: bool = True  # frames are correlated, and neighbours share their correlations
    speckle_modes: int = TUNING.speckle_modes
    mean_prior: bool = True  # the mean, too, lies mostly in the first modes
    all_samples: bool = True  # shrinkage counts pixels and channels as samples, not only frames

    def constrains_mean(self, channels: int) -> bool:
        """Whether light that stands still can be told from the starlight, by its spectrum."""
        return self.mean_prior and self.spectral and channels >= TUNING.many_channels


@dataclass(frozen=True)
class PatchStatistics:
    """The factors, as whiteners: W, such that W'W is the factor's inverse."""

    channels: np.ndarray
    ends: np.ndarray  # (groups,) the mode at which each group ends
    modes: np.ndarray  # (modes, depth) spectral whitener, strongest mode first
    strengths: np.ndarray  # (modes,) eigenvalues of the spectral correlation
    spatial: np.ndarray  # (groups, pixels, pixels)
    temporal: np.ndarray  # (groups, rows, rows), blind to the mean
    variances: np.ndarray  # (groups, rows): the paper's sigma squared
    weights: np.ndarray  # (groups, rows) of the rows in the mean
    mean_precision: np.ndarray  # (groups,) of the prior on the mean; 0 leaves the mean free
    best_precision: np.ndarray  # (groups,) of the mean, from the rows' noise alone
    shrinkages: np.ndarray  # the paper's rho: spectral, then spatial for each group
    samples: np.ndarray  # a row, behind each shrinkage; 0 holds it

    @property
    def sizes(self) -> np.ndarray:
        return np.array([part.stop - part.start for part in self.groups()])

    def groups(self) -> list[slice]:
        return [slice(*pair) for pair in pairwise([0, *self.ends.tolist()])]

    def weigh(self, residual: np.ndarray, blend: np.ndarray) -> np.ndarray:
        """``blend' P residual``, with P the inverse covariance; ``residual`` is overwritten."""
        return weigh(
            residual, blend, self.ends, self.modes, self.spatial, self.temporal, self.weights,
            self.mean_precision,
        )  # fmt: skip

    def node_whiteners(self, blend: np.ndarray) -> np.ndarray:
        """(groups, rank, nodes): W such that W'W is the temporal precision at the nodes."""
        mean = np.sqrt(self.mean_precision)[:, None] * (self.weights @ blend)
        white = np.concatenate([self.temporal @ blend, mean[:, None].astype(np.float32)], axis=1)
        triangle = np.asarray(np.linalg.qr(white, mode="r"))
        flipped = np.diagonal(triangle, axis1=1, axis2=2) < 0  # by rounding's choice
        return np.ascontiguousarray(np.where(flipped[..., None], -triangle, triangle))

    def steady_modes(self) -> np.ndarray:
        """The same whitener, in a basis that does not hang on rounding as eigenvectors do."""
        fixed = np.random.default_rng(0).standard_normal(self.modes.shape, np.float32)
        turns = [np.linalg.svd(fixed[part] @ self.modes[part].T) for part in self.groups()]
        return np.vstack(
            [u @ v @ self.modes[part] for (u, _, v), part in zip(turns, self.groups())]
        )

    def whiten(self, residual: np.ndarray) -> np.ndarray:
        """(modes, rows, pixels): the residual about its mean, which is overwritten, made white."""
        centre(residual, self.weights[-1])
        white = to_modes(residual, self.modes)
        for group, part in enumerate(self.groups()):
            white[part] = self.temporal[group] @ white[part] @ self.spatial[group].T
        return white

    def excess_over(self, other: "PatchStatistics") -> float:
        """The largest ratio of the variance of any spectrum here to that in ``other``."""
        ours, theirs = (
            s.modes[:, s.channels]
            / np.repeat(np.median(s.variances, axis=1), s.sizes)[:, None] ** 0.5
            for s in (self, other)
        )
        return float(np.linalg.norm(np.linalg.solve(ours.T, theirs.T), 2) ** 2)


def uncorrelated(patch: Patch, structure: Structure, residual: np.ndarray) -> PatchStatistics:
    """A start with one variance a row; ``residual`` is left less its median."""
    rows, pixels, depth = residual.shape
    count = len(patch.channels)
    alone = min(structure.speckle_modes, count - 1) if structure.spectral else 0
    ends = np.array([*range(1, alone + 1), count])
    groups = len(ends)
    some = np.sort(residual[:: max(rows // 8, 1)], axis=0)
    residual -= some[len(some) // 2]
    power = np.einsum("tkc,tkc->t", residual, residual).astype(float) + 1e-20
    others = np.array([pixels, *[1] * alone, count - alone]) if structure.all_samples else 1
    learnt = [structure.spectral and not alone] + [structure.spatial] * groups
    blank = PatchStatistics(
        channels=patch.channels,
        ends=ends,
        modes=np.zeros((count, depth), np.float32),
        strengths=np.ones(count),
        spatial=np.tile(np.eye(pixels, dtype=np.float32), (groups, 1, 1)),
        temporal=np.tile(np.eye(rows, dtype=np.float32), (groups, 1, 1)),
        variances=np.tile(np.maximum(power, np.sort(power)[rows // 2]), (groups, 1))
        / (pixels * depth),
        weights=np.zeros((groups, rows), np.float32),
        mean_precision=np.zeros(groups),
        best_precision=np.zeros(groups),
        # Shrinking a correlation of 0.9999 would drown the faint modes that hold the disk.
        shrinkages=np.array([0.0 if alone else 1.0] + [1.0] * groups),
        samples=others * np.array(learnt, float),
    )
    return with_temporal(blank)


def sky_free(patch: Patch, structure: Structure, residual: np.ndarray) -> PatchStatistics:
    """Learn from the fluctuations too fast to be a rotating image; guess at the slow ones."""
    start = uncorrelated(patch, structure, residual)
    rows, white = len(residual), start.temporal[0]
    sky, seen, _ = np.linalg.svd(white @ patch.drift, full_matrices=False)
    sky = sky[:, : min(np.sum(seen > 3e-3 * np.abs(white).max()), int(0.6 * (rows - 1)))]
    kept = np.maximum(1 - start.weights[0] - np.sum(sky**2, axis=1), 1e-3)
    fast = along_time(white - sky @ (sky.T @ white), residual)
    plain = np.tile(np.eye(rows, dtype=np.float32), (len(start.ends), 1, 1))
    own = replace(start, temporal=plain, weights=0 * start.weights)
    own, scatter = with_modes(own, fast, kept.sum())
    if structure.pooled:
        scatter = with_steady_variances(scatter, own.sizes * kept.sum())
    own = with_spatial(own, scatter, kept.sum())
    power = np.einsum("gtt->gt", scatter_in_time(own, fast)) + 1e-12
    typical = power.sum(axis=1, keepdims=True) / kept.sum()
    slow = np.clip(own.strengths[own.ends - 1] / own.strengths[-1] / 2, 1, TUNING.slow_speckles)
    variances = own.variances * slow[:, None] * (power + 0.2 * typical) / (kept + 0.2)
    mean_precision = np.zeros(len(slow))
    if structure.constrains_mean(len(own.channels)):
        noise = own.strengths[3 * len(own.strengths) // 4]
        speckles = np.clip(1 - 2 * noise / own.strengths[own.ends - own.sizes], 0, 1)
        speckles[-1] = 0
        of_mean = np.sort(variances)[:, rows // 2] / slow * (1 + TUNING.static_speckles * speckles)
        mean_precision[1:] = 1 / of_mean[1:]  # the first mode's mean is always free
    return with_temporal(replace(own, variances=variances, mean_precision=mean_precision))


def with_modes(
    old: PatchStatistics, residual: np.ndarray, freedom: float
) -> tuple[PatchStatistics, np.ndarray]:
    """With a new spectral factor (equations 23 and 24); and each group's spatial covariance.

    ``residual`` has ``freedom`` independent rows, and is overwritten.
    """
    centre(residual, old.weights[-1])
    covariance = spectral_scatter(residual, old.temporal[-1], old.spatial[-1], old.channels)
    modes, strengths, shrinkages = old.modes.copy(), old.strengths.copy(), old.shrinkages.copy()
    if old.samples[0]:
        shrinkages[0] = shrinkage(covariance, freedom * old.samples[0])
    shrink, samples = shrinkages[0], freedom * residual.shape[1]
    # Unshrunk, the inverse is too large by samples / (samples - channels - 1), without limit. A
    # sliver at an edge or a hole would outweigh all other patches, so more than twice is refused.
    if not shrink and samples < 2 * (len(covariance) + 1):
        shrink = shrinkage(covariance, samples)
    spectral_modes(covariance, shrink, old.channels, modes, strengths)
    new = replace(old, modes=modes, strengths=strengths, shrinkages=shrinkages)
    return new, spatial_scatter(to_modes(residual, modes), old.ends, old.temporal, old.weights)


def with_steady_variances(scatter: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Each group's ``scatter``, with no variance that is far below the median by chance.

    A pixel has few ``samples``. One that is quiet by chance gets so much weight that the sky fits
    it exactly, which makes it quieter still, until it shows a source that is not there.
    """
    variances, pixels = np.einsum("gkk->gk", scatter), scatter.shape[1]
    least = np.sort(variances)[:, pixels // 2] / (1 + samples / TUNING.pixel_prior)
    lacking = (least[:, None] - variances).clip(0).astype(np.float32)
    return scatter + lacking[..., None] * np.eye(pixels, dtype=np.float32)


def with_spatial(old: PatchStatistics, scatter: np.ndarray, freedom: float) -> PatchStatistics:
    """With the patch's own spatial factors, shrunk towards their diagonal (equations 25, 26)."""
    scatter, shrinkages = scatter.astype(float), old.shrinkages.copy()
    for group in np.flatnonzero(old.samples[1:]):
        shrinkages[group + 1] = shrinkage(scatter[group], freedom * old.samples[group + 1])
    return replace(old, spatial=spatial_whiteners(scatter, shrinkages[1:]), shrinkages=shrinkages)


def scatter_in_time(own: PatchStatistics, residual: np.ndarray) -> np.ndarray:
    """(groups, rows, rows): the temporal sample covariances; ``residual`` is overwritten."""
    centre(residual, own.weights[-1])
    return temporal_scatter(to_modes(residual, own.modes), own.ends, own.spatial, own.weights)


def with_temporal(
    old: PatchStatistics, pooled: tuple[np.ndarray, np.ndarray] | None = None
) -> PatchStatistics:
    """With the temporal factors that the variances and the groups' ``pooled`` correlations make.

    Those come with their shrinkages. By default, the rows are independent.
    """
    groups, rows = old.weights.shape
    correlations, shrinkages = pooled or (np.eye(rows)[None].repeat(groups, 0), np.ones(groups))
    temporal, weights, best = temporal_whiteners(correlations, shrinkages, old.variances)
    return replace(old, temporal=temporal, weights=weights, best_precision=best)


def with_mean_prior(old: PatchStatistics, means: np.ndarray) -> PatchStatistics:
    """With the variance of the mean taken from each group's ``means`` (groups, pixels, depth)."""
    power = mean_powers(means, old.ends, old.modes, old.spatial)
    precision = np.minimum(1 / (power + 1e-30), old.best_precision)
    precision[0] = 0
    return replace(old, mean_precision=precision)
