"""The kernels of the temporal factor, against plain formulas."""

import numpy as np
import pytest
from engine_support import decaying, error, gram, sample_covariance, shrunk

from vip_rexpaco._kernels import temporal as kernels
from vip_rexpaco._kernels.covariance import shrinkage

ROWS = 9


def correlation_of(covariance):
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


@pytest.mark.parametrize("kept", [[0, 2, 5, 8], [1, 2, 3, 4, 7]])
def test_correlations_are_stored_on_their_rows_and_no_variance_vanishes(kept):
    scatter = np.array([sample_covariance(len(kept), seed=seed) for seed in range(2)], np.float32)
    scatter[1, 0], scatter[1, :, 0] = 0, 0
    stored, expected = np.zeros((2, 2, ROWS, ROWS), np.float32)
    found = kernels.store_correlations(scatter, 0.01, np.array(kept), stored)
    variances = np.einsum("gtt->gt", scatter).copy()
    variances[1, 0] = 0.01 * np.sort(variances[1])[len(kept) // 2]
    expected[np.ix_([0, 1], kept, kept)] = scatter / np.sqrt(
        variances[:, None] * variances[..., None]
    )
    np.testing.assert_allclose(found, variances, rtol=1e-6)
    assert error(stored, expected) < 1e-6


@pytest.mark.parametrize(
    "patch, members", [(0, [[0, 3, 5], [1], [2, 4]]), (1, [[0, 3, 5], [2, 4]]), (2, [[0, 3, 5]])]
)
def test_a_group_is_pooled_with_its_like_and_the_noise_with_the_noise(patch, members):
    matrices = np.array([sample_covariance(ROWS, seed=seed) for seed in range(6)], np.float32)
    first, samples, closeness = np.array([0, 3, 5, 6]), np.arange(6) + 4, np.array([1.5, 0.3, 1])
    found = kernels.pooled_correlations(
        matrices, samples, first, patch, np.arange(3), closeness, np.arange(ROWS)
    )
    for own, blend, share in zip(members, *found, strict=True):
        shares = np.repeat(closeness, np.diff(first))[own] * samples[own]
        shares /= shares.sum()
        assert error(blend, correlation_of(np.tensordot(shares, matrices[own], 1))) < 1e-6
        assert share == pytest.approx(shrinkage(blend, 1 / np.sum(shares**2 / samples[own])))


def test_pooling_blends_the_members_on_the_given_rows():
    matrices = np.array([sample_covariance(ROWS, seed=seed) for seed in range(4)], np.float32)
    matrices[3, 2], matrices[3, :, 2] = 0, 0  # this neighbour lacks a row
    members, shares, rows = np.array([3, 1]), np.array([0.7, 0.3]), np.array([0, 2, 5, 8])
    blend = np.tensordot(shares, matrices[members], 1)[np.ix_(rows, rows)]
    expected = blend / np.sqrt(np.outer(np.diag(blend), np.diag(blend)))
    assert error(kernels.pooled_correlation(matrices, members, shares, rows), expected) < 1e-6


@pytest.mark.parametrize("share", [0.0, 0.2, 1.0])
def test_the_temporal_whitener_eliminates_the_best_mean(share):
    correlation, variances = decaying(ROWS, 0.7), np.geomspace(0.1, 30, ROWS)
    whitener, weights = np.empty((ROWS, ROWS), np.float32), np.empty(ROWS, np.float32)
    found = kernels.temporal_whitener(correlation, share, variances, whitener, weights)
    precision = np.linalg.inv(shrunk(correlation, share) * np.sqrt(np.outer(variances, variances)))
    pull = precision.sum(axis=1)
    assert found == pytest.approx(pull.sum())
    assert error(weights, pull / pull.sum()) < 1e-6
    assert error(gram(whitener), precision - np.outer(pull, pull) / pull.sum()) < 1e-6


def test_no_mean_is_better_known_than_that_of_independent_rows():
    correlations = np.array([decaying(ROWS, 0.7), decaying(ROWS, -0.7)])
    variances = np.ones((2, ROWS))
    precisions = kernels.temporal_whiteners(correlations, np.zeros(2), variances)[2]
    assert precisions == pytest.approx([np.linalg.inv(correlations[0]).sum(), ROWS])
