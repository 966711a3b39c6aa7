"""VIP's and applefy's own functions, run on what `vip_rexpaco.adapters` gives them."""

import pickle
import warnings
from dataclasses import replace
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy import units
from made_results import with_details
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.signal import fftconvolve
from untidy_night import (
    CUBE,
    FLUX,
    FWHM,
    NIGHT,
    SOURCE,
    clean,
    difference,
    distance_from,
    quick_paco,
    run,
)

from vip_rexpaco import paco, rexpaco, unmix
from vip_rexpaco._runtime.vip import vip_module
from vip_rexpaco.adapters import (
    Algorithm,
    ApplefyReduction,
    _algorithms,
    negfc_frame,
    residual_cube,
)
from vip_rexpaco.exceptions import InputWarning
from vip_rexpaco.results import RexpacoResult
from vip_rexpaco.simulate import disk_image, inject_disk, simulate

metrics, fm, preproc = map(vip_module, ("metrics", "fm", "preproc"))
COUNTS = 1e8  # the star's peak: VIP's tolerances and grids suit counts, not contrasts
FAST = {"imlib": "opencv", "interpolation": "lanczos4"}


@pytest.mark.parametrize("function", [rexpaco, paco, unmix])
def test_residuals_hold_the_whole_source_and_little_starlight(function):
    residuals = residual_cube(CUBE, clean(function), NIGHT.psf)
    source = CUBE - NIGHT.cube
    assert residuals.shape == CUBE.shape
    # A plain temporal mean would take a third of the source with it.
    kept = (residuals * source).sum(axis=(1, 2, 3)) / (source**2).sum(axis=(1, 2, 3))
    assert_allclose(kept, 1, atol=0.08)
    assert np.median(np.abs(residuals - source)) < 0.1 * np.median(NIGHT.cube)


def test_stim_peaks_on_the_planet():
    plain, derotated = (
        residual_cube(CUBE, clean(paco), NIGHT.psf, derotated=each, **FAST).mean(axis=0)
        for each in (False, True)
    )
    stim = metrics.stim_map(derotated)
    assert distance_from(SOURCE).flat[stim.argmax()] < 1.5
    assert stim.max() > 3 * metrics.inverse_stim_map(plain, NIGHT.angles, **FAST).max()


@pytest.mark.parametrize("radial_gradient", [True, False])
def test_residuals_follow_the_coronagraph_model_that_gave_the_result(radial_gradient):
    ring = 1e-4 * disk_image("ellipse", 33)
    throughput = np.minimum(distance_from((16, 16)) / 14, 1) ** 2
    before, after = (1, throughput) if radial_gradient else (throughput, 1)
    light = after * inject_disk(0 * CUBE, NIGHT.angles, NIGHT.psf, before * ring)
    details = clean(rexpaco).details
    setup = replace(details.setup, options={"radial_gradient": radial_gradient}, conditions=None)
    sharp = np.array([ring, ring])
    blurred = fftconvolve(sharp, NIGHT.psf, "same", axes=(1, 2))
    with_ring, without = (
        residual_cube(
            NIGHT.cube + share * light,
            RexpacoResult(ring, share * sharp, share * blurred, replace(details, setup=setup)),
            NIGHT.psf,
            transmission=throughput,
        )
        for share in (1, 0)
    )
    assert_allclose(with_ring - without, light, atol=0.02 * light.max())


@pytest.mark.parametrize(
    ("imlib", "imlib2", "interpolation"),
    [("vip-fft", "vip-fft", "lanczos4"), ("opencv", "opencv", "bilinear")]
    + [("skimage", "ndimage", "bicubic")],
)
def test_rescaling_and_derotation_are_vips(imlib, imlib2, interpolation):
    made = partial(
        residual_cube, CUBE, clean(paco), NIGHT.psf, imlib=imlib, interpolation=interpolation
    )
    vips, *_ = preproc.cube_rescaling_wavelengths(
        made()[:, 5], NIGHT.scale_list, imlib=imlib2, interpolation=interpolation
    )
    turned = preproc.cube_derotate(vips, NIGHT.angles[[5, 5]], imlib, interpolation)
    assert difference(made(rescaled=True)[:, 5], vips) < 1e-5
    inside = distance_from((21, 21), (43, 43)) < 18
    assert difference(made(rescaled=True, derotated=True)[:, 5, inside], turned[:, inside]) < 1e-3


def red_first(result):
    """`paco`'s result as it is for channels and frames in the opposite order."""
    setup, sources = result.details.setup, result.details.sources.copy()
    sources["flux"] = sources["flux"][:, ::-1]
    order = {name: getattr(setup, name)[::-1] for name in ("angles", "scale_list", "fwhm")}
    return with_details(result, setup=replace(setup, **order), sources=sources)


