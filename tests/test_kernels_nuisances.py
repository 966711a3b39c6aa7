"""The kernels of the halo and the background, against plain sums."""

import numpy as np
import pytest
from engine_support import error, noise

from vip_rexpaco._kernels.nuisances import add_patterns, project_patterns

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
