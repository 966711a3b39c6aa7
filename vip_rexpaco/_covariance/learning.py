"""The statistics of all patches, from their residuals. Every function returns new ones."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._kernels.covariance import inverse_cholesky, shrinkage, to_modes
from .._kernels.temporal import pooled_correlations, store_correlations
from .._operators.patches import along_time
from .._operators.patchwork import Patchwork
from .._runtime.threads import Team
from .._tuning import TUNING
from .covariances import (
    PatchStatistics,
    Structure,
    sky_free,
    swept,
    uncorrelated,
    with_mean_prior,
    with_temporal,
)

Statistics = list[PatchStatistics]
Residuals = Callable[[int], np.ndarray]  # gives a new array (rows, pixels, depth) for patch n


def is_short(data: Patchwork) -> bool:
    """Whether a patch has too few samples for covariances of its own."""
    return data.rows <= TUNING.few_frames


def sky_free_statistics(
    data: Patchwork, structure: Structure, residuals: Residuals, team: Team
) -> Statistics:
    """Rough statistics that hardly hide what rotates."""
    if is_short(data):
        return shared_statistics(data, structure, residuals, team)
    return team.map(lambda n: sky_free(data.patches[n], structure, residuals(n)), data.numbers)


def updated_statistics(
    data: Patchwork,
    structure: Structure,
    old: Statistics,
    residuals: Residuals,
    team: Team,
    hold: bool = False,
) -> Statistics:
    """One sweep of the alternation between the factors; with ``hold``, only the temporal ones.

    A patch has too few samples for a temporal correlation of its own, and would learn the disk's.
    So it shares that of its neighbours at about the same separation.
    """
    if is_short(data):
        return shared_statistics(data, structure, residuals, team)
    first = np.cumsum([0, *(len(own.ends) for own in old)])
    rows = data.rows if structure.temporal else 0
    correlations = np.zeros((first[-1], rows, rows), np.float32)
    samples = np.concatenate([own.sizes * own.spatial.shape[1] for own in old])

    def sweep(n: int) -> tuple[PatchStatistics, np.ndarray]:
        residual, kept = residuals(n), data.patches[n].rows
        means = along_time(old[n].weights, residual)
        own, scatter = swept(old[n], residual, len(kept) - 1.0, hold)
        power = store_correlations(scatter, 1e-3, kept, correlations[first[n] : first[n + 1]])
        # A frame pulls the mean towards itself, which hides part of its variance.
        variances = power / (1 - own.weights.clip(0, TUNING.most_frame_weight))
        return replace(own, variances=variances), means

    def pooled(n: int) -> tuple[np.ndarray, np.ndarray]:
        blends, shrinkages = pooled_correlations(
            correlations, samples, first, n, *data.neighbours[n], data.patches[n].rows
        )
        return blends, np.maximum(shrinkages, TUNING.least_temporal_shrinkage)

    def finish(n: int) -> PatchStatistics:
        own, means = halfway[n]
        own = with_temporal(own, pooled(n) if rows else None)
        return with_mean_prior(own, means) if structure.constrains_mean(len(own.channels)) else own

    halfway = team.map(sweep, data.numbers)
    return team.map(finish, data.numbers)


def shared_statistics(
    data: Patchwork, structure: Structure, residuals: Residuals, team: Team
) -> Statistics:
    """For a short sequence: one spatial correlation for the field, and a variance by separation.

    Patches are many and a disk or a planet crosses few, so the sky hardly enters these either.
    """
    simple = replace(structure, speckle_modes=0, spatial=False)

    def one(n: int) -> tuple[PatchStatistics, np.ndarray]:
        own = uncorrelated(data.patches[n], simple, residuals(n))
        own = with_temporal(replace(own, variances=np.ones_like(own.variances)))
        own = swept(own, residuals(n), len(own.weights[0]) - 1.0)[0]
        white = own.temporal[0] @ to_modes(residuals(n), own.modes)
        white = white.reshape(-1, white.shape[-1]).astype(float)
        return own, white.T @ white / (len(white) - len(own.modes))

    starts, scatters = zip(*team.map(one, data.numbers))
    radii = [np.hypot(*patch.offsets.T) / data.geometry.fwhm for patch in data.patches]
    ring, power = (2 * np.concatenate(radii)).astype(int), np.concatenate([*map(np.diag, scatters)])
    rings = np.unique(ring)
    # The mean of the values clipped at three sigma or so, which a source does not raise.
    levels = [np.minimum(v := power[ring == r], 9 * np.median(v)).mean() + 1e-12 for r in rings]
    sigmas = [np.exp(np.interp(2 * r, rings + 0.5, np.log(levels)) / 2) for r in radii]

    total, count = np.zeros((2, data.side**2, data.side**2))
    places = [np.ix_(*[patch.places(data.side)] * 2) for patch in data.patches]
    for place, scatter, sigma in zip(places, scatters, sigmas):
        relative = scatter / np.outer(sigma, sigma)
        total[place] += relative / max(np.diag(relative).mean(), 1)
        count[place] += 1
    scale = np.sqrt(np.diag(total)) + 1e-30
    correlation = total / np.outer(scale, scale)
    samples = count.max() * (data.rows - 1)
    shrink = max(shrinkage(correlation, samples), 0.02) if structure.spatial else 1.0
    return [
        replace(
            own,
            spatial=(inverse_cholesky(correlation[place], shrink) / sigma).astype(np.float32)[None],
            shrinkages=np.array([own.shrinkages[0], shrink]),
        )
        for own, place, sigma in zip(starts, places, sigmas)
    ]
