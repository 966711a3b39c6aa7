"""A sky put into an observation's frames, and the observation given back as arguments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from vip_rexpaco._inputs.prepare import Needs, prepare
from vip_rexpaco.adapters._observed import arguments, blurred, centred, continued, sky_in_frames
from vip_rexpaco.simulate import disk_image, simulate

NIGHT = simulate(2, 12, 33, rotation=80)
RADIUS = np.hypot(*np.ogrid[-16:17, -16:17])


def observed(cube=NIGHT.cube, **about):
    data = cube, NIGHT.angles, NIGHT.scale_list, NIGHT.psf
    return prepare(*data, **about, self_calibrate=False, needs=Needs())


def test_arguments_give_the_cube_back_with_its_mask():
    whole, red = (arguments(observed(mask=RADIUS < 3), channel) for channel in (None, 1))
    assert_allclose(whole["cube"][..., RADIUS >= 3], NIGHT.cube[..., RADIUS >= 3], rtol=1e-6)
    assert (whole["cube"].mask == (RADIUS < 3)).all()
    assert_allclose(red["cube"], whole["cube"][1:])
    assert_allclose(red["psf"], whole["psf"][1:])


@pytest.mark.parametrize(("power", "sign"), [(0, 1), (2, -1), (3.5, 1)])
def test_light_at_the_edge_goes_on_fading_as_it_did(power, sign):
    y, x = np.ogrid[-9:50, -4:46]
    wide = sign * np.hypot(x - 17.4, 1.5 * (y - 20.2)) ** -float(power)
    found = continued(wide[9:-9, 4:-7], (17.4, 20.2), ((9, 9), (4, 7)))
    assert_allclose(found, wide, rtol=0.02)


def test_a_sky_with_a_dark_edge_is_continued_as_dark():
    ring = (np.abs(RADIUS - 13) < 2).astype(float)
    assert_allclose(continued(ring, (16, 16), ((3, 3), (3, 3))), np.pad(ring, 3))


@pytest.mark.parametrize("cxy", [(16, 16), (14.6, 17.3)])
def test_the_corners_of_every_frame_see_a_flat_sky(cxy):
    light = sky_in_frames(observed(cxy=cxy), np.ones((1, 33, 33)))
    assert_allclose(light / NIGHT.psf.sum(axis=(1, 2))[:, None, None, None], 1, atol=0.02)


def test_injection_turns_about_a_star_between_pixels():
    observation, sky = observed(cxy=(14.6, 17.3)), np.zeros((2, 33, 33))
    sky[:, 19, 18] = 1, 3
    sky = ndimage.gaussian_filter(sky, (0, 1, 1))
    light = sky_in_frames(observation, sky)
    assert_allclose(light[:, 0], blurred(observation, sky), atol=1e-3 * light.max())
    for frame, angle in zip(light[1], np.radians(NIGHT.angles)):
        offset = complex(18 - 14.6, 19 - 17.3) * np.exp(-1j * angle)
        expected = 17.3 + offset.imag, 14.6 + offset.real
        assert ndimage.center_of_mass(frame) == pytest.approx(expected, abs=0.05)
        assert frame.sum() == pytest.approx(3 * NIGHT.psf[1].sum(), rel=0.01)


def test_coronagraph_dims_after_the_blur_or_before_it():
    throughput = np.minimum(RADIUS / 12, 1)
    dimmed, clear = observed(transmission=throughput), observed()
    sky = disk_image("ellipse", 33)[None]
    assert_allclose(sky_in_frames(dimmed, sky), throughput * sky_in_frames(clear, sky), atol=1e-5)
    before = sky_in_frames(clear, throughput * sky)
    assert_allclose(sky_in_frames(dimmed, sky, False), before, atol=0.01 * before.max())


def test_an_off_centre_star_is_brought_to_the_middle():
    wider = np.pad(NIGHT.cube, [(0, 0), (0, 0), (1, 4), (7, 1)], "reflect")
    assert_allclose(centred(wider, observed(wider, cxy=(23, 17)))[..., 1:-1, 1:-1], NIGHT.cube)
    moved = ndimage.shift(wider, (0, 0, 0.4, -0.3), mode="nearest")
    error = centred(moved, observed(moved, cxy=(22.7, 17.4)))[..., 1:-1, 1:-1] - NIGHT.cube
    assert error.std() < 0.03 * NIGHT.cube.std()
