"""The Hessian averaged around the star, against the exact one."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from engine_support import (
    ALONE,
    awkward_observation,
    correlation_of,
    error,
    gaussian,
    inner,
    likelihood_of,
    noise,
    observe,
    point,
    sky_hessian,
    sky_spot,
    speckles,
)

from vip_rexpaco._covariance.covariances import Structure
from vip_rexpaco._inference.regularization import Regularization, isotropic
from vip_rexpaco._likelihood.approximate_model import Signal
from vip_rexpaco._likelihood.preconditioner import band_slope, preconditioner_of
from vip_rexpaco._operators.colours import linear_splines
from vip_rexpaco._operators.polar import PolarBasis
from vip_rexpaco._solvers.cost import Cost
from vip_rexpaco._solvers.vmlmb import vmlmb


def colours_of(likelihood):
    return linear_splines(likelihood.model.data.geometry.zooms, 2)


def probed(likelihood):
    model, statistics = likelihood.model, likelihood.statistics
    found = preconditioner_of(model, statistics, colours_of(likelihood), PolarBasis(model.imaging))
    return replace(likelihood, probed=found)


@cache
def night(channels):
    """With a coronagraph, and noise that rises towards the star."""
    shape, star = (49, 52), (25.4, 24.0)
    cube = speckles((channels, 12, *shape)) * (0.2 + 5 * gaussian(shape, star, 20))
    transmission = 1 - 0.9 * gaussian(shape, star, 8)
    return probed(likelihood_of(observe(cube, star=star, transmission=transmission)))


def curvatures(likelihood, order, radius, spectrum=0):
    """Along a broad ring times a cosine: that of the blocks, and the exact one."""
    preconditioner, colours = likelihood.preconditioner, colours_of(likelihood)
    basis, count = preconditioner.basis, colours.shape[1]
    rings = np.exp(-(((basis.radii[basis.splines.argmax(axis=1)] - radius) / 4) ** 2))
    coefficients = np.zeros((len(basis.orders), len(rings), 2))
    coefficients[order, :, 0] = rings
    blend = band_slope(count) if spectrum else np.ones(count)
    images = np.multiply.outer(blend, basis.forward(coefficients)).astype(np.float32)
    rows = slice(spectrum * len(rings), (spectrum + 1) * len(rings))
    found = rings @ preconditioner.blocks[order, rows, rows] @ rings / (2 if order else 1)
    return found, inner(images, sky_hessian(likelihood, images, colours))


@pytest.mark.parametrize("radius", [10, 17])
@pytest.mark.parametrize(
    ("channels", "spectrum", "orders"),
    [(1, 0, [1, 2, 3, 6]), (6, 0, [0, 1, 2, 3, 6]), (6, 1, [0, 1, 2, 3, 6])],
    ids=["one channel", "grey", "slope across the band"],
)
def test_the_blocks_are_about_the_hessian_of_smooth_shapes(radius, channels, spectrum, orders):
    for order in orders:
        found, exact = curvatures(night(channels), order, radius, spectrum)
        assert 0.5 < found / exact < 2, f"order {order}"


def test_one_channel_is_blind_to_a_ring_and_several_are_not():
    one, several = (
        np.divide(curvatures(night(channels), 0, 14), curvatures(night(channels), 2, 14))
        for channels in (1, 6)
    )
    assert abs(one[0]) < 1e-6 and abs(one[1]) < 1e-4  # no pixel or PSF is quite round
    assert several.min() > 30 * np.abs(one).max()


def test_the_blocks_are_about_the_hessian_of_the_halo_and_the_background():
    likelihood = night(6)
    model, preconditioner = likelihood.model, likelihood.preconditioner
    empty, hessian = 0 * sky_spot(model.data.geometry, 0, 1), model.hessian(likelihood.statistics)
    each, (orders, profiles, _) = np.eye(model.nuisances.size, dtype="f4"), model.nuisances.kinds
    exact = np.diag([hessian(Signal(empty, np.ones((6, 1)), one)).amplitudes for one in each])
    rows = profiles - len(model.nuisances.profiles)
    found = preconditioner.blocks[orders, rows, rows] / np.where(orders, 2, 1)
    np.testing.assert_array_less(np.abs(np.log2(found / exact)), 1)


def test_the_noise_of_a_pixel_follows_the_hessians_diagonal():
    likelihood, ratios = night(1), []
    for place in 13 * np.exp(2j * np.pi * np.arange(8) / 8):
        impulse, _ = point(likelihood.model.data.geometry, (place.real, place.imag))
        exact = inner(impulse, sky_hessian(likelihood, impulse)) ** -0.5
        ratios.append(inner(impulse[0], likelihood.noise) / exact)
    assert 0.7 < np.median(ratios) < 1.4


@pytest.mark.parametrize("frame", ["odd", "oblong, star between pixels"])
@pytest.mark.parametrize("channels", [1, 6])
def test_an_awkward_observation_has_finite_blocks_and_noise(frame, channels):
    found = probed(likelihood_of(awkward_observation(frame, channels))).preconditioner
    assert found.noise.dtype == np.float32 and np.isfinite(found.noise).all()
    assert found.noise.min() > 0 and np.isfinite(found.blocks).all()


def test_a_coronagraph_may_hide_a_whole_patch():
    transmission = 1.0 * (np.hypot(*np.indices((41, 41)) - 20) > 6)
    found = probed(likelihood_of(observe(speckles((1, 14, 41, 41)), transmission=transmission)))
    assert np.isfinite(found.preconditioner.blocks).all() and np.isfinite(found.noise).all()


def weak_prior(likelihood):
    sigma = likelihood.noise
    ridge = 0.01 * np.array([sigma, sigma]) ** -2
    return Regularization(0.1 / sigma, sigma, isotropic(sigma), 0 * sigma, sigma**-2, ridge)


def inverse_of(likelihood, prior, images, nuisance_precision):
    curvature, ridge = prior.curvature(images.mean(axis=0)), prior.ridge_at(images)
    return likelihood.preconditioner.inverse(
        curvature, ridge, prior.colour, nuisance_precision, len(images)
    )


@pytest.mark.parametrize(("channels", "count"), [(1, 1), (6, 1), (6, 2), (6, 5)])
def test_the_inverse_is_symmetric_and_positive(channels, count):
    likelihood = night(channels)
    shape, size = (count, *likelihood.noise.shape), likelihood.model.nuisances.size
    apply = inverse_of(likelihood, weak_prior(likelihood), noise(shape), np.eye(size))
    flat = noise((count, count, 1, 1), 2) * np.ones(shape[1:], np.float32)
    probes = list(zip([*noise((8, *shape), 1), *flat], noise((8 + count, size), 3)))
    answers = [apply(images.copy(), amplitudes.copy()) for images, amplitudes in probes]
    probes, answers = (np.array([np.append(*pair) for pair in own]) for own in (probes, answers))
    assert answers.dtype == np.float32
    products = correlation_of(probes.astype(float) @ answers.T)
    np.testing.assert_allclose(products, products.T, atol=1e-5)
    assert np.linalg.eigvalsh(products).min() > 0


def test_the_preconditioner_changes_the_time_but_not_the_answer():
    cube = speckles((1, 12, 33, 33)) * (0.2 + 5 * gaussian((33, 33), (16, 16), 14))
    likelihood = probed(likelihood_of(observe(cube), Structure(nuisances=False)))
    truth, prior = sky_spot(likelihood.model.data.geometry, (8, 2), (14, 4)), weak_prior(likelihood)

    def of_prior(x):
        gradient = np.zeros_like(x)
        prior.add_gradient(x, gradient, ALONE)
        return gradient

    def preconditioner(x, free):
        apply = inverse_of(likelihood, prior, x, np.zeros((0, 0)))
        return lambda gradient: apply(gradient, np.zeros(0, np.float32))[0]

    guided = Cost(
        start=0 * truth,
        lower=truth - np.inf,
        gradient=-sky_hessian(likelihood, truth),
        hessian=lambda step, _: sky_hessian(likelihood, step),
        gradient_at=None,
        prior=of_prior,
        preconditioner=preconditioner,
        scale=likelihood.noise,
        team=ALONE,
    )
    plain = guided._replace(preconditioner=lambda *_: np.copy)
    expected = vmlmb(plain, 2000).x
    assert error(vmlmb(guided, 100).x, expected) < 0.01
    assert error(vmlmb(guided, 15).x, expected) < 0.3 * error(vmlmb(plain, 15).x, expected)
