"""Measurements of a disk, against rings whose true values are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from made_results import disk_result, unmix_result, with_details, with_options
from numpy.testing import assert_allclose
from photutils.aperture import CircularAperture
from scipy.signal import fftconvolve
from scipy.special import j1

from vip_rexpaco import regions
from vip_rexpaco.exceptions import InputWarning

SHAPE, STAR = (81, 91), (47.0, 39.0)
RADIUS, WIDTH, TILT, ANGLE = 25.0, 5.0, 55.0, 30.0
Y, X = np.indices(SHAPE) - np.reshape(STAR[::-1], (2, 1, 1))


def in_the_disk(tilt=TILT, dx=0.0):
    """Each pixel's radius and azimuth. Position angles run from +y towards -x."""
    sin, cos = np.sin(np.radians(ANGLE)), np.cos(np.radians(ANGLE))
    major = -(X - dx) * sin + Y * cos
    minor = (-(X - dx) * cos - Y * sin) / np.cos(np.radians(tilt))
    return np.hypot(major, minor), np.arctan2(minor, major)


def ring(radius, azimuth, width=WIDTH):
    """It is brightest at an azimuth of 60 degrees."""
    lopsided = 1 + 0.5 * np.cos(azimuth - np.radians(60))
    return np.exp(-((radius - RADIUS) ** 2) / (2 * width**2)) * lopsided


def result_of(reblurred, samples=None, deconvolved=None):
    made = disk_result(len(reblurred), errors=False)
    made = made._replace(frame=np.zeros(SHAPE), reblurred=reblurred, deconvolved=deconvolved)
    return with_details(made, setup=replace(made.details.setup, cxy=STAR), error_samples=samples)


@pytest.fixture(scope="module")
def inclined():
    """The ring, whose error is 10 % of it and, apart from that, a flat level of 0.02."""
    image, spectrum = ring(*in_the_disk()), np.reshape([0.5, 1.5], (2, 1, 1))
    samples = np.array([spectrum * (0.1 * image + level) for level in (0.02, -0.02)])
    return result_of(spectrum * image, samples)


def test_a_deprojected_ring_is_the_face_on_one(inclined):
    radius, azimuth = in_the_disk(tilt=0)
    image, sigma = regions.deproject(inclined, TILT, ANGLE)
    seen = np.isfinite(image)
    assert seen[radius < 39].all() and not seen.all()
    assert_allclose(image[seen], ring(radius, azimuth)[seen], atol=0.025)
    assert_allclose(sigma, np.hypot(0.1 * image, 0.02))
    scaled = regions.deproject(inclined, TILT * u.deg, np.radians(ANGLE) * u.rad, r_squared=True)
    assert_allclose(scaled, [image * radius**2, sigma * radius**2], atol=1e-9)


def test_a_face_on_disk_is_left_as_it_is():
    result = unmix_result(channels=1)
    image, sigma = regions.deproject(result, 0, 77)
    assert_allclose(image, result.disk.reblurred, atol=1e-15)
    assert sigma is None


def test_r_squared_undoes_the_fading_of_starlight():
    faded = 7 / in_the_disk(dx=2.5)[0][None] ** 2
    result = result_of(faded, 0.1 * faded[None])
    image, sigma = regions.scale_by_r_squared(result, TILT, ANGLE, centre=(49.5, 39))
    assert_allclose([image, 10 * sigma], 7)


@pytest.mark.parametrize(
    ("azimuths", "mean"), [((0, 360), 1), ((-30, 150), 1 + 1 / np.pi), ((150, 330), 1 - 1 / np.pi)]
)
def test_the_radial_profile_of_a_ring(inclined, azimuths, mean):
    table = regions.radial_profile(inclined, TILT, ANGLE, azimuths=azimuths)
    truth = mean * np.exp(-((np.array(table["radius"]) - RADIUS) ** 2) / (2 * WIDTH**2))
    assert_allclose(table["brightness"], truth, atol=0.012)
    # An error that the pixels share does not average down.
    assert_allclose(table["brightness_err"], np.hypot(0.1 * truth, 0.02), atol=0.0012)
    assert_allclose(table["coverage"][:39], 1)


def test_the_azimuthal_profile_of_a_ring(inclined):
    table = regions.azimuthal_profile(inclined, TILT, ANGLE, (20, 30), sectors=24)
    assert_allclose(table["azimuth"], np.arange(0, 360, 15))
    truth = 0.85562 * ring(RADIUS, np.radians(table["azimuth"].data))  # a Gaussian within 1 sigma
    assert_allclose(table["brightness"], truth, rtol=0.01)
    assert_allclose(table["brightness_err"], np.hypot(0.1 * truth, 0.02), rtol=0.01)


def test_independent_errors_average_down():
    samples = np.random.default_rng(0).standard_normal((300, 1, *SHAPE))
    table = regions.azimuthal_profile(
        result_of(np.ones((1, *SHAPE)), samples), 0, 0, (5, 35), sectors=1
    )
    assert table["brightness_err"][0] == pytest.approx((np.pi * (35**2 - 5**2)) ** -0.5, rel=0.1)


def test_what_the_frame_lacks_is_left_out():
    table = regions.radial_profile(result_of(np.ones((1, *SHAPE))), 0, 0, azimuths=(90, 270))
    assert_allclose(table["brightness"], 1)
    # The frame ends 39 pixels below the star.
    assert table["coverage"][41] == pytest.approx(1 - 2 * np.arccos(39 / 42) / np.pi, abs=0.01)
    below = regions.radial_profile(result_of(np.ones((1, *SHAPE))), 0, 0, azimuths=(179, 181))
    assert np.isnan(below["brightness"][41]) and below["coverage"][41] == 0


