"""The PSF, the coronagraph, and the way the speckles grow."""

import numpy as np
import pytest
from astropy import units
from astropy.table import QTable, Table
from inputs_cases import ANGLES, noise, observe, star
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from vip_rexpaco._inputs import channels
from vip_rexpaco._inputs.observation import ArrayFrames
from vip_rexpaco._inputs.prepare import Needs
from vip_rexpaco.exceptions import InputWarning

PAIR = np.array([star(fwhm=3.5), star(fwhm=4.5)])
TABLE = np.array([[0, 2, 4, 8], [0, 0.2, 0.6, 0.9]])


def test_a_centred_psf_is_unchanged_and_follows_its_channel():
    psf = 7 * PAIR - 0.01
    with pytest.warns(InputWarning, match="narrowest where"):
        observation = observe(psf=psf, wavelengths=[1.25, 1], fwhm=9)
    assert_array_equal(observation.psf, psf[::-1])
    assert_allclose(observation.fwhm, [4.5, 3.5], rtol=0.005)
    assert_array_equal(observation.setup.fwhm, observation.fwhm[::-1])


@pytest.mark.parametrize(
    "psf",
    [
        star(),
        star()[None],
        np.pad(star(), 40),
        np.pad(star(), ((1, 0), (1, 0))),
        np.pad(star(), ((5, 4), (20, 20))),
        np.pad(star(), 3, constant_values=np.nan),
        star() * np.array([0.5, 1.5, 0])[:, None, None] * np.ones((2, 1, 1, 1)),
    ],
)
def test_psf_layouts(psf):
    observation = observe(psf=psf)
    assert_allclose(observation.psf, [star(), star()])
    assert observation.frame_psf is None


def test_an_even_psf_keeps_its_flux_and_a_large_one_is_cropped():
    assert_array_equal(observe(psf=star(14)).psf[0], np.pad(star(14), (0, 1)))
    assert_array_equal(observe(psf=star(200) + 1e-6).psf[0], star(65) + 1e-6)


def test_a_lopsided_halo_is_not_an_offset():
    psf = star(25) + 0.1 * star(25, offset=(7, 0))
    assert_array_equal(observe(psf=psf).psf[0], psf)


@pytest.mark.parametrize("offset", [(-0.5, -0.5), (0.2, 0), (3, -2), (-2.3, 1.4)])
def test_an_off_centre_psf_is_recentred(offset):
    psf = star(24, offset=offset)
    with pytest.warns(InputWarning, match=f"recentred.*{offset[0]:.2f}"):
        centred = observe(psf=psf).psf[0]
    assert_allclose(centred, star(len(centred)), atol=1e-5)
    assert centred.sum() == pytest.approx(psf.sum(), rel=1e-12)


def test_holes_in_the_psf_are_filled():
    psf = star()
    psf[7, 7] = psf[3, 9] = np.nan
    with pytest.warns(InputWarning, match="psf has missing pixels: 2"):
        assert_allclose(observe(psf=psf).psf[0], star(), atol=1e-6)
    assert np.isnan(psf).sum() == 2


def test_a_point_is_a_psf_one_pixel_wide():
    with pytest.warns(InputWarning, match="undersampled"):
        observation = observe(psf=np.pad([[2.0]], 3))
    assert_array_equal(observation.psf[0], np.pad([[2.0]], 1))
    assert_allclose(observation.fwhm, 1, atol=0.15)


def test_a_dead_channel_needs_no_psf():
    observation = observe(psf=PAIR * [[[0]], [[1]]], mask=[True, False])
    assert_array_equal(observation.psf, PAIR[[1, 1]])


def test_one_psf_a_frame_keeps_its_jitter_and_follows_its_frame():
    psfs = np.array([star(offset=(dx, 0)) for dx in np.linspace(-0.4, 0.4, 12)])
    observation = observe(
        cube=noise()[0], angle_list=ANGLES[::-1], psf=psfs, needs=Needs(frame_psf=True)
    )
    assert_array_equal(observation.frame_psf, psfs[None, ::-1])
    assert_allclose(observation.psf[0], psfs.mean(axis=0))


def test_channels_given_as_exposures_warn():
    with pytest.warns(InputWarning, match="2 images of psf are averaged"):
        assert_allclose(observe(cube=noise()[0], psf=PAIR).psf[0], PAIR.mean(axis=0))


@pytest.mark.parametrize("fwhm", [4.5, [4, 5], 4.5 * units.pix])
def test_a_model_psf(fwhm):
    with pytest.warns(InputWarning, match="No psf was given.*4.5 pixels"):
        observation = observe(psf=None, fwhm=fwhm)
    size = observation.psf.shape[-1]
    assert_allclose(observation.fwhm, [4, 5])
    assert_allclose(observation.psf, [star(size, 4), star(size, 5)])


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.T,
        TABLE[:, ::-1],
        TABLE[:, 1:],
        TABLE.tolist(),
        Table(TABLE.T),
        QTable([TABLE[0] * units.pix, TABLE[1]]),
    ],
)
def test_transmission_tables(table):
    row = observe(transmission=table, cxy=(10, 20)).transmission[20]
    assert_allclose(row[[10, 11, 13, 7, 18, 19]], [0, 0.1, 0.4, 0.4, 0.9, 1])


@pytest.mark.parametrize("size", [20, 21, 100])
def test_a_transmission_map_is_placed_on_the_star(size):
    throughput = observe(transmission=1 - star(size), cxy=(10, 20)).transmission
    assert_allclose(throughput, 1 - star(33, offset=(-6, 4)), atol=1e-6)


def test_a_transmission_map_like_the_frame_is_used_as_it_is():
    assert_array_equal(observe(transmission=1 - star(33), cxy=(10, 20)).transmission, 1 - star(33))
    assert_array_equal(observe().transmission, np.ones((33, 33)))


