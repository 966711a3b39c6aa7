"""The forward models: adjoints, and spots whose images are known in closed form."""

import numpy as np
import pytest
from engine_support import (
    ALONE,
    FRAMES,
    assert_adjoint,
    error,
    gaussian,
    in_frame,
    model_of,
    noise,
    observe,
    point,
    seen_by_patches,
    speckles,
)
from scipy import fft, signal

from vip_rexpaco._api.alignment import geometry_of
from vip_rexpaco._api.units import Units
from vip_rexpaco._operators.align import ChannelAligner
from vip_rexpaco._operators.frame_imaging import FrameImaging
from vip_rexpaco._operators.geometry import derotate, mirrored, turns_of
from vip_rexpaco._operators.imaging import Imaging, derotated_psf, padded_shape, transfer_function
from vip_rexpaco._runtime.threads import Team

frames = pytest.mark.parametrize("frame", FRAMES)
samplings = pytest.mark.parametrize("fwhm", [2.5, 4.5])  # the second shrinks the data grid


def small(frame, fwhm=3.0, channels=6, **options):
    shape, star = FRAMES[frame]
    return observe(speckles((channels, 6, *shape)), star=star, fwhm=fwhm, **options)


def aligned_spots(observation, geometry, offset):
    """(frames, y, x, channels): the PSF at a source's place, on the data grid."""
    x, y = np.meshgrid(*geometry.data_axes)
    places = np.array([in_frame(offset, angle) for angle in observation.angles])
    grid = (x + 1j * y)[..., None] * geometry.zooms
    distance = np.abs(grid - (places @ [1, 1j])[:, None, None, None])
    return 0.5 ** (4 * (distance / observation.fwhm) ** 2)


@frames
@samplings
@pytest.mark.parametrize("images", [None, 1, 3])
def test_imaging_passes_the_dot_test(frame, fwhm, images):
    geometry, team = geometry_of(small(frame, fwhm)), Team(2)
    imaging = Imaging(geometry, noise((6, 7, 7)))
    colours = None if images is None else noise((6, images), 1).astype(float)
    assert_adjoint(
        lambda sky: imaging.forward(sky, team, colours),
        lambda model: imaging.adjoint(model, team, colours),
        noise((images or 6, *geometry.sky_shape), 2),
        noise(imaging.shape, 3),
    )


@pytest.mark.parametrize("images", [None, 2])
def test_dimming_acts_on_the_sky_before_the_blur(images):
    geometry, psf = geometry_of(small("oblong, star between pixels")), noise((6, 7, 7))
    dimming, sky = noise(geometry.sky_shape, 4) ** 2, noise((images or 6, *geometry.sky_shape), 2)
    colours = None if images is None else noise((6, images), 1).astype(float)
    imaging, given = Imaging(geometry, psf, dimming), sky.copy()
    expected = Imaging(geometry, psf).forward(sky * dimming, ALONE, colours)
    assert error(imaging.forward(sky, ALONE, colours), expected) < 1e-6
    np.testing.assert_array_equal(sky, given)
    assert_adjoint(
        lambda sky: imaging.forward(sky, ALONE, colours),
        lambda grid: imaging.adjoint(grid, ALONE, colours),
        sky,
        noise(imaging.shape, 3),
    )


def test_without_the_radial_gradient_a_point_is_dimmed_as_a_whole():
    transmission = 1 - gaussian((25, 25), (12, 12), 10)
    observation = small("odd", channels=2, transmission=transmission)
    dimmed = model_of(observation, radial_gradient=False)
    sky, _ = point(dimmed.data.geometry, (4, -3))
    clear = seen_by_patches(model_of(small("odd", channels=2)), sky)
    assert np.nanmax(np.abs(seen_by_patches(dimmed, sky) - transmission[9, 16] * clear)) < 0.01


def test_colours_stand_for_one_image_a_channel():
    geometry = geometry_of(small("even"))
    imaging = Imaging(geometry, noise((6, 7, 7)))
    images, colours = noise((2, *geometry.sky_shape)), noise((6, 2), 1)
    expected = imaging.forward(np.tensordot(colours, images, 1), ALONE)
    assert error(imaging.forward(images, ALONE, colours), expected) < 1e-5


@frames
@samplings
@pytest.mark.parametrize("psfs", [1, 6])
def test_frame_imaging_passes_the_dot_test(frame, fwhm, psfs):
    observation, team, exposures = small(frame, fwhm, channels=2), Team(2), np.array([0, 2, 5])
    geometry = geometry_of(observation)
    imaging = FrameImaging(geometry, observation.angles, noise((2, psfs, 5, 5)))
    assert_adjoint(
        lambda sky: imaging.forward(sky, exposures, team),
        lambda aligned: imaging.adjoint(aligned, exposures, team),
        noise((2, *geometry.sky_shape), 1),
        noise((3, *map(len, geometry.data_axes[::-1]), 2), 2),
    )


