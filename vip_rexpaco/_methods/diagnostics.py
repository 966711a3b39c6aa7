"""How well the statistics fit the residuals."""

import numpy as np
from scipy import ndimage

from .._core.data_term import DataTerm
from .._core.nuisance import PatchStatistics, Residuals
from .._core.patches import Patch, Timeline
from .._kernels.covariance import centre
from .._kernels.warp import spread_rotated
from ..results import Diagnostics
from .scene import Units

_EDGES = np.linspace(-6, 6, 121)
_SAMPLE_PATCHES = 4
_VALUES_A_PATCH = 4000


def diagnose(term: DataTerm, residuals: Residuals, timeline: Timeline, units: Units) -> Diagnostics:
    patches, statistics = term.patches, term.nuisance.patches
    side = round(term.scene.patch_width / units.geometry.data_step)
    radii = np.array([np.hypot(*patch.centre) for patch in patches])
    wanted = np.linspace(0.15, 0.8, _SAMPLE_PATCHES) * min(units.geometry.frame_shape) / 2
    samples = [int(np.argmin(np.abs(radii - radius))) for radius in wanted]
    correlations = [
        _correlations(patches[n], statistics[n], side, len(units.geometry.zooms)) for n in samples
    ]
    spectral = units.by_channel(units.by_channel(np.array([c[1] for c in correlations]), 1), 2)
    return Diagnostics(
        residual=_derotated_mean(term, residuals, units),
        frame_weights=_frame_weights(term, timeline)[np.argsort(units.observation.frame_order)],
        whitened_bins=(_EDGES[1:] + _EDGES[:-1]) / 2,
        whitened_density=_whitened_density(term, residuals),
        spatial_shrinkage=_patch_map(term, [s.shrinkages[1] for s in statistics]),
        spectral_shrinkage=_patch_map(term, [s.shrinkages[0] for s in statistics]),
        patch_positions=np.array([patches[n].centre for n in samples]) + units.geometry.star,
        spatial_correlation=np.array([c[0] for c in correlations]),
        spectral_correlation=spectral,
    )


def _whitened_density(term: DataTerm, residuals: Residuals) -> np.ndarray:
    def count(n: int) -> tuple[np.ndarray, int]:
        white = term.nuisance.patches[n].whiten(residuals(n))[:, :-1].ravel()
        some = white[np.random.default_rng(n).integers(len(white), size=_VALUES_A_PATCH)]
        share = len(white) / len(some)
        return share * np.histogram(some, len(_EDGES) - 1, (_EDGES[0], _EDGES[-1]))[0], len(white)

    counts, sizes = zip(*term.team.map(count, range(len(term.patches))))
    return np.sum(counts, axis=0) / (sum(sizes) * np.diff(_EDGES))


def _frame_weights(term: DataTerm, timeline: Timeline) -> np.ndarray:
    by_row = np.zeros(timeline.shares.shape[0])
    for patch, statistics in zip(term.patches, term.nuisance.patches):
        weights = 1 / statistics.variances
        by_row[patch.rows] += np.mean(weights / weights.mean(axis=1, keepdims=True), axis=0)
    by_frame = timeline.shares.T @ by_row
    return by_frame / by_frame.mean()


def _derotated_mean(term: DataTerm, residuals: Residuals, units: Units) -> np.ndarray:
    """The residuals about their weighted mean, rotated and scaled back."""
    geometry = units.geometry

    def add(member: int, sums: np.ndarray) -> None:
        for n in range(member, len(term.patches), term.team.size):
            patch, residual = term.patches[n], residuals(n)
            weights = (1 / term.nuisance.patches[n].variances[0]).astype(np.float32)
            weights /= weights.sum()
            centre(residual, weights)
            known = np.zeros_like(patch.gain)
            known[:, patch.channels] = 1
            blend = patch.blend.T * weights
            for values, total in zip((residual, np.ones_like(residual)), sums):
                nodes = np.tensordot(blend, values, 1)
                spread_rotated(nodes, geometry.model_star, patch.points, patch.turns, known, total)

    sums = term.team.accumulate(add, (2, *term.imaging.shape))
    y, x = np.indices(geometry.frame_shape)
    frames = np.zeros((2, *geometry.frame_shape))
    for channel, zoom in enumerate(geometry.zooms):
        step = zoom * geometry.model_step
        where = [
            (y - geometry.star[1]) / step + geometry.model_star[1],
            (x - geometry.star[0]) / step + geometry.model_star[0],
        ]
        for frame, total in zip(frames, sums):
            # Nodes are sparse along their arcs; a little blur joins them up.
            frame += ndimage.map_coordinates(
                ndimage.gaussian_filter(total[..., channel], 0.8), where, order=1
            )
    seen = frames[1] > 0.05 * frames[1].max()
    return units.observation.unit * seen * frames[0] / np.where(seen, frames[1], 1)


def _patch_map(term: DataTerm, values: list[float]) -> np.ndarray:
    geometry = term.imaging.geometry
    on_grid = np.full([len(axis) for axis in geometry.data_axes[::-1]], np.nan)
    for patch, value in zip(term.patches, values):
        on_grid[patch.pixels] = value
    x, y = (
        np.abs(np.arange(size)[:, None] - centre - axis).argmin(axis=1)
        for size, centre, axis in zip(geometry.frame_shape[::-1], geometry.star, geometry.data_axes)
    )
    return on_grid[np.ix_(y, x)]


def _correlations(
    patch: Patch, statistics: PatchStatistics, side: int, channels: int
) -> tuple[np.ndarray, np.ndarray]:
    """Spatial (of the strongest mode) and spectral correlation, NaN for what the patch lacks."""
    pixels = (patch.pixels[0] - patch.tile[0]) * side + patch.pixels[1] - patch.tile[1]
    matrices = []
    for whitener, own, size in (
        (statistics.spatial[0], pixels, side**2),
        (statistics.modes[:, patch.channels], patch.channels, channels),
    ):
        root = np.linalg.pinv(whitener.astype(float))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        matrices.append(np.full((size, size), np.nan))
        matrices[-1][np.ix_(own, own)] = root @ root.T
    return matrices[0], matrices[1]
