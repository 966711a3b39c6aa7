"""Cutting the sequence into patches, and interpolating the sky's motion."""

import numpy as np
import pytest
from engine_support import (
    ALONE,
    FRAMES,
    awkward_observation,
    error,
    model_of,
    noise,
    observe,
    one_row_each,
    speckles,
)
from scipy import sparse, special

from vip_rexpaco._kernels.warp import sample_rotated
from vip_rexpaco._operators.align import ChannelAligner
from vip_rexpaco._operators.geometry import turns_of
from vip_rexpaco._operators.patches import Timeline, known_block, motion_at

MIN_FRAMES = 4  # of a patch, in a sequence of 8 or more
SEQUENCES = {
    "even": np.linspace(-20, 40, 80),
    "two nights": np.r_[np.linspace(0, 10, 40), np.linspace(60, 75, 40)],
    "through the meridian": np.rad2deg(np.arctan(np.linspace(-3, 3, 80))),
    "rolls": np.repeat([0.0, 10.0], 20),
}
sequences = pytest.mark.parametrize("angles", SEQUENCES.values(), ids=SEQUENCES)


def gaussian_profile(distance):
    return 0.5 ** (4 * distance**2)


def airy_profile(distance):
    phase = np.pi * 1.029 * distance + 1e-9
    return (2 * special.j1(phase) / phase) ** 2


@sequences
@pytest.mark.parametrize("radius", [4.0, 16.0, 60.0])
@pytest.mark.parametrize("profile", [gaussian_profile, airy_profile])
def test_nodes_interpolate_a_passing_source_at_every_angle(angles, radius, profile):
    motion = motion_at(radius, 4.0, one_row_each(angles))
    sources = np.deg2rad(np.linspace(angles[0] - 10, angles[-1] + 10, 200))

    def light_curves(at):
        return profile(2 * radius * np.abs(np.sin((np.deg2rad(at)[:, None] - sources) / 2)) / 4)

    assert np.abs(motion.blend @ light_curves(motion.angles) - light_curves(angles)).max() < 0.01
    np.testing.assert_allclose(motion.blend.sum(axis=1), 1, atol=1e-5)


def test_nodes_follow_the_length_of_the_arc_and_not_the_number_of_frames():
    def nodes(radius, frames, turn=60):
        return len(motion_at(radius, 4.0, one_row_each(np.linspace(0, turn, frames))).angles)

    assert nodes(4, 100) < nodes(16, 100) < nodes(60, 100) < 60
    assert nodes(16, 1000) <= nodes(16, 100) + 2
    assert nodes(60, 100, turn=0) == 1


def test_drift_is_a_root_of_a_turning_skys_correlation():
    angles = SEQUENCES["even"]
    drift = motion_at(16.0, 4.0, one_row_each(angles)).drift
    apart = np.deg2rad(angles - angles[:, None]) * 16 / 4
    np.testing.assert_allclose(drift @ drift.T, gaussian_profile(apart / np.sqrt(2)), atol=1e-3)


def test_a_row_blends_its_exposures_and_a_reference_row_sees_no_sky():
    angles, shares = np.linspace(0, 30, 6), np.zeros((3, 6))
    shares[0, :2], shares[1, 2:] = (0.3, 0.7), 0.25
    binned = motion_at(10.0, 4.0, Timeline(angles, sparse.csr_array(shares)))
    assert error(binned.blend, shares @ motion_at(10.0, 4.0, one_row_each(angles)).blend) < 1e-6
    assert not binned.blend[2].any() and not binned.drift[2].any()


def test_patches_see_a_rough_sky_as_if_it_were_sampled_at_every_angle():
    observation = observe(speckles((2, 60, 31, 31)))
    model = model_of(observation)
    geometry = model.data.geometry
    grid = model.imaging.forward(noise((2, *geometry.sky_shape)), ALONE)
    turns = turns_of(observation.angles)
    for patch in model.data.patches:
        expected = np.empty_like(patch.data)
        star = geometry.model_star
        sample_rotated(grid, star, patch.points, turns, patch.transmission, expected)
        assert len(patch.turns) < 40
        assert error(patch.data - patch.residual(grid, star), expected) < 0.01


