"""From files and settings to a function's arguments."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from vip_rexpaco._cli.job import make_job
from vip_rexpaco.exceptions import InputWarning

CUBE = np.random.default_rng(0).normal(size=(4, 7, 12, 15)).astype(np.float32)


@pytest.fixture
def read(tmp_path):
    """Arguments of a job whose arrays are saved as FITS, and whose strings are settings."""

    def read(command="disk", **given):
        given = {"cube": CUBE, "angles": np.arange(7.0), **given}
        for name, value in given.items():
            if not isinstance(value, str):
                given[name] = f"{name}.fits"
                fits.writeto(tmp_path / given[name], np.asarray(value, np.float32))
        job = make_job(command, given, tmp_path)
        reading = job.read()
        return job.arguments(reading) | {"header": reading.header}

    return read


def test_a_channel_range_reaches_everything_that_has_channels(read):
    by_channel = {"psf": CUBE[:, 0], "cube_ref": CUBE[:, :3], "wavelengths": np.arange(1, 5)}
    found = read("detect", channels="1:3", mask=CUBE[:, 0] > 0, spectrum=[5, 7, 6, 9], **by_channel)
    for name, value in (by_channel | {"cube": CUBE, "mask": CUBE[:, :1] > 0}).items():
        assert_array_equal(found[name], value[1:3])
    assert_array_equal(found["spectrum"], [[7, 6]])


def test_a_channel_range_keeps_the_separations_of_a_transmission_by_channel(read):
    table = np.vstack([np.arange(6), np.outer([1, 2, 3, 4], np.arange(6)) / 32])
    assert_array_equal(read(channels="1:3", transmission=table)["transmission"], table[[0, 2, 3]])


def test_a_channel_range_leaves_alone_what_has_none(read):
    found = read(channels="2:", psf=CUBE[0, 0, :4, :4], mask=CUBE[0] > 0)
    assert (found["psf"].shape, found["mask"].shape) == ((4, 4), (1, 7, 12, 15))


@pytest.mark.parametrize(
    ("settings", "window", "cxy"),
    [
        ({"crop": "5"}, np.s_[..., 4:9, 5:10], (2, 2)),
        ({"crop": "6", "cxy": "8.75 5"}, np.s_[..., 2:8, 6:12], (2.75, 3)),
        ({"crop": "13", "cxy": "3,6"}, np.s_[..., 0:12, 0:10], (3, 6)),
    ],
)
def test_cropping_keeps_the_star_and_the_sources_in_place(read, settings, window, cxy):
    images = {"cube_ref": CUBE[:, :2], "transmission": CUBE[1, 1]}
    found = read("unmix", source="7 5", mask=CUBE[0, 0] > 0, **images, **settings)
    for name, value in (images | {"cube": CUBE, "mask": CUBE[:1, :1] > 0}).items():
        assert_array_equal(found[name], value[window])
    assert found["cxy"] == cxy
    x, y = found["sources"][0].astype(int)
    assert found["cube"][0, 0, y, x] == CUBE[0, 0, 5, 7]
    assert (x + found["header"]["CROPX0"], y + found["header"]["CROPY0"]) == (7, 5)


def test_binning_unwraps_angles_and_leaves_out_what_is_missing(read):
    cube, mask = CUBE.copy(), np.zeros((7, 12, 15))
    cube[0, 0, 1, 1], cube[0, :2, 2, 2], cube[1, 2], mask[5, 3, 3] = np.inf, np.nan, 0, 1
    angles = [357, 358, 359.5, 0.5, 2, 3, 4]
    found = read(cube=cube, angles=angles, mask=mask, psf=CUBE, cube_ref=CUBE[:, :4], bin="2")
    assert_allclose(found["angle_list"], [357.5, 360, 362.5, 364])
    means = np.stack([CUBE[:, start : start + 2].mean(axis=1) for start in (0, 2, 4, 6)], axis=1)
    assert_allclose(found["psf"], means, atol=1e-6)
    assert_allclose(found["cube_ref"], means[:, :2], atol=1e-6)
    means[0, 0, 1, 1], means[0, 0, 2, 2] = CUBE[0, 1, 1, 1], np.nan
    means[1, 1], means[:, 2, 3, 3] = CUBE[1, 3], CUBE[:, 4, 3, 3]
    assert_allclose(found["cube"], means, atol=1e-6)
    assert "mask" not in found


def test_binning_joins_neighbours_in_angle_whatever_the_order(read):
    order = [0, 4, 2, 5, 1, 3, 6]
    found = read(cube=CUBE[0, order], angles=order, bin="3")
    assert_allclose(found["angle_list"], [1, 4, 6])
    assert_allclose(found["cube"][1], CUBE[0, 3:6].mean(axis=0), atol=1e-6)


def test_binning_that_smears_is_told(read):
    with pytest.warns(InputWarning, match="up to 60.0 degrees apart"):
        read(angles=np.arange(7) * 20, bin="4")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cube": CUBE[0, 0]}, r"cube .* has shape \(12, 15\)"),
        ({"angles": np.arange(4), "bin": "2"}, "angles has 4 values; expected 7.*swapped"),
        ({"wavelengths": np.arange(1, 6), "channels": ":2"}, "wavelengths has 5 values"),
        ({"psf": CUBE[:3, 0], "channels": ":2"}, "psf has shape"),
        ({"psf": "absent.fits"}, "psf: cannot read .*absent.fits"),
        ({"mask": CUBE[0, 0, 1:]}, r"mask: .* has shape \(11, 15\)"),
        ({"cube_ref": CUBE[1:]}, "cube_ref: .* expected the channels"),
        ({"channels": "2:9"}, "within 0:4"),
        ({"channels": "3:3"}, "channels is '3:3'; expected START:STOP"),
        ({"cube": CUBE[0], "channels": "0:1"}, "needs a 4D cube"),
        ({"bin": "7"}, "fewer than the cube's 7 frames"),
        ({"crop": "2.5"}, "crop is '2.5'; expected a positive whole number"),
        ({"crop": "5", "cxy": "40 2"}, "cxy is .* inside frames"),
        ({"command": "unmix", "crop": "5", "source": "1 1"}, "position in the crop"),
        ({"command": "detect", "errors": "yes"}, "errors is for disk and unmix"),
        ({"pixel_scale": "12.25"}, "such as 12.25mas"),
        ({"pixel_scale": "0.5 furlongs"}, "such as 12.25mas"),
        ({"mode": "sdi"}, "mode is 'sdi'; expected one of asdi, adi"),
        ({"wavelengths": "a", "scale_list": "b"}, "both given"),
    ],
)
def test_bad_settings_are_named(read, given, message):
    with pytest.raises(ValueError, match=message):
        read(**given)
