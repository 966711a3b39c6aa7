"""The regularization, and what any choice of its weights must keep."""

from dataclasses import replace

import numpy as np
import pytest
from engine_support import ALONE, error, finite_differences, gaussian, noise, observe

from vip_rexpaco._api.alignment import geometry_of
from vip_rexpaco._inference.adaptive import adaptive_regularization, weak_regularization
from vip_rexpaco._inference.floor import dark_share, disk_floor, flat_and_fading, thinness
from vip_rexpaco._inference.regularization import Clues, Regularization, uniform_regularization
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
    floor = 0.1 * peak / (1 + RADIUS)
    return Clues(unit * images, unit * sigma, ANNULI, unit * floor, 20 * spot, spot)


def gradient_of(prior, images):
    gradient = np.zeros_like(images)
    return prior.add_gradient(images, gradient, ALONE), gradient


@pytest.mark.parametrize("count", [1, 3])
def test_the_gradient_is_that_of_the_formula_above_a_floor(count):
    images, floor = noise((count, 7, 5)), noise((7, 5), 1)
    smooth, epsilon, sparse, colour, xx, yy = 0.2 + np.abs(noise((6, 7, 5), 5))
    xy = np.tanh(noise((7, 5), 6)) * np.sqrt(xx * yy)

    def cost(x):
        dx, dy = np.zeros((2, *x.shape))
        dx[:, :, :-1], dy[:, :-1] = np.diff(x - floor, axis=2), np.diff(x - floor, axis=1)
        power = np.mean(xx * dx**2 + 2 * xy * dx * dy + yy * dy**2, axis=0)
        variation = smooth * (np.sqrt(power + epsilon**2) - epsilon)
        return np.sum(variation + sparse * x.mean(axis=0) + colour * x.var(axis=0) / 2)

    prior = Regularization(smooth, epsilon, np.array([xx, xy, yy]), sparse, colour, floor)
    value, gradient = gradient_of(prior, images)
    assert value == pytest.approx(cost(images), rel=1e-5)
    assert error(gradient, finite_differences(cost, images)) < 1e-5


def test_the_floor_itself_is_not_smoothed():
    prior = replace(uniform_regularization(2.0, 0.5, DISK).scaled(1, 0), floor=DISK)
    assert not gradient_of(prior, DISK[None])[1].any()
    np.testing.assert_allclose(prior.curvature(DISK), 2.0 / 0.5)


@priors
@pytest.mark.parametrize("peak", [0, 3, 1e4])
@pytest.mark.parametrize("count", [1, 3])
def test_weights_are_positive_and_the_metric_is_too(prior, peak, count):
    found = prior(clues_of(peak, count))
    for weights in (found.smooth, found.epsilon, found.colour, found.sparse, *found.metric):
        assert weights.shape == RADIUS.shape and weights.dtype == np.float32
        assert np.isfinite(weights).all()
    assert min(found.smooth.min(), found.epsilon.min(), found.colour.min()) > 0
    assert found.sparse.min() >= 0 and np.max(found.lower) <= 0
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


@units
def test_the_floor_is_not_negative_and_follows_the_unit(unit):
    def floor(unit):
        clues = clues_of(30, 1, unit)
        blurred = ANNULI.blur(clues.images[0] + 20 * clues.floor)
        return disk_floor(
            blurred, clues.noise, 0.1 * clues.noise, unit / np.arange(1, ANNULI.rings + 1), ANNULI
        )

    assert floor(1).min() >= 0 and floor(1).any()
    assert error(floor(unit), unit * floor(1)) < 1e-4


@pytest.mark.parametrize("level", [0, 2])
@pytest.mark.parametrize("scattered", [0, 500])
@pytest.mark.parametrize("power", [2, 3.5])
def test_the_flat_level_is_what_does_not_fade_with_separation(level, scattered, power):
    clump = 50 * gaussian(RADIUS.shape, GEOMETRY.sky_star + (16, 5), 4)
    image = level + scattered / 400 * (20 / RADIUS) ** power + clump
    assert flat_and_fading(image, ANNULI)[0] == pytest.approx(level, abs=0.03)


@pytest.mark.parametrize("turn", [0, 0.5, 1.2])
def test_an_inclined_disk_that_is_seen_further_in_some_directions_leaves_the_level(turn):
    y, x = np.indices(RADIUS.shape) - GEOMETRY.sky_star[::-1, None, None]
    place = (x + 1j * y) * np.exp(1j * turn)
    image = 2 + 3 * (20 / np.hypot(place.real, 1.6 * place.imag)) ** 3
    square = Annuli(GEOMETRY, (np.maximum(np.abs(x), np.abs(y)) < 18).astype(np.float32))
    assert flat_and_fading(image, square)[0] == pytest.approx(2, abs=0.05)


def test_a_field_below_zero_has_a_negative_flat_level():
    assert flat_and_fading(np.full(RADIUS.shape, -2.0), ANNULI) == pytest.approx((-2, 0), abs=1e-9)


def test_the_surroundings_of_a_ring_are_dark_and_those_of_a_broad_disk_are_not():
    sigma = np.ones_like(RADIUS)
    ring, broad = np.exp(-((RADIUS - 12) ** 2)), 1 / (1 + (RADIUS / 12) ** 2)
    assert dark_share(300 * ring, sigma, ANNULI) > 0.7
    assert dark_share(300 * broad, sigma, ANNULI) < 0.05


def test_the_far_field_of_a_bright_broad_disk_is_not_pushed_to_zero():
    def sparsity(peak, dark, near):
        clues = replace(clues_of(peak), dark=dark, near=near, sources=0.0)
        return adaptive_regularization(clues).sparse.sum()

    def far_over_near(peak, dark):
        return sparsity(peak, dark, near=0.0) / sparsity(peak, dark, near=1.0)

    assert far_over_near(peak=3000.0, dark=0.2) < 0.1
    assert far_over_near(peak=3000.0, dark=0.9) == pytest.approx(1)
    assert far_over_near(peak=10.0, dark=0.2) > 0.9


def test_a_floor_that_is_faint_beside_the_disk_still_counts_as_light():
    level = np.ones_like(RADIUS)
    light = 1e4 * np.exp(-(((RADIUS - 12) / 1.5) ** 2)) + 20
    assert dark_share(light, level, ANNULI) > 0.3
    assert dark_share(light, level, ANNULI, floor=20 * level) < 0.05


def test_a_wider_field_does_not_make_a_disk_look_thinner():
    shares = []
    for size in (41, 121):
        geometry = geometry_of(observe(np.zeros((1, 4, size, size))))
        radius = geometry.sky_radius().astype(np.float32)
        annuli = Annuli(geometry, (radius < size / 2).astype(np.float32))
        shares.append(dark_share(300 * np.exp(-((radius / 6) ** 2)), 1 + 0 * radius, annuli))
    assert shares[0] == pytest.approx(shares[1], abs=0.02)


@pytest.mark.parametrize(
    "offset, widths, peak, thin",
    [
        (0, (22, 3), 30, True),
        (0, (22, 22), 30, False),
        (12, (3, 9), 30, False),
        (0, (22, 3), 0.3, False),
    ],
    ids=["needle", "broad", "arc on one side", "lost in the noise"],
)
def test_only_a_clear_narrow_disk_around_the_star_is_thin(offset, widths, peak, thin):
    light = peak * gaussian(RADIUS.shape, GEOMETRY.sky_star + (offset, 0), widths)
    assert thinness(light, np.ones_like(RADIUS), ANNULI) == pytest.approx(float(thin), abs=0.2)
