"""The spectrum that the whole disk shares."""

from dataclasses import replace

import numpy as np
import pytest
from engine_support import decaying, likelihood_of, observe, sky_spot, speckles

from vip_rexpaco._inference.colours import refit_spectrum, with_spectrum
from vip_rexpaco._inference.learning import probed
from vip_rexpaco._inference.state import Plan, empty_state

CHANNELS = 20
ZOOMS = np.geomspace(1, 1.6, CHANNELS)
PRECISION = np.linalg.inv(decaying(CHANNELS, 0.3))


@pytest.mark.parametrize(("weight", "follows"), [(1e7, True), (0, False)])
def test_the_spectrum_follows_strong_data_and_is_flat_without_any(weight, follows):
    truth, start = np.linspace(0.5, 1.5, CHANNELS), np.linspace(1.2, 0.8, CHANNELS)
    hessian = weight * PRECISION
    found = refit_spectrum(start, hessian, hessian @ (start - truth), ZOOMS)
    np.testing.assert_allclose(found, truth if follows else 1, atol=1e-3)


def test_the_spectrum_stays_positive():
    hessian, wanted = 1e7 * PRECISION, np.linspace(-3, 2, CHANNELS)
    found = refit_spectrum(np.ones(CHANNELS), hessian, hessian @ (1 - wanted), ZOOMS)
    assert found.min() > 0


def test_a_refitted_disk_has_a_spectrum_with_a_mean_of_one():
    likelihood = likelihood_of(observe(speckles((3, 10, 25, 25))))
    size, geometry = likelihood.model.nuisances.size, likelihood.model.data.geometry
    state = empty_state(Plan(), replace(likelihood, nuisance_precision=np.eye(size)))
    found = with_spectrum(probed(replace(state, images=0.01 * sky_spot(geometry, (6, 2), 4))))
    assert found.spectrum.min() > 0 and np.ptp(found.spectrum) > 0
    assert found.spectrum.mean() == pytest.approx(1)