@frames
@pytest.mark.parametrize("fwhm", [3.0, 4.0, 4.5])
def test_patches_see_a_point_as_the_psf_at_its_place(frame, fwhm):
    observation = small(frame, fwhm, channels=3, angles=np.array([-170.0, -45, 0, 20, 90, 135]))
    model = model_of(observation)
    geometry = model.data.geometry
    sky, offset = point(geometry, (5, -3))
    seen = seen_by_patches(model, sky)
    assert np.nanmax(seen, axis=(1, 2)).min() > 0.5
    assert np.nanmax(np.abs(seen - aligned_spots(observation, geometry, offset))) < 0.01


@pytest.mark.parametrize("offset", [(8, 0), (-4.5, 6), (0, 0)])
def test_every_frame_keeps_a_points_flux(offset):
    observation = observe(speckles((3, 6, 37, 37)))
    model = model_of(observation)
    geometry = model.data.geometry
    seen = seen_by_patches(model, point(geometry, offset)[0])
    fluxes = np.nansum(seen, axis=(1, 2)) * geometry.zooms**2
    np.testing.assert_allclose(fluxes / observation.psf.sum(axis=(1, 2)), 1, atol=5e-3)


@frames
def test_a_flat_sky_is_flat_in_every_patch(frame):
    observation = small(frame, channels=2)
    model = model_of(observation)
    seen = seen_by_patches(model, np.ones((2, *model.data.geometry.sky_shape), np.float32))
    assert np.isfinite(seen[..., 0]).mean() > 0.75
    assert np.nanmax(np.abs(seen / observation.psf.sum(axis=(1, 2)) - 1)) < 0.02


@frames
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("edge", [0, -1])
def test_light_at_one_edge_has_no_ghost_at_the_other(frame, axis, edge):
    observation = small(frame, channels=2)
    geometry = geometry_of(observation)
    imaging = Imaging(geometry, np.ones((2, 21, 21)) * gaussian((21, 21), (10, 10), 9))
    sky = np.zeros((2, *geometry.sky_shape), np.float32)
    np.moveaxis(sky, axis + 1, 0)[edge] = 1
    model = np.moveaxis(imaging.forward(sky, ALONE), axis, 0)
    far = np.array_split(model, 3)[-1 - edge]
    assert np.abs(far).max() < 0.01 * model.max()


@frames
# The sky is rotated before it is blurred, so a single pixel aliases, most of all at 45 degrees.
@pytest.mark.parametrize(("size", "tolerance"), [(2.5, 0.01), (0.01, 0.05)], ids=["spot", "pixel"])
def test_the_full_model_blurs_each_frame_by_its_own_psf(frame, size, tolerance):
    observation = small(frame, channels=1, angles=np.array([-170.0, -45, 0, 20, 90, 135]))
    geometry, widths = geometry_of(observation), [(3 + t / 2, 5 - t / 3) for t in range(6)]
    psf = np.array([[gaussian((21, 21), (11, 10), width) for width in widths]])
    _, offset = point(geometry, (5, -3))
    sky = gaussian(geometry.sky_shape, geometry.sky_star + offset, size)[None].astype(np.float32)
    seen = FrameImaging(geometry, observation.angles, psf).forward(sky, np.arange(6), ALONE)
    for found, angle, width in zip(seen[..., 0], observation.angles, widths):
        centre, blurred = geometry.star + in_frame(offset, angle) + (1, 0), np.hypot(width, size)
        peak = sky.sum() * np.prod(width / blurred)
        expected = gaussian(found.shape, centre, blurred)
        np.testing.assert_allclose(found / peak, expected, atol=tolerance)


@samplings
def test_the_two_models_agree_for_a_round_psf(fwhm):
    observation = observe(speckles((2, 6, 41, 41)), fwhm=fwhm)
    model = model_of(observation)
    geometry = model.data.geometry
    sky = np.array([gaussian(geometry.sky_shape, geometry.sky_star + (6, 3), (3, 7))] * 2, "f4")
    full = FrameImaging(geometry, observation.angles, observation.psf[:, None])
    expected = full.forward(sky, np.arange(6), ALONE)
    assert np.nanmax(np.abs(seen_by_patches(model, sky) - expected)) < 0.01 * expected.max()