def test_residuals_keep_the_callers_order_and_mask():
    mask = distance_from((16, 16)) < 3
    turned = residual_cube(CUBE[::-1, ::-1], red_first(clean(paco)), NIGHT.psf[::-1], mask=mask)
    straight = residual_cube(CUBE, clean(paco), NIGHT.psf, mask=mask)
    assert not turned[..., mask].any()
    assert difference(turned[::-1, ::-1], straight) < 1e-3


def test_residuals_of_an_off_centre_star_are_centred_for_vip():
    cube, psf = CUBE[0, :, 1:, :], NIGHT.psf[0]
    result = run(paco, cube=cube, scale_list=None, psf=psf, cxy=(16, 15))
    with pytest.warns(InputWarning, match=r"cropped to 31 pixels.*Add \(1, 0\)"):
        frame = residual_cube(cube, result, psf, derotated=True, **FAST).mean(axis=0)
    assert distance_from(SOURCE - 1, (31, 31)).flat[frame.argmax()] < 1
    assert frame.max() == pytest.approx(FLUX[0], rel=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: residual_cube(CUBE, clean(paco).frame, NIGHT.psf), "result must be"),
        (lambda: residual_cube(CUBE[:, 1:], clean(paco), NIGHT.psf), "cube must be the one"),
        (lambda: residual_cube(CUBE, clean(paco), NIGHT.psf / 9), "psf must be the one"),
        (lambda: residual_cube(CUBE, clean(rexpaco), NIGHT.psf * 2), "psf must be the one"),
        (lambda: residual_cube(CUBE, clean(paco), NIGHT.psf, cxy=(15, 16)), "cxy must be the one"),
        (lambda: Algorithm(np.mean), "function must be rexpaco, paco or unmix"),
        (lambda: Algorithm(paco, full_output=True), "full_output cannot be fixed"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_negfc_recovers_a_sloped_spectrum(monkeypatch):
    monkeypatch.setattr(_algorithms, "paco", quick_paco)
    psfn = fm.normalize_psf(NIGHT.psf, FWHM, size=19, verbose=False)
    truth = np.array([1, 1.44]) * 7e3 / psfn[0].max()
    cube = fm.cube_inject_companions(
        NIGHT.cube * COUNTS, psfn, NIGHT.angles, truth, 9, theta=39, **FAST
    )
    # Two steps miss both fluxes by 3 %; a frame of mixed channels prefers the last.
    grid = truth[0] * 1.03 * 1.2 ** np.array([0, 2, 3])
    *_, (found,) = fm.firstguess(
        *(cube, NIGHT.angles, psfn, [(16 + 9 * np.cos(0.6807), 16 + 9 * np.sin(0.6807))]),
        **{"fwhm": 4.0, "algo": negfc_frame, "simplex": False, "f_range": grid, **FAST},
        algo_options={"psf": psfn, "scale_list": NIGHT.scale_list, "nproc": 1},
        verbose=False,
    )
    assert_allclose(found, truth, rtol=0.1)


def test_negfc_frame_of_one_channel_is_pacos(monkeypatch):
    def watched(cube, angle_list, psf, **others):
        assert_allclose(cube, CUBE[:1], rtol=1e-6)
        assert_allclose(angle_list.value, NIGHT.angles)
        assert_allclose(psf, NIGHT.psf[:1])
        frames.append(paco(cube, angle_list, psf=psf, **others))
        return frames[-1]

    frames = []
    monkeypatch.setattr(_algorithms, "paco", watched)
    assert_array_equal([negfc_frame(CUBE[0], NIGHT.angles, psf=NIGHT.psf[0], nproc=1)], frames)
    assert distance_from(SOURCE).flat[frames[0].argmax()] < 1 and frames[0].min() < 0


def negfc_on_all_channels(algo, **options):
    psfn = fm.normalize_psf(NIGHT.psf, FWHM, size=19, verbose=False)
    return fm.firstguess(
        *(CUBE * COUNTS, NIGHT.angles, psfn, [SOURCE]),
        **{"fwhm": 4.0, "algo": algo, "simplex": False, "mu_sigma": None, **FAST, **options},
        f_range=np.array([1e5]),
        algo_options={"psf": psfn, "scale_list": NIGHT.scale_list, "nproc": 1, "verbose": False},
        verbose=False,
    )


@pytest.mark.parametrize("algo", [paco, Algorithm(paco)])
def test_negfc_on_a_frame_of_mixed_channels_is_told_of_the_adapter(algo):
    with warnings.catch_warnings(), pytest.raises(InputWarning, match=r"adapters\.negfc_frame"):
        warnings.simplefilter("error", InputWarning)  # stops before any reduction
        negfc_on_all_channels(algo)


@pytest.mark.filterwarnings("error:NEGFC")
def test_negfc_may_fit_one_flux_to_a_frame_of_mixed_channels():
    assert np.size(negfc_on_all_channels(paco, bin_spec=True)[2]) == 1


def test_contrast_curve_with_a_titled_plot_and_a_partial(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(_algorithms, "paco", quick_paco)
    plt.switch_backend("agg")
    psf = NIGHT.psf[0]
    data = NIGHT.cube[0] * COUNTS, NIGHT.angles, psf, 3.5, 0.01, 1e9
    titled = {"object_name": "star", "frame_size": 33, "ncomp": 0, "cube_ref": None}
    _, _, empty, _ = metrics.contrast_curve(
        *(*data, Algorithm(partial(quick_paco, psf=psf), nproc=1)),
        **{"verbose": 2, "save_plot": tmp_path / "curve.png", "mask_rdi": None, **titled, **FAST},
        full_output=True,
    )
    assert "star" in plt.gca().get_title() and "ALGO : quick_paco" in capsys.readouterr().out
    plt.close("all")
    assert_allclose(empty, quick_paco(*data[:2]))


def test_negfc_frame_passes_options_on_for_each_channel(monkeypatch):
    def stand_in(cube, radial_gradient, self_calibrate, **_):
        assert not radial_gradient and not self_calibrate  # NEGFC injects about the stated centre
        return -cube[0, 0]

    monkeypatch.setattr(_algorithms, "paco", stand_in)
    data = CUBE, NIGHT.angles, NIGHT.scale_list, NIGHT.psf
    frame = negfc_frame(*data, radial_gradient=False, self_calibrate=False)
    assert_allclose(frame, np.abs(CUBE[:, 0]).mean(axis=0), rtol=1e-5)


def keywords_of(cube, angle_list, **keywords):
    return keywords


def test_a_fixed_reference_outlasts_pickling_and_vips_none_and_needs_no_mask_rdi(monkeypatch):
    reference = NIGHT.cube[:, ::2] * 1.1
    fixed = {"psf": NIGHT.psf, "scale_list": NIGHT.scale_list, "nproc": 1, "cube_ref": reference}

    def called(function):
        algo = Algorithm(function, mask_rdi=np.ones((33, 33)), **fixed)
        return pickle.loads(pickle.dumps(algo))(CUBE, NIGHT.angles, cube_ref=None)

    assert difference(called(paco), clean(paco).frame) > 1e-3
    monkeypatch.setattr(_algorithms, "paco", keywords_of)
    given = called(keywords_of)
    assert given.keys() == {*fixed, "fwhm", "verbose", "full_output"}
    for name, value in fixed.items():
        assert_array_equal(given[name], value)


def test_a_reference_star_keeps_a_face_on_ring_for_which_pca_needs_mask_rdi():
    night, radius = simulate(1, 24, 33, rotation=5), distance_from((16, 16))
    ring, psf, angles = 1e-4 * np.exp(-((radius - 8) ** 2) / 2), night.psf[0], night.angles[::2]
    cube = inject_disk(night.cube[0, ::2], angles, psf, ring)
    reference, truth = 1.7 * night.cube[0, 1::2], ndimage.convolve(ring, psf, mode="constant")
    options = {"psf": psf, "cube_ref": reference, "verbose": False, "full_output": True}
    ours = rexpaco(cube, angles * units.deg, **options, nproc=1).reblurred
    pca = vip_module("psfsub").pca(cube, angles, cube_ref=reference, ncomp=3, verbose=False, **FAST)
    on_ring = np.abs(radius - 8) < 3
    assert ours[on_ring].sum() == pytest.approx(truth[on_ring].sum(), rel=0.1)
    assert pca[on_ring].sum() < 0.7 * truth[on_ring].sum()


def between_pixels(images):
    rows = images[..., 1:, :] + images[..., :-1, :]
    return (rows[..., 1:] + rows[..., :-1]) / 4


def test_applefy_finds_its_own_planets(tmp_path):
    applefy = pytest.importorskip("applefy.detections.contrast")
    night = simulate(1, 12, 33, rotation=80)
    # In even frames, applefy's star and PSF lie between four pixels.
    cube, psf = between_pixels(night.cube[0] * COUNTS), between_pixels(night.psf[0])
    angles = np.radians(night.angles)
    contrast = applefy.Contrast(cube, psf * COUNTS, 1.75, angles, 1, 1, checkpoint_dir=tmp_path)
    contrast.design_fake_planet_experiments(1e-4, num_planets=1, separations=np.array([9.0]))
    contrast.run_fake_planet_experiments(ApplefyReduction(paco, nproc=1), num_parallel=1)
    (_, empty), (setup, frame) = contrast.results_dict["paco"]
    assert distance_from(setup["planet_position"][:2], frame.shape).flat[frame.argmax()] < 1
    assert frame.max() == pytest.approx(1e-4 * COUNTS * psf.max(), rel=0.2)
    star = 15.5, 15.5
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "psf was recentred")
        direct = paco(cube, night.angles, psf=psf * COUNTS, cxy=star, verbose=False, nproc=1)
    assert difference(empty, direct) < 0.05
