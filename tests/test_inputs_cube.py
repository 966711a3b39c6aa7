"""Any array type, order or unit gives the same observation; bad cubes are refused."""

import pickle
import tracemalloc

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Column
from inputs_cases import ANGLES, noise, observe, star, whole
from numpy.testing import assert_allclose, assert_array_equal

from vip_rexpaco._inputs.prepare import Needs
from vip_rexpaco.exceptions import InputWarning

COUNTS = np.round(noise())


@pytest.fixture(scope="module")
def plain_counts():
    return whole(observe(cube=COUNTS).cube)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        lambda cube: cube.astype(">f4"),
        lambda cube: cube.astype(np.float16),
        lambda cube: cube.astype(">i2"),
        lambda cube: cube.astype(np.uint8),
        lambda cube: cube.astype(np.int64),
        lambda cube: cube * units.adu,
        lambda cube: cube.tolist(),
        list,
        read_only,
        np.asfortranarray,
        np.ma.masked_array,
    ],
)
def test_array_types_read_alike(convert, plain_counts):
    observation = observe(cube=convert(COUNTS))
    assert observation.cube.read(0, slice(2, 5)).dtype == np.float32
    assert_array_equal(whole(observation.cube), plain_counts)
    assert_allclose(whole(observation.cube) * observation.unit, COUNTS, rtol=1e-6)


def test_a_memory_map_is_not_copied(tmp_path):
    cube = noise((2, 400, 64, 64)).astype(np.float32)
    fits.writeto(tmp_path / "cube.fits", cube)
    mapped = fits.getdata(tmp_path / "cube.fits", memmap=True)
    tracemalloc.start()
    observation = observe(cube=mapped, angle_list=np.linspace(0, 50, 400))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < cube.nbytes / 3
    piece = observation.cube.read(1, slice(7, 9))
    assert_allclose(piece * observation.unit, cube[1, 7:9], rtol=1e-6)


@pytest.mark.parametrize("factor", [1e-60, 1e-15, 1e12, 1e60])
def test_unit_is_proportional_to_the_cube(factor):
    plain, scaled = observe(), observe(cube=noise() * factor)
    assert scaled.unit == pytest.approx(plain.unit * factor, rel=1e-12, abs=0)
    assert_allclose(whole(scaled.cube), whole(plain.cube), rtol=1e-6)


def test_unit_resists_a_wild_frame():
    cube = noise()
    cube[:, 3] *= 1e4
    with pytest.warns(InputWarning, match="brightness of cube's frames"):
        observation = observe(cube=cube)
    assert observation.unit == pytest.approx(100, rel=0.03)
    assert np.median(whole(observation.cube)) == pytest.approx(1, rel=0.1)


def test_the_masks_of_ccddata_and_of_listed_frames_are_used():
    cube = noise()
    mask = cube > 125
    mask[:, 0] = False
    for given in (
        CCDData(cube, mask=mask, unit="adu"),
        [
            [CCDData(*pair[:1], mask=pair[1], unit="adu") for pair in zip(*own)]
            for own in zip(cube, mask)
        ],
        [[own[0].data, *own[1:]] for own in np.ma.array(cube, mask=mask)],
    ):
        assert_array_equal(np.isnan(whole(observe(cube=given).cube)), mask)


def test_a_patch_too_wide_to_ever_finish_is_refused_with_the_limit():
    with pytest.raises(ValueError, match="patch_size must be at most 32 pixels here, got 70"):
        observe(cube=noise((2, 12, 72, 72)), needs=Needs(patch_size=70))


def test_pieces_are_new_arrays_and_the_observation_pickles():
    cube = noise().astype(np.float32)
    observation = observe(cube=cube, cube_ref=noise(seed=1), mask=np.eye(33))
    observation.cube.read(0, slice(None))[:] = 0
    assert_array_equal(cube, noise().astype(np.float32))
    copy = pickle.loads(pickle.dumps(observation))
    assert_array_equal(whole(copy.cube), whole(observation.cube))
    assert_array_equal(whole(copy.reference), whole(observation.reference))


def test_a_3d_cube_is_one_channel():
    observation = observe(cube=noise((12, 30, 41)))
    assert not observation.spectral
    assert observation.cube.shape == (1, 12, 30, 41)
    assert observation.scales.tolist() == [1.0]
    assert observation.cxy == (20.0, 15.0)


