"""A cube that is read in pieces, and corrected as it is read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

_PIECE = 2**21  # values read at a time


class Frames(Protocol):
    """A cube that is read in pieces: channels from blue to red, and frames by increasing angle."""

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """(channels, frames, y, x)."""

    def read(self, channel: int, frames: slice) -> np.ndarray:
        """A new float32 (frames, y, x) array over `Observation.unit`; NaN where ignored."""


@dataclass(frozen=True)
class EditedFrames:
    """`Frames` of which ``edit(piece, channel, frames)`` changes each piece in place."""

    source: Frames
    edit: Callable[[np.ndarray, int, slice], None]

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.source.shape

    def read(self, channel: int, frames: slice) -> np.ndarray:
        piece = self.source.read(channel, frames)
        self.edit(piece, channel, frames)
        return piece


def scaled(cube: Frames, factors: np.ndarray) -> Frames:
    """With each frame multiplied by one of ``factors``."""
    return EditedFrames(cube, partial(_scale, factors))


def _scale(factors: np.ndarray, piece: np.ndarray, _: int, frames: slice) -> None:
    piece *= factors[frames, None, None]


def pieces(frames: Frames, length: int | None = None) -> list[slice]:
    """Runs of frames, of about equal ``length``: by default, as many as can be read at once."""
    _, count, height, width = frames.shape
    runs = -(-count // (length or max(_PIECE // (height * width), 3)))
    return [slice(n * count // runs, (n + 1) * count // runs) for n in range(runs)]


def telling_channel(usable: np.ndarray) -> int:
    """Of (channels, frames) ``usable``, the channel nearest the middle among the most complete."""
    counts = usable.sum(axis=1)
    complete = np.flatnonzero(counts == counts.max())
    return int(complete[len(complete) // 2])
