"""What a caller says about the sky, and the memory check."""

import numpy as np
import pytest
from astropy.table import Table
from inputs_cases import noise, observe
from numpy.testing import assert_allclose, assert_array_equal

from vip_rexpaco._inputs import sky
from vip_rexpaco._inputs.prepare import Needs
from vip_rexpaco.results import RexpacoResult, UnmixResult


@pytest.fixture(scope="module")
def red_first():
    return observe(wavelengths=[1.25, 1])


def test_prior_spectra(red_first):
    assert_array_equal(sky.prior_spectra(None, red_first), [[1, 1]])
    assert_allclose(sky.prior_spectra([3e-6, 1e-6], red_first), [[0.5, 1.5]])
    assert_allclose(sky.prior_spectra([[1, 1], [0, 5]], red_first), [[1, 1], [2, 0]])


@pytest.mark.parametrize(
    ("sources", "expected"),
    [
        ([], []),
        ((25, 16.5), [(25, 16.5)]),
        ([(25, 16), (5, 9)], [(25, 16), (5, 9)]),
        (Table({"y": [16, 9], "x": [25, 5], "snr": [9, 7]}), [(25, 16), (5, 9)]),
        (Table({"y": [16], "x": [25]})[0], [(25, 16)]),
        (Table({"y": [], "x": []}), []),
    ],
)
def test_source_positions(red_first, sources, expected):
    positions = sky.source_positions(sources, red_first)
    assert_array_equal(positions, np.reshape(expected, (-1, 2)), strict=False)
    assert positions.shape == (len(expected), 2)


def test_a_source_is_followed_along_its_track():
    # From 10 to 65 degrees, a source on +x moves towards -y in the raw frames.
    observation = observe(mask=np.indices((33, 33))[0] < 16)
    with pytest.raises(ValueError, match=r"sources\[0\] at \(25, 16\) falls on ignored pixels"):
        sky.source_positions((25, 16), observation)
    assert sky.source_positions((7, 16), observation).tolist() == [[7, 16]]


def test_initial_image(red_first):
    image = noise((2, 33, 33)) - 100
    image[0, 0, 0] = np.nan
    disk = RexpacoResult(None, image, None, None)
    for initial in (image, disk, UnmixResult(None, disk, None, None)):
        assert_array_equal(sky.initial_image(initial, red_first), np.fmax(image[::-1], 0))
    assert_array_equal(sky.initial_image(image[1], red_first), np.fmax(image[[1, 1]], 0))


@pytest.mark.parametrize(
    ("check", "value", "message"),
    [
        (sky.prior_spectra, [1, 2, 3], r"spectrum must have shape \(2,\).*got \(3,\)"),
        (sky.prior_spectra, np.ones((2, 3)), "transpose"),
        (sky.prior_spectra, [1, -1], "spectrum must be finite and at least 0"),
        (sky.prior_spectra, [[1, 1], [0, 0]], "prior 1 is all 0"),
        (sky.source_positions, (-9, 0), r"sources\[0\] at \(-9, 0\) is outside the field"),
        (sky.source_positions, (17, 16), "is on the star"),
        (sky.source_positions, [(25, 16), (26, 16)], r"sources\[1\].*twice: sources\[0\]"),
        (sky.source_positions, (1, 2, 3), r"sources must be \(x, y\) pairs"),
        (sky.source_positions, (1, np.nan), "sources must be finite"),
        (sky.source_positions, Table({"r": [3]}), "the columns x and y"),
        (sky.initial_image, np.ones((3, 33, 33)), r"initial must.*\(2, 33, 33\); got shape"),
    ],
)
def test_array_options_are_refused(red_first, check, value, message):
    with pytest.raises(ValueError, match=message):
        check(value, red_first)


def test_a_job_too_large_is_refused_before_the_cube_is_read():
    asked = []

    def needed(*sizes):
        asked.append(sizes)
        return 10**15

    empty = np.full((2, 12, 33, 33), np.nan)
    with pytest.raises(ValueError, match="needs about 1000000.0 GB.*only .*B is available; crop"):
        observe(cube=empty, cube_ref=empty[:, :5], needs=Needs(memory=needed))
    assert asked == [((2, 12, 33, 33), 5)]
