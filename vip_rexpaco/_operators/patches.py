"""The aligned sequence, cut into square patches that do not overlap."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
from scipy import sparse

from .._kernels.warp import sample_rotated, subtract_rotated
from .._runtime.threads import Team
from .._tuning import TUNING
from .geometry import Geometry, turns_of
from .subsampling import sky_correlation

LEAST_ROWS = 2  # of which one goes to the mean


@dataclass(frozen=True)
class Timeline:
    """How exposures make up the rows of the aligned sequence.

    A row is one exposure, a weighted mean of neighbouring ones, or a reference frame, which has
    no share of any.
    """

    angles: np.ndarray  # (exposures,) degrees
    shares: sparse.csr_array  # (rows, exposures)


@dataclass(frozen=True)
class Motion:
    """The sky's rotation as seen at one radius: every row is a blend of a few node angles."""

    angles: np.ndarray  # (nodes,)
    blend: np.ndarray  # (rows, nodes)
    drift: np.ndarray  # (rows, nodes) root of the covariance in time of a turning sky


@dataclass(frozen=True)
class Patch:
    """A block of rows, pixels and channels in which every value is known.

    Arrays keep the sequence's first ``depth`` channels; those not in ``channels`` hold zeros.
    """

    data: np.ndarray  # (rows, pixels, depth) float32
    rows: np.ndarray  # indices along each axis of the aligned sequence
    pixels: tuple[np.ndarray, np.ndarray]  # y, x
    channels: np.ndarray
    tile: tuple[int, int]  # y and x of the whole square's first pixel
    offsets: np.ndarray  # (pixels, 2) from the star
    points: np.ndarray  # the same, in steps of the model grid
    transmission: np.ndarray  # (pixels, depth) of the coronagraph
    turns: np.ndarray  # (nodes, 2)
    blend: np.ndarray  # (rows, nodes)
    drift: np.ndarray  # (rows, nodes) root of the covariance in time of a turning sky

    @cached_property
    def centre(self) -> np.ndarray:
        return self.offsets.mean(axis=0)

    @property
    def angles(self) -> np.ndarray:
        """Of the nodes, in degrees."""
        return np.rad2deg(np.arctan2(self.turns[:, 1], self.turns[:, 0]))

    def places(self, side: int) -> np.ndarray:
        """Of its pixels, in the flattened whole square."""
        return (self.pixels[0] - self.tile[0]) * side + self.pixels[1] - self.tile[1]

    def arc(self, origin: float) -> np.ndarray:
        """How far the sky has moved at each node, from the angle ``origin``, in pixels."""
        radius = np.sqrt(np.mean(np.sum(self.offsets**2, axis=1)))
        return radius * np.deg2rad((self.angles - origin + 180) % 360 - 180)

    def sample(self, model: np.ndarray, star: np.ndarray) -> np.ndarray:
        """What the patch sees of a model-grid image, at the nodes: (nodes, pixels, depth)."""
        seen = np.empty((len(self.turns), *self.transmission.shape), np.float32)
        sample_rotated(model, star, self.points, self.turns, self.transmission, seen)
        return seen

    def background(self, levels: np.ndarray) -> np.ndarray:
        """(rows, 1, depth): each channel's flat level, in the rows that are the target's."""
        return self.blend.sum(axis=1)[:, None, None] * levels[: self.data.shape[2]]

    def residual(self, model: np.ndarray | None, star: np.ndarray) -> np.ndarray:
        """A new array: the data less what every row sees of a model-grid image."""
        if model is None:
            return self.data.copy()
        return subtract_rotated(
            model, star, self.points, self.turns, self.transmission, self.blend, self.data
        )


def along_time(matrix: np.ndarray, block: np.ndarray) -> np.ndarray:
    """``matrix`` applied to the first axis of ``block``."""
    return (matrix @ block.reshape(len(block), -1)).reshape(len(matrix), *block.shape[1:])


