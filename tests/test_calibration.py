"""Faults of the night are measured on the speckles, and corrected where other data confirm them."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from photutils.centroids import centroid_quadratic
from scipy import fft, ndimage

from vip_rexpaco._calibration.hot_pixels import hot_pixels
from vip_rexpaco._inputs.observation import whole
from vip_rexpaco._inputs.prepare import Needs, prepare
from vip_rexpaco.exceptions import InputWarning
from vip_rexpaco.simulate import disk_image, inject_disk, inject_source, simulate

NIGHT = simulate(3, 12, 91, rotation=60, seed=4)
INSIDE = np.s_[..., 8:-8, 8:-8]


def seen(cube, scales=NIGHT.scale_list, **keywords):
    return prepare(cube, NIGHT.angles, scales, NIGHT.psf, **keywords, needs=Needs())


def frames_of(observation, which="cube"):
    return observation.unit * whole(getattr(observation, which))


def moved(cube, shifts):
    """By (x, y) that broadcast to (channels, frames, 2)."""
    shifts, out = np.broadcast_to(shifts, (*cube.shape[:2], 2)), np.empty_like(cube)
    for index in np.ndindex(cube.shape[:2]):
        spectrum = fft.fft2(np.pad(cube[index], 8, "edge"))
        out[index] = fft.ifft2(ndimage.fourier_shift(spectrum, shifts[index][::-1])).real[INSIDE]
    return out


def harm(cube):
    return np.linalg.norm((cube - NIGHT.cube)[INSIDE])


def test_a_clean_night_is_measured_and_left_as_it_is():
    observation = seen(NIGHT.cube)
    conditions = observation.setup.conditions
    assert conditions.corrected == ()
    assert np.abs(conditions.star_offset).max() < 0.3
    assert np.abs(conditions.drift).max() < 0.1
    assert abs(conditions.stretch) < 0.005
    assert_array_equal(frames_of(observation), frames_of(seen(NIGHT.cube, self_calibrate=False)))


@pytest.mark.parametrize("shape", ["ellipse", "circle", "debris", "transition"])
def test_a_disk_feigns_no_fault_however_bright_it_is(shape):
    night = simulate(3, 10, 61, rotation=45, seed=9)
    disk = inject_disk(0 * night.cube, night.angles, night.psf, disk_image(shape, 61, 70.0))
    for contrast in (0, 1e-5, 3e-5, 1e-4, 1e-3):
        arguments = night.cube + contrast * disk, night.angles, night.scale_list, night.psf
        conditions = prepare(*arguments, needs=Needs()).setup.conditions
        assert set(conditions.corrected) <= {"hot_pixels"}
        assert conditions.hot_pixels < 10
    assert np.isnan(conditions.star_offset).all()


def test_cloud_is_measured_in_a_channel_where_the_disk_does_not_rival_the_speckles():
    disk = 1e-3 * disk_image("ellipse", 91, 70.0) * np.array([0.0, 1, 1])[:, None, None]
    sky = 1 + 0.25 * np.sin(np.arange(12))
    cube = inject_disk(NIGHT.cube, NIGHT.angles, NIGHT.psf, disk) * sky[:, None, None]
    with pytest.warns(InputWarning, match="thin cloud"):
        found = seen(cube).setup.conditions.transparency
    assert np.corrcoef(found, sky)[0, 1] > 0.9


@pytest.mark.parametrize("offset", [(1.0, 1.0), (-0.5, 0.7), (0, -1.4)])
def test_a_star_off_the_stated_centre_is_put_on_it(offset):
    cube = moved(NIGHT.cube, offset)
    other = np.tensordot(np.random.default_rng(0).dirichlet(np.ones(12), 4), cube, (1, 1))
    with pytest.warns(InputWarning, match=r"pixels from cxy.*pass cxy=\("):
        observation = seen(cube, cube_ref=other.swapaxes(0, 1))
    assert_allclose(observation.setup.conditions.star_offset.mean(axis=0), offset, atol=0.2)
    assert harm(frames_of(observation)) < 0.3 * harm(cube)
    means = [frames_of(observation, which).mean(axis=1)[INSIDE] for which in ("cube", "reference")]
    assert np.corrcoef([np.diff(own).ravel() for own in means])[0, 1] > 0.95
    assert seen(cube, cxy=np.add(offset, 45)).setup.conditions.corrected == ()


@pytest.mark.filterwarnings("ignore:cube's speckles are centred")
def test_a_slight_offset_is_found_in_small_frames_and_never_feigned():
    found = feigned = 0
    for seed in range(6):
        night = simulate(3, 12, 61, rotation=60, seed=seed)
        clean, off = (
            prepare(cube, night.angles, night.scale_list, night.psf, needs=Needs()).setup.conditions
            for cube in (night.cube, moved(night.cube, (-0.5, -0.5)))
        )
        feigned += "star_offset" in clean.corrected
        found += "star_offset" in off.corrected
    assert found >= 5 and feigned == 0


@pytest.mark.parametrize(
    "settings",
    [
        {"channels": 6, "size": 57},
        {"channels": 6, "size": 49, "band": (1.0, 1.7)},
        {"channels": 2, "size": 64, "band": (1.59, 1.67), "fwhm": 6.0},
    ],
)
def test_small_clean_nights_are_not_moved_and_their_centres_errors_are_honest(settings):
    misses = []
    for seed in range(2, 14):
        night = simulate(frames=12, rotation=60, seed=seed, **settings)
        found = prepare(night.cube, night.angles, night.scale_list, night.psf, needs=Needs())
        conditions = found.setup.conditions
        assert conditions.corrected == ()
        if conditions.star_offset_error is not None:
            misses.extend(conditions.star_offset[0] / conditions.star_offset_error)
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 2


def test_a_star_that_moves_with_the_wavelength_is_held_still():
    shifts = np.outer([-1, 0, 1], [0.7, -0.4])
    cube = moved(NIGHT.cube, shifts[:, None])[::-1]
    with pytest.warns(InputWarning, match="atmospheric dispersion"):
        observation = prepare(
            cube, NIGHT.angles, NIGHT.scale_list[::-1], NIGHT.psf[::-1], needs=Needs()
        )
    assert_allclose(observation.setup.conditions.star_offset, shifts[::-1], atol=0.25)
    assert harm(frames_of(observation)) < 0.3 * harm(cube[::-1])


def test_a_drift_is_taken_out_whatever_the_order_of_the_frames():
    shifts, order = np.outer(np.linspace(-1, 1, 12), [1.2, -0.6]), np.roll(np.arange(12), 5)
    cube = moved(NIGHT.cube, shifts)
    with pytest.warns(InputWarning, match="The star moves in cube, by up to 1.[34] pixels"):
        observation = prepare(
            cube[:, order], NIGHT.angles[order], NIGHT.scale_list, NIGHT.psf, needs=Needs()
        )
    assert_allclose(observation.setup.conditions.drift, shifts[order], atol=0.08)
    assert harm(frames_of(observation)) < 0.15 * harm(cube)


def test_cloud_is_divided_out():
    sky = 1 + 0.2 * np.sin(np.arange(12) * np.pi / 3)
    cube = NIGHT.cube * sky[:, None, None]
    with pytest.warns(InputWarning, match="thin cloud"):
        observation = seen(cube)
    assert_allclose(observation.setup.conditions.transparency, sky, atol=0.04)
    assert harm(frames_of(observation)) < 0.2 * harm(cube)


@pytest.mark.parametrize(
    "times", [np.repeat([1, 0.25], 6), np.repeat([1, 1.5], [4, 8]), np.tile([2, 1], 6)]
)
@pytest.mark.parametrize("disk", [0, 1e-3])
def test_a_change_of_exposure_time_is_named_and_divided_out(times, disk):
    cube = inject_disk(NIGHT.cube, NIGHT.angles, NIGHT.psf, disk * disk_image("transition", 91))
    with pytest.warns(InputWarning, match="if the exposure time changed.*only if psf matches"):
        found = seen(cube * times[:, None, None]).setup.conditions.transparency
    # A disk that outshines the speckles turns away from their usual pattern.
    assert np.std(np.log(found / times)) < (0.15 if disk else 0.02)


def test_frames_with_satellite_spots_are_no_cloud():
    cube, spot = NIGHT.cube.copy(), 0.01 * NIGHT.psf[:, None]
    half = spot.shape[-1] // 2
    for x, y in (27, 27), (27, 63), (63, 27), (63, 63):
        cube[:, ::11, y - half : y + half + 1, x - half : x + half + 1] += spot
    conditions = seen(cube).setup.conditions
    assert conditions.corrected == ()
    assert_allclose(conditions.transparency[1:-1], 1, atol=0.02)


def test_seeing_that_moves_light_from_the_speckles_to_the_halo_is_no_cloud():
    halo = ndimage.gaussian_filter(NIGHT.cube, (0, 0, 6, 6))
    strehl = 1 + 0.2 * np.sin(np.arange(12) * np.pi / 3)[:, None, None]
    conditions = seen(strehl * (NIGHT.cube - halo) + halo / strehl).setup.conditions
    assert np.std(conditions.transparency) > 0.1
    assert conditions.corrected == ()


def test_stretched_wavelengths_are_corrected():
    wrong = NIGHT.scale_list * [1.04, 1.02, 1]
    with pytest.warns(InputWarning, match="wavelength calibration"):
        observation = seen(NIGHT.cube, wrong)
    assert observation.setup.conditions.stretch == pytest.approx(1 / 1.04 - 1, abs=0.004)
    assert_allclose(observation.scales, NIGHT.scale_list, rtol=0.005)
    assert_allclose(observation.setup.scale_list, wrong)


def test_hot_and_cold_pixels_are_repaired():
    random = np.random.default_rng(0)
    hit = random.random(NIGHT.cube.shape) < 5e-4
    cube = NIGHT.cube + hit * random.choice([-5, 5, 30], hit.shape) * np.median(NIGHT.cube)
    with pytest.warns(InputWarning, match="hot pixels"):
        observation = seen(cube)
    assert observation.setup.conditions.hot_pixels == pytest.approx(hit.sum(), rel=0.1)
    assert harm(frames_of(observation)) < 0.1 * harm(cube)
    every_third = observation.cube.read(1, slice(2, None, 3))
    assert_array_equal(every_third, observation.cube.read(1, slice(None))[2::3])


@pytest.mark.parametrize("fwhm", [2.0, 2.5, 4.0])
def test_a_bright_planet_is_no_hot_pixel(fwhm):
    y, x = np.indices((40, 40))
    frames = np.random.default_rng(1).normal(size=(12, 40, 40))
    for t, frame in enumerate(frames):
        frame += 1e4 * 0.5 ** (((x - 3 - 3 * t) ** 2 + (y - 20 - t / 7) ** 2) / (fwhm / 2) ** 2)
    frames[5, 8, 30] += 50
    places, excess = hot_pixels(frames.astype(np.float32))
    assert places.T.tolist() == [[5, 8, 30]]
    assert excess[0] == pytest.approx(50, abs=5)


def test_frames_without_speckles_tell_nothing():
    conditions = seen(np.random.default_rng(2).normal(size=NIGHT.cube.shape)).setup.conditions
    assert conditions.corrected == ()
    assert np.isnan(conditions.star_offset).all()
    assert conditions.stretch is None


def test_a_planet_is_put_back_in_place():
    planet = inject_source(0 * NIGHT.cube, NIGHT.angles, NIGHT.psf, (65, 55), 1e-2)
    cube = moved(NIGHT.cube + planet, (1.0, -0.8))
    with pytest.warns(InputWarning, match="pixels from cxy"):
        image = frames_of(seen(cube))[0, 0]
    assert_allclose(centroid_quadratic(image[48:63, 58:73]), (7, 7), atol=0.2)
    assert seen(cube, self_calibrate=False).setup.conditions is None


def test_the_star_of_beta_pictoris_is_found_a_pixel_off_the_middle(real_data):
    cube, angles, psf = (
        fits.getdata(real_data / "naco_betapic" / f"{name}.fits") for name in ("cube", "pa", "psf")
    )
    with pytest.warns(InputWarning, match="pixels from cxy"):
        conditions = prepare(cube, angles, psf=psf, needs=Needs()).setup.conditions
    assert_allclose(conditions.star_offset, [[1, 1]], atol=0.35)
    assert not prepare(
        cube, angles, psf=psf, cxy=(51, 51), needs=Needs()
    ).setup.conditions.corrected
