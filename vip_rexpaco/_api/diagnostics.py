"""How well the statistics fit the residuals."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._covariance.covariances import PatchStatistics
from .._covariance.learning import Residuals, Statistics
from .._inference.matched_filter import broad_calibration
from .._inference.state import Problem, State
from .._kernels.covariance import centre
from .._kernels.warp import spread_rotated
from .._operators.patches import Patch
from .._operators.patchwork import Patchwork
from .._runtime.threads import Team
from ..results import Diagnostics
from .units import Units

_EDGES = np.linspace(-6, 6, 121)
_SAMPLE_PATCHES = 4
_VALUES_A_PATCH = 4000


def diagnose(problem: Problem, state: State, units: Units, sources_out: bool) -> Diagnostics:
    """With ``sources_out``, the S/N map is that of the data less the point sources."""
    data, team, statistics = problem.approximate.data, problem.approximate.team, state.statistics
    patches = data.patches
    side = data.side
    residuals = state.steady_residuals(problem.model)
    radii = np.array([np.hypot(*patch.centre) for patch in patches])
    wanted = np.linspace(0.15, 0.8, _SAMPLE_PATCHES) * min(units.geometry.frame_shape) / 2
    samples = [int(np.argmin(np.abs(radii - radius))) for radius in wanted]
    correlations = [
        _correlations(patches[n], statistics[n], side, len(units.geometry.zooms)) for n in samples
    ]
    spectral = units.by_channel(units.by_channel(np.array([c[1] for c in correlations]), 1), 2)
    snr, reversed_snr = units.geometry.crop(_snr_both_ways(problem, state, residuals, sources_out))
    return Diagnostics(
        residual=_derotated_mean(data, statistics, residuals, units, team),
        frame_weights=_frame_weights(data, statistics)[np.argsort(units.observation.frame_order)],
        whitened_bins=(_EDGES[1:] + _EDGES[:-1]) / 2,
        whitened_density=_whitened_density(statistics, residuals, team),
        spatial_shrinkage=_patch_map(data, [s.shrinkages[1] for s in statistics]),
        spectral_shrinkage=_patch_map(data, [s.shrinkages[0] for s in statistics]),
        patch_positions=np.array([patches[n].centre for n in samples]) + units.geometry.star,
        spatial_correlation=np.array([c[0] for c in correlations]),
        spectral_correlation=spectral,
        snr=snr,
        reversed_snr=reversed_snr,
    )


def _snr_both_ways(
    problem: Problem, state: State, residuals: Residuals, sources_out: bool
) -> np.ndarray:
    """(2, y, x): the matched filter of the data, and of the residuals with the rotation reversed.

    The disk is left out of the second, where it would be smeared into arcs and pass for noise.
    """
    model, annuli, spectrum = problem.approximate, problem.annuli, state.spectrum[:, None]
    null = model.gradient(state.statistics, residuals, spectrum, reversed_rotation=True)
    sources = replace(state.sources, fluxes=state.sources.fluxes * sources_out)
    without_sky = replace(state, images=0 * state.images, sources=sources).steady_residuals(model)
    matched = model.gradient(state.statistics, without_sky, spectrum)
    assert state.sensitivity is not None
    (precision,), _, seen, *_ = state.sensitivity
    left = model.gradient(state.statistics, residuals, spectrum)
    forwards, backwards, noise = (
        -own.images[0] * seen / np.sqrt(precision) for own in (matched, null, left)
    )
    of_null, of_noise = (broad_calibration(own[None], annuli, seen) for own in (backwards, noise))
    return np.array([forwards / np.maximum(of_null, of_noise), backwards / of_null])


def _whitened_density(statistics: Statistics, residuals: Residuals, team: Team) -> np.ndarray:
    def count(n: int) -> tuple[np.ndarray, int]:
        white = statistics[n].whiten(residuals(n)).ravel()
        some = white[np.random.default_rng(n).integers(len(white), size=_VALUES_A_PATCH)]
        share = len(white) / len(some)
        return share * np.histogram(some, len(_EDGES) - 1, (_EDGES[0], _EDGES[-1]))[0], len(white)

    counts, sizes = zip(*team.map(count, range(len(statistics))))
    return np.sum(counts, axis=0) / (sum(sizes) * np.diff(_EDGES))


def _frame_weights(data: Patchwork, statistics: Statistics) -> np.ndarray:
    by_row = np.zeros(data.rows)
    for patch, own in zip(data.patches, statistics):
        weights = 1 / own.variances
        by_row[patch.rows] += np.mean(weights / weights.mean(axis=1, keepdims=True), axis=0)
    by_frame = data.timeline.shares.T @ by_row
    return by_frame / by_frame.mean()


def _derotated_mean(
    data: Patchwork, statistics: Statistics, residuals: Residuals, units: Units, team: Team
) -> np.ndarray:
    """The residuals about their weighted mean, rotated and scaled back."""
    geometry = units.geometry

    def add(member: int, sums: np.ndarray) -> None:
        for n in data.numbers[member :: team.size]:
            patch, residual = data.patches[n], residuals(n)
            weights = (1 / statistics[n].variances[0]).astype(np.float32)
            weights /= weights.sum()
            centre(residual, weights)
            known = np.zeros_like(patch.transmission)
            known[:, patch.channels] = 1
            blend = patch.blend.T * weights
            for values, total in zip((residual, np.ones_like(residual)), sums):
                nodes = np.tensordot(blend, values, 1)
                spread_rotated(nodes, geometry.model_star, patch.points, patch.turns, known, total)

    sums = team.accumulate(add, (2, *data.grid_shape))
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


def _patch_map(data: Patchwork, values: list[float]) -> np.ndarray:
    geometry = data.geometry
    on_grid = np.full([len(axis) for axis in geometry.data_axes[::-1]], np.nan)
    for patch, value in zip(data.patches, values):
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
    pixels = patch.places(side)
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
