from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from made_results import disk_result, unmix_result
from photutils.aperture import CircularAperture

from vip_rexpaco import regions
from vip_rexpaco.simulate import disk_image

ANGLES = np.linspace(0, 40, 21)
SCALES = 1.4 / np.linspace(1, 1.4, 9)


def with_images(result, images):
    return result._replace(deconvolved=images, reblurred=2 * images)


def test_spectrum_in_a_mask():
    result = with_images(disk_result(3), np.arange(1.0, 4)[:, None, None] * np.ones((41, 41)))
    samples = np.array([1.0, 7.0])[:, None, None, None] * result.deconvolved
    result = result._replace(details=replace(result.details, error_samples=samples))
    region = np.zeros((41, 41), bool)
    region[3:5, 10:15] = True
    table = regions.region_spectrum(result, region)
    np.testing.assert_allclose(table["flux"], [10, 20, 30])
    np.testing.assert_allclose(table["brightness"], [2, 4, 6])
    np.testing.assert_allclose(table["brightness_err"], [5, 10, 15])
    np.testing.assert_array_equal(table["wavelength"], result.details.setup.wavelengths)


def test_apertures_are_at_x_y_and_overlaps_count_once():
    image = np.zeros((41, 41))
    image[8, 30] = 5
    result = with_images(disk_result(1, errors=False), image)
    table = regions.region_spectrum(result, CircularAperture([(30, 8), (30, 8), (99, 99)], 3))
    assert table["flux"].tolist() == [5]
    assert table.meta["area"] == pytest.approx(9 * np.pi)
    assert "brightness_err" not in table.colnames


def test_unmixing_is_measured_on_its_disk():
    result, region = unmix_result(), np.ones((41, 41), bool)
    flux = regions.region_spectrum(result, region)["flux"]
    np.testing.assert_allclose(flux, result.disk.deconvolved.sum(axis=(1, 2)))


def test_profile_of_a_plane():
    rows, columns = np.indices((20, 30))
    plane = columns + 100.0 * rows
    cut = regions.profile(plane, (29, 2), (26, 6))
    np.testing.assert_allclose(cut["distance"], np.arange(6))
    np.testing.assert_allclose(cut["value"], np.linspace(229, 626, 6))
    both = regions.profile([plane, -plane], (29, 2), (26, 6))
    np.testing.assert_allclose(both["value"], np.outer(cut["value"], [1, -1]))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("spectrum", "rgb"),
    [([1], [1, 1, 1]), ([1, 2], [1, 0.75, 0.5]), ([1, 1, 2, 2, 4, 4], [1, 0.5, 0.25])],
)
def test_long_wavelengths_are_red(spectrum, rgb, order):
    result = disk_result(len(spectrum))
    setup = replace(result.details.setup, scale_list=result.details.setup.scale_list[::order])
    result = result._replace(details=replace(result.details, setup=setup))
    result = with_images(result, np.multiply.outer(spectrum[::order], np.ones((41, 41))))
    np.testing.assert_allclose(regions.pseudo_colour(result)[3, 4], rgb)


def test_only_the_spectrum_reveals_a_centred_ring():
    ring = disk_image("ring", 101)
    adi, sdi, asdi = regions.invariant_flux(ring, ANGLES, SCALES)
    assert adi.sum() > 0.9 * ring.sum()
    assert sdi.sum() < 0.15 * ring.sum()
    assert np.all(asdi <= np.minimum(adi, sdi) + 1e-12)


def test_only_rotation_reveals_a_radial_wedge():
    rows, columns = np.indices((61, 81))
    wedge = (np.abs(np.arctan2(rows - 25, columns - 20)) < 0.2).astype(float)
    adi, sdi, _ = regions.invariant_flux(wedge, ANGLES + 340, SCALES, cxy=(20, 25))
    assert not adi[:, 28:].any()
    np.testing.assert_allclose(sdi[25, 28:60], 1)


def test_angles_in_radians_give_the_same_invariant_flux():
    disk = disk_image("spiral", 32)
    in_radians = regions.invariant_flux(disk, np.deg2rad(ANGLES) * u.rad)
    np.testing.assert_allclose(in_radians.adi, regions.invariant_flux(disk, ANGLES).adi, atol=1e-9)


def test_without_diversity_everything_is_invariant():
    disk = disk_image("spiral", 32)
    np.testing.assert_allclose(regions.invariant_flux(disk, [70, 430]).asdi, disk, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: regions.region_spectrum(np.ones((41, 41)), None), "full_output=True"),
        (lambda: regions.region_spectrum(disk_result(), np.ones((41, 41))), "region must be"),
        (lambda: regions.region_spectrum(disk_result(), CircularAperture((99, 9), 2)), "none"),
        (lambda: regions.profile(np.ones((9, 9)), (0, 0), (9, 0)), "end must be in the"),
        (lambda: regions.invariant_flux(np.ones((2, 9, 9)), [0]), "image must be"),
        (lambda: regions.invariant_flux(np.ones((9, 9)), [0], [1, 0]), "scale_list must"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
