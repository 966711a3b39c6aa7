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
from made_results import (
    disk_result,
    fit_result,
    paco_result,
    searched_unmixing,
    with_details,
    with_options,
)
from methods_support import may_be_blind

from vip_rexpaco import load, rexpaco, save
from vip_rexpaco.exceptions import InputWarning
from vip_rexpaco.simulate import disk_image, inject_disk, simulate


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


@pytest.mark.parametrize("channels", [1, 2])
def test_surface_brightness_has_its_error_at_the_resolution_of_the_psf(path, channels):
    sums, flat = np.array([10.0, 40.0])[:channels], np.ones((channels, 41, 41))
    blurred = 1e-6 * sums[:, None, None] * flat
    result = disk_result(channels)._replace(reblurred=blurred.squeeze())
    result = with_details(result, error_samples=np.multiply.outer([0.1, -0.7], blurred))
    save(with_options(result, psf_sum=list(sums)), path, pixel_scale=0.02, star_flux=2)
    # A millionth of 2000 mJy, in 0.0004 square arcseconds.
    for name, expected in (("BLURRED", 5), ("BLURRED_ERR", 2.5)):
        image, header = fits.getdata(path, f"SURFACE_BRIGHTNESS_{name}", header=True)
        np.testing.assert_allclose(image, expected)
        assert image.shape == result.reblurred.shape
        assert header["BUNIT"] == "mJy/arcsec2" and WCS(header).has_celestial
        assert WCS(header).has_spectral == (channels > 1)


def test_a_fit_has_units_and_coordinates(path):
    save(fit_result(), path, pixel_scale=0.01, star_flux=2, unit="adu")
    with fits.open(path) as hdus:
        images = {"PRIMARY": "adu", "DECONVOLVED": "", "SURFACE_BRIGHTNESS": "mJy/arcsec2"}
        for name, unit in (images | {"SNR": ""}).items():
            wcs = WCS(hdus[name].header)
            assert hdus[name].header["BUNIT"] == unit
            assert wcs.has_celestial and wcs.has_spectral == (name in images)
        assert not any("CTYPE1" in hdus[name].header for name in ("COVARIANCE", "SAMPLES"))
        assert hdus["PROFILE"].columns["radius"].unit == "pixel"
        assert hdus["PHASE_FUNCTION"].columns["scattering_angle"].unit == "deg"
        assert hdus["SPECTRUM"].columns["wavelength"].unit == "um"


def test_both_parts_of_sigma_have_its_cards(path):
    parts = dict.fromkeys(("sigma_statistical", "sigma_unseen"), np.ones((41, 41)))
    save(with_details(disk_result(), **parts), path, pixel_scale=0.01, unit="adu")
    for header in (fits.getheader(path, name) for name in parts):
        assert header["BUNIT"] == "adu" and WCS(header).has_celestial


@pytest.mark.parametrize(("made", "magnitude"), [(paco_result, 13.2526), (searched_unmixing, 12.5)])
def test_detection_limits_say_what_they_mean(path, made, magnitude):
    save(with_options(made(), false_alarm=1e-3, completeness=0.9), path, pixel_scale=0.01)
    table = Table.read(path, "DETECTION_LIMITS")
    assert u.allclose(table["separation_arcsec"].quantity[9], 90 * u.mas)
    assert u.allclose(table["delta_mag"].quantity[9], 15 * u.mag)
    with fits.open(path) as hdus:
        hdus.verify("exception")
        for name in ("CONTRAST", "CONTRAST_CURVE", "DELTA_MAG", "DETECTION_LIMITS"):
            assert (hdus[name].header["FALSEALM"], hdus[name].header["COMPLETE"]) == (1e-3, 0.9)
        assert all(
            WCS(hdus[name].header).has_celestial for name in ("SNR", "CONTRAST", "DELTA_MAG")
        )
        np.testing.assert_allclose(hdus["DELTA_MAG"].data, magnitude, atol=1e-4)


def test_a_file_says_why_it_has_no_magnitudes(path):
    save(with_options(paco_result(), psf="gaussian"), path)
    with fits.open(path) as hdus:
        limits = hdus["DETECTION_LIMITS"]
        assert "DELTA_MAG" not in hdus and "delta_mag" not in limits.columns.names
        assert "No magnitudes" in str(limits.header["COMMENT"])


def test_cards_about_the_input_s_pixels_are_not_inherited(path):
    stale = ["PC001001", "CD002001", "DATASEC", "LTV1", "PSFCENTX", "SATS0_1", "S_REGION", "ZIMAGE"]
    stale += ["ORIENTAT", "DATAMEAN", "FILENAME", "SUBSTRT1", "CTYPE3", "CHECKSUM"]
    save(made_up("paco"), path, header=dict.fromkeys([*stale, "EXPTIME", "FILTER"], 1))
    with fits.open(path) as hdus:
        kept = [key for key, value in hdus[0].header.items() if value is not True and value == 1]
    assert kept == ["EXPTIME", "FILTER"]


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


