"""`rexpaco` and `paco` where VIP expects one of its own algorithms, or one of its frames."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from untidy_night import CUBE, FLUX, FWHM, NIGHT, SOURCE, clean, distance_from, quick_paco

from vip_rexpaco import paco, rexpaco
from vip_rexpaco._runtime.vip import vip_module

metrics, fm, psfsub = map(vip_module, ("metrics", "fm", "psfsub"))
COUNTS = 1e8  # the star's peak: VIP's tolerances and grids suit counts, not contrasts
EMPTY, PSF = NIGHT.cube[0] * COUNTS, NIGHT.psf[0]
PSFN = fm.normalize_psf(PSF, FWHM[0], size=19, verbose=False)
STARPHOT = COUNTS / float(PSFN.max())
ROTATION = {"imlib": "opencv", "interpolation": "lanczos4"}
OPTIONS = {"nproc": 1, **ROTATION}

both = pytest.mark.parametrize("algo", [rexpaco, paco])


@pytest.fixture(autouse=True)
def no_display():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def curve(algo, cube=EMPTY, angles=NIGHT.angles, template=PSF, fwhm=3.5, **options):
    return metrics.contrast_curve(
        cube, angles, template, fwhm, 0.01, STARPHOT, algo, plot=False, **OPTIONS, **options
    )


def depth_over(ours, theirs):
    """Median over separations of how many times fainter a source `ours` reaches."""
    return np.median(theirs["sensitivity_student"] / ours["sensitivity_student"])


def test_pacos_contrast_curve_of_a_4d_cube():
    spectral = {"psf": NIGHT.psf, "scale_list": NIGHT.scale_list}
    ours = curve(paco, NIGHT.cube * COUNTS, template=NIGHT.psf, fwhm=FWHM, **spectral)
    one_channel = curve(psfsub.pca, ncomp=3)["sensitivity_gaussian"]
    assert (ours["throughput"] > 0.1).all()
    assert 0 < ours["sensitivity_gaussian"].median() < one_channel.median() / 2


def test_pacos_contrast_curve_on_real_speckles_is_as_deep_as_pcas(real_data):
    folder = real_data / "naco_betapic_empty"
    cube = fits.getdata(folder / "cube.fits").astype(np.float32)[:, 27:76, 27:76]  # star: 51
    angles = fits.getdata(folder / "pa.fits").astype(float)
    psf = fits.getdata(real_data / "naco_betapic" / "psf.fits").astype(float)
    data = cube, angles, psf, 4.7
    assert depth_over(curve(paco, *data, psf=psf), curve(psfsub.pca, *data, ncomp=10)) >= 1


def test_completeness_curve_passes_only_what_paco_takes():
    _, (contrast,) = metrics.completeness_curve(
        *(EMPTY, NIGHT.angles, PSF, 3.5, quick_paco),
        **{"an_dist": [9], "ini_contrast": [1e-5], "starphot": STARPHOT, "plot": False},
        **{"n_fc": 2, "completeness": 0.5, "algo_dict": {"psf": PSF, **OPTIONS}},
    )
    assert 5e-7 < contrast < 5e-5  # between the photon noise and the speckles


def test_negfc_finds_the_flux():
    flux = FLUX[0] * STARPHOT
    found = fm.firstguess(
        *(CUBE[0] * COUNTS, NIGHT.angles, PSFN, [SOURCE]),
        **{"fwhm": 3.5, "algo": paco, "simplex": False, **ROTATION},
        f_range=flux * np.array([0.85, 1, 1.15]),
        algo_options={"psf": PSF, "verbose": False, **OPTIONS},
    )
    assert_allclose(np.ravel(found), [9, 39, flux], rtol=0.01)


@both
def test_vip_finds_the_source_in_the_frame(algo):
    frame = clean(algo).frame * COUNTS
    snr = metrics.snrmap(frame, 4.0, nproc=1, verbose=False)
    assert np.isfinite(snr).all() and snr[22, 23] > 5
    # VIP's map of a bright source peaks 2 pixels off even for a bare PSF in white noise.
    assert distance_from(SOURCE).flat[snr.argmax()] < 3
    y, x = metrics.detection(frame, 4.0, PSFN, bkg_sigma=1, nproc=1, plot=False, verbose=False)
    assert_allclose(np.transpose([x, y]), [SOURCE], atol=0.3)


def test_hciplot_shows_the_frames():
    from hciplot import plot_frames

    images = clean(rexpaco).frame, clean(rexpaco).deconvolved[0], clean(paco).snr
    figure, _ = plot_frames(images, return_fig_ax=True)
    shown = [image.get_array() for axes in figure.axes for image in axes.images]
    assert_allclose(shown, images)
