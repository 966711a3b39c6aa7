"""The starlight's statistics: dense likelihoods, and covariances that are known."""

from dataclasses import replace

import numpy as np
import pytest
from engine_support import (
    ALONE,
    PAPER,
    STRUCTURES,
    chi_square,
    decaying,
    dense_precision,
    draw,
    error,
    gram,
    inner,
    kron,
    learnt,
    noise,
    one_row_each,
    patch_of,
    patchwork_of,
    statistics_of,
)

from vip_rexpaco._covariance.covariances import Structure, sky_free, with_mean_prior
from vip_rexpaco._covariance.learning import updated_statistics
from vip_rexpaco._kernels.precision import pack_precision
from vip_rexpaco._operators.patches import motion_at

DEFAULT = STRUCTURES["default"]
structures = pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)


def correlation_of(covariance):
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


def small_block(channels=6, seed=0):
    return 3 + draw(decaying(8, 0.5), decaying(9, 0.6), decaying(channels, 0.9), seed)


def weighed(statistics, block):
    return statistics.weigh(block.astype(np.float32), np.eye(len(block), dtype=np.float32))


def in_time(statistics, blend, mean_precision):
    factors = statistics.spatial, statistics.temporal, statistics.weights
    return pack_precision(blend, *factors, mean_precision)[1]


def unit_trace(matrix):
    return matrix / np.trace(matrix)


def test_the_papers_likelihood_is_a_kronecker_gaussian_at_its_best_mean():
    block = small_block()
    (statistics,) = statistics_of([block], PAPER)
    spatial, spectral = (np.linalg.inv(gram(w)) for w in (*statistics.spatial, statistics.modes))
    precision = np.linalg.inv(kron(np.diag(statistics.variances[0]), spatial, spectral))
    static = np.kron(np.ones((len(block), 1)), np.eye(block[0].size))
    mean = np.linalg.solve(static.T @ precision @ static, static.T @ precision @ block.ravel())
    residual = block.ravel() - static @ mean
    assert chi_square(statistics, block) == pytest.approx(residual @ precision @ residual, rel=1e-5)
    assert error(weighed(statistics, block).ravel(), precision @ residual) < 1e-5


@pytest.mark.parametrize("channels", [1, 2, 7])
def test_the_grouped_likelihood_is_a_sum_of_kronecker_products(channels):
    block = small_block(channels)
    (statistics,) = statistics_of([block], DEFAULT)
    found = weighed(statistics, block)
    assert statistics.mean_precision.any() == (channels == 7)
    expected = dense_precision(statistics) @ block.ravel()
    assert error(found.ravel(), expected) < 1e-4
    assert chi_square(statistics, block) == pytest.approx(block.ravel() @ expected, rel=1e-4)


def test_node_whiteners_and_packed_precisions_are_one_matrix():
    block, blend = small_block(), noise((8, 3))
    (statistics,) = statistics_of([block], DEFAULT)
    packed = in_time(statistics, blend, statistics.mean_precision)
    for whitener, own in zip(statistics.node_whiteners(blend), packed):
        assert error(gram(whitener), own) < 1e-5


def test_the_precision_of_a_mean_is_learnt_from_its_power():
    (old,), means = statistics_of([small_block()], DEFAULT), 2 + noise((5, 9, 6), 7)
    old = replace(old, best_precision=np.full(5, np.inf))
    powers = [
        mean.ravel() @ np.kron(gram(spatial), gram(old.modes[part])) @ mean.ravel() / (9 * size)
        for mean, spatial, part, size in zip(means, old.spatial, old.groups(), old.sizes)
    ]
    found = with_mean_prior(old, means).mean_precision
    np.testing.assert_allclose(found, [0, *1 / np.array(powers[1:])], rtol=1e-5)


def test_a_mean_of_zero_gets_the_best_precision_and_no_more():
    old = replace(statistics_of([small_block()], DEFAULT)[0], best_precision=np.full(5, 40.0))
    statistics = with_mean_prior(old, np.zeros((5, 9, 6), np.float32))
    assert not weighed(statistics, np.zeros((8, 9, 6))).any()
    assert list(statistics.mean_precision) == [0, 40, 40, 40, 40]


@pytest.mark.parametrize("structure", [PAPER, Structure(mean_prior=False)])
def test_what_stands_still_changes_nothing(structure):
    block = small_block()
    bright = block + 1000 * noise(block.shape[1:], 1)
    found, expected = (weighed(statistics_of([b], structure)[0], b) for b in (bright, block))
    assert error(found, expected) < 0.005


