"""A few images that stand for all channels."""

import numpy as np
import pytest

from vip_rexpaco._operators.colours import linear_splines

CHANNELS = 20
ZOOMS = np.geomspace(1, 1.6, CHANNELS)


@pytest.mark.parametrize("count", [2, 3, 7, CHANNELS])
def test_linear_splines_interpolate_a_line(count):
    weights = linear_splines(ZOOMS, count)
    knots = ZOOMS if count == CHANNELS else np.linspace(1, 1.6, count)
    assert weights.min() >= 0
    np.testing.assert_allclose(weights @ (2 - 3 * knots), 2 - 3 * ZOOMS)


@pytest.mark.parametrize("count", [1, 3, 9])
def test_linear_splines_share_out_channels_of_one_wavelength(count):
    weights = linear_splines(np.ones(6), count)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert np.linalg.matrix_rank(weights) == min(count, 6)