@pytest.mark.parametrize(
    ("transmission", "message", "beside_star"),
    [
        (TABLE * [[0.0125], [1]], "like arcseconds", 1),
        (np.c_[TABLE, [800, 1]] * [[0.0125], [1]], "like arcseconds", 0.9 + 0.1 * 1.9 / 9.9),
        (TABLE * [[12.5], [1]], "like milliarcseconds", 0.016),
        (TABLE[[0, 1, 1]], "only their mean", 0.2),
        (1 - PAIR, "only their mean", 1 - PAIR[:, 7, 9].mean()),
    ],
)
def test_suspicious_transmission(transmission, message, beside_star):
    with pytest.warns(InputWarning, match=message):
        throughput = observe(transmission=transmission).transmission
    assert np.isfinite(throughput).all()
    assert throughput[16, 18] == pytest.approx(beside_star)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"psf": None}, "neither psf nor fwhm"),
        ({"psf": None, "fwhm": 0.05}, "fwhm must be in pixels, and at least 1"),
        ({"fwhm": 1 * units.arcsec}, "fwhm must be in pixels, got arcsec"),
        ({"fwhm": [4, 4, 4]}, "fwhm has 3 values, but cube has 2 channels"),
        ({"psf": np.zeros((9, 9))}, "psf is empty"),
        ({"psf": np.ones((9, 9))}, "psf is empty or has no positive peak"),
        ({"psf": np.full((9, 9), np.nan)}, "psf is empty"),
        ({"psf": 0.01 - star()}, "no positive peak"),
        ({"psf": PAIR * [[[1]], [[0]]]}, "psf is empty.*channel 1"),
        ({"psf": 4.0}, r"psf must be \(y, x\)"),
        ({"psf": PAIR[[0, 1, 1]]}, "psf has 3 channels, but cube has 2"),
        ({"psf": np.array([PAIR] * 3)}, r"swapaxes\(psf"),
        (
            {"psf": np.stack([PAIR] * 3, axis=1), "needs": Needs(frame_psf=True)},
            "psf has 3 exposures, but cube has 12 frames",
        ),
        ({"transmission": TABLE[1]}, r"transmission must be a \(2, n\)"),
        ({"transmission": TABLE * [[1], [100]]}, "throughputs from 0 to 1, got 0 to 90"),
        ({"transmission": np.zeros((33, 33))}, "throughputs from 0 to 1, got 0 to 0"),
        ({"transmission": TABLE * [[1], [np.nan]]}, "table must be finite"),
        ({"transmission": np.where(star() > 0.99, np.nan, 1 - star())}, "must be finite; put 1"),
        ({"transmission": [TABLE[0] * units.mas, TABLE[1]]}, "must be in pixels, got mas"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        observe(**changes)


def grows_with(cube, values):
    return channels.grows_with(ArrayFrames(cube), np.array(values), (cube.shape[-1] // 2,) * 2)


def speckled(wavelengths, size=65, seed=0):
    """A random pattern that grows with wavelength, under a halo and noise."""
    rng = np.random.default_rng(seed)
    pattern = ndimage.gaussian_filter(rng.normal(size=(size, size)), 1.3) ** 2
    offsets = np.indices((size, size)) - size // 2
    images = [ndimage.map_coordinates(pattern, offsets / w + size // 2) for w in wavelengths]
    halo = 1 / (1 + np.hypot(*offsets) / 5) ** 2
    return (np.array(images)[:, None] + 0.01 * rng.normal(size=(12, size, size))) * halo


@pytest.mark.parametrize("wavelengths", [[1, 1.05], [1.3, 1.1, 1], np.linspace(1, 1.7, 9)])
def test_speckles_tell_wavelengths_from_factors(wavelengths):
    cube = speckled(wavelengths)
    cube[..., 5] = np.nan
    assert grows_with(cube, wavelengths) is True
    assert grows_with(cube, 1 / np.array(wavelengths)) is False


def test_speckles_of_dead_channels_are_passed_over():
    cube = speckled([1, 1.1, 1.2])
    cube[0] = 0
    assert grows_with(cube, [1, 1.1, 1.2]) is True


@pytest.mark.parametrize("size", [21, 33, 65])
def test_unrelated_or_fixed_patterns_cannot_tell(size):
    for seed in range(10):
        unrelated = np.concatenate([speckled([1], size, seed), speckled([1], size, seed + 99)])
        assert grows_with(unrelated, [1, 1.2]) is None
        assert grows_with(speckled([1, 1], size, seed), [1, 1.05]) is None


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"scale_list": [1, 1.25]}, "scale_list seems to be inverted: the speckles.*wavelengths="),
        ({"scale_list": [0.8, 1]}, "scale_list seems to be inverted: the speckles"),
        ({"wavelengths": [1.25, 1]}, "wavelengths seems to be inverted: the speckles.*scale_list="),
    ],
)
def test_inverted_factors_warn(given, message):
    night = {"cube": speckled([1, 1.25])[..., 6:, :], "psf": star(fwhm=2.5), "cxy": (32, 26)}
    assert observe(**night, scale_list=[1.25, 1]).scales.tolist() == [1.25, 1]
    with pytest.warns(InputWarning, match=message):
        observe(**night, **given)


def test_factors_that_can_only_be_wavelengths_warn():
    with pytest.warns(InputWarning, match="rises from 1.593 to 1.667"):
        observe(scale_list=[1.593, 1.667])
    with pytest.warns(InputWarning, match="taken as wavelengths"):
        assert observe(scale_list=[1, 1.25] * units.um).setup.scale_list.tolist() == [1.25, 1]