def test_a_point_source_is_left_out_of_profiles_and_told_in_a_region():
    images = 1 + 100 * np.exp(-((X - 20) ** 2 + Y**2) / 4.4)[None]
    sources = Table({"x": [67.0, 27.0], "y": [39.0, 39.0], "status": ["source", "disk"]})
    result = with_details(result_of(images, deconvolved=images), sources=sources)
    table = regions.radial_profile(result, 0, 0)
    assert_allclose(table["brightness"], 1, atol=1e-3)
    assert 0.85 < table["coverage"][19] < 0.9
    with pytest.warns(InputWarning, match="light from a point source"):
        regions.region_spectrum(result, CircularAperture((67, 45), 3))
    regions.region_spectrum(result, CircularAperture((27, 39), 3))


WAVELENGTHS = np.linspace(1, 1.6, 4)
SHARED, OWN = 0.1, 0.03  # relative errors: of all channels together, and of each alone


@pytest.fixture(scope="module")
def blue():
    """A thin ring of slope -1, through Airy patterns of peak 1 that widen with the wavelength."""
    phase = np.hypot(*np.indices((41, 41)) - 20) * np.pi / (3.4 * WAVELENGTHS[:, None, None]) + 1e-9
    psf = (2 * j1(phase) / phase) ** 2
    sharp = np.multiply.outer(1 / WAVELENGTHS, ring(*in_the_disk(), width=1.2))
    blurred = fftconvolve(sharp, psf, "same", axes=(1, 2))
    shares = np.sqrt(5) * np.vstack([np.full(4, SHARED), OWN * np.eye(4)])
    result = result_of(blurred, shares[:, :, None, None] * blurred, sharp)
    return with_options(result, psf_sum=psf.sum(axis=(1, 2)).tolist())


@pytest.mark.parametrize("radius", [1.5, 4, 90])
def test_flux_and_reflectance_lack_the_colour_of_the_psf(blue, radius):
    table = regions.region_spectrum(blue, CircularAperture((34.5, 60.7), radius))
    slope = {
        name: np.polyfit(np.log(WAVELENGTHS), np.log(table[name]), 1)[0]
        for name in ("flux", "reflectance", "brightness")
    }
    assert_allclose([slope["flux"], slope["reflectance"]], -1)
    assert slope["brightness"] > 0
    flux, share = np.array(table["flux"]), np.array(table["reflectance"])
    assert share.mean() == pytest.approx(1)
    expected = np.outer(flux, flux) * (SHARED**2 + OWN**2 * np.eye(4))
    assert_allclose(table["flux_covariance"], expected, rtol=1e-3)
    assert_allclose(table["flux_err"], flux * np.hypot(SHARED, OWN), rtol=1e-3)

    drawn = np.random.default_rng(0).multivariate_normal(flux, expected / 100, 200_000)
    scatter = 100 * np.cov(drawn.T / drawn.mean(axis=1))
    assert_allclose(table["reflectance_covariance"], scatter, atol=0.02 * scatter.max())
    assert_allclose(table["reflectance_err"], np.sqrt(np.diag(scatter)), rtol=0.01)


def test_an_empty_region_has_an_error_and_no_colour(blue):
    flat = np.full((1, 4, *SHAPE), 2.0)
    empty = with_details(blue._replace(deconvolved=0 * blue.deconvolved), error_samples=flat)
    table = regions.region_spectrum(empty, CircularAperture(STAR, 3))
    assert_allclose(table["flux_err"], 18 * np.pi / np.array(blue.details.setup.options["psf_sum"]))
    assert np.isnan(table["reflectance"]).all()


def test_a_dead_channel_is_left_out_of_the_reflectance():
    images = np.multiply.outer([1.0, 0, 3], np.ones(SHAPE))
    table = regions.region_spectrum(result_of(images, deconvolved=images), np.ones(SHAPE, bool))
    assert_allclose(table["reflectance"], [0.5, np.nan, 1.5])


def test_there_is_no_reflectance_without_the_star_s_psf(blue):
    table = regions.region_spectrum(with_options(blue, psf="gaussian"), np.ones(SHAPE, bool))
    assert "reflectance" not in table.colnames and "without psf" in table.meta["comments"][0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda disk: regions.deproject(disk.frame, 30, 0), "full_output=True"),
        (lambda disk: regions.deproject(disk, 90, 0), "inclination must be .* under 90"),
        (lambda disk: regions.deproject(disk, 30, np.nan), "position_angle must be finite"),
        (lambda disk: regions.deproject(disk, 3 * u.m, 0), "inclination must be in deg"),
        (lambda disk: regions.scale_by_r_squared(disk, 30, 0, centre=(-2, 1)), "centre must be in"),
        (
            lambda disk: regions.radial_profile(disk, 30, 0, azimuths=(350, 10)),
            "azimuths must rise",
        ),
        (lambda disk: regions.azimuthal_profile(disk, 30, 0, (9, 5)), "radii must be"),
        (lambda disk: regions.azimuthal_profile(disk, 30, 0, [1, 2] * u.arcsec), "radii .* in pix"),
        (lambda disk: regions.azimuthal_profile(disk, 30, 0, (5, 9), sectors=0), "sectors must"),
    ],
)
def test_bad_arguments_are_named(inclined, call, message):
    with pytest.raises(ValueError, match=message):
        call(inclined)
