"""Exactly the pixels that hold no measurement are ignored, and counted."""

import warnings

import numpy as np
import pytest
from astropy import units
from astropy.utils.masked import Masked
from hypothesis import example, given, settings
from hypothesis import strategies as st
from inputs_cases import ANGLES, ignored, noise, observe, star, whole
from numpy.testing import assert_allclose, assert_array_equal

from vip_rexpaco.exceptions import MissingDataWarning

SHAPE = (2, 12, 33, 33)
Y, X = np.indices(SHAPE[2:]) - 16
RADIUS = np.hypot(X, Y)


def where(*indices):
    chosen = np.zeros(SHAPE, bool)
    for index in indices:
        chosen[index] = True
    return chosen


def drifting_diamond():
    shifts = np.arange(12)[:, None, None] % 3 - 1
    return np.broadcast_to(np.abs(X - shifts) + np.abs(Y) > 18, SHAPE)


@pytest.mark.parametrize(
    ("bad", "value", "message"),
    [
        (where(np.s_[0, 3, 5, 7]), np.nan, "cube: 1 NaN or infinite value[.]"),
        (where(np.s_[:, 3, 5, 7]), -np.inf, "2 NaN or infinite values"),
        (where(np.s_[..., 9]), np.nan, "792 NaN"),
        (where(np.s_[..., 9]), 0, "792 values in zero borders"),
        (where(np.s_[..., 9, 4]), 0, "24 values saturated or constant"),
        (where(np.s_[0, :, RADIUS > 15], np.s_[1, :, RADIUS > 13]), 0, "in zero borders"),
        (where(np.s_[:, 2, :2], np.s_[:, 5, :, -1]), 0, "198 values in zero borders"),
        (drifting_diamond(), 0, "in zero borders"),
        (where(np.s_[..., 15:18, 15:18]), 4095, "216 values saturated"),
        (where(np.s_[..., 16, 16], np.s_[:, ::2, 16, 17]), 4095, "36 values saturated"),
        (where(np.s_[:, 4]), 0, r"cube: 2 blank frames \(counted in each channel\)[.]"),
        (where(np.s_[0, 4]), 7, "cube: 1 blank frame"),
        (where(np.s_[1, 4]), np.nan, "cube: 1 blank frame"),
        (where(np.s_[1]), 0, "cube: 1 dead channel[.]"),
        (where(np.s_[0]), np.nan, "cube: 1 dead channel[.]"),
    ],
)
def test_missing_data(bad, value, message):
    cube = np.where(bad, value, noise())
    with pytest.warns(MissingDataWarning, match=message) as caught:
        observation = observe(cube=cube)
    assert len(caught) == 1
    assert_array_equal(ignored(observation.cube), bad)
    assert_array_equal(ignored(observe(cube=cube, mask=bad).cube), bad)


def test_a_blank_frame_does_not_hide_a_saturated_core():
    cube = noise()
    cube[..., 16, 16], cube[:, 0] = 4095, 0
    with pytest.warns(MissingDataWarning, match="22 values saturated.*2 blank frames"):
        observation = observe(cube=cube)
    assert_array_equal(ignored(observation.cube), where(np.s_[..., 16, 16], np.s_[:, 0]))


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
@pytest.mark.parametrize("rate", [1.5, 3, 6])
def test_counts_of_zero_are_data(dtype, rate):
    cube = np.random.default_rng(0).poisson(rate, SHAPE).astype(dtype)
    assert not ignored(observe(cube=cube).cube).any()
    cube[:, 3, :, :2] = 0
    with pytest.warns(MissingDataWarning, match="132 values in zero borders"):
        assert_array_equal(ignored(observe(cube=cube).cube), where(np.s_[:, 3, :, :2]))


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((33, 33), (1, 1, 33, 33)),
        ((2, 33, 33), (2, 1, 33, 33)),
        ((12, 33, 33), (1, 12, 33, 33)),
        ((12,), (1, 12, 1, 1)),
        ((2, 1, 33, 33), (2, 1, 33, 33)),
        (SHAPE, SHAPE),
    ],
)
@pytest.mark.parametrize("dtype", [bool, ">f4"])
def test_mask_shapes(shape, axes, dtype):
    mask = np.random.default_rng(0).random(shape) < 0.2
    observation = observe(mask=mask.astype(dtype))
    assert_array_equal(ignored(observation.cube), np.broadcast_to(mask.reshape(axes), SHAPE))


