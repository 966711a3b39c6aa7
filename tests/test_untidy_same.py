"""Untidy inputs that must give the result of tidy ones.

All functions read them in the same way, so most go through `paco` alone, which is the quickest.
"""

import copy

import numpy as np
import pytest
from astropy import units
from astropy.table import Column
from numpy.testing import assert_allclose, assert_array_equal
from untidy_night import (
    CUBE,
    FLUX,
    NIGHT,
    SOURCE,
    assert_source_alone,
    clean,
    difference,
    each_function,
    each_solver,
    position,
    run,
    spectrum,
)

from vip_rexpaco import paco, rexpaco
from vip_rexpaco.exceptions import MissingDataWarning
from vip_rexpaco.simulate import inject_source, simulate

SHUFFLED = np.random.default_rng(0).permutation(12)
TURNS = 360 * np.array([0, 1, -1, 0, 2, 0, -1, 1, 0, 0, -2, 1])


def assert_as_clean(result, function, unit=1.0, channels=slice(None)):
    """The frame, the position and the spectrum of the tidy night, but for rounding."""
    expected = clean(function)
    assert difference(result.frame / unit, expected.frame) < 0.01
    assert_allclose(position(result), position(expected), atol=0.01)
    assert_allclose(spectrum(result)[channels] / unit, spectrum(expected), rtol=0.01)


@each_function
def test_the_tidy_night_shows_its_source(function):
    assert_source_alone(clean(function), within=0.1)


@each_function
def test_a_file_in_tiny_units_with_channels_and_frames_out_of_order(function, tmp_path):
    cube = np.memmap(tmp_path / "cube", ">f8", "w+", shape=CUBE.shape)
    cube[:] = CUBE[::-1, SHUFFLED].astype(float) * 1e-15
    result = run(
        function,
        cube=np.memmap(tmp_path / "cube", ">f8", "r", shape=CUBE.shape),
        angle_list=(NIGHT.angles + TURNS)[SHUFFLED, None],
        wavelengths=Column(1e-6 * NIGHT.wavelengths[::-1], unit="m"),
        psf=NIGHT.psf[::-1].astype(">f4"),
    )
    assert_as_clean(result, function, 1e-15, channels=slice(None, None, -1))
    assert_allclose(result.details.setup.scale_list, NIGHT.scale_list[::-1])
    assert_allclose(result.details.setup.angles % 360, NIGHT.angles[SHUFFLED], atol=1e-9)


def test_integers_in_huge_units_are_left_unchanged_and_nothing_is_printed(capfd):
    arguments = {
        "cube": np.asfortranarray(np.round(CUBE[:, ::-1].astype(float) * 1e12).astype(np.int64)),
        "angle_list": np.deg2rad(NIGHT.angles[None, ::-1]) * units.rad,
        "scale_list": NIGHT.scale_list / NIGHT.scale_list[0],
        "psf": np.pad(np.stack([NIGHT.psf] * 3, axis=1), [(0, 0), (0, 0), (18, 17), (18, 17)]),
        "transmission": np.array([[0.0, 4, 8], [1, 1, 1]]),
        "mask": np.zeros((33, 33), np.uint8),
        "cxy": np.array([16.0, 16.0]),
    }
    before = copy.deepcopy(arguments)
    assert_as_clean(run(paco, **arguments), paco, 1e12)
    assert capfd.readouterr() == ("", "")
    for name, value in arguments.items():
        assert_array_equal(value, before[name], strict=True)


@pytest.mark.parametrize("unit", [1e-15, 1e12])
def test_single_precision_at_the_ends_of_the_range_of_units(unit):
    """The PSF is in the same unit, so fluxes are still contrasts."""
    result = run(paco, cube=CUBE * np.float32(unit), psf=NIGHT.psf * np.float32(unit))
    assert difference(result.frame / unit, clean(paco).frame) < 0.01
    assert difference(result.snr, clean(paco).snr) < 0.01
    assert_allclose(spectrum(result), spectrum(clean(paco)), rtol=0.01)


@each_solver
def test_uneven_falling_angles_across_the_jump_in_a_3d_cube(function, capfd):
    angles = (40 - 80 * np.linspace(0, 1, 12) ** 1.7) % 360
    cube = inject_source(NIGHT.cube[0], angles, NIGHT.psf[0], SOURCE, FLUX[0])
    one_channel = {"cube": cube, "scale_list": None, "psf": NIGHT.psf[0]}
    result = run(function, angle_list=angles, verbose=True, **one_channel)
    assert function.__name__.upper() in capfd.readouterr().err
    assert_source_alone(result, flux=FLUX[0])
    if function is rexpaco:
        assert result.deconvolved.shape == result.reblurred.shape == (33, 33)


def test_even_frames_have_the_star_on_the_upper_middle_pixel():
    result = run(rexpaco, cube=CUBE[..., :32, :32])
    assert result.frame.shape == (32, 32)
    assert_source_alone(result, within=0.1)


def test_two_close_bands_with_one_psf():
    night = simulate(2, 12, 33, rotation=80, band=(1.593, 1.667))
    cube = inject_source(night.cube, night.angles, night.psf[0], SOURCE, FLUX)
    assert_source_alone(run(paco, cube=cube, wavelengths=[1593, 1667], psf=night.psf[0]))


@each_solver
def test_a_star_between_pixels_and_off_the_centre_of_an_oblong_frame(function):
    """A night sampled three times finer is subsampled, so that nothing is interpolated."""
    fine = simulate(2, 12, 123, rotation=80, fwhm=10.5)
    fine_star, corner = 61, np.array([18, 8])
    cube = inject_source(fine.cube, fine.angles, fine.psf, fine_star + 3 * (SOURCE - 16), FLUX)
    cxy = (fine_star - corner) / 3
    result = run(function, cube=cube[..., 8::3, 18::3][..., :36, :31], cxy=cxy)
    assert result.frame.shape == (36, 31)
    assert result.details.setup.cxy == tuple(cxy)
    assert_source_alone(result, cxy + SOURCE - 16, within=0.1)


def test_eight_oblong_frames_with_scattered_holes_keep_the_source():
    cube = CUBE[:, :8, 3:, 1:-2].copy()
    cube.flat[np.random.default_rng(0).choice(cube.size, cube.size // 50, False)] = np.nan
    with pytest.warns(MissingDataWarning, match=f"{cube.size // 50} NaN"):
        result = run(rexpaco, cube=cube, angle_list=NIGHT.angles[:8], cxy=(15, 13))
    assert_source_alone(result, SOURCE - (1, 3))
