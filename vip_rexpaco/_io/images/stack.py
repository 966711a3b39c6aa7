"""Images of one or many files as one cube, of which only the part that is wanted is read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, Literal

import numpy as np
from astropy.io import fits

from . import cards
from .fits_input import Image, image_values, open_fits, require_room

ALL = slice(None)
_AXES = {"frames": (2, 3, 4), "swapped": (4,)}
Cut = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Stack:
    """A cube that has not been read yet.

    Attributes
    ----------
    images : sequence of Image
    each : {"frames", "swapped", "frame", "channel"}
        What an image is: some frames, with or without an axis of channels before them; (frames,
        channels, y, x); one frame, whose planes are channels; or one channel, whose planes are
        frames.
    factors : sequence of float
        One an image, to multiply it by; none for 1.
    mirrored : bool
        Whether x is reversed as the images are read.
    bad : callable, optional
        From a file's HDUs, its path and a cut, True where the cut image is to be NaN.
    """

    images: Sequence[Image]
    each: Literal["frames", "swapped", "frame", "channel"] = "frames"
    factors: Sequence[float] = ()
    mirrored: bool = False
    bad: Callable[[fits.HDUList, Path, Cut], Any] | None = None

    def __post_init__(self) -> None:
        first = self.images[0]
        for image in self.images:
            if len(image.shape) not in (allowed := _AXES.get(self.each, (3,))):
                axes = " or ".join(map(str, allowed))
                raise ValueError(f"{image.path} has shape {image.shape}; expected {axes} axes")
            if self._across(image) != self._across(first):
                raise ValueError(
                    f"{image} has shape {image.shape} but {first} has {first.shape}; expected "
                    "files of one size. Name only those of the sequence"
                )

    @property
    def counts(self) -> list[int]:
        """How many frames each image adds; or channels, if each is one."""
        return [self._block(image)[self._axis] for image in self.images]

    @property
    def shape(self) -> tuple[int, ...]:
        """(channels, frames, y, x), or (frames, y, x) if there is one channel."""
        shape = list(self._block(self.images[0]))
        shape[self._axis] = sum(self.counts)
        return tuple(shape[1:] if shape[0] == 1 else shape)

    def by_frame(self, values: np.ndarray) -> np.ndarray:
        """One value an image as one a frame."""
        if self.each == "channel":
            raise ValueError("a card has one value a file, but each file here has every frame")
        return np.repeat(values, self.counts, axis=0)

    @property
    def channels(self) -> int:
        """How many the cube has."""
        return (1, *self.shape)[-4]

    def as_read(self, positions: Any) -> np.ndarray:
        """(..., 2) positions on the files' pixels, on those of the cube that is read."""
        positions = np.asarray(positions, float)
        return positions * (-1, 1) + (self.shape[-1] - 1, 0) if self.mirrored else positions

    def positions(self, keywords: Sequence[str]) -> np.ndarray:
        """Each frame's (x, y) in two cards, on the pixels of the cube that is read."""
        return self.as_read(self.by_frame(cards.positions_in(self.images, keywords)))

    def read(self, channels: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        """Part of the cube. A single file that needs no change stays mapped to memory."""
        whole = (1, *self.shape)[-4:]
        kept = [range(n)[part] for n, part in zip(whole, (channels, ALL, rows, columns))]
        if len(self.images) == 1 and not (self.factors or self.bad):
            with open_fits(self.images[0].path) as hdus:
                cube = self._values(hdus, 0, channels, rows, columns)
        else:
            needed = 4 * math.prod(map(len, kept))
            what = f"a cube of shape {self.shape} in {len(self.images)} image(s)"
            require_room(what, 4 * math.prod(whole), needed)
            cube = np.empty([len(part) for part in kept], np.float32)
            self._fill(cube, channels, rows, columns)
        return cube if len(self.shape) == 4 else cube[0]

    def read_one(self, index: int) -> np.ndarray:
        """One image whole, as (channels, frames, y, x)."""
        with open_fits(self.images[index].path) as hdus:
            return self._values(hdus, index, ALL, ALL, ALL)

    def _fill(self, cube: np.ndarray, channels: slice, rows: slice, columns: slice) -> None:
        indices, start = range(len(self.images)), 0
        if self.each == "channel":
            indices, channels = indices[channels], ALL
        along = np.moveaxis(cube, self._axis, 0)
        for path, group in groupby(indices, lambda index: self.images[index].path):
            with open_fits(path) as hdus:
                for index in group:
                    block = self._values(hdus, index, channels, rows, columns)
                    count = block.shape[self._axis]
                    along[start : start + count] = np.moveaxis(block, self._axis, 0)
                    start += count

    def _values(
        self, hdus: fits.HDUList, index: int, channels: slice, rows: slice, columns: slice
    ) -> np.ndarray:
        image = self.images[index]

        def cut(stored: np.ndarray) -> np.ndarray:
            block = np.squeeze(stored)
            if block.shape != image.shape:  # One map of flags for every plane.
                block = np.broadcast_to(block, image.shape)
            swapped = self.each == "swapped"
            block = block.swapaxes(0, 1) if swapped else block.reshape(self._block(image))
            return (block[..., ::-1] if self.mirrored else block)[channels, :, rows, columns]

        values = image_values(hdus[image.number], image.path, cut)
        if self.factors:
            values = values * np.float32(self.factors[index])
        if self.bad is not None:
            values = np.where(self.bad(hdus, image.path, cut), np.float32(np.nan), values)
        return values

    @property
    def _axis(self) -> int:
        return 0 if self.each == "channel" else 1

    def _block(self, image: Image) -> tuple[int, ...]:
        if self.each == "frame":
            return (image.shape[0], 1, *image.shape[1:])
        if self.each == "swapped":
            return (image.shape[1], image.shape[0], *image.shape[2:])
        return (1, 1, *image.shape)[-4:]

    def _across(self, image: Image) -> tuple[int, ...]:
        block = self._block(image)
        return block[: self._axis] + block[self._axis + 1 :]
