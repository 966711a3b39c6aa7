"""The regularization's gradient, and the Gaussian that stands for it in the error bars."""

from dataclasses import replace

import numpy as np
import pytest
from engine_support import (
    ALONE,
    error,
    finite_differences,
    noise,
    random_regularization,
    slow_pointwise,
    slow_variation,
)

from vip_rexpaco._runtime.threads import team_of

SHAPE = (5, 4)
counts = pytest.mark.parametrize("count", [1, 3])


def prior_with_trend():
    return replace(random_regularization((1, *SHAPE)), trend=0.5 + noise(SHAPE, 7) ** 2)


def gradient_of(prior, images):
    gradient = np.zeros_like(images)
    prior.add_gradient(images, gradient, ALONE)
    return gradient


def dense_hessian(gaussian_prior, count):
    each = np.eye(count * np.prod(SHAPE), dtype=np.float32).reshape(-1, count, *SHAPE)
    return np.array([gradient_of(gaussian_prior, one).ravel() for one in each], float)


@counts
@pytest.mark.parametrize("threads", [1, 3, 9])
def test_the_gradient_is_finite_differences_of_the_cost_on_any_team(count, threads):
    images, prior = noise((count, *SHAPE)), prior_with_trend()

    def cost(x):
        return slow_variation(x / prior.trend, prior) + slow_pointwise(x, prior)

    gradient = np.ones_like(images)
    with team_of(threads) as team:
        assert prior.add_gradient(images, gradient, team) == pytest.approx(cost(images), rel=1e-5)
    assert error(gradient - 1, finite_differences(cost, images)) < 1e-5


@counts
def test_a_tangent_is_quadratic_with_the_curvature_as_its_hessian(count):
    images, prior, size = noise((count, *SHAPE)), prior_with_trend(), np.prod(SHAPE)
    pixels = np.eye(size).reshape(size, *SHAPE) / prior.trend
    dx, dy = (
        np.diff(pixels, axis=axis, append=pixels.take([-1], axis)).reshape(size, size)
        for axis in (2, 1)
    )
    xx, xy, yy = (prior.curvature(images.mean(axis=0)) * prior.trend**2).reshape(3, size)
    of_one = (dx * xx + dy * xy) @ dx.T + (dx * xy + dy * yy) @ dy.T
    of_one += np.diag((prior.ridge_at(images) + prior.sparse**2).ravel())
    of_tints = np.kron(np.eye(count) - 1 / count, np.diag(prior.colour.ravel()))
    expected = (np.kron(np.eye(count), of_one) + of_tints) / count
    tangent, far = replace(prior, lower=0.0).tangent(images), 100 * noise(images.shape, 1)
    assert error(dense_hessian(tangent, count), expected) < 1e-5
    assert error(gradient_of(tangent, far).ravel(), expected @ far.ravel()) < 1e-5
    assert tangent.lower == -np.inf


def test_the_curvatures_parabola_touches_the_variation_and_lies_above_it():
    image, prior = noise((1, *SHAPE)), prior_with_trend()
    prior = replace(prior, sparse=0 * prior.sparse, ridge=0 * prior.ridge)
    hessian = dense_hessian(prior.tangent(image), 1)
    assert error(hessian @ image.ravel(), gradient_of(prior, image).ravel()) < 1e-5

    def gap(x):
        return x.ravel() @ hessian @ x.ravel() / 2 - slow_variation(x / prior.trend, prior)

    assert all(gap(image + step) > gap(image) for step in 0.3 * noise((20, *image.shape), 1))


@counts
def test_gradient_draws_have_the_hessian_as_their_covariance(count):
    tangent, draws = prior_with_trend().tangent(noise((count, *SHAPE))), 5000
    random = np.random.default_rng(0)
    drawn = np.array([tangent.gradient_draw(count, random).ravel() for _ in range(draws)])
    white = np.linalg.solve(np.linalg.cholesky(dense_hessian(tangent, count)), drawn.T)
    covariance = white @ white.T / draws
    np.testing.assert_allclose(covariance, np.eye(len(white)), atol=4 * np.sqrt(2 / draws))
    assert np.mean(white**2) == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))
