"""The restored image: the model, plus what it left in the data."""

import numpy as np
import pytest
from astropy.io import fits
from methods_support import (
    FIELD,
    belt,
    call,
    model,
    night,
    of_empty_night,
    point_noise,
    with_source,
)

from vip_rexpaco import paco, rexpaco, unmix

PLACE = 33, 17


@pytest.mark.parametrize("snr", [5, 14, 40])
def test_a_planet_is_in_the_frame_whether_or_not_the_model_takes_it(snr):
    frame = call(rexpaco, with_source(night(), PLACE, snr * point_noise())).frame
    peak = snr * point_noise() * night().psf.mean(axis=0).max()
    assert (frame - of_empty_night(rexpaco).frame)[PLACE[::-1]] == pytest.approx(peak, rel=0.3)


def test_an_empty_frame_has_about_the_noise_of_pacos():
    ratio = of_empty_night(rexpaco).frame[FIELD].std() / of_empty_night(paco).frame[FIELD].std()
    assert 0.5 < ratio < 2


def test_the_residuals_add_little_to_a_bright_disk():
    result = belt()[2]
    added = (result.frame - model(result))[FIELD]
    assert 0 < np.linalg.norm(added) < 0.1 * np.linalg.norm(model(result)[FIELD])


@pytest.mark.parametrize("method", [rexpaco, unmix])
def test_the_frame_is_the_same_with_and_without_the_full_output(method):
    sequence = with_source(night(channels=2), PLACE, 1e-4)
    alone, whole = call(method, sequence, full_output=False), call(method, sequence).frame
    np.testing.assert_allclose(alone, whole, atol=1e-5 * whole.max())


def test_beta_pictoris_b_is_the_brightest_point_and_keeps_its_flux(real_data):
    cube, angles, psf = (
        fits.getdata(real_data / f"naco_betapic/{n}.fits") for n in ("cube", "pa", "psf")
    )
    frame, found = (
        method(cube[:, 2:, 2:], angles, psf=psf, verbose=False, nproc=1)
        for method in (rexpaco, paco)
    )
    assert frame[61, 61] == pytest.approx(found[61, 61], rel=0.3)
    beyond = np.hypot(*(np.indices(frame.shape) - 49)) > 8
    brightest = np.unravel_index(np.argmax(frame * beyond), frame.shape)
    assert brightest == pytest.approx((61, 61), abs=1)