def motion_at(radius: float, fwhm: float, timeline: Timeline) -> Motion:
    """The fewest exposures from which a blurred sky can be interpolated at all the others.

    Along its arc, a pixel sees a signal whose correlation is the PSF's autocorrelation. Pivoted
    Cholesky on that correlation picks the nodes, and kriging gives the blend.
    """
    arc = np.deg2rad(timeline.angles) * radius / fwhm
    unexplained = np.ones(len(arc))
    factor = np.zeros((0, len(arc)))
    nodes: list[int] = []
    while unexplained.max() > TUNING.node_tolerance:
        node = int(np.argmax(unexplained.round(9)))
        row = sky_correlation(arc - arc[node]) - factor[:, node] @ factor
        row /= np.sqrt(unexplained[node])
        factor = np.vstack([factor, row])
        unexplained -= row**2
        nodes.append(node)
    blend = np.linalg.solve(factor[:, nodes], factor).T
    blend /= blend.sum(axis=1, keepdims=True)  # what stands still must be modelled exactly
    blend[np.abs(blend) < 1e-9] = 0  # denormal numbers are slow
    by_row = ((timeline.shares @ matrix).astype(np.float32) for matrix in (blend, factor.T))
    return Motion(timeline.angles[nodes], *by_row)


def cut_patches(
    aligned: np.ndarray,
    transmission: np.ndarray,
    geometry: Geometry,
    timeline: Timeline,
    side: int,
    team: Team,
) -> list[Patch]:
    """Patches of ``aligned`` (channels, rows, y, x), with the star in the middle of one."""
    x_axis, y_axis = geometry.data_axes
    motion = cache(lambda ring: motion_at(ring * geometry.fwhm, geometry.fwhm, timeline))

    # Where most frames are missing, the few that are left do not make a short sequence.
    least_rows = int(np.clip(aligned.shape[1] // 2, LEAST_ROWS, 4))

    def cut(corner: tuple[int, int]) -> Patch | None:
        top, left = max(corner[0], 0), max(corner[1], 0)
        tile = aligned[:, :, top : corner[0] + side, left : corner[1] + side]
        block = np.ascontiguousarray(tile.reshape(*aligned.shape[:2], -1).transpose(1, 2, 0))
        rows, pixels, channels = known_block(~np.isnan(block))
        if len(rows) < least_rows or len(pixels) < side or not len(channels):
            return None
        y, x = top + pixels // tile.shape[3], left + pixels % tile.shape[3]
        offsets = np.column_stack([x_axis[x], y_axis[y]])
        own = motion(int(np.ceil(np.hypot(*offsets.T).max() / geometry.fwhm)))
        depth = channels[-1] + 1
        if block.shape != (len(rows), len(pixels), len(channels)):
            block = np.ascontiguousarray(block[..., :depth][rows][:, pixels])
            block[..., np.setdiff1d(np.arange(depth), channels)] = 0
        return Patch(
            data=block,
            rows=rows,
            pixels=(y, x),
            channels=channels,
            tile=corner,
            offsets=offsets,
            points=offsets / geometry.model_step,
            transmission=np.ascontiguousarray(transmission[:depth, y, x].T),
            turns=turns_of(own.angles),
            blend=own.blend[rows],
            drift=own.drift[rows],
        )

    corners = list(product(_tile_starts(y_axis, side), _tile_starts(x_axis, side)))
    return [patch for patch in team.map(cut, corners) if patch is not None]


def _tile_starts(axis: np.ndarray, side: int) -> range:
    star = int(np.argmin(np.abs(axis - 1e-6)))
    return range(-((side // 2 - star) % side), len(axis), side)


def known_block(known: np.ndarray) -> list[np.ndarray]:
    """Indices along each axis of a large block of ``known`` that is all True.

    A separable covariance needs such a block. The slices with the largest unknown share go first.
    """
    kept = [np.arange(size) for size in known.shape]
    unknown = ~known
    while unknown.any():
        shares = [unknown.mean(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
        axis = int(np.argmax([share.max() for share in shares]))
        stay = shares[axis] < 0.9 * shares[axis].max()
        kept[axis], unknown = kept[axis][stay], np.compress(stay, unknown, axis)
    return kept
