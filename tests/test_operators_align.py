"""Resampling onto the data grid, and what becomes of missing pixels."""

import numpy as np
import pytest
from engine_support import FRAMES, assert_adjoint, noise, observe
from scipy import ndimage

from vip_rexpaco._api.alignment import geometry_of
from vip_rexpaco._operators.align import ChannelAligner, resampling_matrix

SHAPE = (25, 25)


def aligner_for(channel, frame="odd", fwhm=3.0):
    shape, star = FRAMES[frame]
    observation = observe(np.zeros((2, 4, *shape)), star=star, fwhm=fwhm, band=1.5)
    return ChannelAligner(geometry_of(observation), channel)


def cubic():
    y, x = np.indices(SHAPE) / 12 - 1
    return (1 + x**3 - 2 * x * y**2 + y**3).astype(np.float32)


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("fwhm", [3.0, 4.5])
@pytest.mark.parametrize("channel", [0, 1])
def test_resampling_passes_the_dot_test(frame, fwhm, channel):
    aligner = aligner_for(channel, frame, fwhm)
    frames, aligned = noise((2, *FRAMES[frame][0])), noise((2, *aligner.shape), 1)
    assert_adjoint(aligner.resample, aligner.resample_adjoint, frames, aligned)


@pytest.mark.parametrize("frame", FRAMES)
def test_the_bluest_channel_keeps_its_own_pixels(frame):
    frames = noise((2, *FRAMES[frame][0]))
    np.testing.assert_allclose(aligner_for(0, frame).align(frames.copy()), frames, atol=1e-6)


@pytest.mark.parametrize("stretch", [1.0, 1.37, 3.0])
def test_resampling_keeps_slow_waves(stretch):
    positions, frequency = np.linspace(20, 40, 17) + 0.13, 0.25 / stretch
    matrix = resampling_matrix(positions, 60, stretch)
    found = matrix @ np.cos(2 * np.pi * frequency * np.arange(60))
    np.testing.assert_allclose(found, np.cos(2 * np.pi * frequency * positions), atol=2e-3)


@pytest.mark.parametrize("stretch", [1.5, 3.0])
def test_resampling_stops_waves_that_would_alias(stretch):
    matrix = resampling_matrix(np.linspace(20, 40, 17), 60, stretch)
    assert np.abs(matrix @ np.cos(2 * np.pi * 0.72 / stretch * np.arange(60))).max() < 2e-3


def test_a_constant_is_kept_up_to_the_edges_and_unknown_beyond_them():
    (aligned,) = aligner_for(1).align(np.ones((1, *SHAPE), np.float32))
    reach = 1.5 * np.abs(np.indices(SHAPE) - 12).max(axis=0)
    np.testing.assert_allclose(aligned[reach <= 10], 1, rtol=1e-6)
    assert np.isnan(aligned[reach > 12]).all()


@pytest.mark.parametrize("channel", [0, 1])
@pytest.mark.parametrize(
    "gap", [np.s_[9, 14], np.s_[9], np.s_[:, 14], np.s_[9, 5:12], np.s_[4:20:3, 4:20:3]]
)
def test_gaps_one_pixel_wide_are_bridged(channel, gap):
    aligner, frames = aligner_for(channel), np.array([cubic()] * 2)
    frames[1][gap] = np.nan
    whole, bridged = aligner.align(frames)
    np.testing.assert_allclose(bridged, whole, atol=1e-5)


def test_a_gap_next_to_the_edge_is_bridged_by_a_line():
    frame = cubic()
    frame[1] = np.nan
    (bridged,) = aligner_for(0).align(frame[None].copy())
    np.testing.assert_allclose(bridged[1], (frame[0] + frame[2]) / 2, atol=1e-6)


@pytest.mark.parametrize("hole", [np.s_[8:10, 14:16], np.s_[:, 5:7], np.s_[0], np.s_[:]])
def test_wider_holes_stay_unknown_in_their_own_frames(hole):
    frames = noise((4, *SHAPE))
    frames[1][hole] = frames[3][hole] = frames[2, 18:21, 18:21] = np.nan
    np.testing.assert_allclose(aligner_for(0).align(frames.copy()), frames, atol=1e-6)


def test_a_hole_does_not_ring_into_the_pixels_that_are_kept():
    aligner, frames = aligner_for(1), np.array([1000 + cubic()] * 2)
    frames[1, 9:13, 14:18] = np.nan
    whole, holed = aligner.align(frames)
    lost = np.isnan(holed) & ~np.isnan(whole)
    assert lost[10:13, 13:16].all()
    np.testing.assert_allclose(ndimage.center_of_mass(lost), (11, 14.3), atol=0.5)
    assert np.nanmax(np.abs(holed - whole)) < 0.01
