"""Planets that are far from grey, which a flat spectrum shows as a bright and a dark lobe."""

import numpy as np
import pytest
from methods_support import SIZE, call, night, with_source

from vip_rexpaco import paco, rexpaco
from vip_rexpaco.simulate import simulate

PLACE = (33.0, 13.0)


def assert_found(result, spectrum):
    (row,) = result.details.sources
    assert row["status"] == "source"
    assert np.hypot(row["x"] - PLACE[0], row["y"] - PLACE[1]) < 0.2
    np.testing.assert_allclose(row["flux"], spectrum, atol=0.1 * spectrum.max())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", [paco, rexpaco])
def test_a_planet_with_methane_in_two_close_channels(method, seed):
    empty = simulate(2, 16, SIZE, rotation=40, seed=seed, band=(1.593, 1.667))
    spectrum = 3e-4 * np.array([1, 0.05])
    assert_found(call(method, with_source(empty, PLACE, spectrum)), spectrum)


@pytest.mark.parametrize("channel", [0, 2, 4])
def test_an_emission_line_stays_in_the_model(channel):
    spectrum = 2e-4 * np.eye(6)[channel]
    assert_found(call(rexpaco, with_source(night(), PLACE, spectrum)), spectrum)
