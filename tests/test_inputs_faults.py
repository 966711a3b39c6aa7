"""Faults in the frames or the PSF that would give a plausible, wrong result.

Our warnings are errors here, so a plain call also checks that there is none.
"""

import numpy as np
import pytest
from astropy.io import fits
from inputs_cases import ignored, noise, observe, star, whole
from scipy import ndimage

from vip_rexpaco.exceptions import InputWarning
from vip_rexpaco.simulate import simulate

NIGHT = simulate(2, 12, 49, rotation=60)
CUBE, ANGLES, PSF = NIGHT.cube, NIGHT.angles, NIGHT.psf


def night(**changes):
    given = {"cube": CUBE, "angle_list": ANGLES, "psf": PSF, "scale_list": NIGHT.scale_list}
    return observe(**given | changes)


def warned(message, **changes):
    with pytest.warns(InputWarning, match=message) as caught:
        observation = night(**changes)
    assert len(caught) == 1
    return observation


def dropped(observation):
    """The caller's frames that have no weight."""
    return sorted(observation.frame_order[ignored(observation.cube).all(axis=(0, 2, 3))])


def rough(psf, level):
    return psf + level * np.random.default_rng(0).normal(size=psf.shape)


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.minimum(PSF, 0.4), "psf looks saturated: .*unsaturated"),
        (np.minimum(PSF, 0.4) * rough(np.ones_like(PSF), 0.015), "saturated"),
        (np.minimum(PSF, [[[1]], [[0.6]]]), "saturated in channel 1"),
        (np.where(PSF > 0.5, 1 - PSF, PSF), "flat or hollow"),
        (np.stack([PSF, PSF / 10], 1), "exposures are averaged, but their peaks go from"),
        (np.stack([PSF, np.minimum(PSF, 0.4)], 1), "some look saturated"),
        (1e3 * PSF + 30, r"pedestal: .* 3[01].*Subtract"),
        (PSF - 0.02, "pedestal.* -0.0"),
        (ndimage.zoom(PSF, (1, 59 / 29, 59 / 29)), "psf is much wider than the cube's speckles"),
        (star(fwhm=1.5), "undersampled: its FWHM is 1.5"),
        (PSF[::-1], r"opposite order. Pass psf\[::-1\]"),
    ],
)
def test_a_faulty_psf_is_named(psf, message):
    warned(message, psf=psf)


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.where(PSF > 0.5, 0, PSF), "looks saturated"),
        (np.where(PSF > 0.5, np.nan, PSF), "looks saturated"),
        (np.stack([np.roll(PSF, step, 2) for step in (-2, 2)], 1), "on different pixels"),
    ],
)
def test_a_blanked_core_and_dithered_exposures_are_named_among_their_symptoms(psf, message):
    with pytest.warns(InputWarning) as caught:
        night(psf=psf)
    assert any(message in str(warning.message) for warning in caught)


def test_exposures_that_differ_as_real_ones_do_are_averaged_in_silence():
    exposures = np.stack([0.9 * PSF, 1.1 * PSF, 0 * PSF], 1)
    assert night(psf=exposures).psf.max() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("psf", [rough(PSF, 0.01), PSF - 1e-3, PSF[:, 10:19, 10:19], star(41, 2)])
def test_a_sound_psf_passes(psf):
    assert night(psf=psf).psf.max() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_a_psf_that_is_only_noise_in_one_channel_is_refused_unless_masked(seed):
    psf = np.array([PSF[0], noise(PSF[1].shape, seed) / 1e3])
    with pytest.raises(ValueError, match="channel 1.*only noise"):
        night(psf=psf)
    np.testing.assert_array_equal(night(psf=psf, mask=[False, True]).psf[1], PSF[0])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"scale_list": [1, 1.3]}, "scale_list seems to be inverted.*as wavelengths="),
        ({"wavelengths": [1.3, 1]}, "wavelengths seems to be inverted.*as scale_list="),
    ],
)
def test_the_psf_tells_inverted_factors_when_the_speckles_cannot(given, message):
    with pytest.warns(InputWarning, match=message):
        observe(psf=PSF, **given)


def test_a_frame_that_appears_twice_counts_once():
    order = [*range(12), 3, 4]
    twice = warned("frame 12 is a copy of frame 3", cube=CUBE[:, order], angle_list=ANGLES[order])
    assert dropped(twice) == [12, 13]


def test_science_frames_are_no_reference():
    mixed = warned("remove frames 0 to 1 from cube_ref", cube_ref=CUBE[:, 6:].astype(">f8"),
                   cube=CUBE[:, :8], angle_list=ANGLES[:8])  # fmt: skip
    assert ignored(mixed.reference).all(axis=(0, 2, 3)).tolist() == [True] * 2 + [False] * 4
    assert dropped(mixed) == []
    assert warned("appear twice", cube_ref=CUBE).reference is None


