"""Rotation and zoom kernels, against scipy and dense matrices."""

import numpy as np
import pytest
from engine_support import assert_adjoint, error, noise
from scipy import ndimage

from vip_rexpaco._kernels.warp import sample_rotated, spread_rotated, subtract_rotated
from vip_rexpaco._kernels.zoom import unzoom_channels, zoom_rows
from vip_rexpaco._operators.geometry import turns_of

SHAPE = (11, 14)
STAR = np.array([6.3, 4.8])
ANGLES = np.array([0.0, 17.0, -100.0, 135.0])
TURNS = turns_of(ANGLES)
POINTS = np.random.default_rng(0).uniform(-8, 8, (40, 2))  # many fall off the image
STILL, ORIGIN = turns_of(np.zeros(1)), np.zeros(2)

# (channels used, channels in the image), on either side of the vectors' length.
depths = pytest.mark.parametrize(
    ("used", "held"),
    [(1, 1), (7, 7), (8, 8), (13, 13), (16, 16), (3, 13), (9, 13), (19, 19), (27, 32)],
)


def slow_sample(image, star, points, angles, gain):
    out = np.zeros((len(angles), *gain.shape))
    for j, angle in enumerate(angles):
        place = complex(*star) + np.exp(1j * np.deg2rad(angle)) * (points @ [1, 1j])
        x, y = place.real, place.imag
        fits = (x >= 0.5) & (x < image.shape[1] - 1.5) & (y >= 0.5) & (y < image.shape[0] - 1.5)
        for c in range(gain.shape[1]):
            out[j, fits, c] = ndimage.map_coordinates(
                image[..., c], [y[fits], x[fits]], order=2, prefilter=False
            )
    return out * gain


def sample(image, star, points, turns, gain):
    out = np.full((len(turns), *gain.shape), np.nan, np.float32)
    sample_rotated(image, star, points, turns, gain, out)
    return out


def spread(values, shape, star, points, turns, gain):
    image = np.zeros(shape, np.float32)
    spread_rotated(values.copy(), star, points, turns, gain, image)
    return image


def guarded(values, guard):
    """A copy of ``values`` between two bands of ``guard``, and a view of those bands."""
    memory = np.full((3, *values.shape), guard, np.float32)
    memory[1] = values
    return memory[1], memory[::2]


def edge_points():
    """The last positions that fit, the first that do not, and their neighbours."""

    def along(size):
        limits = np.array([0.5, size - 1.5])
        return [-1, *np.nextafter(limits, -99), *limits, *np.nextafter(limits, 99), size - 1, size]

    return np.array([(x, y) for x in along(SHAPE[1]) for y in along(SHAPE[0])])


@depths
def test_samples_are_scipys_quadratic_splines(used, held):
    image, gain = noise((*SHAPE, held)), noise((len(POINTS), used), 1)
    expected = slow_sample(image, STAR, POINTS, ANGLES, gain)
    assert 0.2 < np.mean(expected == 0) < 0.8
    np.testing.assert_allclose(sample(image, STAR, POINTS, TURNS, gain), expected, atol=2e-6)


@depths
def test_spreading_is_the_adjoint_of_sampling(used, held):
    shape, where = (*SHAPE, held), (STAR, POINTS, TURNS, noise((len(POINTS), used), 1))
    assert_adjoint(
        lambda image: sample(image, *where),
        lambda values: spread(values, shape, *where),
        noise(shape),
        noise((len(TURNS), len(POINTS), used), 2),
    )


@depths
def test_spreading_adds_to_its_own_channels_only(used, held):
    before, values = noise((*SHAPE, held)), noise((len(TURNS), len(POINTS), used), 1)
    where = STAR, POINTS, TURNS, noise((len(POINTS), used), 2)
    image = before.copy()
    spread_rotated(values.copy(), *where, image)
    assert error(image - before, spread(values, before.shape, *where)) < 1e-5
    np.testing.assert_array_equal(image[..., used:], before[..., used:])


@depths
def test_sampling_at_the_edges_stays_inside_its_arrays(used, held):
    points = edge_points()
    gain = np.ones((len(points), used), np.float32)
    image, _ = guarded(noise((*SHAPE, held)), np.nan)
    out, bands = guarded(np.zeros((1, *gain.shape)), 7)
    sample_rotated(image, ORIGIN, points, STILL, gain, out)
    np.testing.assert_allclose(out, slow_sample(image, ORIGIN, points, [0], gain), atol=2e-6)
    assert np.all(bands == 7)


@depths
def test_spreading_at_the_edges_stays_inside_its_arrays(used, held):
    points = edge_points()
    gain = np.ones((len(points), used), np.float32)
    # Adding anything, even zero, to a negative zero clears its sign.
    image, bands = guarded(np.zeros((*SHAPE, held)), -0.0)
    values, _ = guarded(gain[None], np.nan)
    spread_rotated(values, ORIGIN, points, STILL, gain, image)
    assert np.all((bands == 0) & np.signbit(bands))
    fitting = np.all((points >= 0.5) & (points < np.array(SHAPE[::-1]) - 1.5), axis=1).sum()
    np.testing.assert_allclose(image[..., :used].sum(axis=(0, 1)), fitting, rtol=1e-5)


