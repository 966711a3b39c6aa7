import json
import os
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.wcs import WCS
from files_support import assert_same, made_up, ramp
from made_results import disk_result, fit_result, made_sources, searched_unmixing, with_details

from vip_rexpaco import __version__, load, save
from vip_rexpaco._io.paths import atomic_write, check_writable
from vip_rexpaco._io.result_file import result_file
from vip_rexpaco._io.result_file.result_file import FORMAT
from vip_rexpaco.exceptions import InputWarning

KINDS = ["rexpaco", "paco", "unmix"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "β Pic [1].fits"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("channels", "sources"), [(2, 2), (1, 1), (3, 0), (1, 0), (1, 3)])
def test_a_result_comes_back_equal(path, kind, channels, sources):
    result = made_up(kind, channels, sources)
    save(result, path)
    assert_same(load(path), result)
    assert_same(result, made_up(kind, channels, sources))
    with fits.open(path) as hdus:
        assert all(hdu.verify_checksum() == hdu.verify_datasum() == 1 for hdu in hdus)
        hdus.verify("exception")
        assert len({hdu.name for hdu in hdus}) == len(hdus)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("version", [1, 2])
def test_files_of_earlier_formats_open_whole(version, kind):
    """Each release wrote its own. They stand for those on users' disks: never write them again."""
    path = Path(__file__).parent / "data" / f"format{version}_{kind}.fits.gz"
    result = load(path)
    assert type(result) is type(made_up(kind))
    with fits.open(path) as hdus:
        assert hdus[0].header["RXFORMAT"] == version
        for field, extension, text in hdus["FIELDS"].data:
            value = attrgetter(field)(result)
            if not extension:
                assert json.loads(json.dumps(value)) == json.loads(text), field
            elif isinstance(value, Table):
                assert value.colnames == hdus[extension].columns.names
                for name in value.colnames:
                    np.testing.assert_array_equal(value[name], hdus[extension].data[name], field)
            else:
                np.testing.assert_array_equal(value, hdus[extension].data, field)
                assert value.dtype == json.loads(text)["dtype"]


@pytest.mark.parametrize(("channels", "own_model"), [(4, False), (1, True)])
def test_a_fit_comes_back_equal(path, channels, own_model):
    fit = fit_result(channels, own_model)
    fit.parameters.add_row(("β_max [$'\"] ", np.nan, np.inf, ""))
    fit = with_details(fit, fits=np.False_, warnings=("InputWarning: β",))
    save(fit, path, pixel_scale=0.01, star_flux=2)
    assert_same(load(path), fit)
    with fits.open(path) as hdus:
        hdus.verify("exception")
        np.testing.assert_array_equal(hdus[0].data, fit.reblurred)


def test_sources_and_limits_on_a_disk_come_back_equal(path):
    for result in (searched_unmixing(), with_details(disk_result(), sources=made_sources(4))):
        save(result, path, pixel_scale=0.01, overwrite=True)
        assert_same(load(path), result)


def test_other_programs_find_the_images_and_tables(path):
    result = made_up("unmix")
    save(result, path, pixel_scale=12.25 * u.mas)
    np.testing.assert_array_equal(fits.getdata(path), result.frame)
    np.testing.assert_array_equal(fits.getdata(path, "DISK.DECONVOLVED"), result.disk.deconvolved)
    np.testing.assert_array_equal(Table.read(path, "SOURCES")["flux"], result.sources["flux"])
    assert fits.getval(path, "BUNIT", "WAVELENGTHS") == "um"
    header = fits.getheader(path)
    assert (header["STARX"], header["STARY"], header["RXVERS"]) == (3.0, 1.5, __version__)
    assert 'option mode = "asdi"' in header["HISTORY"]
    for name in ("PRIMARY", "DISK.REBLURRED"):
        wcs = WCS(fits.getheader(path, name), naxis=2, key="A")
        np.testing.assert_allclose(wcs.pixel_to_world_values(1, 2.5), [0.0245, 0.01225])
    assert "CTYPE1" not in fits.getheader(path, "DISK.SPATIAL_SHRINKAGE")


def test_awkward_tables_and_text_survive(path):
    texts = ["β Pic \\n 'b' \"$\" ", "", "line\nbreak 🌍" * 20]
    table = Table(
        {
            "naïve": texts,
            "flag": [True, False, True],
            "small": np.array([1, -2, 3], np.int8),
            "count": np.array([1, 2, 60000], np.uint16),
            "gaps": MaskedColumn([1, 2, 3], mask=[False, True, False]),
            "size": [1.0, np.nan, 2.0] * u.mas,
        },
        meta={"note": texts[0]},
    )
    result = made_up("unmix")._replace(sources=table)
    result.details.setup.options.update(note=texts[2], limit=float("inf"))
    save(result, path)
    assert_same(load(path), result)
    save(result._replace(sources=Table()), path, overwrite=True)
    assert load(path).sources.colnames == []


