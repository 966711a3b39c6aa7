"""The small systems that guide the solver around a point source."""

import numpy as np
import pytest
from engine_support import gaussian, noise
from scipy import ndimage

from vip_rexpaco._inference.trading import hessian_around, smoothness_hessian


def test_the_smoothness_hessian_is_that_of_the_formula():
    xx, yy = 0.2 + np.abs(noise((2, 5, 4)))
    curvatures = np.array([xx, np.tanh(noise((5, 4), 1)) * np.sqrt(xx * yy), yy])
    xx, xy, yy = np.pad(curvatures, ((0, 0), (1, 0), (1, 0)), "edge")
    step = noise((5, 4), 2)
    held = np.pad(step, 1)
    dx, dy = np.diff(held, axis=1)[:-1], np.diff(held, axis=0)[:, :-1]
    expected = np.sum(xx * dx**2 + 2 * xy * dx * dy + yy * dy**2)
    found = step.ravel() @ smoothness_hessian(curvatures) @ step.ravel()
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("centre", [(20, 22), (3, 36)])
def test_a_source_trades_with_the_pixel_under_it_almost_freely(centre):
    stamps = np.zeros((3, 41, 41))
    stamps[0][centre] = 1
    stamps[1:] = np.gradient(stamps[0])
    square = hessian_around(np.array(centre), stamps, ndimage.gaussian_filter(stamps[0], 1.5))
    blob = gaussian((41, 41), centre[::-1], (3, 3))[square.pixels]
    whole = np.zeros((41, 41))
    whole[square.pixels] = blob
    step = np.append(blob, [0, 0, 0])
    expected = np.sum(whole * ndimage.gaussian_filter(whole, 1.5))
    assert step @ square.matrix @ step == pytest.approx(expected, rel=0.1)
    trade = np.append(-stamps[0][square.pixels], [1, 0, 0])
    assert 0 < trade @ square.matrix @ trade < 0.01 * square.matrix[-3, -3]
