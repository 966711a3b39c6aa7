"""The table of a batch."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, Table

from vip_rexpaco._cli.job import make_job
from vip_rexpaco._cli.targets import read_targets
from vip_rexpaco.exceptions import InputWarning


def only_job(path):
    (target,) = read_targets(path)
    return target.name, make_job("disk", target.cells, Path("/night")).settings


SETTINGS = {"cube": [Path("/night/a/c.fits")], "angles": Path("/night/pa.txt"), "cxy": (5.5, 6)}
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


def test_nor_is_a_folder_called_frames_beside_a_number_with_its_unit(tmp_path):
    (tmp_path / "t.csv").write_text("cube,pixel_scale\nframes,12mas\nfits,7mas")
    assert [each.name for each in read_targets(tmp_path / "t.csv")] == ["frames", "fits"]


def test_notes_that_span_lines_leave_the_rows_and_their_numbers(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text('cube,notes,log\na,"thin\n""cirrus""","one\ntwo"\nb,,')
    with pytest.warns(InputWarning, match="is ignored"):
        first, second = read_targets(path)
    assert (first.cells, second.cells) == ({"cube": "a"}, {"cube": "b"})
    assert second.place.endswith("line 5")


def test_a_misspelt_column_is_told_and_a_name_stays_in_the_folder():
    table = Table({"name": ["../x"], "cube": ["a"], "angles": ["b"], "wavelenghts": ["c"]})
    with pytest.warns(InputWarning, match="'wavelenghts' is ignored; did you mean wavelengths"):
        assert read_targets(table)[0].name == "_x"


@pytest.mark.parametrize("name", ["#5", "# 5", "#51 Eri", "#beta"])
def test_a_row_that_starts_like_a_comment_is_told_and_runs_in_quotes(tmp_path, name):
    path = tmp_path / "t.csv"
    path.write_text(f"name,cube,angles\n{name},a,b\nnext,c,d")
    with pytest.warns(InputWarning, match=f"line 2 starts with #, so '{name}' is taken"):
        assert [target.name for target in read_targets(path)] == ["next"]
    path.write_text(f'name,cube,angles\n"{name}",a,b\n#a note\n# off,c,d')
    assert [target.name for target in read_targets(path)] == [name.replace(" ", "_")]


def test_a_row_that_astropy_writes_like_a_comment_is_told(tmp_path):
    table = Table({"name": ["#5", "next"], "cube": ["a", "c"], "angles": ["b", "d"]})
    table.write(tmp_path / "t.ecsv")
    with pytest.warns(InputWarning, match="'#5' is taken for a comment"):
        read_targets(tmp_path / "t.ecsv")


@pytest.mark.parametrize("suffix", [".fits", ".FIT.gz", ".fits.Z"])
def test_a_target_is_named_after_its_cube_without_the_suffixes(suffix):
    (target,) = read_targets(Table({"cube": [f"hr4796{suffix}"], "angles": ["angles.txt"]}))
    assert target.name == "hr4796"


@pytest.mark.parametrize(("unit", "value"), [("deg", 5e-6), ("deg/pix", 5e-6), ("arcmin", 3e-4)])
def test_a_pixel_scale_in_any_angle_is_converted(tmp_path, unit, value):
    (tmp_path / "t.csv").write_text(f"cube,angles,pixel_scale [{unit}]\na,b,{value}")
    assert only_job(tmp_path / "t.csv")[1]["pixel_scale"] == pytest.approx(0.018)
