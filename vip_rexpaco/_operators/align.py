"""Frames onto the data grid, where speckles stand still from channel to channel."""

import numpy as np
from scipy import ndimage

from .geometry import Geometry

_HALF_WIDTH = 5  # of the windowed sinc, in output samples
_KAISER_BETA = 6.0


def resampling_matrix(positions: np.ndarray, size: int, stretch: float) -> np.ndarray:
    """(positions, size) low-pass interpolation for samples ``stretch`` pixels apart."""
    reach = int(np.ceil(_HALF_WIDTH * stretch))
    taps = np.floor(positions).astype(int)[:, None] + np.arange(-reach, reach + 2)
    distance = (taps - positions[:, None]) / stretch
    inside = np.clip(1 - (distance / _HALF_WIDTH) ** 2, 0, None)
    weights = np.sinc(distance) * np.i0(_KAISER_BETA * np.sqrt(inside)) * (inside > 0)
    weights /= weights.sum(axis=1, keepdims=True)
    matrix = np.zeros((len(positions), size))
    np.add.at(matrix, (np.arange(len(positions))[:, None], np.clip(taps, 0, size - 1)), weights)
    matrix[np.abs(matrix) < 1e-12] = 0
    return matrix.astype(np.float32)


class ChannelAligner:
    """Resamples one channel's frames (n, y, x) onto the data grid."""

    def __init__(self, geometry: Geometry, channel: int) -> None:
        zoom = geometry.zooms[channel]
        stretch = zoom * geometry.data_step
        # Beside a hole or an edge, resampling draws on values that were made up.
        self._margin = 0 if stretch == 1 else int(round(stretch))
        matrices, nearest, inside = [], [], []
        for offsets, centre, size in zip(
            geometry.data_axes, geometry.star, geometry.frame_shape[::-1]
        ):
            positions = centre + zoom * offsets
            pixels = np.round(positions).astype(int)
            matrices.append(resampling_matrix(positions, size, stretch))
            nearest.append(np.clip(pixels, 0, size - 1))
            inside.append((pixels >= self._margin) & (pixels < size - self._margin))
        self._columns, self._rows = matrices
        self._nearest = np.ix_(nearest[1], nearest[0])
        self._inside = np.outer(inside[1], inside[0])
        self.shape = self._inside.shape

    def resample(self, frames: np.ndarray) -> np.ndarray:
        return self._rows @ (frames @ self._columns.T)

    def resample_adjoint(self, aligned: np.ndarray) -> np.ndarray:
        return self._rows.T @ (aligned @ self._columns)

    def align(self, frames: np.ndarray) -> np.ndarray:
        """Resample frames, which are overwritten. NaN marks what is unknown, in and out."""
        missing = np.isnan(frames)
        unknown = np.broadcast_to(~self._inside, (len(frames), *self._inside.shape)).copy()
        repair = None
        for index in np.flatnonzero(missing.any(axis=(1, 2))):
            if repair is None or not np.array_equal(repair.missing, missing[index]):
                repair = _Repair(missing[index], self._margin)
            repair.fill(frames[index])
            unknown[index] |= repair.unknown[self._nearest]
        aligned = self.resample(frames)
        aligned[unknown] = np.nan
        return aligned


class _Repair:
    """Bridges gaps one pixel wide from their neighbours, and marks wider ones as unknown."""

    # Along a line: cubic interpolation from four neighbours, or else linear from two.
    _RULES = (((-2, -1, 1, 2), (-1 / 6, 2 / 3, 2 / 3, -1 / 6)), ((-1, 1), (0.5, 0.5)))

    def __init__(self, missing: np.ndarray, margin: int) -> None:
        self.missing = missing
        known = np.pad(~missing, 2)
        holes = missing.copy()
        self._bridges = []
        for steps, weights in self._RULES:
            for dy, dx in ((0, 1), (1, 0)):
                y, x = np.nonzero(holes)
                ys, xs = y[:, None] + dy * np.array(steps), x[:, None] + dx * np.array(steps)
                fits = known[ys + 2, xs + 2].all(axis=1)
                self._bridges.append(((y[fits], x[fits]), (ys[fits], xs[fits]), np.array(weights)))
                holes[y[fits], x[fits]] = False
        self._holes, self.unknown = holes, holes
        self._nearest = None
        if holes.any() and not holes.all():
            y, x = ndimage.distance_transform_edt(
                holes, return_distances=False, return_indices=True
            )
            self._nearest = y[holes], x[holes]
            self.unknown = ndimage.maximum_filter(holes, 2 * margin + 1)

    def fill(self, frame: np.ndarray) -> None:
        for targets, neighbours, weights in self._bridges:
            frame[targets] = frame[neighbours] @ weights
        frame[self._holes] = 0 if self._nearest is None else frame[self._nearest]
