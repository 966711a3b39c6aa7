"""Measurements by distance from the star."""

import numpy as np
import pytest
from engine_support import assert_adjoint, gaussian, noise, observe, tuned

from vip_rexpaco._api.alignment import geometry_of
from vip_rexpaco._operators.annuli import Annuli, RingFilter, radial_profile

GEOMETRY = geometry_of(observe(np.zeros((1, 4, 41, 41)), star=(20.3, 19.6)))
RADIUS = GEOMETRY.sky_radius()
Y, X = np.indices(RADIUS.shape) - GEOMETRY.sky_star[::-1, None, None]


def test_rings_measure_a_profile_and_its_axisymmetric_part():
    annuli, profile = Annuli(GEOMETRY, np.ones(RADIUS.shape)), 30 - RADIUS
    spot = 50 * gaussian(RADIUS.shape, GEOMETRY.sky_star + (10, 4), 3)
    with tuned(ring_quantile=0.2):
        level = annuli.ring_level(profile + spot)
    for found in (
        annuli.typical(profile, 0.5),
        annuli.ratio(3 * profile, np.full(RADIUS.shape, 3.0), 0.5),
        level,
    ):
        assert np.abs(found - profile)[(RADIUS > 4) & (RADIUS < 18)].max() < 0.3


def test_a_rings_level_goes_on_under_a_mask_and_into_the_corners():
    annuli = Annuli(GEOMETRY, ((RADIUS > 6) & (RADIUS < 17)).astype(float))
    np.testing.assert_allclose(annuli.ring_level(np.full(RADIUS.shape, 3.0)), 3.0, rtol=1e-5)


@pytest.mark.parametrize("share", [0.15, 0.5, 0.9])
def test_a_quantile_is_that_of_the_values_along_each_circle(share):
    found = Annuli(GEOMETRY, np.ones(RADIUS.shape)).quantile(X, share)[:20]
    np.testing.assert_allclose(found / (np.arange(20) + 0.5), -np.cos(np.pi * share), atol=0.04)


def test_a_quantile_ignores_what_was_not_seen_and_is_zero_where_nothing_was():
    annuli = Annuli(GEOMETRY, 1.0 * ((Y > 0) & (RADIUS > 5) & (RADIUS < 18)))
    found = annuli.quantile(np.where(Y > -2, 7.0, -100), 0.15)
    assert len(found) == annuli.rings
    np.testing.assert_allclose(found[6:17], 7)
    assert not found[:4].any() and not found[20:].any()


def test_the_outermost_ring_is_the_last_of_which_more_than_a_sliver_was_seen():
    coverage = 1.0 * (np.where((X > 0) & (np.abs(Y) < 1), 24, 15) > RADIUS)
    assert Annuli(GEOMETRY, coverage).outermost in (14, 15)


def test_a_radial_profile_is_the_mean_over_rings_half_a_pixel_wide():
    image = noise(RADIUS.shape)
    rings = [ring for n in range(200) if (ring := np.floor(2 * RADIUS) == n).any()]
    radii, means = radial_profile(image, RADIUS)
    np.testing.assert_allclose(radii, [RADIUS[ring].mean() for ring in rings])
    np.testing.assert_allclose(means, [image[ring].mean() for ring in rings], atol=1e-6)


def test_a_radial_profile_skips_rings_without_a_pixel():
    radius = np.hypot(*np.indices((9, 9)) - 4)  # none lies from 0.5 to 1
    radii, means = radial_profile(3 - 2 * radius, radius)
    assert np.all(np.diff(radii) > 0)
    np.testing.assert_allclose(means, 3 - 2 * radii, atol=1e-12)


def test_the_ring_filter_takes_out_the_axisymmetric_part_and_nothing_else():
    rings, inside = RingFilter(GEOMETRY), RADIUS < 19
    ring = np.exp(-((RADIUS - 11) ** 2) / 18).astype(np.float32)
    uneven = (ring * X / (RADIUS + 1)).astype(np.float32)
    assert np.abs(rings((ring + uneven)[None])[0] - uneven)[inside].max() < 0.03
    assert_adjoint(rings, rings, noise((2, *RADIUS.shape)), noise((2, *RADIUS.shape), 1))
