"""What the frames tell of the angles, the axes and the PSF. Our warnings are errors here."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from vip_rexpaco._inputs.prepare import Needs, prepare
from vip_rexpaco.exceptions import InputWarning
from vip_rexpaco.simulate import disk_image, inject_disk, inject_source, simulate

NIGHT = simulate(1, 12, 61, rotation=50, seed=3)
CUBE, ANGLES, PSF = NIGHT.cube[0], NIGHT.angles, NIGHT.psf[0]
ROLLS = np.repeat([10.0, 30.0], 6)
LOBED = PSF + 0.15 * np.roll(PSF, (6, 2), (0, 1))


def seen(cube=CUBE, angles=ANGLES, psf=PSF):
    return prepare(cube, angles, psf=psf, needs=Needs())


def with_planet(flux, angles=ANGLES, psf=PSF):
    return inject_source(CUBE, angles, psf, (47, 38), flux)


def with_disk(shape, contrast):
    return inject_disk(CUBE, ANGLES, PSF, contrast * disk_image(shape, 61, 70.0))


@pytest.mark.parametrize(
    ("cube", "angles"),
    [
        (with_planet(1e-4), ANGLES),
        (with_planet(1e-3, ROLLS), ROLLS),
        (with_disk("debris", 3e-5), ANGLES),
        (with_disk("spiral", 3e-5), ANGLES),
        (with_disk("transition", 1e-3), ANGLES),
    ],
)
def test_angles_of_the_wrong_sign_are_named_and_the_right_ones_are_not(cube, angles):
    assert seen(cube, angles).setup.conditions.corrected == ()
    with pytest.warns(InputWarning, match="wrong sign.*-angle_list"):
        seen(cube, -angles)


def test_neither_an_empty_field_nor_an_over_subtracted_source_tells_the_sign():
    for cube, angles in (CUBE, -ANGLES), (2 * CUBE - with_planet(1e-3), ANGLES):
        assert seen(cube, angles).setup.conditions.corrected == ()


def test_frames_that_are_already_derotated_are_named():
    cube = with_planet(1e-3)
    north_up = [ndimage.rotate(frame, -a, reshape=False) for frame, a in zip(cube, ANGLES)]
    north_up = np.array(north_up)[:, 9:-9, 9:-9]
    assert north_up.mean(axis=0)[29, 38] > 0.9e-3
    with pytest.warns(InputWarning, match="already derotated or were taken in field tracking"):
        seen(north_up)


def test_swapped_axes_of_equal_length_are_refused():
    night = simulate(8, 8, 49, rotation=50)
    others = night.angles, night.scale_list, night.psf
    assert prepare(night.cube, *others, needs=Needs()).setup.conditions.corrected == ()
    with pytest.raises(ValueError, match=r"axes are swapped.*np.swapaxes\(cube, 0, 1\)"):
        prepare(night.cube.swapaxes(0, 1), *others, needs=Needs())


@pytest.mark.parametrize("turn", [np.flipud, np.fliplr, np.transpose, np.rot90])
def test_a_mirrored_psf_is_turned_to_fit_a_bright_companion(turn):
    cube = with_planet(1e-3, psf=LOBED)
    with pytest.warns(InputWarning, match="psf is mirrored or turned"):
        found = seen(cube, psf=turn(LOBED))
    assert_allclose(found.psf, seen(cube, psf=LOBED).psf, atol=1e-6)


def test_a_lobe_that_no_source_shows_turns_nothing():
    for cube in CUBE, with_planet(1e-3), with_disk("debris", 1e-3):
        assert_allclose(seen(cube, psf=LOBED).psf[0], LOBED, atol=1e-6)


def blurred(images, fwhm=2.5):
    return ndimage.gaussian_filter(images, fwhm / 2.355, axes=(-2, -1))


@pytest.mark.parametrize(
    ("filtered", "message"),
    [(blurred, "were smoothed"), (lambda images: images - blurred(images, 8), "high-pass")],
)
def test_frames_that_were_filtered_are_named_unless_the_psf_was_too(filtered, message):
    with pytest.warns(InputWarning, match=message):
        seen(filtered(CUBE))
    assert seen(filtered(CUBE), psf=filtered(PSF)).setup.conditions.corrected == ()
