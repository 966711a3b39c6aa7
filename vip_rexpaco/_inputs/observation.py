"""An observation in the one form that the algorithms accept."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._calibration.frames import Frames
from ..results import Setup


@dataclass(frozen=True)
class ArrayFrames:
    """`Frames` that are held in memory."""

    data: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.data.shape

    def read(self, channel: int, frames: slice) -> np.ndarray:
        return self.data[channel, frames].astype(np.float32)


def whole(frames: Frames) -> np.ndarray:
    """A new (channels, frames, y, x) array of all the frames."""
    cube = np.empty(frames.shape, np.float32)
    for channel in range(len(cube)):
        cube[channel] = frames.read(channel, slice(None))
    return cube


@dataclass(frozen=True)
class Observation:
    """Checked inputs. Channels run from blue to red, and frames by increasing angle."""

    cube: Frames
    reference: Frames | None  # of a reference star, with the cube's channels and frame shape
    unit: float  # a typical value of the caller's cube, proportional to it
    angles: np.ndarray  # (frames,) degrees, without jumps
    scales: np.ndarray  # (channels,) the longest wavelength over each channel's
    psf: np.ndarray  # (channels, n, n), n odd, on the middle pixel, with the caller's flux
    frame_psf: np.ndarray | None  # (channels, frames, n, n), for the full forward model
    fwhm: np.ndarray  # (channels,) pixels
    transmission: np.ndarray  # (y, x) the coronagraph's throughput
    cxy: tuple[float, float]
    spectral: bool  # whether the caller's cube had a channel axis
    channel_order: np.ndarray  # the caller's index of each channel
    frame_order: np.ndarray  # and of each frame
    setup: Setup  # the same facts in the caller's order, with empty options

    @cached_property
    def live_channels(self) -> list[int]:
        """The channels that hold data."""
        channels = range(self.cube.shape[0])
        return [c for c in channels if np.isfinite(self.cube.read(c, slice(None))).any()]

    @property
    def separation(self) -> np.ndarray:
        """Each pixel's distance from the star."""
        y, x = np.indices(self.transmission.shape)
        return np.hypot(x - self.cxy[0], y - self.cxy[1])

    @property
    def reach(self) -> float:
        """Distance from the star to the nearest edge: the sky within it is in every frame."""
        (height, width), (x, y) = self.transmission.shape, self.cxy
        return min(x, y, width - 1 - x, height - 1 - y)

    def in_memory(self) -> "Observation":
        """With its frames read and repaired once, for work that will read them many times."""
        reference = None if self.reference is None else ArrayFrames(whole(self.reference))
        return replace(self, cube=ArrayFrames(whole(self.cube)), reference=reference)
