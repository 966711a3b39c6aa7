"""The kernels that estimate covariances, against plain numpy in float64."""

import numpy as np
import pytest
from engine_support import decaying, draw, error, gram, noise, sample_covariance, shrunk

from vip_rexpaco._kernels import covariance as kernels

ROWS, PIXELS, DEPTH = 9, 6, 5
CHANNELS = np.array([0, 2, 3, 4])


def slow_shrinkage(covariance, samples):
    squares, diagonal = np.trace(covariance @ covariance), np.sum(np.diag(covariance) ** 2)
    above = squares + np.trace(covariance) ** 2 - 2 * diagonal
    return np.clip(above / ((samples + 1) * (squares - diagonal)), 0, 1)


@pytest.mark.parametrize("samples", [1.0, 12.0, 1000.0])
@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_shrinkage_follows_its_formula_in_any_unit(samples, unit):
    covariance = sample_covariance(7)
    expected = slow_shrinkage(covariance, samples)
    assert kernels.shrinkage(unit * covariance, samples) == pytest.approx(expected)


@pytest.mark.parametrize("covariance", [np.diag([1.0, 2, 3]), np.ones((1, 1)), np.zeros((3, 3))])
def test_a_diagonal_covariance_is_shrunk_entirely(covariance):
    assert kernels.shrinkage(covariance, 10.0) == 1


def test_shrinkage_brings_sample_covariances_nearly_as_close_as_the_best_share():
    truth = decaying(20, 0.8) * np.outer(*[np.linspace(1, 3, 20)] * 2)
    samples = [sample_covariance(20, 15, seed) for seed in range(40)]

    def risk(share_of):
        return np.mean([error(shrunk(s, share_of(s)), truth) ** 2 for s in samples])

    best = min(risk(lambda _, share=share: share) for share in np.linspace(0, 1, 11))
    assert risk(lambda s: kernels.shrinkage(s, 15.0)) < 1.1 * best < risk(lambda _: 0)


@pytest.mark.parametrize("size", [1, 2, 17])
@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_inverse_cholesky_is_numpys(size, share):
    covariance = sample_covariance(size, 40)
    expected = np.linalg.inv(np.linalg.cholesky(shrunk(covariance, share)))
    assert error(kernels.inverse_cholesky(covariance, share), expected) < 1e-10


@pytest.mark.parametrize(
    "covariance", [sample_covariance(30, 3), np.ones((4, 4)), np.diag([1.0, 0]), np.zeros((3, 3))]
)
def test_a_singular_covariance_has_a_whitener_that_fits_float32(covariance):
    whitener = kernels.inverse_cholesky(covariance, 0.0)
    assert np.abs(gram(whitener)).max() < np.finfo(np.float32).max
    assert np.all(np.diag(whitener @ covariance @ whitener.T) < 1.001)


def test_centring_subtracts_the_weighted_mean_in_place():
    block, weights = 3 + noise((ROWS, PIXELS, DEPTH)), np.arange(ROWS, dtype=np.float32) / 36
    mean, residual = np.average(block, axis=0, weights=weights), block.copy()
    assert error(kernels.centre(residual, weights), mean) < 1e-6
    assert error(residual, block - mean) < 1e-6


def test_spectral_scatter_whitens_time_and_space():
    block = noise((ROWS, PIXELS, DEPTH))
    temporal, spatial = noise((ROWS, ROWS), 1), noise((PIXELS, PIXELS), 2)
    white = np.einsum("tu,kj,ujc->tkc", temporal, spatial, block)[..., CHANNELS]
    expected = np.einsum("tkc,tkd->cd", white, white) / (ROWS * PIXELS)
    assert error(kernels.spectral_scatter(block, temporal, spatial, CHANNELS), expected) < 1e-5


@pytest.mark.parametrize("share", [0.0, 0.4])
def test_modes_whiten_their_channels_strongest_first(share):
    covariance = sample_covariance(len(CHANNELS))
    modes, strengths = np.zeros((len(CHANNELS), DEPTH), np.float32), np.zeros(len(CHANNELS))
    kernels.spectral_modes(covariance, share, CHANNELS, modes, strengths)
    own, target = modes[:, CHANNELS], shrunk(covariance, share) / np.diag(covariance).mean()
    assert error(own @ target @ own.T, np.eye(len(CHANNELS))) < 1e-5
    assert not modes[:, 1].any()
    deviations = np.sqrt(np.diag(target))
    eigenvalues = np.linalg.eigvalsh(target / np.outer(deviations, deviations))[::-1]
    assert error(strengths, eigenvalues) < 1e-10
    assert error(np.sum((own * deviations) ** 2, axis=1), 1 / eigenvalues) < 1e-5


