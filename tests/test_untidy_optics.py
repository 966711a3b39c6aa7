"""Untidy PSFs and coronagraph transmissions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, ndimage
from untidy_night import (
    CUBE,
    FLUX,
    NIGHT,
    SOURCE,
    assert_source_alone,
    clean,
    distance_from,
    run,
    spectrum,
)

from vip_rexpaco import paco, rexpaco
from vip_rexpaco.exceptions import InputWarning, MissingDataWarning
from vip_rexpaco.simulate import inject_source, simulate

# Opaque out to 3 pixels, and about 0.6 on the source; the table stops short of the edge.
TABLE = np.array([[0.0, 3, 13], [0, 0, 1]])


def throughput(size):
    return np.interp(distance_from((size // 2, size // 2), (size, size)), *TABLE)


DIMMED = NIGHT.cube + (CUBE - NIGHT.cube) * throughput(33)


def noisy_psf(size):
    """The PSF on pixel `size // 2` of a wide image, in noise that leaves many pixels negative."""
    before = size // 2 - NIGHT.psf.shape[-1] // 2
    after = size - before - NIGHT.psf.shape[-1]
    psf = np.pad(NIGHT.psf, [(0, 0), (before, after), (before, after)])
    return psf + np.random.default_rng(0).normal(0, 1e-3, psf.shape)


def test_an_even_noisy_off_centre_psf_larger_than_the_frame():
    shifted = fft.ifft2(ndimage.fourier_shift(fft.fft2(noisy_psf(80)), (0, -1.6, 2.3))).real
    with pytest.warns(InputWarning, match=r"psf was recentred.*\(\+2\.3\d, -1\.[56]\d\)"):
        result = run(paco, psf=shifted)
    assert_source_alone(result, within=0.1)
    assert_allclose(spectrum(result), spectrum(clean(paco)), rtol=0.05)


def test_paco_on_nine_frames_with_nan_edges_and_no_psf():
    night = simulate(1, 9, 33, rotation=80)
    cube = inject_source(night.cube[0], night.angles, night.psf[0], SOURCE, FLUX[0])
    cube[:, :2] = cube[:, :, -3:] = np.nan
    with (
        pytest.warns(InputWarning, match="No psf was given.*FWHM 3.5"),
        pytest.warns(MissingDataWarning, match="NaN"),
    ):
        result = paco(cube, night.angles, fwhm=3.5, verbose=False, nproc=1, full_output=True)
    assert_source_alone(result, flux=FLUX[0])


def test_pacos_fluxes_are_corrected_for_a_coronagraph_with_an_opaque_core():
    result = run(paco, cube=DIMMED, transmission=TABLE)
    assert_source_alone(result)
    assert not np.isnan(result.details.contrast).any()


def test_so_are_rexpacos_and_its_error_bars_are_finite_under_the_core():
    result = run(rexpaco, cube=DIMMED, transmission=TABLE, errors=True)
    assert_source_alone(result)
    assert np.isfinite(result.details.significance).all()
    assert np.all(np.isfinite(result.details.sigma) & (result.details.sigma > 0))
