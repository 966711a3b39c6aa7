"""The statistics of all patches together, and those that a short sequence shares."""

import pickle

import numpy as np
import pytest
from engine_support import (
    ALONE,
    STRUCTURES,
    awkward_observation,
    error,
    gaussian,
    gram,
    in_frame,
    likelihood_of,
    model_of,
    noise,
    observe,
)
from scipy import ndimage

from vip_rexpaco._covariance.learning import (
    is_short,
    shared_statistics,
    sky_free_statistics,
    updated_statistics,
)

DEFAULT, SIZE, ANGLES = STRUCTURES["default"], 91, np.array([0.0, 30])


def two_frames(channels=1):
    """Neighbouring pixels have a correlation of about 0.6, over a static pattern."""
    shape = channels, 2, SIZE, SIZE
    smooth = ndimage.gaussian_filter(noise(shape), (0, 0, 1, 1), mode="wrap")
    return 30 * noise(shape[2:], 2) + smooth / smooth.std() + 0.5 * noise(shape, 1)


def shared(cube, structure=DEFAULT):
    model = model_of(observe(cube, ANGLES, band=1.0))
    assert is_short(model.data)
    return model.data, shared_statistics(model.data, structure, model.residuals(None), ALONE)


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("rise", [0, 5])
def test_shared_statistics_whiten_two_frames(channels, rise):
    data, statistics = shared(
        two_frames(channels) * (1 + rise * gaussian((SIZE,) * 2, (45, 45), 50))
    )
    whole = [(p.data, own) for p, own in zip(data.patches, statistics) if len(p.points) == 36]
    white = np.concatenate([own.whiten(block.copy()).reshape(-1, 36) for block, own in whole])
    covariance = gram(white) / (len(white) / 2)  # one of the two rows goes to the mean
    assert np.diag(covariance).mean() == pytest.approx(1, abs=0.15)
    neighbours = (
        np.diag(covariance, 6).mean(),
        np.delete(np.diag(covariance, 1), np.s_[5::6]).mean(),
    )
    assert np.abs(neighbours).max() < 0.1
    steps = np.array([block[1, :, 0] - block[0, :, 0] for block, _ in whole])
    assert np.diag(np.corrcoef(steps.T), 6).mean() > 0.5


def test_a_bright_source_hardly_changes_shared_statistics():
    source = [gaussian((SIZE,) * 2, 45 + in_frame((25, 9), angle), 3) for angle in ANGLES]
    plain, bright = (shared(two_frames() + peak * np.array(source))[1] for peak in (0, 100))
    changes = [error(gram(b.spatial[0]), gram(a.spatial[0])) for a, b in zip(plain, bright)]
    assert np.median(changes) < 0.1 and max(changes) < 0.35


@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_shared_statistics_follow_the_datas_unit(unit):
    (data, plain), (_, scaled) = (shared(u * two_frames(2)) for u in (1, unit))
    for patch, *pair in zip(data.patches, plain, scaled):
        each = np.eye(2, dtype=np.float32)
        expected, found = (own.weigh(patch.data.copy(), each) for own in pair)
        assert error(unit**2 * found, expected) < 1e-3


@pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)
@pytest.mark.parametrize("channels", [1, 3])
def test_a_short_sequence_with_holes_gets_finite_statistics_that_follow_only_the_residuals(
    structure, channels
):
    model = model_of(awkward_observation("even", channels, frames=4))
    data, residuals = model.data, model.residuals(None)
    statistics = sky_free_statistics(data, structure, residuals, ALONE)
    gradient = model.gradient(statistics, residuals).images
    assert is_short(data) and np.isfinite(gradient).all() and gradient.any()
    again = updated_statistics(data, structure, statistics, residuals, ALONE)
    np.testing.assert_array_equal(model.gradient(again, residuals).images, gradient)


@pytest.mark.parametrize(
    ("channels", "frames"),
    # The patches at the edges have only 8 pixels: from 5 frames on, about a sample a channel.
    [(11, 2), (12, 2), (39, 3), (1, 13), (39, 5), (39, 6), (39, 10), (39, 20)],
)
def test_statistics_about_whiten_noise_that_they_were_not_learnt_from(channels, frames):
    cubes = (noise((channels, frames, 25, 25), seed) for seed in (0, 1))
    model, other = (model_of(observe(cube, band=1.0), None) for cube in cubes)
    data, residuals = model.data, model.residuals(None)
    statistics = sky_free_statistics(data, DEFAULT, residuals, ALONE)
    for _ in range(3):
        statistics = updated_statistics(data, DEFAULT, statistics, residuals, ALONE)
    for own, patch in zip(statistics, other.data.patches):
        assert 0.5 < np.sum(own.whiten(patch.data.copy()) ** 2) / patch.data[1:].size < 2


@pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)
@pytest.mark.parametrize("hold", [False, True])
def test_an_update_leaves_the_old_statistics_as_they_were(structure, hold):
    term = likelihood_of(awkward_observation(), structure)
    model, old, before = term.model, term.statistics, pickle.dumps(term.statistics)
    new, again = (
        updated_statistics(model.data, structure, old, model.residuals(None), ALONE, hold)
        for _ in range(2)
    )
    assert pickle.dumps(old) == before
    assert all(np.any(a.variances != b.variances) for a, b in zip(new, old))
    for a, b in zip(new, again):
        np.testing.assert_array_equal(a.temporal, b.temporal)
