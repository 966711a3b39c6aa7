"""The regularization, and what any choice of its weights must keep."""

import numpy as np
import pytest
from engine_support import ALONE, error, finite_differences, gaussian, noise, observe

from vip_rexpaco._api.alignment import geometry_of
from vip_rexpaco._inference.prior import adaptive_regularization, darkness, weak_regularization
from vip_rexpaco._inference.regularization import Clues, Regularization
from vip_rexpaco._operators.annuli import Annuli

GEOMETRY = geometry_of(observe(np.zeros((1, 4, 41, 41)), star=(20.3, 19.6)))
RADIUS = GEOMETRY.sky_radius().astype(np.float32)
ANNULI = Annuli(GEOMETRY, (RADIUS < 21).astype(np.float32))
DISK = gaussian(RADIUS.shape, GEOMETRY.sky_star + (5, 2), (22, 6)).astype(np.float32)

priors = pytest.mark.parametrize("prior", [weak_regularization, adaptive_regularization])
units = pytest.mark.parametrize("unit", [1e-4, 1e4])


def clues_of(peak, count=3, unit=1.0):
    """A disk of that ``peak`` in noise that rises to the star, or an empty sky."""
    sigma, spot = 1 + 20 / (1 + RADIUS), np.exp(-((RADIUS - 12) ** 2)) * (DISK > 0.5)
    images = peak * DISK + bool(peak) * sigma * noise((count, *RADIUS.shape))
    doubt = 0.1 * peak / (1 + RADIUS)
    return Clues(
        unit * images, unit * sigma, ANNULI, spot, unit * doubt, 1 / (1 + (4 / RADIUS) ** 4)
    )


def gradient_of(prior, images):
    gradient = np.zeros_like(images)
    return prior.add_gradient(images, gradient, ALONE), gradient


@pytest.mark.parametrize("count", [1, 3])
def test_the_gradient_is_that_of_the_formula(count):
    images = noise((count, 7, 5))
    smooth, epsilon, sparse, colour, xx, yy = 0.2 + np.abs(noise((6, 7, 5), 5))
    xy = np.tanh(noise((7, 5), 6)) * np.sqrt(xx * yy)

    def cost(x):
        dx, dy = np.zeros((2, *x.shape))
        dx[:, :, :-1], dy[:, :-1] = np.diff(x, axis=2), np.diff(x, axis=1)
        power = np.mean(xx * dx**2 + 2 * xy * dx * dy + yy * dy**2, axis=0)
        variation = smooth * (np.sqrt(power + epsilon**2) - epsilon)
        return np.sum(variation + sparse * x.mean(axis=0) + colour * x.var(axis=0) / 2)

    prior = Regularization(smooth, epsilon, np.array([xx, xy, yy]), sparse, colour)
    value, gradient = gradient_of(prior, images)
    assert value == pytest.approx(cost(images), rel=1e-5)
    assert error(gradient, finite_differences(cost, images)) < 1e-5


@priors
@pytest.mark.parametrize("peak", [0, 3, 1e4])
@pytest.mark.parametrize("count", [1, 3])
def test_weights_are_positive_and_the_metric_is_too(prior, peak, count):
    found = prior(clues_of(peak, count))
    for weights in (found.smooth, found.epsilon, found.colour, found.sparse, *found.metric):
        assert weights.shape == RADIUS.shape and weights.dtype == np.float32
        assert np.isfinite(weights).all()
    assert min(found.smooth.min(), found.epsilon.min(), found.colour.min()) > 0
    assert found.sparse.min() >= 0
    xx, xy, yy = found.metric
    assert min(xx.min(), yy.min(), np.min(xx * yy - xy**2)) > 0


@priors
@units
@pytest.mark.parametrize("peak", [3, 300])
def test_a_prior_does_not_depend_on_the_unit(prior, unit, peak):
    plain, scaled = (
        gradient_of(prior(c), c.images) for c in (clues_of(peak, 3, u) for u in (1, unit))
    )
    assert scaled[0] == pytest.approx(plain[0], rel=1e-4)
    assert error(unit * scaled[1], plain[1]) < 1e-4


def dark_share(light, sigma):
    return darkness(light, sigma, ANNULI)[1]


def test_the_surroundings_of_a_ring_are_dark_and_those_of_a_broad_disk_are_not():
    sigma = np.ones_like(RADIUS)
    ring, broad = np.exp(-((RADIUS - 12) ** 2)), 1 / (1 + (RADIUS / 12) ** 2)
    assert dark_share(300 * ring, sigma) > 0.7
    assert dark_share(300 * broad, sigma) < 0.05


def test_the_far_field_of_a_bright_broad_disk_is_not_pushed_to_zero():
    def sparsity(disk):
        prior = adaptive_regularization(Clues(3000 * disk[None], 1 + 0 * RADIUS, ANNULI))
        return prior.sparse[RADIUS > 18].mean()

    assert sparsity(1 / (1 + (RADIUS / 12) ** 2)) < 0.1 * sparsity(np.exp(-((RADIUS - 12) ** 2)))


def test_a_wider_field_does_not_make_a_disk_look_thinner():
    shares = []
    for size in (41, 121):
        geometry = geometry_of(observe(np.zeros((1, 4, size, size))))
        radius = geometry.sky_radius().astype(np.float32)
        annuli = Annuli(geometry, (radius < size / 2).astype(np.float32))
        shares.append(darkness(300 * np.exp(-((radius / 6) ** 2)), 1 + 0 * radius, annuli)[1])
    assert shares[0] == pytest.approx(shares[1], abs=0.02)


def test_light_at_a_masks_rim_does_not_vouch_for_light_under_it():
    sigma, trust = 0.3 + 300 * np.exp(-RADIUS / 1.5), 1 / (1 + (5 / RADIUS) ** 36)

    def sparsity_under_the_mask(disk):
        prior = adaptive_regularization(Clues(disk[None], sigma, ANNULI, trust=trust))
        return (prior.sparse * sigma)[RADIUS < 3].mean()

    ring, starlight = 30 * np.exp(-((RADIUS - 16) ** 2) / 8), 60 * np.exp(-((RADIUS / 5) ** 4))
    assert sparsity_under_the_mask(ring + starlight) > 0.9
    assert sparsity_under_the_mask(3e3 / (25 + RADIUS**2)) < 0.1
