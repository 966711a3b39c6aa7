"""The sky as splines in separation, times waves in azimuth."""

import numpy as np
import pytest
from engine_support import FRAMES, inner, noise, observe

from vip_rexpaco._api.alignment import geometry_of
from vip_rexpaco._operators.polar import Polar

GEOMETRY = geometry_of(observe(np.zeros((1, 4, 61, 61)), star=(30.3, 29.6)))
POLAR = Polar(GEOMETRY)
OFFSETS = GEOMETRY.sky_offsets()


def wave(profile, order):
    coefficients = POLAR.adjoint(np.zeros((1, *GEOMETRY.sky_shape), np.float32))
    coefficients[0, :, order] = profile
    return POLAR.forward(coefficients)[0]


@pytest.mark.parametrize("frame", FRAMES)
def test_there_and_back_is_symmetric(frame):
    shape, star = FRAMES[frame]
    geometry = geometry_of(observe(np.zeros((1, 4, *shape)), star=star))
    polar, (one, other) = Polar(geometry), noise((2, 1, *geometry.sky_shape))
    there, back = (polar.forward(polar.adjoint(own)) for own in (one, other))
    assert inner(there, other) == pytest.approx(inner(one, back), rel=1e-3)


@pytest.mark.parametrize("order", [0, 1, 5])
def test_a_coefficient_paints_its_spline_and_its_wave(order):
    profile = noise(len(POLAR.radii))
    expected = np.interp(np.abs(OFFSETS), POLAR.radii, profile) * np.cos(order * np.angle(OFFSETS))
    np.testing.assert_allclose(wave(profile, order) / (2 if order else 1), expected, atol=0.05)


@pytest.mark.parametrize("order", [0, 2])
def test_products_are_weighed_sums_of_values_and_of_gradients(order):
    profile = np.exp(-(((POLAR.radii - 15) / 5) ** 2))
    image, weights = wave(profile, order), np.exp(-(np.abs(OFFSETS / 25) ** 2))
    expected = inner(weights, image**2), inner(weights, np.hypot(*np.gradient(image)) ** 2)
    for kind, own in zip((1, 0), expected):
        products = POLAR.prior_products(kind * weights, (1 - kind) * weights)[order]
        assert profile @ products @ profile * (2 if order else 1) == pytest.approx(own, rel=0.15)