def ring_seen_through(psf_sum, star_sum=(4e6, 9e6)):
    """A result of a disk with 1 % of the star's light, whose PSF had ``psf_sum`` for a sum."""
    result = made_up("rexpaco")
    share = 0.01 * result.deconvolved / result.deconvolved.sum(axis=(1, 2), keepdims=True)
    result.details.setup.options.update(psf="given", psf_sum=list(psf_sum))
    return result._replace(deconvolved=share * np.divide(star_sum, psf_sum)[:, None, None])


def jansky_in(path):
    return fits.getdata(path, "SURFACE_BRIGHTNESS").sum(axis=(1, 2)) * 0.02**2 / 1e3


@pytest.mark.parametrize("kind", ["rexpaco", "paco", "unmix"])
def test_star_flux_is_refused_for_a_result_made_without_a_psf(path, kind):
    result = made_up(kind)
    result.details.setup.options.update(psf="gaussian", psf_sum=[14.0, 20.0])
    with pytest.raises(ValueError, match="star_flux .* Gaussian"):
        save(result, path, pixel_scale=0.02, star_flux=2)
    assert not path.exists()


def test_star_flux_is_that_of_the_psf_as_given(path):
    save(ring_seen_through([4e5, 9e5]), path, pixel_scale=0.02, star_flux=[0.2, 0.5], unit="adu")
    assert jansky_in(path) == pytest.approx([0.02, 0.05])


@pytest.mark.parametrize(
    ("unit", "psf_sum"),
    [
        ("mJy", [1.0, 1.0]),
        ("Jy/pixel", [14.0, 20.0]),
        ("MJy/sr", [1.0, 1.0]),
        ("uJy/arcsec2", [1e12, 1e12]),
    ],
)
def test_a_calibrated_cube_gives_the_right_brightness_with_any_psf(path, unit, psf_sum):
    one = u.Unit(unit.removesuffix("/pixel"))
    one *= 1 if one.is_equivalent(u.Jy) else (20 * u.mas) ** 2
    star_sum = ([2, 5] * u.Jy / one).to_value("")
    keywords = {"pixel_scale": 0.02, "star_flux": [2, 5], "unit": unit, "overwrite": True}
    with pytest.warns(InputWarning, match="psf holds .* from the cube's unit instead"):
        save(ring_seen_through(psf_sum, star_sum), path, **keywords)
    assert jansky_in(path) == pytest.approx([0.02, 0.05])
    # The star's own image, less the wings that its stamp lacks, needs no warning.
    save(ring_seen_through(0.8 * star_sum, 0.8 * star_sum), path, **keywords)
    assert jansky_in(path) == pytest.approx([0.02, 0.05])


@pytest.mark.parametrize(
    ("psf_sum", "star_sum", "cause"),
    [([1.0, 1.0], [30, 40], "has a sum of 1"), ([2.1, 2.2], [4e6, 9e6], "times as bright as")],
)
def test_a_normalised_psf_beside_a_cube_in_counts_is_told(path, psf_sum, star_sum, cause):
    with pytest.warns(InputWarning, match=f"{cause}.*divide star_flux"):
        save(ring_seen_through(psf_sum, star_sum), path, pixel_scale=0.02, star_flux=2, unit="adu")


def test_a_psf_of_sum_1_is_not_taken_for_a_star_of_about_1_jansky(path):
    with pytest.warns(InputWarning, match="psf holds 0.5 times star_flux"):
        save(ring_seen_through([1, 1], [2, 2]), path, pixel_scale=0.02, star_flux=2, unit="Jy")
    assert jansky_in(path) == pytest.approx([0.02, 0.02])


def test_a_cube_in_contrast_may_have_a_psf_of_sum_1(path):
    save(ring_seen_through([1, 1], [1, 1]), path, pixel_scale=0.02, star_flux=2, unit="contrast")
    assert jansky_in(path) == pytest.approx([0.02, 0.02])


@pytest.mark.filterwarnings("ignore:psf holds")
@may_be_blind
def test_an_injected_ring_has_its_surface_brightness(path):
    night, ring = simulate(2, 12, 33, rotation=80), 3e-5 * disk_image("ellipse", 33)
    cube = inject_disk(night.cube, night.angles, night.psf, ring)  # in Jy, with the star's own PSF
    star = night.psf.sum(axis=(1, 2))
    data = cube, night.angles, night.scale_list, 1e-3 * night.psf
    result = rexpaco(*data, verbose=False, nproc=1, full_output=True)
    save(result, path, pixel_scale=0.02, star_flux=star, unit="Jy")
    assert jansky_in(path) == pytest.approx(ring.sum() * star, rel=0.1)