@frames
@samplings
def test_aligned_frames_of_a_point_are_its_spots_on_the_data_grid(frame, fwhm):
    observation = small(frame, fwhm + 0.5, channels=3)
    geometry, offset = geometry_of(observation), (2.4, -1.3)
    expected = aligned_spots(observation, geometry, offset)
    centres = [geometry.star + in_frame(offset, angle) for angle in observation.angles]
    for channel, width in enumerate(observation.fwhm):
        spots = np.array([gaussian(geometry.frame_shape, c, width) for c in centres], np.float32)
        aligned = ChannelAligner(geometry, channel).align(spots)
        assert np.nanmax(np.abs(aligned - expected[..., channel])) < 0.005


@pytest.mark.parametrize("shape", [(12, 15), (9, 8)])
def test_the_transfer_function_convolves(shape):
    image, psf = noise(shape), noise((7, 7), 1)
    padded = padded_shape(shape, 7)
    blurred = fft.irfft2(fft.rfft2(image, padded) * transfer_function(psf, padded), padded)
    assert error(blurred[: shape[0], : shape[1]], signal.convolve2d(image, psf, "same")) < 1e-5


@pytest.mark.parametrize("angles", [[0.0], [45.0], [10.0, 40.0, 100.0], np.linspace(-20, 70, 50)])
def test_the_derotated_psf_is_the_mean_of_the_turned_ones(angles):
    psf = gaussian((21, 21), (14, 12), 4)
    found = derotated_psf(psf, np.array(angles))
    centres = [len(found) // 2 + in_frame((4, 2), -angle) for angle in angles]
    expected = np.mean([gaussian(found.shape, centre, 4) for centre in centres], axis=0)
    np.testing.assert_allclose(found, expected, atol=3e-3)


def test_the_derotated_psf_keeps_the_flux_in_its_corners():
    psf = gaussian((31, 31), (27, 27), 3)
    assert derotated_psf(psf, np.array([45.0])).sum() == pytest.approx(psf.sum(), rel=5e-3)


@frames
def test_the_sky_grid_holds_all_that_any_frame_sees(frame):
    observation = small(frame, angles=np.array([-170.0, -45, 0, 20, 90, 135]))
    geometry = geometry_of(observation)
    offsets = np.indices(geometry.frame_shape)[::-1].reshape(2, -1).T - geometry.star
    seen = derotate(offsets, observation.angles)
    on_sky, on_model = geometry.sky_star + seen, geometry.model_star + seen / geometry.model_step
    assert np.all((on_sky >= 1) & (on_sky <= np.array(geometry.sky_shape[::-1]) - 2))
    assert np.all((on_model >= 0.5) & (on_model < np.array(geometry.model_shape[::-1]) - 1.5))
    radius = np.hypot(*offsets.T).reshape(geometry.frame_shape)
    np.testing.assert_allclose(geometry.crop(geometry.sky_radius()), radius, atol=1e-12)


def test_mirrored_turns_run_the_other_way():
    angles = np.array([10.0, 25.0, 70.0])
    assert error(mirrored(turns_of(angles), 40), turns_of(80 - angles)) < 1e-12


@frames
def test_reblurred_is_deconvolved_through_the_psf_as_given(frame):
    observation = small(frame, channels=2)
    observation.psf[:] *= 1 + noise(observation.psf.shape) ** 2
    units = Units(observation, geometry_of(observation))
    deconvolved = noise((2, *FRAMES[frame][0]), 1)
    sky = units.sky(deconvolved)
    assert error(units.deconvolved(sky), deconvolved) < 1e-6
    expected = [signal.convolve2d(*pair, "same") for pair in zip(deconvolved, observation.psf)]
    assert error(units.reblurred(sky), expected) < 1e-5


@pytest.mark.parametrize("images", [1, 2])
def test_the_rough_blur_is_nearly_the_exact_one_and_has_its_own_adjoint(images):
    observation, team = small("oblong, star between pixels", channels=16), Team(2)
    imaging = Imaging(geometry_of(observation), observation.psf * np.arange(1, 17)[:, None, None])
    colours, sky = noise((16, images), 1), noise((images, *imaging.geometry.sky_shape), 2)
    miss = error(imaging.forward(sky, team, colours, True), imaging.forward(sky, team, colours))
    assert 1e-5 < miss < 5e-3
    assert_adjoint(
        lambda sky: imaging.forward(sky, team, colours, rough=True),
        lambda model: imaging.adjoint(model, team, colours, rough=True),
        sky,
        noise(imaging.shape, 3),
    )