@pytest.mark.parametrize("channels", [1, 13])
@pytest.mark.parametrize("wild", [np.nan, np.inf, -np.inf, 1e300, -(2.0**63), 2.0**32 + 5])
@pytest.mark.parametrize("argument", range(3), ids=["star", "points", "turns"])
def test_wild_coordinates_see_and_touch_nothing(channels, wild, argument):
    where = [STAR.copy(), np.full((3, 2), 2.0), STILL.copy(), np.ones((3, channels), np.float32)]
    where[argument][..., 0] = wild
    shape = (*SHAPE, channels)
    assert not sample(noise(shape), *where).any()
    assert not spread(noise((1, 3, channels)), shape, *where).any()


@pytest.mark.parametrize("shape", [(1, 1, 8), (2, 9, 8), (9, 2, 1)])
def test_an_image_smaller_than_the_stencil_is_never_read(shape):
    gain = np.ones((len(POINTS), shape[2]), np.float32)
    assert not sample(noise(shape), ORIGIN, POINTS / 4, TURNS, gain).any()


@pytest.mark.parametrize(
    ("held", "samples"), [(7, (4, 40, 8)), (8, (3, 40, 8)), (8, (4, 39, 8)), (8, (4, 40, 7))]
)
def test_shapes_that_would_overrun_are_refused(held, samples):
    image, where = noise((*SHAPE, held)), (STAR, POINTS, TURNS, noise((40, 8)))
    with pytest.raises(ValueError, match="shape does not match"):
        sample_rotated(image, *where, noise(samples))
    with pytest.raises(ValueError, match="shape does not match"):
        spread_rotated(noise(samples), *where, image)


@depths
def test_subtraction_blends_the_nodes_and_keeps_the_data(used, held):
    image, gain = noise((*SHAPE, held)), noise((len(POINTS), used), 1)
    blend, data = noise((6, len(TURNS)), 2), noise((6, *gain.shape), 3)
    found = subtract_rotated(image, STAR, POINTS, TURNS, gain, blend, data)
    seen = slow_sample(image, STAR, POINTS, ANGLES, gain)
    assert error(found, noise(data.shape, 3) - np.tensordot(blend, seen, 1)) < 1e-6
    np.testing.assert_array_equal(data, noise(data.shape, 3))


def zoom_taps(channels, length, size, seed):
    """Random taps that reach both ends of an axis, and their (channels, length, size) matrix."""
    first = np.random.default_rng(seed).integers(size - 3, size=(channels, length))
    first[:, 0], first[:, -1] = 0, size - 4
    weights, matrix = noise((channels, length, 4), seed), np.zeros((channels, length, size))
    np.put_along_axis(matrix, first[..., None] + np.arange(4), weights, axis=2)
    return (first, weights), matrix


@pytest.mark.parametrize("channels", [1, 3])
def test_zoom_fills_only_its_rows_with_a_product_of_matrices(channels):
    y_taps, rows = zoom_taps(channels, 7, SHAPE[0], 1)
    x_taps, columns = zoom_taps(channels, 9, SHAPE[1], 2)
    images, _ = guarded(noise((channels, *SHAPE)), np.nan)
    expected = np.einsum("ciy,cyx,cjx->ijc", rows, images, columns)
    out, bands = guarded(np.zeros(expected.shape), 7)
    zoom_rows(images, *y_taps, *x_taps, 2, 5, out)
    assert not out[:2].any() and not out[5:].any()
    for start, stop in ((0, 2), (5, 5), (5, 7)):
        zoom_rows(images, *y_taps, *x_taps, start, stop, out)
    assert error(out, expected) < 1e-6
    assert np.all(bands == 7)


def test_unzoom_adds_the_transposed_product_to_its_channels_only():
    y_taps, rows = zoom_taps(3, 7, SHAPE[0], 1)
    x_taps, columns = zoom_taps(3, 9, SHAPE[1], 2)
    zoomed = np.maximum(noise((7, 9, 3)), 0)  # zeros take a short cut
    images, bands = guarded(np.ones((3, *SHAPE)), 7)
    unzoom_channels(zoomed, *y_taps, *x_taps, 1, 2, images)
    assert np.all(images[::2] == 1)
    for start, stop in ((0, 1), (2, 2), (2, 3)):
        unzoom_channels(zoomed, *y_taps, *x_taps, start, stop, images)
    assert error(images, 1 + np.einsum("ciy,ijc,cjx->cyx", rows, zoomed, columns)) < 1e-6
    assert np.all(bands == 7)
