"""The kernels that apply an inverse covariance, against dense Kronecker matrices."""

import numpy as np
import pytest
from engine_support import error, gram, kron, noise

from vip_rexpaco._kernels.hessian import add_hessian, copy_channels, pack_patch, sum_and_clear
from vip_rexpaco._kernels.precision import colour_noise, pack_precision, weigh
from vip_rexpaco._kernels.warp import sample_rotated
from vip_rexpaco._operators.geometry import turns_of

ROWS, NODES, PIXELS = 6, 3, 4

# (channels, the mode at which each group ends)
groupings = pytest.mark.parametrize(
    ("depth", "ends"), [(1, [1]), (3, [3]), (5, [1, 2, 4]), (9, [1, 2, 3, 4, 9])]
)


class Factors:
    """One patch's factors and motion, at random."""

    def __init__(self, depth, ends, nodes=NODES, pixels=PIXELS):
        self.ends, groups = np.array(ends), len(ends)
        self.modes, self.spatial = noise((ends[-1], depth)), noise((groups, pixels, pixels), 1)
        temporal, weights = noise((groups, ROWS, ROWS), 2), np.abs(noise((groups, ROWS), 3))
        self.temporal = temporal - temporal.mean(axis=2, keepdims=True)  # blind to a constant
        self.weights = weights / weights.sum(axis=1, keepdims=True)
        self.mean_precision = np.linspace(0, 2, groups)
        self.blend = noise((ROWS, nodes), 4)
        self.points = np.random.default_rng(5).uniform(-1.5, 1.5, (pixels, 2))
        self.turns = turns_of(np.linspace(-20, 50, nodes))
        self.transmission = noise((pixels, depth), 6)
        self.parts = np.split(self.modes, self.ends[:-1])

    def in_time(self, group):
        mean = self.mean_precision[group] * np.outer(self.weights[group], self.weights[group])
        return gram(self.temporal[group]) + mean

    def dense(self):
        return sum(
            kron(self.in_time(group), gram(self.spatial[group]), gram(part))
            for group, part in enumerate(self.parts)
        )

    def from_nodes(self):
        return np.kron(self.blend, np.eye(self.transmission.size))

    def weigh(self, residual):
        return weigh(
            residual.copy(), self.blend, self.ends, self.modes, self.spatial, self.temporal,
            self.weights, self.mean_precision,
        )  # fmt: skip

    def packed(self):
        return pack_precision(
            self.blend, self.spatial, self.temporal, self.weights, self.mean_precision
        )


@groupings
def test_weighing_applies_the_dense_precision(depth, ends):
    factors, residual = Factors(depth, ends), 2 + noise((ROWS, PIXELS, depth), 7)
    expected = factors.from_nodes().T @ factors.dense() @ residual.ravel()
    assert error(factors.weigh(residual), expected.reshape(NODES, PIXELS, depth)) < 1e-5


def test_a_bright_mean_does_not_swamp_float32():
    factors = Factors(3, [3])
    residual = np.round(16 * noise((ROWS, PIXELS, 3), 7)) / 16
    bright = np.round(1e5 * noise((PIXELS, 3), 8))  # the sum is exact
    assert error(factors.weigh(residual + bright), factors.weigh(residual)) < 1e-5


@groupings
def test_packing_gives_each_groups_precisions(depth, ends):
    factors = Factors(depth, ends)
    for group, (in_space, in_time) in enumerate(zip(*factors.packed())):
        assert error(in_space, gram(factors.spatial[group])) < 1e-6
        assert error(in_time, factors.blend.T @ factors.in_time(group) @ factors.blend) < 1e-6


@groupings
@pytest.mark.parametrize("rank", [2, NODES])
def test_coloured_noise_has_the_precision_as_its_covariance(depth, ends, rank):
    factors, temporal = Factors(depth, ends), noise((len(ends), rank, NODES), 7)
    used = ends[-1] * rank * PIXELS
    columns = np.array(
        [
            colour_noise(white, factors.ends, factors.modes, factors.spatial, temporal).ravel()
            for white in np.eye(used + 2, dtype=np.float32)
        ]
    )
    expected = sum(map(kron, *(map(gram, f) for f in (temporal, factors.spatial, factors.parts))))
    assert error(gram(columns), expected) < 1e-6
    assert not columns[used:].any()


def sampling_matrix(factors, shape, star):
    columns = []
    for image in np.eye(np.prod(shape), dtype=np.float32):
        seen = np.empty((len(factors.turns), *factors.transmission.shape), np.float32)
        sample_rotated(
            image.reshape(shape), star, factors.points, factors.turns, factors.transmission, seen
        )
        columns.append(seen.ravel())
    return np.transpose(columns)


@pytest.mark.parametrize("padded", [False, True])
def test_the_kernel_sums_the_dense_hessians_of_unlike_patches(padded):
    patches = [
        Factors(2, [2], nodes=1, pixels=2),
        Factors(9, [1, 2, 8], nodes=4, pixels=5),
        Factors(1, [1], nodes=3, pixels=1),
        Factors(8, [1, 8]),
        Factors(9, [1, 9], nodes=7, pixels=19),
    ]
    model, star = noise((7, 8, 9), 7), np.array([3.4, 3.1])
    expected, sizes, floats, in_time = np.ones(model.size), [], [], []
    for patch in patches:
        seen = patch.from_nodes() @ sampling_matrix(patch, model.shape, star)
        assert seen.any()
        expected += seen.T @ patch.dense() @ seen @ model.ravel()
        ends = np.pad(patch.ends, (0, 3 - len(patch.ends)), "edge")
        (pixels, depth), room = patch.transmission.shape, np.zeros(2000, np.float32)
        width = 16 if padded else depth
        sizes.append([len(patch.turns), pixels, width, depth, *ends])
        floats.append(
            room[: pack_patch(patch.transmission, patch.modes, patch.packed()[0], width, room)]
        )
        in_time.append(patch.packed()[1])
    model = np.pad(model, ((0, 0), (0, 0), (0, 7 * padded)))
    out = np.ones_like(model)
    add_hessian(
        model, star, np.array(sizes), np.concatenate([patch.points for patch in patches]),
        np.concatenate([patch.turns for patch in patches]), np.concatenate(floats, axis=None),
        np.concatenate(in_time, axis=None), out,
    )  # fmt: skip
    assert error(out[..., :9].ravel(), expected) < 1e-5
    assert np.all(out[..., 9:] == 1)


def test_rows_of_a_grid_are_copied_into_one_with_more_channels():
    grid, wider = noise((5, 4, 3)), np.zeros((5, 4, 8), np.float32)
    copy_channels(grid, 1, 4, wider)
    np.testing.assert_array_equal(wider, np.pad(grid[1:4], ((1, 1), (0, 0), (0, 5))))


@pytest.mark.parametrize("members", [1, 3])
def test_the_members_grids_are_summed_and_left_empty(members):
    parts, total = noise((members, 5, 4, 8)), np.zeros((5, 4, 3), np.float32)
    expected = parts[..., :3].sum(axis=0)
    for rows in ((0, 2), (2, 5)):
        sum_and_clear(parts, *rows, total)
    assert error(total, expected) < 1e-6 and not parts.any()
