"""The halo, the background and the sky's smoothest shapes."""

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
    speckles,
)

from vip_rexpaco._api.alignment import geometry_of
from vip_rexpaco._likelihood.approximate_model import Signal
from vip_rexpaco._operators.patches import along_time
from vip_rexpaco._operators.patterns import Nuisances, SmoothSky, harmonics, sample_radii

frames = pytest.mark.parametrize("frame", FRAMES)


def geometry_for(frame, channels=6):
    shape, star = FRAMES[frame]
    return geometry_of(observe(np.zeros((channels, 4, *shape)), star=star))


def nuisances_on(geometry, visible=True):
    sums = np.linspace(10, 14, len(geometry.zooms))
    return Nuisances(
        geometry, sums, 1 - gaussian(geometry.frame_shape, geometry.star, 8) / 2, visible
    )


def painted(nuisances, geometry, amplitudes):
    grid = np.zeros((*geometry.model_shape, len(geometry.zooms)), np.float32)
    nuisances.add(amplitudes, grid)
    return grid


def offsets(shape, star):
    y, x = np.indices(shape)
    return x - star[0] + 1j * (y - star[1])


def on_model_grid(patterns, n, geometry):
    offset = geometry.model_step * offsets(geometry.model_shape, geometry.model_star)
    wave = harmonics(np.angle(offset))[patterns.harmonic[n]]
    profiles, radii = patterns.profiles[patterns.profile[n]].T, sample_radii(geometry)
    return np.stack([np.interp(np.abs(offset), radii, own) * wave for own in profiles], axis=-1)


@frames
@pytest.mark.parametrize("channels", [1, 6])
def test_nuisances_pass_the_dot_test(frame, channels):
    geometry = geometry_for(frame, channels)
    nuisances = nuisances_on(geometry)
    assert_adjoint(
        lambda amplitudes: painted(nuisances, geometry, amplitudes),
        nuisances.adjoint,
        noise(nuisances.size),
        noise((*geometry.model_shape, channels), 1),
    )


@frames
def test_nuisances_paint_the_patterns_that_they_declare(frame):
    geometry = geometry_for(frame)
    nuisances = nuisances_on(geometry)
    assert nuisances.size == len(nuisances.patterns.profile) == nuisances.halo_size + 6
    for n, amplitudes in enumerate(np.eye(nuisances.size, dtype=np.float32)):
        expected = on_model_grid(nuisances.patterns, n, geometry)
        assert error(painted(nuisances, geometry, amplitudes), expected) < 1e-5


def test_the_halo_is_alike_after_half_a_turn_and_has_one_spectrum():
    geometry = geometry_for("odd")
    nuisances = nuisances_on(geometry)
    amplitudes = np.pad(noise(nuisances.halo_size), (0, 6))
    x, y = geometry.model_star.astype(int)
    halo = painted(nuisances, geometry, amplitudes)[y - 12 : y + 13, x - 12 : x + 13]
    assert error(halo[::-1, ::-1], halo) < 1e-5 < error(np.rot90(halo), halo)
    assert error(halo, halo[..., :1] * np.linspace(1, 1.4, 6) / geometry.zooms**4) < 1e-5


def test_patches_see_a_background_as_flat_even_behind_the_coronagraph():
    transmission = 1 - gaussian((31, 31), (15, 15), 12) / 2
    model = model_of(observe(speckles((6, 6, 31, 31)), transmission=transmission))
    geometry, levels = model.data.geometry, np.arange(1, 7, dtype=np.float32)
    grid = painted(model.nuisances, geometry, np.pad(levels, (model.nuisances.halo_size, 0)))
    for patch in model.data.patches:
        seen = along_time(patch.blend, patch.sample(grid, geometry.model_star))
        np.testing.assert_allclose(seen / levels[: seen.shape[2]], 1, atol=0.03)


def test_nuisances_that_the_statistics_absorb_are_nothing():
    geometry = geometry_for("even")
    nuisances = nuisances_on(geometry, visible=False)
    grid = painted(nuisances, geometry, np.zeros(0, np.float32))
    assert nuisances.size == nuisances.halo_size == len(nuisances.adjoint(grid + 1)) == 0
    assert not grid.any()


@frames
def test_the_smooth_sky_passes_the_dot_test(frame):
    smooth = SmoothSky(geometry_for(frame))
    image = noise(smooth.geometry.sky_shape, 1)
    assert_adjoint(smooth.forward, smooth.adjoint, noise(smooth.size), image)


@frames
@pytest.mark.parametrize("kind", range(5))
def test_equal_coefficients_give_a_pure_harmonic_within_the_frame(frame, kind):
    geometry = geometry_for(frame)
    smooth, angle = SmoothSky(geometry), np.angle(offsets(geometry.sky_shape, geometry.sky_star))
    expected = [angle**0, np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)][kind]
    found = smooth.forward(np.tile(np.eye(5)[kind], len(smooth.splines)))
    np.testing.assert_allclose(geometry.crop(found), geometry.crop(expected), atol=1e-5)


@pytest.mark.parametrize("kind", range(5))
def test_products_are_weighed_sums_of_values_and_of_gradients(kind):
    geometry = geometry_of(observe(np.zeros((1, 4, 61, 61)), star=(30.3, 29.6)))
    smooth = SmoothSky(geometry)
    coefficients = np.zeros((len(smooth.splines), 5))
    coefficients[3:8, kind] = 1, 3, 4, 3, 1
    coefficients, weights = coefficients.ravel(), np.exp(-((geometry.sky_radius() / 25) ** 2))
    image = smooth.forward(coefficients)
    of_values, of_gradients = (smooth.products(k * weights, (1 - k) * weights) for k in (1, 0))
    expected = inner(weights, image**2), inner(weights, np.hypot(*np.gradient(image)) ** 2)
    assert coefficients @ of_values @ coefficients == pytest.approx(expected[0], rel=0.02)
    assert coefficients @ of_gradients @ coefficients == pytest.approx(expected[1], rel=0.1)


@pytest.mark.parametrize("radial_gradient", [True, False])
def test_the_smooth_skys_patterns_are_its_blurred_shapes(radial_gradient):
    transmission = 1 - gaussian((51, 51), (25, 25), 24)
    observation = observe(speckles((2, 4, 51, 51)), transmission=transmission)
    model = model_of(observation, radial_gradient=radial_gradient)
    geometry = model.data.geometry
    smooth = SmoothSky(geometry)
    patterns = smooth.patterns(model.imaging.psf, model.imaging.dimming)
    peaks = np.repeat(smooth.radii[smooth.splines.argmax(axis=1)], 5)
    chosen = np.flatnonzero((peaks > 10) & (peaks < 22))
    assert len(chosen)
    for n in chosen:
        image = smooth.forward(np.eye(smooth.size)[n])
        found = model.grid(Signal(image[None], np.ones((2, 1))))
        # The grid holds the coefficients of splines, which are a little sharper than their values.
        assert error(on_model_grid(patterns, n, geometry), found) < 0.05
