"""The halo and the background."""

import numpy as np
import pytest
from engine_support import (
    FRAMES,
    assert_adjoint,
    error,
    gaussian,
    model_of,
    noise,
    observe,
    speckles,
)

from vip_rexpaco._api.alignment import geometry_of
from vip_rexpaco._operators.nuisances import Nuisances
from vip_rexpaco._operators.patches import along_time

frames = pytest.mark.parametrize("frame", FRAMES)


def geometry_for(frame, channels=6):
    shape, star = FRAMES[frame]
    return geometry_of(observe(np.zeros((channels, 4, *shape)), star=star))


def nuisances_on(geometry, lobes=True, still_light=True):
    sums = np.linspace(10, 14, len(geometry.zooms))
    transmission = 1 - gaussian(geometry.frame_shape, geometry.star, 8) / 2
    return Nuisances(geometry, sums, transmission, lobes, still_light)


def painted(nuisances, geometry, amplitudes):
    grid = np.zeros((*geometry.model_shape, len(geometry.zooms)), np.float32)
    nuisances.add(amplitudes, grid)
    return grid


def offsets(shape, star):
    y, x = np.indices(shape)
    return x - star[0] + 1j * (y - star[1])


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
def test_nuisances_paint_the_profiles_that_they_declare(frame):
    geometry = geometry_for(frame)
    nuisances = nuisances_on(geometry)
    offset = geometry.model_step * offsets(geometry.model_shape, geometry.model_star).ravel()
    profiles, twice = nuisances.profiles(np.abs(offset)), 2 * np.angle(offset)[:, None]
    rings = profiles[: len(nuisances.nodes)]
    shapes = [*rings * np.cos(twice), *rings * np.sin(twice), *profiles]
    assert nuisances.size == len(shapes) == nuisances.halo_size + 6
    for shape, amplitudes in zip(shapes, np.eye(nuisances.size, dtype=np.float32)):
        assert error(painted(nuisances, geometry, amplitudes).reshape(shape.shape), shape) < 1e-5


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
    nuisances = nuisances_on(geometry, lobes=False, still_light=False)
    grid = painted(nuisances, geometry, np.zeros(0, np.float32))
    assert nuisances.size == nuisances.halo_size == len(nuisances.adjoint(grid + 1)) == 0
    assert not grid.any()
