"""The Hessian of half the chi-square on the model grid, under held statistics.

It needs only each patch's few nodes, so a solver's iterations never touch the data.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._covariance.covariances import PatchStatistics
from .._covariance.learning import Statistics
from .._kernels.hessian import add_hessian, copy_channels, pack_patch, sum_and_clear
from .._kernels.lanes import WIDE
from .._kernels.precision import colour_noise, pack_precision, products_of_channels, thin_precision
from .._kernels.products import aligned
from .._kernels.warp import spread_rotated
from .._operators.patchwork import Patchwork
from .._runtime.threads import Team


class Hessian:
    """With ``hold_mean``, it is that of a mean which does not follow the sky."""

    def __init__(
        self, data: Patchwork, statistics: Statistics, team: Team, hold_mean: bool = False
    ) -> None:
        self._star, self._team = data.geometry.model_star, team
        shares = data.shares(team.size)
        self._blocks = team.each(lambda m: _packed(data, statistics, shares[m], hold_mean))
        self._shape = team.size + 1, *data.grid_shape[:2], _padded(data.grid_shape[2], data)
        self._idle: list[np.ndarray] = []  # work space, of which each calling thread takes its own

    def __call__(self, grid: np.ndarray, subsampled: bool = False) -> np.ndarray:
        """Applied to ``grid`` (y, x, channels); if ``subsampled`` in angle, it is about right."""
        try:
            grids = self._idle.pop()
        except IndexError:
            spare = np.zeros(math.prod(self._shape) + 16, np.float32)  # NumPy asks for large pages
            grids = aligned(spare).reshape(self._shape)
        team, padded, parts, out = self._team, grids[0], grids[1:], np.empty_like(grid)

        def add(member: int) -> None:
            if self._blocks[member]:
                add_hessian(padded, self._star, *self._blocks[member][subsampled], parts[member])

        team.spans(lambda a, b: copy_channels(grid, a, b, padded), len(grid))
        team.each(add)
        team.spans(lambda a, b: sum_and_clear(parts, a, b, out), len(grid))
        self._idle.append(grids)
        return out


def _padded(channels: int, data: Patchwork) -> int:
    """As many as fill whole registers, unless the cube has so few that it would gain nothing."""
    return channels if data.grid_shape[2] < 3 else -(-channels // WIDE) * WIDE


def _packed(
    data: Patchwork, statistics: Statistics, share: np.ndarray, hold_mean: bool
) -> list[tuple[np.ndarray, ...]]:
    """The arguments of `add_hessian` for some patches: with all nodes, then with fewer."""
    if not len(share):
        return []
    most = max(len(statistics[n].ends) for n in share)
    widest = _padded(data.grid_shape[2], data)
    room = sum(statistics[n].spatial.size + (data.side**2 + 2 * widest) * widest for n in share)
    floats, at = np.zeros(room, np.float32), 0
    sizes, exact, subsampled = [], [], []
    for n in share:
        patch, own, subsampling = data.patches[n], statistics[n], data.subsamplings[n]
        mean = own.best_precision if hold_mean else own.mean_precision
        in_space, in_time = pack_precision(
            patch.blend, own.spatial, own.temporal, own.weights, mean
        )
        pixels, depth = patch.transmission.shape
        width = _padded(depth, data)
        at += pack_patch(patch.transmission, own.modes, in_space, width, floats[at:])
        ends = [*own.ends.tolist(), *[own.ends[-1]] * (most - len(own.ends))]
        sizes.append([pixels, width, depth, *ends])
        exact.append((patch.turns, in_time))
        if subsampling is None:
            subsampled.append(exact[-1])
        else:
            subsampled.append(
                (patch.turns[subsampling.kept], thin_precision(in_time, *subsampling[1:]))
            )
    points = np.concatenate([data.patches[n].points for n in share])
    return [
        (
            np.column_stack([[len(turns) for turns, _ in nodes], sizes]),
            points,
            np.concatenate([turns for turns, _ in nodes]),
            floats[:at],
            np.concatenate([in_time.ravel() for _, in_time in nodes]),
        )
        for nodes in (exact, subsampled)
    ]


def channel_products(
    data: Patchwork,
    statistics: Statistics,
    grids: Sequence[np.ndarray],
    team: Team,
    among: Sequence[int] | None = None,
) -> np.ndarray:
    """The Hessian between every channel of every one of ``grids``, over the patches ``among``."""
    channels, star = len(data.geometry.zooms), data.geometry.model_star

    def products(n: int) -> np.ndarray:
        patch, own = data.patches[n], statistics[n]
        seen = np.concatenate([patch.sample(grid, star) for grid in grids], axis=2)
        whiteners = own.node_whiteners(patch.blend)
        return products_of_channels(seen, own.ends, own.modes, own.spatial, whiteners, channels)

    chosen, zero = data.numbers if among is None else among, np.zeros((len(grids) * channels,) * 2)
    return sum(team.spans(lambda a, b: sum(map(products, chosen[a:b]), zero), len(chosen)), zero)


def noise_gradients(
    data: Patchwork, statistics: Statistics, team: Team, count: int, seed: int
) -> Iterator[np.ndarray]:
    """Model-grid gradients of noise drawn from the statistics: their covariance is the Hessian."""
    patches, shares, star = data.patches, data.shares(team.size), data.geometry.model_star
    whiteners = team.map(lambda n: statistics[n].node_whiteners(patches[n].blend), data.numbers)
    modes = team.map(PatchStatistics.steady_modes, statistics)
    most = max(len(patch.turns) * patch.transmission.size for patch in patches)
    random = np.random.default_rng(seed)

    def add(member: int, grid: np.ndarray) -> None:
        for n in shares[member]:
            patch, own = patches[n], statistics[n]
            values = colour_noise(white[starts[n] :], own.ends, modes[n], own.spatial, whiteners[n])
            spread_rotated(values, star, patch.points, patch.turns, patch.transmission, grid)

    for _ in range(count):
        # Stretches of one series that start at random are uncorrelated, and far cheaper.
        white = random.standard_normal(most + 2**16, np.float32)
        starts = random.integers(2**16, size=len(patches))
        yield team.accumulate(add, data.grid_shape)
