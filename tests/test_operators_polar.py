"""Rings times harmonics of the azimuth."""

import numpy as np
import pytest
from engine_support import (
    FRAMES,
    assert_adjoint,
    error,
    gaussian,
    inner,
    model_of,
    noise,
    observe,
    sky_offsets,
    speckles,
)

from vip_rexpaco._api.model import geometry_of
from vip_rexpaco._likelihood.approximate_model import Signal
from vip_rexpaco._operators.imaging import Imaging
from vip_rexpaco._operators.polar import PolarBasis

frames = pytest.mark.parametrize("frame", FRAMES)


def basis_on(shape, star):
    """The basis, zeros for its coefficients, and the sky's offsets from the star."""
    observation = observe(np.zeros((1, 4, *shape)), star=star)
    geometry = geometry_of(observation)
    basis = PolarBasis(Imaging(geometry, observation.psf))
    return basis, np.zeros((len(basis.orders), len(basis.splines), 2)), sky_offsets(geometry)


@frames
def test_the_basis_passes_the_dot_test(frame):
    basis, coefficients, offsets = basis_on(*FRAMES[frame])
    assert_adjoint(basis.forward, basis.adjoint, noise(coefficients.shape), noise(offsets.shape, 1))


@frames
@pytest.mark.parametrize(("order", "is_sine"), [(0, 0), (1, 0), (1, 1), (4, 0), (4, 1)])
def test_equal_coefficients_give_a_pure_harmonic(frame, order, is_sine):
    basis, coefficients, offsets = basis_on(*FRAMES[frame])
    coefficients[order, :, is_sine] = 1
    expected = (np.sin if is_sine else np.cos)(order * np.angle(offsets))
    np.testing.assert_allclose(basis.forward(coefficients), expected, atol=0.02)


@pytest.mark.parametrize("order", [0, 1, 5])
@pytest.mark.parametrize("term", ["values", "radial slopes", "all slopes"])
def test_products_are_weighed_sums_over_the_pixels(order, term):
    basis, coefficients, offsets = basis_on((61, 61), (30.3, 29.6))
    rings = np.exp(-(((basis.radii[basis.splines.argmax(axis=1)] - 18) / 6) ** 2))
    coefficients[order, :, 0] = rings
    image, weights = basis.forward(coefficients), np.exp(-(np.abs(offsets / 25) ** 2))
    (dy, dx), cos, sin = np.gradient(image), np.cos(np.angle(offsets)), np.sin(np.angle(offsets))
    if term == "values":
        blocks, squares = basis.products(weights), image**2
    elif term == "radial slopes":
        blocks = basis.products(0 * weights, weights * [cos**2, cos * sin, sin**2])
        squares = (cos * dx + sin * dy) ** 2
    else:
        blocks = basis.products(0 * weights, np.array([weights, 0 * weights, weights]))
        squares = dx**2 + dy**2
    found = rings @ blocks[order] @ rings / (2 if order else 1)
    assert found == pytest.approx(inner(weights, squares), rel=0.02 if term == "values" else 0.1)


@pytest.mark.parametrize("radial_gradient", [True, False])
def test_the_profiles_are_the_rings_as_the_model_grid_holds_them(radial_gradient):
    transmission = 1 - gaussian((51, 51), (25, 25), 24)
    observation = observe(speckles((2, 4, 51, 51)), transmission=transmission)
    model = model_of(observation, radial_gradient=radial_gradient)
    geometry, basis = model.data.geometry, PolarBasis(model.imaging)
    rings = np.exp(-(((basis.radii[basis.splines.argmax(axis=1)] - 14) / 4) ** 2))
    coefficients = np.zeros((len(basis.orders), len(rings), 2))
    coefficients[0, :, 0] = rings
    expected = model.grid(Signal(basis.forward(coefficients)[None], np.ones((2, 1))))
    y, x = np.indices(geometry.model_shape)
    radius = geometry.model_step * np.abs(x + 1j * y - complex(*geometry.model_star))
    found = [np.interp(radius, basis.radii, own) for own in basis.profiles.T @ rings]
    # The grid holds the coefficients of splines, which are a little sharper than their values.
    assert error(np.stack(found, axis=-1), expected) < 0.05
