"""The kernels of the halo and the background, against plain sums."""

import numpy as np
import pytest
from engine_support import error, gram, noise

from vip_rexpaco._kernels.patterns import (
    add_patterns,
    add_turned_products,
    project_patterns,
    still_products,
)

shapes = pytest.mark.parametrize("shape", [(4, 5, 1), (3, 7, 6), (1, 1, 9)])


def pieces(shape):
    pixels, channels = shape[0] * shape[1], shape[2]
    return noise(pixels, 1), noise(channels, 2), noise((pixels, channels), 3), noise(channels, 4)


@shapes
def test_patterns_are_added_to_what_the_grid_holds(shape):
    (halo, spectrum, flat, levels), grid = pieces(shape), noise(shape)
    expected = grid + (np.outer(halo, spectrum) + flat * levels).reshape(shape)
    add_patterns(halo, spectrum, flat, levels, grid)
    assert error(grid, expected) < 1e-6


@shapes
def test_projections_are_sums_over_channels_and_over_pixels(shape):
    (_, spectrum, flat, _), grid = pieces(shape), noise(shape)
    halo, levels = project_patterns(grid, spectrum, flat)
    assert error(halo, (grid @ spectrum).ravel()) < 1e-6
    assert error(levels, np.sum(grid * flat.reshape(shape), axis=(0, 1))) < 1e-6
    np.testing.assert_array_equal(grid, noise(shape))


@pytest.mark.parametrize("groups", [1, 3])
def test_turned_products_are_those_of_patterns_turned_frame_by_frame(groups):
    azimuths, angles, profiles = noise(7), noise(6, 1), noise((3, 7), 2)
    spatial, temporal = noise((groups, 7, 7), 3), noise((groups, 6, 6), 4)

    def waves(at):
        return np.array([at**0, np.cos(at), np.sin(at), np.cos(2 * at), np.sin(2 * at)])

    def patterns(angle):
        return waves(azimuths + angle) * profiles[[0, 1, 1, 2, 2]]

    turned, seen = np.array([patterns(angle) for angle in angles]), np.array([0, 2, 3, 5, 6])
    white = np.einsum("gut,gjk,tnk->gujn", temporal, spatial, turned).reshape(-1, 5)
    total, expected = np.ones((2, 8, 8))
    expected[np.ix_(seen, seen)] += gram(white)
    partner, sign, cosine, sine = np.array(
        [[0, 2, 1, 4, 3], [0, -1, 1, -1, 1], [0, 1, 1, 3, 3], [0, 2, 2, 4, 4]]
    )
    in_space = np.array([gram(own @ patterns(0).T) for own in spatial], np.float32)
    in_time = np.array([gram(own @ waves(angles).T) for own in temporal])
    add_turned_products(in_space, in_time, seen, partner, sign, cosine, sine, total)
    assert error(total, expected) < 1e-5


@pytest.mark.parametrize("pixels, ends", [(5, [3]), (20, [1, 2, 5])])
def test_still_products_are_those_of_whitened_patterns(pixels, ends):
    profiles, profile = noise((4, 9, 7)), np.array([0, 0, 1, 3, 3, 3] * 3)
    waves, sample = noise((18, pixels), 1), np.arange(pixels) % 9
    transmission, modes = noise((pixels, 6), 2), noise((ends[-1], 6), 3)
    spatial = noise((len(ends), pixels, pixels), 4)
    found = still_products(
        profiles, profile, waves, sample, transmission, np.array(ends), modes, spatial
    )
    patterns = profiles[profile][:, sample, :6] * transmission * waves[..., None]
    for own, whitener, start, stop in zip(found, spatial, [0, *ends], ends):
        white = np.einsum("jk,nkc,mc->jmn", whitener, patterns, modes[start:stop])
        assert error(own, gram(white.reshape(-1, 18))) < 1e-5
