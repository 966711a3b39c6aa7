"""From files and settings to a function's arguments; and the table of a batch."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

from vip_rexpaco._cli.arguments import read_arguments
from vip_rexpaco._cli.job import make_job
from vip_rexpaco._cli.targets import read_targets
from vip_rexpaco._io.read.selection import unwrap_angles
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
        arguments, header = read_arguments(make_job(command, given, tmp_path))
        return arguments | {"header": header}

    return read


def test_a_channel_range_reaches_everything_that_has_channels(read):
    by_channel = {"psf": CUBE[:, 0], "cube_ref": CUBE[:, :3], "wavelengths": np.arange(1, 5)}
    found = read("detect", channels="1:3", mask=CUBE[:, 0] > 0, spectrum=[5, 7, 6, 9], **by_channel)
    for name, value in (by_channel | {"cube": CUBE, "mask": CUBE[:, :1] > 0}).items():
        assert_array_equal(found[name], value[1:3])
    assert_array_equal(found["spectrum"], [[7, 6]])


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
    assert_allclose(unwrap_angles(np.array([-179.0, 170, -170, 179])), [-179, -190, -170, -181])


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
        ({"mode": "sdi"}, "mode is 'sdi'; expected one of asdi, adi"),
        ({"wavelengths": "a", "scale_list": "b"}, "both given"),
    ],
)
def test_bad_settings_are_named(read, given, message):
    with pytest.raises(ValueError, match=message):
        read(**given)


def only_job(path):
    (target,) = read_targets(path)
    return target.name, make_job("disk", target.cells, Path("/night")).settings


SETTINGS = {"cube": Path("/night/a/c.fits"), "angles": Path("/night/pa.txt"), "cxy": (5.5, 6)}
SETTINGS |= {"pixel_scale": 0.0125}


@pytest.mark.parametrize(
    "text",
    [
        'name,cube,angles,cxy,pixel_scale,psf\nβ Pic,a/c.fits,pa.txt,"5.5,6",0.0125,',
        "Survey\r\n\r\nName;Cube;Angles;cxy;Pixel scale [mas]\r\nβ Pic;a\\c.fits;pa.txt;5,5 6;12,5",
        '# name cube angles psf cxy pixel-scale\n"β Pic" a/c.fits pa.txt - "5.5 6" 12.5mas',
        "cube\tangles\ttarget\tcxy\tPixelScale\n#\n a/c.fits\tpa.txt\tβ Pic\t(5.5, 6)\t.0125\n\t",
        "name,cube,angles,cxy,pixel_scale\n# units\n,,deg,px,mas\nβ Pic,a/c.fits,pa.txt,5.5 6,12.5",
        "name;cube;angles;pixel_scale;cxy\n-;file;°;[mas/px]\nβ Pic;a/c.fits;pa.txt;12,5;5,5 6",
        '# name cube angles cxy pixel_scale\n# - - - pix mas\n"β Pic" a/c.fits pa.txt 5.5,6 12.5',
        "name,cube,angles,cxy,pixel_scale\n# night one\nβ Pic,a/c.fits,pa.txt,5.5 6,0.0125",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_of_targets_as_text(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert only_job(tmp_path / "t.csv") == ("β_Pic", SETTINGS)


@pytest.mark.parametrize("name", ["t.ecsv", "t.fits"])
def test_a_table_of_targets_from_astropy(tmp_path, name):
    table = Table({"cube": ["a/c.fits"], "angles": ["pa.txt"], "cxy": [[5.5, 6]], "psf": [""]})
    table["pixel_scale"], table["crop"] = [12.5] * u.mas, MaskedColumn([1], mask=[True])
    table.write(tmp_path / name)
    assert only_job(tmp_path / name) == only_job(table) == ("a_c", SETTINGS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cube,psf\na,b", "no column 'angles'"),
        ("a,b\n", "no header line"),
        ("cube,angles\n", "no targets"),
        ("cube,angles,cxy\na,b,5,6", "line 2 has 4 cells; expected 3"),
        ("name,cube,angles\nA,a,b\na,c,d", "line 3: the name 'a' is taken by .*line 2"),
        ('cube,angles\n"a,b\nc,d', "quote left open"),
        ("cube,angles,fwhm\n,,mas\na,b,40", "line 3: fwhm is in mas; expected pix"),
        ("cube,angles,star_flux [mag]\na,b,4", "star_flux is in mag; expected Jy"),
        ("cube,angles\n,rad\na,b", "state it in that file"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, message):
    (tmp_path / "t.csv").write_bytes(text.encode("cp1252"))
    with pytest.raises(ValueError, match=message):
        read_targets(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "header",
    [
        "cube,angles,angle_offset,star_flux\n,,rad,mJy",
        "cube,angles,angle offset (rad),star flux [mJy]",
    ],
)
def test_a_column_in_another_unit_is_converted(tmp_path, header):
    (tmp_path / "t.csv").write_text(f"{header}\na,b,-0.5,250 1500")
    _, settings = only_job(tmp_path / "t.csv")
    assert settings["angle_offset"] == pytest.approx(np.degrees(-0.5))
    assert settings["star_flux"] == pytest.approx((0.25, 1.5))


@pytest.mark.parametrize("first", ["m,s,deg", "lost,,pa.txt", "one,frames,"])
def test_a_first_target_is_not_taken_for_a_row_of_units(tmp_path, first):
    (tmp_path / "t.csv").write_text(f"name,cube,angles\n{first}\nnext,a,b")
    assert [each.name for each in read_targets(tmp_path / "t.csv")] == [first.split(",")[0], "next"]


def test_a_misspelt_column_is_told_and_a_name_stays_in_the_folder():
    table = Table({"name": ["../x"], "cube": ["a"], "angles": ["b"], "wavelenghts": ["c"]})
    with pytest.warns(InputWarning, match="'wavelenghts' is ignored; did you mean wavelengths"):
        assert read_targets(table)[0].name == "_x"
