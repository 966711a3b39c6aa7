"""The kernels that estimate covariances, against plain numpy in float64."""

import numpy as np
import pytest
from engine_support import decaying, error, gram, noise, sample_covariance, shrunk

from vip_rexpaco._kernels import covariance as kernels

ROWS, PIXELS, DEPTH = 9, 6, 5
CHANNELS = np.array([0, 2, 3, 4])


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_shrinkage_falls_with_the_samples_in_any_unit(unit):
    plain, scaled = (
        [kernels.shrinkage(u * sample_covariance(7), samples) for samples in (3.0, 12.0, 1000.0)]
        for u in (1, unit)
    )
    assert scaled == pytest.approx(plain)
    assert 1 >= plain[0] > plain[1] > plain[2] > 0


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


def slow_scatters(by_mode, ends, whiteners, weights, axis):
    """Each group's covariance along time (0) or space (1), once the other axis is whitened."""
    for modes, whitener, own in zip(np.split(by_mode.astype(float), ends[:-1]), whiteners, weights):
        centred = [mode - own @ mode for mode in modes]
        white = np.vstack([whitener @ (mode if axis else mode.T) for mode in centred])
        yield white.T @ white / len(white)


@pytest.mark.parametrize("ends", [[1], [4], [1, 2, 40]])  # the last is summed in several parts
@pytest.mark.parametrize("shape", [(ROWS, PIXELS), (5, 19), (18, 1)])
@pytest.mark.parametrize("axis", [0, 1], ids=["temporal", "spatial"])
def test_a_scatter_is_each_groups_covariance_about_its_own_mean(ends, shape, axis):
    by_mode, other = 5 + noise((ends[-1], *shape)), shape[1 - axis]
    whiteners, weights = noise((len(ends), other, other), 1), noise((len(ends), shape[0]), 2) ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    scatter = kernels.spatial_scatter if axis else kernels.temporal_scatter
    found = scatter(by_mode.copy(), np.array(ends), whiteners, weights)
    expected = slow_scatters(by_mode, ends, whiteners, weights, axis)
    for pair in zip(found, expected, strict=True):
        assert error(*pair) < 1e-5


@pytest.mark.parametrize("size", [1, 17])
def test_spatial_whiteners_invert_each_shrunk_covariance_at_a_mean_variance_of_one(size):
    shares, units = np.array([0, 0.3, 1]), [1e-12, 1, 1e12]
    covariances = np.array([u * sample_covariance(size, 40, n) for n, u in enumerate(units)])
    found = kernels.spatial_whiteners(covariances, shares)
    for whitener, covariance, share in zip(found, covariances, shares, strict=True):
        expected = np.linalg.inv(shrunk(covariance, share) / np.diag(covariance).mean())
        assert error(gram(whitener), expected) < 1e-5