@pytest.mark.parametrize(
    ("unknown", "lost"),
    [
        ([], ([], [], [])),
        ([np.s_[3]], ([3], [], [])),
        ([np.s_[:, 4:9]], ([], range(4, 9), [])),
        ([np.s_[..., 2]], ([], [], [2])),
        ([np.s_[3], np.s_[:, 7], np.s_[..., 5]], ([3], [7], [5])),
        ([np.s_[2, 7, 1]], ([], [7], [])),  # the smallest slice goes
        ([np.s_[:, :15, 5]], ([], [], [5])),
        ([np.s_[:, 0, 3:]], ([], [0], [])),
    ],
)
def test_the_known_block_gives_up_the_cheapest_slices(unknown, lost):
    known = np.ones((10, 20, 6), bool)
    for where in unknown:
        known[where] = False
    for kept, size, gone in zip(known_block(known), known.shape, lost):
        np.testing.assert_array_equal(kept, np.setdiff1d(range(size), gone))


@pytest.mark.parametrize("shape", [(10, 20, 6), (30, 25, 1), (1, 1, 1)])
@pytest.mark.parametrize("share", [0.003, 0.05, 0.5, 1.0])
def test_the_known_block_holds_nothing_unknown(shape, share):
    known = np.random.default_rng(0).random(shape) >= share
    block = known[np.ix_(*known_block(known))]
    assert block.all()
    assert share > 0.01 or block.size > 0.7 * known.size


@pytest.mark.parametrize("frame", FRAMES)
def test_patches_hold_the_aligned_data_once_and_nothing_unknown(frame):
    observation = awkward_observation(frame)
    model = model_of(observation)
    geometry = model.data.geometry
    aligners = [ChannelAligner(geometry, channel) for channel in range(6)]
    aligned = np.stack(
        [a.align(observation.cube.read(c, slice(None))) for c, a in enumerate(aligners)], axis=-1
    )
    uses = np.zeros(aligned.shape[1:3], int)
    for patch in model.data.patches:
        (y, x), depth = patch.pixels, patch.data.shape[2]
        uses[y, x] += 1
        expected = np.where(np.isin(range(6), patch.channels), aligned[patch.rows][:, y, x], 0)
        np.testing.assert_array_equal(patch.data, expected[..., :depth])
        np.testing.assert_allclose(patch.offsets + geometry.star, np.transpose([x, y]), atol=1e-9)
        assert np.isfinite(patch.data).all() and len(patch.rows) >= MIN_FRAMES
        assert patch.data.flags.c_contiguous and patch.blend.flags.c_contiguous
    assert uses.max() == 1
    assert any(len(patch.rows) == 9 for patch in model.data.patches)
    assert any(len(patch.channels) < patch.data.shape[2] for patch in model.data.patches)


@pytest.mark.parametrize("size", [24, 25])
def test_a_whole_cube_is_tiled_around_the_star_and_loses_nothing(size):
    cube = speckles((1, 6, size, size))
    model = model_of(observe(cube), 5)
    assert sum(patch.data.size for patch in model.data.patches) == cube.size
    assert min(np.hypot(*patch.centre) for patch in model.data.patches) == 0


def test_the_coronagraph_stands_still_while_the_speckles_grow():
    radius = np.hypot(*np.indices((31, 31)) - 15)
    observation = observe(speckles((2, 6, 31, 31)), transmission=1 - np.exp(-(radius**2) / 30))
    for patch in model_of(observation).data.patches:
        on_sky = np.hypot(*patch.offsets.T)[:, None] * [1, 1.3][: patch.transmission.shape[1]]
        np.testing.assert_allclose(patch.transmission, 1 - np.exp(-(on_sky**2) / 30), atol=2e-3)


@pytest.mark.parametrize(("frames", "least"), [(2, 2), (6, 3), (10, MIN_FRAMES)])
def test_a_cube_with_no_whole_patch_is_refused(frames, least):
    cube = speckles((1, frames, 25, 25))
    cube[:, least:] = np.nan
    assert {len(patch.rows) for patch in model_of(observe(cube)).data.patches} == {least}
    cube[:, least - 1 :] = np.nan
    with pytest.raises(ValueError, match="cube has no patch .* lower patch_size"):
        model_of(observe(cube))