def test_to_modes_mixes_the_channels():
    block, modes = noise((ROWS, PIXELS, DEPTH)), noise((3, DEPTH), 1)
    assert error(kernels.to_modes(block, modes), np.einsum("mc,tkc->mtk", modes, block)) < 1e-6


class Sweep:
    """One call of `flip_flop`, from random factors."""

    def __init__(self, ends, samples, hold=False):
        self.ends, groups = np.array(ends), len(ends)
        self.block = 5 + draw(np.eye(ROWS), decaying(PIXELS, 0.7), decaying(DEPTH, 0.9))
        self.temporal = np.eye(ROWS, dtype=np.float32) + noise((groups, ROWS, ROWS), 1) / 5
        self.weights = np.abs(noise((groups, ROWS), 2))
        self.weights /= self.weights.sum(axis=1, keepdims=True)
        self.old_spatial = np.eye(PIXELS, dtype=np.float32) + noise((groups, PIXELS, PIXELS), 3) / 5
        self.old_modes = noise((len(CHANNELS), DEPTH), 4) * np.isin(range(DEPTH), CHANNELS)
        self.spatial, self.modes = self.old_spatial.copy(), self.old_modes.copy()
        self.shrinkages, self.scatter = np.full(groups + 1, 0.25), np.empty_like(self.temporal)
        kernels.flip_flop(
            self.block.astype(np.float32), CHANNELS, self.ends, np.full(groups + 1, samples), hold,
            self.temporal, self.weights, self.shrinkages, self.modes, np.ones(len(CHANNELS)),
            self.spatial, self.scatter,
        )  # fmt: skip

    def centred(self, group):
        return self.block - np.average(self.block, axis=0, weights=self.weights[group])

    def series(self):
        """Each group's (rows, pixels, modes)."""
        parts = np.split(self.modes, self.ends[:-1])
        return [self.centred(group) @ part.T for group, part in enumerate(parts)]


def covariance_along(axis, block):
    flat = np.moveaxis(block, axis, 0).reshape(block.shape[axis], -1)
    return flat @ flat.T / flat.shape[1]


def unit_trace(matrix):
    return matrix / np.trace(matrix)


groupings = pytest.mark.parametrize("ends", [[4], [1, 2, 4]])


@groupings
@pytest.mark.parametrize("samples", [0.0, 30.0])
def test_a_sweep_updates_the_spectral_factor_then_the_spatial_ones(ends, samples):
    sweep = Sweep(ends, samples)
    white = np.einsum(
        "tu,kj,ujc->tkc", sweep.temporal[-1], sweep.old_spatial[-1], sweep.centred(-1)
    )
    covariances = [covariance_along(2, white[..., CHANNELS])] + [
        covariance_along(1, np.tensordot(temporal, series, 1))
        for temporal, series in zip(sweep.temporal, sweep.series())
    ]
    whiteners = [sweep.modes[:, CHANNELS], *sweep.spatial]
    for covariance, whitener, found in zip(covariances, whiteners, sweep.shrinkages):
        share = slow_shrinkage(covariance, samples) if samples else 0.25
        assert found == pytest.approx(share, rel=1e-4)
        factor = np.linalg.inv(gram(whitener))
        assert error(unit_trace(factor), unit_trace(shrunk(covariance, share))) < 1e-5
    for whitener in sweep.spatial:
        assert np.trace(np.linalg.inv(gram(whitener))) == pytest.approx(PIXELS, rel=1e-5)


@groupings
@pytest.mark.parametrize("hold", [False, True])
def test_a_sweep_ends_with_each_groups_temporal_scatter(ends, hold):
    sweep = Sweep(ends, 30.0, hold)
    for found, spatial, series in zip(sweep.scatter, sweep.spatial, sweep.series()):
        assert error(found, covariance_along(0, spatial @ series)) < 1e-5
    assert np.array_equal(sweep.spatial, sweep.old_spatial) == hold
    assert np.array_equal(sweep.modes, sweep.old_modes) == hold