@pytest.mark.parametrize(
    "angles",
    [
        list(ANGLES),
        ANGLES[:, None],
        ANGLES[None],
        ANGLES * units.deg,
        np.deg2rad(ANGLES) * units.rad,
        list(np.deg2rad(ANGLES) * units.rad),
        Column(ANGLES),
        Column(np.deg2rad(ANGLES), unit="rad"),
    ],
)
def test_angle_types(angles):
    assert_allclose(observe(angle_list=angles).angles, ANGLES)


@pytest.mark.parametrize("start", [-30.0, 150.0, 340.0])
@pytest.mark.parametrize("lowest", [0, -180])
def test_falling_angles_with_a_jump(start, lowest):
    true = start + np.linspace(55, 0, 12)
    observation = observe(angle_list=(true - lowest) % 360 + lowest)
    assert_allclose(np.diff(observation.angles), 5)
    assert (observation.angles[0] - start) % 360 == 0
    assert observation.frame_order.tolist() == list(range(11, -1, -1))
    assert_array_equal(observation.setup.angles, observation.angles[::-1])


def test_radians_warn_at_the_calling_line_and_can_be_silenced():
    with pytest.warns(InputWarning, match="looks like radians.*rad2deg") as caught:
        observe(angle_list=np.deg2rad(ANGLES))
    assert caught[0].filename.endswith("inputs_cases.py")
    small = np.linspace(-1, 2, 12)
    assert_allclose(observe(angle_list=small * units.deg).angles, small)
    assert_allclose(observe(angle_list=small + 360).angles, small + 360)


@pytest.mark.parametrize(
    "given",
    [
        {"wavelengths": [1.25e-6, 1e-6]},
        {"wavelengths": (1250, 1000) * units.nm},
        {"wavelengths": (240, 300) * units.THz},
        {"scale_list": [1, 1.25]},
        {"scale_list": [[0.8], [1]]},
    ],
)
def test_channels_from_red_to_blue(given):
    observation = observe(**given)
    assert_allclose(observation.scales, [1.25, 1])
    assert_allclose(observation.setup.scale_list, [1, 1.25])
    assert observation.channel_order.tolist() == [1, 0]
    assert_allclose(whole(observation.cube) * observation.unit, noise()[::-1], rtol=1e-6)


def test_setup_keeps_the_wavelengths_as_given():
    setup = observe(wavelengths=(1250, 1000) * units.nm).setup
    assert (setup.wavelengths.tolist(), setup.wavelength_unit) == ([1250, 1000], "nm")


def test_separate_channels_need_no_factors():
    assert observe(scale_list=None, needs=Needs(joint_channels=False)).scales.tolist() == [1, 1]


def test_a_spectral_range_or_a_reference_replaces_rotation():
    assert observe(angle_list=np.zeros(12)).frame_order.tolist() == list(range(12))
    reference = noise((3, 33, 33), seed=1)
    observation = observe(cube=noise((1, 33, 33)), angle_list=0, cube_ref=reference)
    assert_allclose(whole(observation.reference)[0] * observation.unit, reference, rtol=1e-6)


