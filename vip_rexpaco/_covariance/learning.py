"""The statistics of all patches, from their residuals. Every function returns new ones."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._kernels.covariance import inverse_cholesky, shrinkage, spatial_whiteners, to_modes
from .._kernels.temporal import pooled_correlations, store_correlations
from .._operators.patches import along_time
from .._operators.patchwork import Patchwork
from .._runtime.threads import Team
from .._tuning import TUNING
from .covariances import (
    PatchStatistics,
    Structure,
    scatter_in_time,
    sky_free,
    uncorrelated,
    with_mean_prior,
    with_modes,
    with_spatial,
    with_steady_variances,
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
    """One sweep over the spectral, spatial and temporal factors; with ``hold``, only the last.

    A patch has too few samples for correlations of its own: they would fit the very noise that
    they are to weigh. So it shares those of its neighbours at about the same separation.
    """
    if is_short(data):
        return shared_statistics(data, structure, residuals, team)
    new = old if hold else _in_space(data, structure, old, residuals, team)
    pool = _Pool(data, new, data.rows * structure.pooled, [len(p.points) for p in data.patches])

    def sweep(n: int) -> tuple[PatchStatistics, np.ndarray]:
        own, residual = new[n], residuals(n)
        means = along_time(own.weights, residual)
        power = pool.add(n, scatter_in_time(own, residual), data.patches[n].rows)
        # A frame pulls the mean towards itself, which hides part of its variance.
        variances = power / (1 - own.weights.clip(0, TUNING.most_frame_weight))
        return replace(own, variances=variances), means

    def finish(n: int) -> PatchStatistics:
        own, means = halfway[n]
        own = with_temporal(own, pool.around(n, data.patches[n].rows) if structure.pooled else None)
        return with_mean_prior(own, means) if structure.constrains_mean(len(own.channels)) else own

    halfway = team.map(sweep, data.numbers)
    return team.map(finish, data.numbers)


class _Pool:
    """Every group's sample correlation of some ``size``, from its patch's ``samples`` a mode."""

    def __init__(
        self, data: Patchwork, statistics: Statistics, size: int, samples: list[int]
    ) -> None:
        self._neighbours = data.neighbours
        self._first = np.cumsum([0, *(len(own.ends) for own in statistics)])
        self._correlations = np.zeros((self._first[-1], size, size), np.float32)
        self._samples = np.concatenate([own.sizes * n for own, n in zip(statistics, samples)])

    def add(self, n: int, scatter: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Store patch n's correlations on its ``places``, and return its variances."""
        own = self._correlations[self._first[n] : self._first[n + 1]]
        return store_correlations(scatter, TUNING.least_variance, places, own)

    def own(self, n: int, places: np.ndarray) -> np.ndarray:
        return self._correlations[self._first[n] : self._first[n + 1]][:, places[:, None], places]

    def around(self, n: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pooled correlations for patch n, and their shrinkages."""
        blends, shrinkages = pooled_correlations(
            self._correlations, self._samples, self._first, n, *self._neighbours[n], places
        )
        return blends, np.maximum(shrinkages, TUNING.least_shrinkage)


def _in_space(
    data: Patchwork, structure: Structure, old: Statistics, residuals: Residuals, team: Team
) -> Statistics:
    """With new spectral and spatial factors."""
    freedoms = [len(patch.rows) - 1 for patch in data.patches]
    if not (structure.pooled and structure.spatial):
        return team.map(
            lambda n: with_spatial(*with_modes(old[n], residuals(n), freedoms[n]), freedoms[n]),
            data.numbers,
        )
    pool = _Pool(data, old, data.side**2, freedoms)

    def sweep(n: int) -> tuple[PatchStatistics, np.ndarray]:
        own, scatter = with_modes(old[n], residuals(n), freedoms[n])
        scatter = with_steady_variances(scatter, own.sizes * freedoms[n])
        return own, np.sqrt(pool.add(n, scatter, data.patches[n].places(data.side)))

    def finish(n: int) -> PatchStatistics:
        (own, sigmas), places = halfway[n], data.patches[n].places(data.side)
        correlations, shrinkages = pool.around(n, places)
        samples = own.sizes * freedoms[n]
        trust = samples / (samples + TUNING.pool_weight * len(places))
        correlations += trust[:, None, None] * (pool.own(n, places) - correlations)
        return replace(
            own,
            spatial=spatial_whiteners(
                correlations * sigmas[..., None] * sigmas[:, None], shrinkages
            ),
            shrinkages=np.append(own.shrinkages[0], 1 - trust),
        )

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
        own = with_modes(own, residuals(n), len(own.weights[0]) - 1.0)[0]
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
    shrink = (
        max(shrinkage(correlation, samples), TUNING.least_shrinkage) if structure.spatial else 1.0
    )
    return [
        replace(
            own,
            spatial=(inverse_cholesky(correlation[place], shrink) / sigma).astype(np.float32)[None],
            shrinkages=np.array([own.shrinkages[0], shrink]),
        )
        for own, place, sigma in zip(starts, places, sigmas)
    ]