@structures
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_precision_follows_the_datas_unit(structure, unit):
    block = small_block()
    (plain,), (scaled,) = (statistics_of([u * block], structure) for u in (1, unit))
    assert error(unit**2 * dense_precision(scaled), dense_precision(plain)) < 0.005


@structures
def test_a_missing_channel_is_as_if_it_had_never_been(structure):
    block = small_block(4)
    patch = patch_of(np.insert(block, 1, 0, axis=2), channels=np.array([0, 2, 3, 4]))
    (statistics,) = learnt(patchwork_of([patch]), structure, sweeps=3)
    found = weighed(statistics, patch.data + noise(patch.data.shape) * [0, 1, 0, 0, 0])
    expected = weighed(statistics_of([block], structure, sweeps=3)[0], block)
    assert error(found, np.insert(expected, 1, 0, axis=2)) < 1e-3


def test_the_papers_factors_and_frame_variances_are_recovered():
    variances = np.geomspace(1, 30, 200)
    spatial = decaying(25, 0.7) * np.outer(*[np.linspace(1, 2, 25)] * 2)
    spectral = decaying(8, 0.6) * np.outer(*[np.linspace(3, 1, 8)] * 2)
    block = 10 + draw(np.diag(variances), spatial, spectral)
    (statistics,) = statistics_of([block], replace(PAPER, all_samples=True))
    found = [np.linalg.inv(gram(w)) for w in (*statistics.spatial, statistics.modes)]
    assert error(unit_trace(found[0]), unit_trace(spatial)) < 0.1
    assert error(unit_trace(found[1]), unit_trace(spectral)) < 0.05
    ratios = statistics.variances[0] * np.prod([np.trace(f) for f in found])
    ratios /= variances * np.trace(spatial) * np.trace(spectral)
    assert ratios.mean() == pytest.approx(1, abs=0.05)
    assert ratios.std() < 1.3 * np.sqrt(2 / block[0].size)  # each has only its own frame


def test_a_temporal_correlation_is_recovered_from_neighbouring_patches():
    rows, temporal = 16, decaying(16, 0.6)
    blocks = [draw(temporal, decaying(36, 0.5), np.eye(1), seed) for seed in range(40)]
    found = np.mean([gram(own.temporal[0]) for own in statistics_of(blocks, DEFAULT)], axis=0)
    precision = np.linalg.inv(temporal)
    expected = precision - np.outer(precision.sum(0), precision.sum(0)) / precision.sum()
    assert error(unit_trace(found), unit_trace(expected)) < 0.2
    assert error(unit_trace(np.eye(rows) - 1 / rows), unit_trace(expected)) > 0.5


def test_a_pooled_spatial_correlation_is_closer_to_the_truth_than_a_lone_patchs():
    spatial = np.kron(*[decaying(5, 0.7)] * 2)
    blocks = [draw(np.eye(12), spatial, np.eye(1), seed) for seed in range(30)]

    def miss(statistics):
        found = [correlation_of(np.linalg.inv(gram(own.spatial[0]))) for own in statistics]
        return np.array([error(own, spatial) for own in found])

    pooled = miss(statistics_of(blocks, DEFAULT, sweeps=3))
    unpooled = miss(statistics_of(blocks, replace(DEFAULT, pooled=False), sweeps=3))
    lone = miss(statistics_of([block], DEFAULT, sweeps=3)[0] for block in blocks)
    assert pooled.max() < min(unpooled.min(), lone.min())
    assert pooled.mean() < 0.5 * unpooled.mean()


def test_speckles_and_noise_get_factors_of_their_own():
    rows, pixels, channels = 40, 16, 8
    blocks = [
        10 * draw(decaying(rows, 0.9), decaying(pixels, 0.8), np.eye(1), seed)
        + noise((rows, pixels, channels), 100 + seed)
        for seed in range(30)
    ]
    statistics = statistics_of(blocks, DEFAULT)[0]

    def neighbours(whitener):
        return np.mean(np.diag(correlation_of(np.linalg.pinv(gram(whitener), 1e-6)), 1))

    assert abs(statistics.modes[0].sum()) > 0.99 * np.abs(statistics.modes[0]).sum()
    assert neighbours(statistics.spatial[0]) == pytest.approx(0.8, abs=0.07)
    assert neighbours(statistics.temporal[0]) > 0.6
    assert neighbours(statistics.spatial[-1]) == pytest.approx(0, abs=0.05)
    assert neighbours(statistics.temporal[-1]) == pytest.approx(0, abs=0.1)


@structures
def test_a_bad_frame_loses_its_weight_and_no_frame_takes_it_all(structure):
    block = draw(np.eye(12), decaying(36, 0.5), decaying(6, 0.5))
    block[4] *= 30
    (statistics,) = statistics_of([block], structure, sweeps=15)
    assert np.abs(statistics.weights[:, 4]).max() < 0.01
    assert statistics.weights.max() < 0.4
    np.testing.assert_allclose(statistics.weights.sum(axis=1), 1, atol=1e-5)


