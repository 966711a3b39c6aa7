"""Our rotation and scaling, against VIP's."""

import numpy as np
import pytest
from engine_support import (
    ALONE,
    error,
    gaussian,
    model_of,
    observe,
    point,
    seen_by_patches,
    speckles,
)

from vip_rexpaco._api.alignment import geometry_of
from vip_rexpaco._operators.align import ChannelAligner
from vip_rexpaco._operators.frame_imaging import FrameImaging
from vip_rexpaco._runtime.vip import vip_module

ANGLES = np.array([-110.0, -30, 0, 12, 70, 200])
sizes = pytest.mark.parametrize("size", [41, 42])


def lopsided(size, fwhm):
    middle = size // 2
    spots = [(1, (7, 2)), (0.5, (-3, 6)), (0.2, (0, -5))]
    return sum(peak * gaussian((size, size), np.add(middle, at), fwhm) for peak, at in spots)


def blurred_sky(size):
    """An observation, a sky, and that sky through the observation's PSF."""
    observation = observe(speckles((1, len(ANGLES), size, size)), ANGLES)
    sky = geometry_of(observation).extend(lopsided(size, 4)[None])
    return observation, sky, lopsided(size, 5) * observation.psf.sum() * (4 / 5) ** 2


@sizes
def test_frames_are_the_sky_as_vip_rotates_it(size):
    observation, sky, blurred = blurred_sky(size)
    rotate = vip_module("preproc").frame_rotate
    expected = np.array([rotate(blurred, angle) for angle in ANGLES])
    model = model_of(observation)
    full = FrameImaging(model.data.geometry, ANGLES, observation.psf[:, None])
    for seen in (seen_by_patches(model, sky), full.forward(sky, np.arange(len(ANGLES)), ALONE)):
        assert error(np.nan_to_num(seen[..., 0]), expected) < 0.005


@sizes
def test_vip_derotates_our_frames_back_to_the_sky(size):
    observation, sky, blurred = blurred_sky(size)
    frames = np.nan_to_num(seen_by_patches(model_of(observation), sky)[..., 0])
    for frame in vip_module("preproc").cube_derotate(frames, ANGLES, nproc=1):
        assert error(frame, blurred) < 0.005


@sizes
@pytest.mark.parametrize("band", [1.1, 1.6])
def test_alignment_is_vips_rescaling_but_keeps_surface_brightness(size, band):
    geometry = geometry_of(observe(speckles((2, 4, size, size)), band=band))
    frame = lopsided(size, 4 * band)
    expected = vip_module("preproc.rescaling").frame_rescaling(frame, scale=1 / band) / band**2
    (found,) = ChannelAligner(geometry, 1).align(frame[None].astype(np.float32))
    assert error(np.nan_to_num(found), expected) < 0.01


@sizes
@pytest.mark.parametrize("fwhm", [3.0, 4.5])
def test_a_companion_injected_by_vip_is_one_pixel_of_our_sky(size, fwhm):
    empty, fluxes = np.zeros((3, len(ANGLES), size, size)), np.array([1.0, 2, 3])
    cube = vip_module("fm").cube_inject_companions(
        empty, observe(empty, fwhm=fwhm).psf, ANGLES, fluxes, np.hypot(-5, 4),
        theta=np.rad2deg(np.arctan2(4, -5)),
    )  # fmt: skip
    model = model_of(observe(cube, ANGLES, fwhm=fwhm))
    geometry = model.data.geometry
    sky = point(geometry, (-5, 4))[0] * fluxes.astype(np.float32)[:, None, None]
    grid = model.imaging.forward(sky, ALONE)
    data = np.concatenate([patch.data for patch in model.data.patches], axis=None)
    left = [patch.residual(grid, geometry.model_star) for patch in model.data.patches]
    seen = data - np.concatenate(left, axis=None)
    assert error(seen, data) < 0.01
    assert seen.sum() == pytest.approx(data.sum(), rel=2e-3)