@pytest.mark.parametrize(
    "wrap",
    [
        np.ma.masked_array,
        lambda cube, mask: list(np.ma.masked_array(cube, mask)),
        lambda cube, mask: Masked(cube * units.adu, mask),
    ],
)
def test_masked_arrays_add_to_the_mask_and_what_lies_under_has_no_effect(wrap):
    own = where(np.s_[0, 1, 2:9])
    observation = observe(cube=wrap(np.where(own, 1e30, noise()), own), mask=RADIUS < 3)
    assert_array_equal(whole(observation.cube), whole(observe(mask=own | (RADIUS < 3)).cube))
    assert_array_equal(ignored(observation.cube), own | (RADIUS < 3))


def test_the_reference_shares_static_masks_and_the_warning():
    cube, reference = noise(), noise((2, 5, 33, 33), seed=1)
    cube[0, 0, 0, 0] = reference[1, 2, 3, 4] = np.nan
    with pytest.warns(MissingDataWarning, match="in cube: 1 NaN.*in cube_ref: 1 NaN") as caught:
        observation = observe(cube=cube, cube_ref=reference, mask=RADIUS < 3, wavelengths=[2, 1])
    assert len(caught) == 1
    assert_array_equal(ignored(observation.reference), np.isnan(reference[::-1]) | (RADIUS < 3))


def test_a_mask_of_frames_leaves_the_reference_alone():
    observation = observe(cube_ref=noise(seed=1), mask=np.arange(12) == 3)
    assert not ignored(observation.reference).any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cube": np.zeros(SHAPE)}, "cube has no usable pixel"),
        ({"cube": np.broadcast_to(noise((33, 33)), SHAPE)}, "cube has no usable pixel"),
        ({"mask": RADIUS >= 0}, "cube has no usable pixel.*True only where"),
        ({"cube_ref": np.full(SHAPE, np.nan)}, "cube_ref has no usable pixel"),
        ({"mask": np.arange(12) > 0}, "cube has 1 usable frame"),
        ({"mask": [True, False], "angle_list": np.zeros(12)}, "no spectral range"),
        ({"mask": np.zeros((32, 33), bool)}, r"mask must have shape \(33, 33\) or.*\(32, 33\)"),
        ({"mask": RADIUS}, "mask must be boolean"),
        (
            {
                "cube": noise((4, 4, 33, 33)),
                "angle_list": ANGLES[:4],
                "wavelengths": [1, 1.1, 1.2, 1.3],
                "mask": np.zeros((4, 33, 33), bool),
            },
            r"ambiguous.*\(4, 1, 33, 33\).*\(1, 4, 33, 33\)",
        ),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        observe(**changes)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@example(shape=(2, 5, 8, 9), dtype="<f4", layout="C", share=0.3, border=1, start=0.0, seed=0)
@given(
    shape=st.tuples(st.integers(1, 4), st.integers(5, 9), st.integers(8, 21), st.integers(8, 21)),
    dtype=st.sampled_from(["<f4", ">f4", "<f8", ">f8", ">i4", "<u2"]),
    layout=st.sampled_from("CF"),
    share=st.sampled_from([0, 0.02, 0.3]),
    border=st.integers(0, 2),
    start=st.floats(-720, 720),
    seed=st.integers(0, 1000),
)
def test_any_form_gives_the_canonical_cube(shape, dtype, layout, share, border, start, seed):
    rng = np.random.default_rng(seed)
    clean = rng.integers(1, 60000, shape).astype(float)
    bad = rng.random(shape) < share
    clean[:, :, :border] = 0
    angles = start + np.cumsum(rng.uniform(8, 25, shape[1]))
    wavelengths = 1 + 0.1 * np.arange(shape[0])
    channels, frames = rng.permutation(shape[0]), rng.permutation(shape[1])
    cube = np.where(bad, np.nan, clean) if "f" in dtype else clean
    cube = np.array(cube[channels][:, frames], dtype, order=layout)
    before = cube.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MissingDataWarning)
        ordered = observe(
            cube=clean, angle_list=angles, wavelengths=wavelengths, psf=star(fwhm=3), mask=bad
        )
        shuffled = observe(
            cube=cube,
            angle_list=angles[frames] % 360,
            wavelengths=wavelengths[channels] * 1e-6,
            psf=star(fwhm=3),
            mask=None if "f" in dtype else bad[channels][:, frames],
        )
    assert_array_equal(cube, before)
    assert shuffled.unit == ordered.unit
    assert_array_equal(shuffled.channel_order, np.argsort(channels))
    assert_array_equal(shuffled.frame_order, np.argsort(frames))
    assert_allclose(np.diff(shuffled.angles), np.diff(angles))
    assert_allclose(shuffled.scales, wavelengths[-1] / wavelengths)
    expected = np.where(bad | (clean == 0), np.nan, clean)
    assert_allclose(whole(shuffled.cube) * shuffled.unit, expected, rtol=1e-6)