@structures
@pytest.mark.parametrize(("channels", "correlation"), [(1, 0), (6, 0.99)])
def test_statistics_stay_put_over_many_sweeps(structure, channels, correlation):
    """Only the factors' product is determined; their separate scales must not run away."""
    block = draw(np.eye(12), decaying(16, 0.6), decaying(channels, correlation))
    block[4] *= 5
    (early,), (late,) = (statistics_of([block], structure, sweeps) for sweeps in (20, 150))
    assert np.abs(np.log(late.variances / early.variances)).max() < 1
    chi_squares = [chi_square(statistics, block) for statistics in (early, late)]
    assert chi_squares[1] == pytest.approx(chi_squares[0], rel=0.05)


@structures
def test_a_held_mean_is_known_no_better_than_from_independent_frames(structure):
    (statistics,) = statistics_of([draw(decaying(20, 0.8), np.eye(36), np.eye(3))], structure)
    packed = in_time(statistics, np.ones((20, 1), np.float32), statistics.best_precision)
    assert np.all(packed > 0)
    assert np.all(packed.ravel() < 1.01 * np.sum(1 / statistics.variances, axis=1))


@pytest.mark.parametrize("base", STRUCTURES.values(), ids=STRUCTURES)
@pytest.mark.parametrize("spatial", [False, True])
@pytest.mark.parametrize("spectral", [False, True])
def test_a_factor_that_is_not_modelled_is_diagonal(base, spatial, spectral):
    structure = replace(base, spatial=spatial, spectral=spectral)
    (statistics,) = statistics_of([small_block()], structure, sweeps=3)
    for modelled, whitener in ((spatial, statistics.spatial[0]), (spectral, statistics.modes)):
        precision = correlation_of(gram(whitener))
        assert np.allclose(precision, np.eye(len(precision)), atol=1e-5) != modelled


def test_frozen_shrinkages_and_held_factors_do_not_move():
    data, other = patchwork_of([patch_of(small_block())]), small_block(seed=1)
    (statistics,) = learnt(data, PAPER, sweeps=8)
    statistics = replace(statistics, samples=0 * statistics.samples)
    names = ("variances", "spatial", "modes", "shrinkages")
    for hold, moving in ((True, names[:1]), (False, names[:3])):
        before = statistics
        (statistics,) = updated_statistics(
            data, PAPER, [before], lambda _: other.astype(np.float32), ALONE, hold
        )
        moved = [n for n in names if np.any(getattr(statistics, n) != getattr(before, n))]
        assert tuple(moved) == moving


def test_a_pixel_that_the_sky_fitted_exactly_does_not_outweigh_its_patch():
    block = draw(np.eye(12), np.eye(16), np.eye(1))
    block[:, 5] *= 1e-3
    (statistics,) = statistics_of([block], DEFAULT)
    precisions = np.diag(gram(statistics.spatial[0]))
    assert precisions[5] < 15 * np.median(precisions)


def test_first_statistics_do_not_hide_a_turning_sky():
    drift = motion_at(8.0, 4.0, one_row_each(np.linspace(0, 40, 40))).drift
    starlight = draw(np.eye(40), decaying(16, 0.5), decaying(3, 0.5))
    sky = np.tensordot(drift, noise((drift.shape[1], 16, 1), 1), 1) * np.ones(3)

    def evidence(block, drift):
        if drift is None:
            (statistics,) = statistics_of([block], DEFAULT)
        else:
            patch = replace(patch_of(block), drift=drift)
            statistics = sky_free(patch, DEFAULT, patch.data.copy())
        return inner(sky, weighed(statistics, sky))

    bright = starlight + 10 * sky
    assert evidence(bright, drift) == pytest.approx(evidence(starlight, drift), rel=0.3)
    assert evidence(bright, None) < 0.1 * evidence(starlight, None)


@structures
@pytest.mark.parametrize("fault", ["zeros", "twin channels", "twin frames", "one still pixel"])
def test_degenerate_patches_give_finite_statistics(structure, fault):
    block = small_block()
    if fault == "zeros":
        block[:] = 0
    elif fault == "twin channels":
        block[:] = block[..., :1]
    elif fault == "twin frames":
        block[1:] = block[1]
    else:
        block[:, 2] = 1
    (statistics,) = statistics_of([block], structure)
    assert np.isfinite(weighed(statistics, block)).all()
    assert np.isfinite(weighed(statistics, noise(block.shape))).all()
