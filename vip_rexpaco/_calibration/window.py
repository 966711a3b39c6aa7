"""The star's surroundings in one channel, on which the night's conditions are measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._inputs.observation import Frames, pieces
from .centring import sky_share
from .fitting import reach_of, speckle_pattern
from .flicker import Flicker, flicker

_RUN = 16  # frames that are filtered at a time
_END_FRAMES = 8  # averaged at each end of the sequence
_MOST_SKY = 0.2  # correlation. Above it, a disk can feign any fault of centring or of scale.


@dataclass(frozen=True)
class Window:
    cube: Frames
    channel: int
    cxy: tuple[float, float]
    fwhm: float

    @property
    def corner(self) -> np.ndarray:
        return np.maximum(np.rint(self.cxy).astype(int) - reach_of(self.fwhm), 0)

    @property
    def star(self) -> complex:
        return complex(*(self.cxy - self.corner))

    @cached_property
    def pattern(self) -> np.ndarray:
        return speckle_pattern(self.mean(), self.fwhm)

    def read(self, frames: slice) -> np.ndarray:
        (x, y), size = self.corner, 2 * reach_of(self.fwhm) + 1
        return self.cube.read(self.channel, frames)[:, y : y + size, x : x + size]

    def mean(self, frames: slice | None = None) -> np.ndarray:
        total = count = np.zeros(())
        for own in map(self.read, [frames] if frames else pieces(self.cube, _RUN)):
            total = total + own.sum(axis=0, where=np.isfinite(own), dtype=float)
            count = count + np.isfinite(own).sum(axis=0)
        return total / np.where(count > 0, count, np.nan)

    def flicker(self) -> Flicker:
        runs = map(self.read, pieces(self.cube, _RUN))
        return flicker(runs, self.mean(), self.star, self.fwhm)

    def shows_speckles(self, angles: np.ndarray) -> bool:
        """Whether little of the pattern turns with the sky, from the first frames to the last."""
        count = min(max(len(angles) // 4, 1), _END_FRAMES)
        first, last = slice(0, count), slice(len(angles) - count, len(angles))
        early, late = (speckle_pattern(self.mean(end), self.fwhm) for end in (first, last))
        turn = angles[last].mean() - angles[first].mean()
        turns = turn, -turn  # the angles' sign may be wrong
        return max(sky_share(early, late, self.star, own, self.fwhm) for own in turns) < _MOST_SKY