def test_nor_are_they_in_another_precision_on_a_bright_sky():
    cube = noise() + 1e5
    assert (
        warned("appear twice", cube=cube, cube_ref=cube.astype(np.float32), psf=star()).reference
        is None
    )


@pytest.mark.parametrize(("gain", "offset"), [(1 / 7, 0), (1e6, -CUBE.mean() * 1e6)])
def test_nor_are_they_once_normalised(gain, offset):
    library = (gain * CUBE[:, 6:] + offset).astype(np.float32)
    mixed = warned("remove frames 0 to 1 from cube_ref", cube_ref=library,
                   cube=CUBE[:, :8], angle_list=ANGLES[:8])  # fmt: skip
    assert ignored(mixed.reference).all(axis=(0, 2, 3)).tolist() == [True] * 2 + [False] * 4


@pytest.mark.parametrize("combine", [np.mean, np.sum, np.median])
@pytest.mark.parametrize("place", [0, 12])
def test_a_combination_of_the_other_frames_has_no_weight(combine, place):
    extra = {"cube": np.insert(CUBE, place, combine(CUBE, axis=1), axis=1)}
    extra["angle_list"] = np.insert(ANGLES, place, 31)
    assert dropped(warned(f"other frames in frame {place},", **extra)) == [place]
    assert dropped(night(**extra, mask=np.arange(13) == place)) == [place]


def test_the_mean_that_closes_each_file_is_found_in_whole_counts():
    counts = np.round(CUBE * 1e8)
    means = np.round(counts.reshape(2, 2, 6, 49, 49).mean(axis=2))
    cube = np.insert(counts, [6, 12], means, axis=1).astype(np.int32)
    assert dropped(warned("frames 6, 13", cube=cube, angle_list=np.arange(14) * 4)) == [6, 13]


def test_bad_seeing_is_no_change_of_exposure():
    stormy = simulate(2, 12, 49, bad_fraction=0.4, seed=1).cube
    assert night(cube=stormy).setup.conditions.corrected == ()


@pytest.mark.parametrize("offsets", [[(0.5, -0.3)] * 4, [(0, 0), (0, 0), (3, 1), (-1.4, 2.2)]])
def test_reference_frames_are_registered_on_the_target(offsets):
    science = {"cube": CUBE[:, :8], "angle_list": ANGLES[:8]}
    centred = whole(night(**science, cube_ref=CUBE[:, 8:]).reference)
    moved = [
        ndimage.shift(CUBE[:, 8 + t], (0, y, x), order=5, mode="nearest")
        for t, (x, y) in enumerate(offsets)
    ]
    found = warned("cube_ref is not centred like cube", **science, cube_ref=np.stack(moved, 1))
    error = (whole(found.reference) - centred)[..., 8:-8, 8:-8]
    assert np.linalg.norm(error) < 0.04 * np.linalg.norm(centred)


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_reference_with_other_speckles_is_left_alone(seed):
    other = simulate(2, 4, 49, seed=seed).cube
    found = night(cube_ref=other)
    np.testing.assert_allclose(whole(found.reference) * found.unit, other, rtol=1e-6)


@pytest.mark.parametrize("frames", [2, 3])
def test_very_few_frames_raise_no_false_alarm(frames):
    cube = CUBE[:, :frames] * np.linspace(0.85, 1.15, frames)[:, None, None]
    assert dropped(night(cube=cube, angle_list=ANGLES[-frames:], self_calibrate=False)) == []


@pytest.mark.filterwarnings("ignore:psf was recentred")
def test_real_frames_and_psfs_pass(real_data):
    def read(name):
        return fits.getdata(real_data / f"{name}.fits")

    naco = [read(f"naco_betapic/{name}") for name in ("cube", "pa", "psf")]
    assert dropped(observe(cube=naco[0], angle_list=naco[1], psf=naco[2], cxy=(51, 51))) == []
    ifs = {"psf": read("sphere_ifs_v471tau/psf"), "wavelengths": read("sphere_ifs_v471tau/wl")}
    assert observe(cube=noise((39, 12, 33, 33)), **ifs).fwhm.min() > 4
    assert observe(psf=read("sphere_irdis_rylup/psf")).fwhm.min() > 4


def test_an_undersampled_cube_is_named_even_without_a_psf():
    with pytest.warns(InputWarning) as caught:
        observe(psf=None, fwhm=1.5)
    assert "undersampled" in str(caught[-1].message)
