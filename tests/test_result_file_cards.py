"""What other programs read in a result file: units, coordinates and checksums."""

import dataclasses

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from files_support import assert_same, made_up

from vip_rexpaco import load, save
from vip_rexpaco.exceptions import InputWarning


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.fits"


def with_wavelengths(values, unit):
    result = made_up("rexpaco", channels=3)
    setup = dataclasses.replace(result.details.setup, wavelengths=values, wavelength_unit=unit)
    return result._replace(details=dataclasses.replace(result.details, setup=setup))


@pytest.mark.parametrize(
    ("header", "star"),
    [
        ({}, (0, 0)),
        ({"RA": "unavailable", "DEC": 3.0}, (0, 0)),
        ({"TARG_RA": 311.29, "TARG_DEC": -31.34, "RA": 1.0, "DEC": 1.0}, (311.29, -31.34)),
        ({"RA": "05:47:18.0", "DEC": "-51:03:00", "EQUINOX": 2000}, (86.825, -51.05)),
    ],
)
def test_north_is_up_and_east_is_left_of_the_star(path, header, star):
    save(made_up("unmix"), path, pixel_scale=0.01, header=header)
    for name in ("PRIMARY", "DISK.DECONVOLVED", "DISK.ERROR_SAMPLES"):
        cards = fits.getheader(path, name)
        middle, up, left = SkyCoord.from_pixel([3, 3, 1], [1.5, 4.5, 1.5], WCS(cards).celestial)
        assert middle.separation(SkyCoord(*star, unit="deg", frame=middle.frame)).arcsec < 1e-6
        for point, angle, arcsec in ((up, 0, 0.03), (left, 90, 0.02)):
            assert middle.position_angle(point).wrap_at("180d").deg == pytest.approx(
                angle, abs=1e-4
            )
            assert middle.separation(point).arcsec == pytest.approx(arcsec)
        assert cards["WCSNAME"].startswith("Relative") == (star == (0, 0))


@pytest.mark.parametrize(
    ("values", "unit", "key"),
    [
        ([1.0, 1.1, 1.2], "um", " "),
        ([1200.0, 1100.0, 1000.0], "nm", " "),
        ([1.0, 1.1, 1.6], "um", "W"),
        ([300.0, 250.0, 200.0], "THz", "W"),
    ],
)
def test_the_third_axis_gives_each_channel_s_wavelength(path, values, unit, key):
    result = with_wavelengths(np.array(values), unit)
    save(result, path, pixel_scale=0.01)
    with fits.open(path) as hdus:
        assert all(hdu.verify_checksum() == 1 for hdu in hdus)
        hdus.verify("exception")
        wcs = WCS(hdus["REBLURRED"].header, hdus, key=key)
        found = wcs.pixel_to_world_values(0, 0, [0, 1, 2])[2] * wcs.wcs.cunit[2]
        assert u.allclose(found, (values * u.Unit(unit)).to(u.m, u.spectral()))
        assert WCS(hdus["REBLURRED"].header).has_celestial
    assert_same(load(path), result)


@pytest.mark.parametrize(
    ("values", "unit", "kind"),
    [([1, 2, 3], "", "LAMBDA"), ([1, 3, 2], "um", "CHANNEL"), ([2, 2, 2], "um", "CHANNEL")],
)
def test_no_wavelength_is_claimed_that_is_not_known(path, values, unit, kind):
    save(with_wavelengths(np.array(values, float), unit), path)
    header = fits.getheader(path, "REBLURRED")
    assert (header["CTYPE3"], WCS(header).has_spectral) == (kind, False)


def test_each_array_has_its_own_unit(path):
    save(made_up("unmix"), path, header={"BUNIT": "ADU/s"})
    expected = {"PRIMARY": "ADU/s", "DISK.SIGMA": "ADU/s", "DISK.DECONVOLVED": "", "ANGLES": "deg"}
    assert {name: fits.getval(path, "BUNIT", name) for name in expected} == expected
    assert Table.read(path, "SOURCES")["x"].unit == u.pixel
    save(made_up("paco"), path, header={"BUNIT": "ADU"}, unit=u.MJy / u.sr, overwrite=True)
    assert u.Unit(fits.getval(path, "BUNIT")) == u.MJy / u.sr
    assert "CTYPE3" not in fits.getheader(path, "PRIOR_SNR")


@pytest.mark.parametrize("star_flux", [[2.0, 5.0], [2000, 5000] * u.mJy])
def test_surface_brightness_adds_up_to_the_disk_s_flux(path, star_flux):
    result = made_up("unmix")
    save(result, path, pixel_scale=20 * u.mas, star_flux=star_flux)
    image, header = fits.getdata(path, "SURFACE_BRIGHTNESS", header=True)
    total = image.sum(axis=(1, 2)) * u.Unit(header["BUNIT"], format="fits") * (20 * u.mas) ** 2
    assert u.allclose(total, result.disk.deconvolved.sum(axis=(1, 2)) * [2, 5] * u.Jy)
    assert WCS(header).has_celestial and WCS(header).has_spectral
    assert_same(load(path), result)


def test_cards_about_the_input_s_pixels_are_not_inherited(path):
    stale = ["PC001001", "CD002001", "DATASEC", "LTV1", "PSFCENTX", "SATS0_1", "S_REGION", "ZIMAGE"]
    stale += ["ORIENTAT", "DATAMEAN", "FILENAME", "SUBSTRT1", "CTYPE3", "CHECKSUM"]
    save(made_up("paco"), path, header=dict.fromkeys([*stale, "EXPTIME", "FILTER"], 1))
    with fits.open(path) as hdus:
        assert [
            key for key, value in hdus[0].header.items() if value is not True and value == 1
        ] == [
            "EXPTIME",
            "FILTER",
        ]


def test_a_compressed_file_has_valid_checksums(tmp_path):
    path = tmp_path / "result.fits.gz"
    save(made_up("unmix"), path, header={"STORY": "long " * 40, "ESO DET DIT": 1.0})
    with fits.open(path) as hdus:
        assert all(hdu.verify_checksum() == hdu.verify_datasum() == 1 for hdu in hdus)
        hdus.verify("exception")
    assert_same(load(path), made_up("unmix"))


def test_a_damaged_image_is_noticed(path):
    save(made_up("paco"), path)
    with fits.open(path) as hdus:
        start = hdus["SNR"].fileinfo()["datLoc"]
    content = bytearray(path.read_bytes())
    content[start + 1] ^= 1
    path.write_bytes(content)
    with pytest.warns(InputWarning, match="SNR no longer matches its checksum"):
        load(path)
