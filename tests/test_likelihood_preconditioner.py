"""The preconditioner of the Hessian, and the cost that a round hands to its solver."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from engine_support import (
    ALONE,
    awkward_observation,
    error,
    gaussian,
    inner,
    likelihood_of,
    noise,
    observe,
    speckles,
)
from scipy import optimize

from vip_rexpaco._inference.descent import Unknowns, cost_of
from vip_rexpaco._inference.regularization import Regularization, isotropic
from vip_rexpaco._inference.state import Plan, first_state, problem_of
from vip_rexpaco._likelihood.approximate_model import Signal
from vip_rexpaco._likelihood.orders import order_hessian
from vip_rexpaco._likelihood.preconditioner import probed_preconditioner
from vip_rexpaco._operators.annuli import Annuli
from vip_rexpaco._operators.polar import Polar
from vip_rexpaco._solvers.cost import Cost
from vip_rexpaco._solvers.vmlmb import vmlmb
from vip_rexpaco._tuning import TUNING


def flat_prior(shape, smooth, sparse, colour):
    ones = np.ones(shape, np.float32)
    return Regularization(smooth * ones, 0.05 * ones, isotropic(ones), sparse * ones, colour * ones)


def probed_for(term):
    model, annuli = term.model, Annuli(term.geometry, term.model.data.coverage)
    spectra = np.ones((1, len(term.geometry.zooms)))
    return probed_preconditioner(model, term.statistics, spectra, Polar(term.geometry), annuli)


@cache
def measured(channels=1):
    """A likelihood whose noise rises towards the star, and its preconditioner."""
    shape, star = (33, 36), (17.4, 16.0)
    cube = speckles((channels, 12, *shape)) * (0.2 + 5 * gaussian(shape, star, 14))
    term = likelihood_of(observe(cube, star=star))
    return term, probed_for(term)


@cache
def wide():
    """With a coronagraph, and a channel that is dead on one side."""
    cube = speckles((6, 10, 61, 61))
    cube[1, :, :, 40:] = np.nan
    return likelihood_of(observe(cube, transmission=1 - 0.9 * gaussian((61, 61), (30, 30), 8)))


@pytest.mark.parametrize("order", [0, 1, 2, 6])
def test_the_hessian_of_an_order_is_that_of_a_wave_in_azimuth(order):
    term, polar = wide(), Polar(wide().geometry)
    offsets, profile = term.geometry.sky_offsets(), np.exp(-(((polar.radii - 18) / 4) ** 2))
    ring = np.interp(np.abs(offsets), polar.radii, profile)
    waves = [(ring * f(order * np.angle(offsets)))[None].astype("f4") for f in (np.cos, np.sin)]
    expected = sum(inner(wave, term.hessian(wave, np.ones((6, 1)))) for wave in waves)
    by_band = order_hessian(term.model, term.statistics, polar, np.ones((1, 6))).of_sky
    found = np.interp(order, polar.orders, profile @ by_band @ profile)
    assert 0.7 < found / expected < 1.4


def test_the_preconditioner_estimates_the_hessians_diagonal():
    term, probed = measured()
    diagonal, ratios = probed.of_pixels, []
    for place in 11 * np.exp(2j * np.pi * np.arange(8) / 8):
        x, y = np.round(term.geometry.sky_star + (place.real, place.imag)).astype(int)
        impulse = np.zeros((1, *diagonal.shape), np.float32)
        impulse[0, y, x] = 1
        ratios.append(diagonal[y, x] / term.hessian(impulse)[0, y, x])
    assert 0.5 < np.median(ratios) < 2
    assert diagonal.min() > 0


@pytest.mark.parametrize("frame", ["odd", "oblong, star between pixels"])
@pytest.mark.parametrize("channels", [1, 6])
def test_the_preconditioner_of_an_awkward_observation_is_finite(frame, channels):
    probed = probed_for(likelihood_of(awkward_observation(frame, channels)))
    assert probed.noise.dtype == np.float32 and np.isfinite(probed.noise).all()
    assert all(np.isfinite(own).all() for own in probed.of_orders)


def test_a_coronagraph_may_hide_a_whole_patch():
    transmission = 1.0 * (np.hypot(*np.indices((41, 41)) - 20) > 6)
    term = likelihood_of(observe(speckles((1, 14, 41, 41)), transmission=transmission))
    assert all(np.isfinite(own).all() for own in probed_for(term).of_orders)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
@pytest.mark.parametrize("channels", [1, 5])
@pytest.mark.parametrize("damping", [TUNING.damping, TUNING.first_damping * TUNING.damping])
def test_the_preconditioner_is_symmetric_and_positive(count, channels, damping):
    term, probed = measured(channels)
    shape, size = (count, *term.geometry.sky_shape), term.model.nuisances.size
    prior, free = flat_prior(shape[1:], 0.1, 0.1, 3.0), (noise(shape, 5) > -1).astype(np.float32)
    curvature = prior.curvature(np.mean(noise(shape) ** 2, axis=0))
    apply = probed.inverse(curvature, prior.colour, free, np.eye(size), damping)
    flat = noise((count, count, 1, 1), 2) * np.ones(shape[1:], np.float32)
    probes = list(zip([*noise((8, *shape), 1), *flat], noise((8 + count, size), 3)))
    answers = [apply(images.copy(), amplitudes.copy()) for images, amplitudes in probes]
    probes, answers = (np.array([np.append(*pair) for pair in own]) for own in (probes, answers))
    assert answers.dtype == np.float32
    products = probes.astype(float) @ answers.T
    products /= np.sqrt(np.outer(np.diag(products), np.diag(products)))
    np.testing.assert_allclose(products, products.T, atol=1e-5)
    assert np.linalg.eigvalsh(products).min() > 0


def test_a_rounds_cost_has_the_gradient_of_the_whole_cost():
    term, probed = measured()
    shape = 1, *term.geometry.sky_shape
    prior, origin = flat_prior(shape[1:], 1.0, 0.5, 2.0), noise(shape, 2) ** 2
    state = replace(
        first_state(term.model), images=origin, statistics=term.statistics, preconditioner=probed,
        regularization=prior, subsampled=False,
    )  # fmt: skip
    cost, _ = cost_of(problem_of(term.model, Plan()), state, Unknowns(state), 0.0)
    for images in (noise(shape, 3), noise(shape, 4), origin):
        x, expected = Unknowns(replace(state, images=images)).start, term.gradient(images)
        prior.add_gradient(images, expected, ALONE)
        found = cost.gradient + cost.change(cost.start, cost.gradient, x - cost.start)
        assert error((found + cost.prior(x))[: images.size], expected.ravel()) < 1e-5


def test_a_sky_is_found_as_lbfgsb_finds_it_and_sooner_when_preconditioned():
    term, probed = measured()
    geometry, hessian = term.geometry, term.model.hessian(term.statistics)
    truth = gaussian(geometry.sky_shape, geometry.sky_star + (8, 2), (14, 4))[None].astype("f4")
    origin, prior = np.zeros_like(truth), flat_prior(geometry.sky_shape, 0.3, 0.1, 0.0)
    first = -hessian(Signal(truth)).images

    def objective(x):
        x = x.reshape(origin.shape).astype(np.float32)
        gradient = first + hessian(Signal(x)).images
        value = inner(x, first + gradient) / 2 + prior.add_gradient(x, gradient, ALONE)
        return value, gradient.ravel().astype(float)

    def of_prior(x):
        gradient = np.zeros_like(x)
        prior.add_gradient(x, gradient, ALONE)
        return gradient

    def preconditioner(x, free):
        size = term.model.nuisances.size
        held = 1e12 * np.eye(size)
        apply = probed.inverse(prior.curvature(x[0]), prior.colour, free, held, TUNING.damping)
        return lambda gradient: apply(gradient, np.zeros(size, np.float32))[0]

    expected = optimize.minimize(
        objective, origin.ravel().astype(float), jac=True, method="L-BFGS-B",
        bounds=optimize.Bounds(0, np.inf), options={"ftol": 1e-15, "gtol": 1e-10},
    )  # fmt: skip
    cost = Cost(
        origin, origin, first, lambda x, gradient, step: hessian(Signal(step)).images, of_prior,
        preconditioner, None, ALONE,
    )  # fmt: skip
    found = vmlmb(cost, 300)
    assert np.mean(expected.x == 0) > 0.2
    # SciPy stops where float32 no longer resolves the cost.
    assert objective(found)[0] == pytest.approx(expected.fun, rel=2e-5)
    assert error(found.ravel(), expected.x) < 0.05
    early = [vmlmb(own, 30) for own in (cost, cost._replace(preconditioner=lambda *_: np.copy))]
    assert objective(early[0])[0] < objective(early[1])[0]
