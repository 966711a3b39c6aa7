"""A star position for each frame."""

import numpy as np
import pytest
from inputs_cases import ANGLES, noise, observe, star, whole

from vip_rexpaco._inputs.register import shifted


def scene(x, y, fwhm=3.0):
    """Two spots on a sloping halo, moved by (x, y)."""
    rows, columns = np.indices((33, 33))
    halo = 5 + 0.05 * (columns - x) - 0.03 * (rows - y)
    return halo + star(33, fwhm, (x + 6, y - 3)) + 2 * star(33, fwhm, (x - 4, y + 5))


def test_whole_dithers_are_undone_exactly_and_the_first_frame_stays():
    wide = noise((2, 12, 37, 37))
    corners = np.tile([(2, 2), (1, 3), (3, 4), (2, 0)], (3, 1))
    cube = np.stack([wide[:, t, y : y + 33, x : x + 33] for t, (x, y) in enumerate(corners)], 1)
    found = observe(cube=cube, cxy=18 - corners, angle_list=ANGLES[::-1])
    assert found.cxy == found.setup.cxy == (16, 16)
    frames = whole(found.cube)[:, ::-1] * found.unit
    known = np.isfinite(frames)
    np.testing.assert_allclose(frames[known], wide[..., 2:35, 2:35][known], rtol=1e-6)
    assert list(known[0, :4].sum(axis=(1, 2))) == [33 * 33, 32 * 32, 32 * 31, 33 * 31]


def test_each_channel_and_frame_may_have_its_own_fractional_position():
    offsets = np.random.default_rng(0).uniform(-2, 2, (2, 12, 2))
    cube = np.array([[scene(*offset) for offset in channel] for channel in offsets])
    found = observe(cube=cube, cxy=16 + offsets, wavelengths=[1.001, 1.0], psf=star(fwhm=3))
    np.testing.assert_allclose(found.cxy, 16 + offsets[0, 0])
    errors = whole(found.cube) * found.unit - scene(*offsets[0, 0])
    assert np.nanmax(np.abs(errors)) < 0.005
    assert np.isnan(errors).mean() < 0.15


def test_a_missing_pixel_moves_with_its_frame_and_spoils_no_neighbour():
    image = scene(0, 0, fwhm=4)
    image[21, 13] = image[:, 28] = np.nan
    moved = shifted(image, np.array([1.5, -0.5]))
    expected = np.zeros((33, 33), bool)
    expected[20:22, 14:16] = expected[:, 29:31] = expected[:, :2] = expected[-1] = True
    np.testing.assert_array_equal(np.isnan(moved), expected)
    assert np.nanmax(np.abs(moved - scene(1.5, -0.5, fwhm=4))) < 0.01


def test_a_shift_keeps_the_level_of_the_noise():
    image = np.random.default_rng(0).normal(size=(99, 99))
    assert np.nanstd(shifted(image, np.array([0.5, 0.5]))[4:-4, 4:-4]) > 0.87


@pytest.mark.parametrize(
    ("cxy", "message"),
    [
        (np.full((2, 12), 16), r"\(12, 2\) or \(2, 12, 2\); pass its transpose"),
        (np.full((2, 2), 16), r"one position a channel, pass cxy\[:, None\]"),
        (np.full((11, 2), 16), r"shape \(11, 2\).*\(12, 2\)"),
        ([(16, 16)] * 11 + [(16, np.nan)], "finite"),
        ([(16, 16)] * 11 + [(40, 16)], r"lie in the frame.*\(40, 16\)"),
    ],
)
def test_positions_that_do_not_fit_the_cube_are_refused(cxy, message):
    with pytest.raises(ValueError, match=message):
        observe(cxy=cxy)
