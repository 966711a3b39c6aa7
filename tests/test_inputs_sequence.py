"""Long sequences averaged in time, reference stars, and the coverage."""

import numpy as np
import pytest
from engine_support import (
    ALONE,
    ArrayFrames,
    error,
    gaussian,
    in_frame,
    model_of,
    noise,
    observe,
    point,
    speckles,
)

from vip_rexpaco._api.alignment import geometry_of
from vip_rexpaco._inputs.sequence import _align, _bins, aligned_sequence
from vip_rexpaco._operators.align import ChannelAligner
from vip_rexpaco.simulate import simulate

SHAPE = (2, 50, 17, 17)


@pytest.fixture(params=["at once", "in pieces"])
def reading(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr("vip_rexpaco._calibration.frames._PIECE", 7 * 17 * 17)


def aligned_rows(cube, shares):
    geometry = geometry_of(observe(cube))
    aligners = [ChannelAligner(geometry, channel) for channel in range(len(cube))]
    each = np.array([aligner.align(own.copy()) for aligner, own in zip(aligners, cube)])
    return _align(ArrayFrames(cube), shares, aligners, ALONE), each


def test_a_short_sequence_keeps_every_frame(reading):
    cube = noise(SHAPE)
    shares = _bins(ArrayFrames(cube), 50)
    np.testing.assert_array_equal(shares.toarray(), np.eye(50))
    np.testing.assert_array_equal(*aligned_rows(cube, shares))


@pytest.mark.parametrize("rows", [1, 12, 49])
def test_rows_are_even_means_of_neighbouring_frames(reading, rows):
    cube = noise(SHAPE)
    shares = _bins(ArrayFrames(cube), rows)
    dense = shares.toarray()
    members = np.count_nonzero(dense, axis=1)
    assert dense.shape == (rows, 50) and np.ptp(members) <= 1
    np.testing.assert_array_equal(np.nonzero(dense)[1], np.arange(50))
    np.testing.assert_allclose(dense.sum(axis=1), 1)
    np.testing.assert_allclose((dense * members[:, None]).sum(axis=0), 1, atol=0.25)
    found, each = aligned_rows(cube, shares)
    np.testing.assert_allclose(found, np.einsum("rt,ctyx->cryx", dense, each), atol=1e-5)


@pytest.mark.parametrize("bad", [0, 6, 7, 23, 49])  # at both ends, and where two pieces meet
def test_a_noisy_frame_counts_less_and_its_neighbours_do_not(reading, bad):
    cube = noise(SHAPE)
    cube[:, bad] *= 20
    weights = _bins(ArrayFrames(cube), 10).sum(axis=0)
    assert weights[bad] < 0.005
    assert np.delete(weights, bad).min() > 0.15


def test_a_row_is_the_mean_of_what_is_known_or_else_unknown(reading):
    cube = noise(SHAPE)
    cube[:, 11, 3:6, 3:6] = cube[:, 20:24, 3:6, 3:6] = cube[:, 33] = np.nan
    shares = _bins(ArrayFrames(cube), 10)
    rows, weights = aligned_rows(cube, shares)[0][0], shares.sum(axis=0)
    for row, frames in ((2, [10, 12, 13, 14]), (6, [30, 31, 32, 34])):
        expected = np.average(cube[0, frames, 4, 4], weights=weights[frames])
        assert rows[row, 4, 4] == pytest.approx(expected, abs=1e-5)
    assert np.isnan(rows[4, 3:6, 3:6]).all() and np.isnan(rows).sum() == 9


def test_a_good_frame_between_two_blank_ones_is_kept():
    cube = noise(SHAPE)
    cube[:, 11] = cube[:, 13] = np.nan
    weights = _bins(ArrayFrames(cube), 10).sum(axis=0)
    np.testing.assert_allclose(weights[10:15], [1 / 3, 0, 1 / 3, 0, 1 / 3], atol=0.08)


def test_the_model_of_a_binned_sequence_smears_a_source_as_the_data_do():
    angles = np.r_[np.linspace(0, 40, 201), np.linspace(70, 90, 99)]  # a row straddles the gap
    cube = np.array([[gaussian((25, 25), 12 + in_frame((7, -3), a), 4) for a in angles]])
    model = model_of(observe(cube, angles, fwhm=4.0))
    geometry, timeline = model.data.geometry, model.data.timeline
    assert timeline.shares.shape[0] < 150
    assert max(np.ptp(angles[row > 0]) for row in timeline.shares.toarray()) > 30
    grid = model.imaging.forward(point(geometry, (7, -3))[0], ALONE)
    assert max(patch.data.max() for patch in model.data.patches) > 0.9
    left = [patch.residual(grid, geometry.model_star) for patch in model.data.patches]
    assert max(np.abs(own).max() for own in left) < 0.01


def test_a_reference_star_takes_the_targets_flux_and_background():
    cube, reference = speckles((2, 10, 31, 31)), speckles((2, 6, 31, 31), seed=2)
    pair = [model_of(observe(cube, reference=r)).data for r in (reference, 5 * reference - 70)]
    assert pair[0].timeline.shares.shape == (16, 10)
    for plain, scaled in zip(*(data.patches for data in pair)):
        assert error(scaled.data, plain.data) < 1e-4
        assert not plain.blend[10:].any()
    data = np.concatenate([patch.data[..., 0] for patch in pair[1].patches], axis=1)
    assert error(data[10:].mean(axis=0), data[:10].mean(axis=0)) < 0.1


def reference_rows(cube, reference):
    observation = observe(cube, reference=reference)
    geometry = geometry_of(observation)
    aligners = [ChannelAligner(geometry, channel) for channel in range(len(cube))]
    return aligned_sequence(observation, geometry, aligners, ALONE)[0][:, cube.shape[1] :]


@pytest.mark.parametrize("count", [6, 120])  # the longer library is binned
def test_each_frame_of_a_library_is_scaled_on_its_own_and_other_stars_change_nothing(count):
    night = simulate(1, 8 + count, 41).cube * 1e5
    cube, good = night[:, :: count // 8 + 2], night[:, 1 :: 1 + (count < 8)][:, :count]
    gains = np.geomspace(0.1, 30, good.shape[1])[:, None, None]
    others = [gain * 1e5 * simulate(1, 4, 41, seed=seed).cube for seed, gain in ((1, 5), (2, 0.2))]
    library = np.concatenate([others[0], gains * good + gains**2, others[1]], axis=1)
    assert error(reference_rows(cube, library), reference_rows(cube, good)) < 1e-3


def test_a_reference_with_other_speckles_is_refused():
    cube = speckles((1, 10, 31, 31))
    with pytest.raises(ValueError, match="cube_ref does not show the speckles of cube"):
        model_of(observe(cube, reference=cube[:, :, ::-1]))


def test_coverage_is_whole_inside_the_field_and_nothing_behind_the_mask():
    cube = speckles((1, 10, 41, 41))
    cube[..., np.hypot(*np.indices((41, 41)) - 20) < 7] = np.nan
    model = model_of(observe(cube))
    radius = model.data.geometry.sky_radius()
    np.testing.assert_allclose(model.data.coverage[(radius > 11) & (radius < 16)], 1, atol=0.1)
    assert model.data.coverage[(radius < 3) | (radius > 32)].max() < 0.01