def test_a_newer_format_and_foreign_files_are_refused(path):
    save(made_up("paco"), path)
    fits.setval(path, "RXFORMAT", value=FORMAT + 1)
    with pytest.raises(ValueError, match=f"has format {FORMAT + 1}.*up to {FORMAT}. Upgrade"):
        load(path)
    fits.writeto(path, ramp(2, 2), overwrite=True)
    with pytest.raises(ValueError, match="not a vip_rexpaco result"):
        load(path)


@pytest.mark.parametrize("kept", [100, 2880, 4 * 2880, 20000, -2880, -5000])
def test_a_truncated_result_is_refused(path, kept):
    save(made_up("paco"), path)
    path.write_bytes(path.read_bytes()[:kept])
    for read in (load, result_file.read_header):
        with pytest.raises(ValueError, match="truncated"):
            read(path)


def test_the_input_header_is_kept_without_its_faults(path):
    header = fits.Header({"OBJECT": "HR 4796", "BZERO": 32768, "CD1_1": 2.0, "RXFORMAT": 9})
    header["HIERARCH ESO DET DIT"] = 16.0
    header.add_history("flat-fielded")
    for image in ("SEEING  = 0.8.1 arcsec", "bad key = 3", "NOTE    = 'unterminated"):
        header.append(fits.Card.fromstring(image))
    with pytest.warns(InputWarning, match="not copied.*SEEING"):
        save(made_up("rexpaco"), path, header=header)
    assert_same(load(path), made_up("rexpaco"))
    saved = fits.getheader(path)
    assert (saved["OBJECT"], saved["ESO DET DIT"], saved["RXFORMAT"]) == ("HR 4796", 16.0, FORMAT)
    assert "flat-fielded" in saved["HISTORY"]
    assert not {"BZERO", "CD1_1", "CTYPE1"} & set(saved)


def test_text_in_a_header_stays_text(path):
    long = "it's a $long$ story " * 12 + "end"
    cards = {"OBJECT": "β Pic", "STORY": long, "a long keyword": long, "AIRMASS": float("nan")}
    save(made_up("paco"), path, header=cards)
    saved = fits.getheader(path)
    assert (saved["OBJECT"], saved["STORY"], saved["AIRMASS"]) == ("\\u03b2 Pic", long, "nan")
    assert long in saved.get("a long keyword", "") + "".join(saved.get("COMMENT", []))


def test_nothing_is_overwritten_unless_asked(path):
    save(made_up("paco"), path)
    with pytest.raises(ValueError, match="already exists.*overwrite=True"):
        save(made_up("unmix"), path)
    assert_same(load(path), made_up("paco"))
    save(made_up("unmix", interrupted=True), path, overwrite=True)
    assert load(path).details.interrupted and not fits.getval(path, "FINISHED")


def test_a_failed_write_leaves_the_old_file_and_no_other(path):
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path, overwrite=True) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert (path.read_text(), os.listdir(path.parent)) == ("old", [path.name])


def test_a_file_that_appears_during_a_write_is_kept(path):
    with pytest.raises(ValueError, match="already exists"), atomic_write(path):
        path.write_text("theirs")
    assert (path.read_text(), os.listdir(path.parent)) == ("theirs", [path.name])


@pytest.mark.parametrize(
    ("name", "message"),
    [("", "is a folder"), ("no/x.fits", "there is no folder"), ("x" * 300, "cannot write")],
)
def test_unwritable_paths_are_found_beforehand(tmp_path, name, message):
    with pytest.raises(ValueError, match=message):
        check_writable(tmp_path / name, overwrite=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"result": ramp(2, 2)}, "full_output=True"),
        ({"pixel_scale": -1}, "pixel_scale is -1"),
        ({"pixel_scale": 3 * u.m}, "pixel_scale"),
        ({"unit": 3}, "unit is 3"),
        ({"star_flux": [1, 2, 3]}, "star_flux has 3 values; expected 1, or 2"),
        ({"star_flux": -1}, "star_flux must be positive"),
        ({"star_flux": 5 * u.mag}, "star_flux is in mag"),
        ({"star_flux": 1, "result": made_up("rexpaco")}, "only with pixel_scale"),
        ({"header": "OBJECT"}, "header is a str"),
    ],
)
def test_bad_arguments_are_named(path, change, message):
    with pytest.raises(ValueError, match=message):
        save(**{"result": made_up("paco"), "path": path, **change})