STILL = np.full(12, 20.0)
REFUSALS = [
    ({"cube": noise((33, 33))}, r"cube must be \(frames, y, x\).*\(33, 33\)"),
    ({"cube": "cube.fits"}, "cube must be an array.*read it first"),
    ({"cube": None}, "cube must be an array of real numbers, got None"),
    ({"cube": noise() * 1j}, "cube must be an array of real numbers.*complex"),
    ({"cube": noise((2, 0, 33, 33))}, "cube must be"),
    ({"cube": noise((12, 2, 33, 33))}, "angle_list has 12 angles.*2 frames.*swapaxes"),
    ({"cube": noise((33, 33, 12))}, "angle_list has 12 angles.*moveaxis"),
    ({"cube": noise((2, 12, 7, 33))}, "7 by 33 pixels are smaller than a patch of 8"),
    ({"needs": Needs(patch_size=34)}, r"smaller than a patch of 34 pixels \(patch_size"),
    ({"cube": noise((2, 1, 33, 33)), "angle_list": ANGLES[:1]}, "1 usable frame.*at least 2"),
    ({"angle_list": ANGLES[1:]}, "angle_list has 11 angles, but cube has 12 frames"),
    ({"angle_list": np.r_[ANGLES[1:], np.nan]}, "angle_list must be finite, got nan at index 11"),
    ({"angle_list": np.ma.masked_less(ANGLES, 11)}, "angle_list must be finite"),
    ({"angle_list": ANGLES.reshape(2, 6)}, "angle_list must be one row or one column"),
    ({"angle_list": ANGLES * units.m}, "angle_list must be in degrees.*got m"),
    ({"angle_list": [[1, 2], [3]]}, "angle_list must be an array of real numbers"),
    ({"angle_list": STILL, "wavelengths": [1, 1]}, "no rotation.*no spectral range"),
    ({"angle_list": STILL, "needs": Needs(joint_channels=False)}, "no rotation.*on its own"),
    ({"scale_list": None}, 'neither scale_list nor wavelengths.*mode="adi"'),
    ({"scale_list": [1.25, 1], "wavelengths": [1, 1.25]}, "both scale_list and wavelengths"),
    ({"scale_list": [1.2, 1.1, 1]}, "scale_list has 3 factors, but cube has 2 channels"),
    ({"cube": noise((12, 33, 33)), "scale_list": [1.2, 1]}, "2 factors, but cube has 1 channel"),
    ({"wavelengths": [0, 1]}, "wavelengths must be positive, got 0 at index 0"),
    ({"wavelengths": [1, np.nan]}, "wavelengths must be finite"),
    ({"wavelengths": [1, 1250]}, "wavelengths spans a factor.*same unit"),
    ({"wavelengths": [1, 2] * units.deg}, "wavelengths must be lengths"),
    ({"cxy": (33, 5)}, r"cxy must lie in the frame.*0 to 32.*\(33, 5\)"),
    ({"cxy": 16}, "cxy must be the star's"),
    ({"cxy": (16, np.nan)}, "cxy must be the star's"),
    ({"cube_ref": noise((5, 33, 33))}, r"cube_ref must have shape \(2, frames, 33, 33\)"),
    ({"cube_ref": noise((2, 5, 33, 31))}, "cube_ref must have shape"),
    ({"psf": star(fwhm=3), "fwhm": -1}, "fwhm must be positive, got -1"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSALS)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        observe(**changes)


def test_real_naco_files_load_as_they_are(real_data):
    cube, angles, psf = (
        fits.getdata(real_data / "naco_betapic" / f"{name}.fits") for name in ("cube", "pa", "psf")
    )
    observation = observe(cube=cube, angle_list=angles, psf=psf, cxy=(51, 51))
    assert_allclose(whole(observation.cube)[0] * observation.unit, cube, rtol=1e-6)
    assert_array_equal(observation.angles, angles[:, 0])
    assert observation.psf.sum() == pytest.approx(psf.sum(dtype=float))
    assert observation.fwhm[0] == pytest.approx(4.7, abs=0.2)


def test_real_ifs_files_load_as_they_are(real_data):
    folder = real_data / "sphere_ifs_v471tau"
    angles, psf, wavelengths = (fits.getdata(folder / f"{n}.fits") for n in ("pa", "psf", "wl"))
    cube = noise((39, 24, 25, 25))
    observation = observe(cube=cube, angle_list=angles, psf=psf, wavelengths=wavelengths)
    assert_array_equal(observation.psf, psf)
    assert_array_equal(observation.angles, angles)
    assert_allclose(observation.scales, wavelengths[-1] / wavelengths, rtol=1e-6)


def test_real_irdis_files_load_as_they_are(real_data):
    angles, psf, wavelengths, transmission = (
        fits.getdata(real_data / "sphere_irdis_rylup" / f"{name}.fits")
        for name in ("rotation", "psf", "lambda", "transmission")
    )
    observation = observe(
        cube=noise((80, 40, 40)),
        angle_list=angles,
        psf=psf,
        wavelengths=wavelengths,
        transmission=transmission,
    )
    assert_array_equal(observation.psf[0], psf[110:175, 110:175])
    assert_allclose(observation.transmission, transmission[122:162, 122:162])
    assert_array_equal(observation.angles, angles[0, ::-1])
