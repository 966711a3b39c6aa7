"""Images of one or many files as one cube, of which only the part that is wanted is read."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any, Literal

import numpy as np
from astropy.io import fits

from ..._runtime.warn import warn
from . import cards
from .fits_input import Cut, Image, image_values, open_fits, require_room

Part = tuple[slice, ...]  # of the channels, frames, rows and columns
ALL = slice(None)
WHOLE = (ALL,) * 4
_AXES = {"frames": (2, 3, 4), "swapped": (4,)}


@dataclass(frozen=True)
class Stack:
    """A cube that has not been read yet.

    ``each`` says what an image is: some "frames", with or without an axis of channels before them;
    those two axes "swapped"; one "frame" of several channels; or one "channel" of several frames.
    """

    images: Sequence[Image]
    each: Literal["frames", "swapped", "frame", "channel"] = "frames"
    factors: Sequence[float] = ()  # one an image, to multiply it by; none for 1
    mirrored: bool = False  # whether x is reversed as the images are read
    bad: Callable[[fits.HDUList, Path, Cut], Any] | None = None  # where a cut image is to be NaN

    def __post_init__(self) -> None:
        first = self.images[0]
        for image in self.images:
            if len(image.shape) not in (allowed := _AXES.get(self.each, (3,))):
                axes = " or ".join(map(str, allowed))
                raise ValueError(f"{image.path} has shape {image.shape}; expected {axes} axes")
            if np.delete(np.subtract(self._block(image), self._block(first)), self._axis).any():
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

    @property
    def channels(self) -> int:
        """How many the cube has."""
        return (1, *self.shape)[-4]

    def by_frame(self, values: np.ndarray) -> np.ndarray:
        """One value an image as one a frame."""
        if self.each == "channel":
            raise ValueError("a card has one value a file, but each file here has every frame")
        return np.repeat(values, self.counts, axis=0)

    def as_read(self, positions: Any) -> np.ndarray:
        """(..., 2) positions on the files' pixels, on those of the cube that is read."""
        positions = np.asarray(positions, float)
        return positions * (-1, 1) + (self.shape[-1] - 1, 0) if self.mirrored else positions

    def positions(self, keywords: Sequence[str]) -> np.ndarray:
        """Each frame's (x, y) in two cards, on the pixels of the cube that is read."""
        return self.as_read(self.by_frame(cards.positions_in(self.images, keywords)))

    def read(self, part: Part = WHOLE) -> np.ndarray:
        """Part of the cube. A single file that needs no change stays mapped to memory."""
        if len(self.images) == 1 and not (self.factors or self.bad):
            (cube,) = self.blocks(part)
        else:
            whole = (1, *self.shape)[-4:]
            shape = [len(range(length)[kept]) for length, kept in zip(whole, part)]
            require_room(f"a cube of shape {whole}", 4 * math.prod(whole), 4 * math.prod(shape))
            cube, start = np.empty(shape, np.float32), 0
            for block in self.blocks(part):
                block = block.swapaxes(0, self._axis)
                cube.swapaxes(0, self._axis)[start : start + len(block)] = block
                start += len(block)
        return cube if len(self.shape) == 4 else cube[0]

    def blocks(self, part: Part = WHOLE) -> Iterator[np.ndarray]:
        """That part of each image in turn, as (channels, frames, y, x)."""
        indices = range(len(self.images))
        if self.each == "channel":
            indices, part = indices[part[0]], (ALL, *part[1:])
        for path, group in groupby(indices, lambda index: self.images[index].path):
            with open_fits(path) as hdus:
                yield from (self._values(hdus, index, part) for index in group)

    def _values(self, hdus: fits.HDUList, index: int, part: Part) -> np.ndarray:
        image = self.images[index]

        def cut(stored: np.ndarray) -> np.ndarray:
            block = np.squeeze(stored)
            if block.shape != image.shape:  # One map of flags for every plane.
                block = np.broadcast_to(block, image.shape)
            swapped = self.each == "swapped"
            block = block.swapaxes(0, 1) if swapped else block.reshape(self._block(image))
            return (block[..., ::-1] if self.mirrored else block)[part]

        values = image_values(hdus[image.extension], image.path, cut)
        if self.factors:
            values = values * np.float32(self.factors[index])
        if self.bad is not None:
            values = np.where(self.bad(hdus, image.path, cut), np.float32(np.nan), values)
        return values

    @property
    def _axis(self) -> int:
        return 0 if self.each == "channel" else 1

    def _block(self, image: Image) -> tuple[int, ...]:
        first, second, *frame = (1, 1, *image.shape)[-4:]
        swapped = self.each in ("frame", "swapped")
        return (second, first, *frame) if swapped else (first, second, *frame)


def levelled(stack: Stack, unit: str) -> Stack:
    """In the unit and at the exposure time of the first image, if ``unit`` is one of counts."""
    units = [image.word(*cards.UNITS) for image in stack.images]
    conversions = [cards.conversion(own, units[0]) for own in units]
    if None in conversions:
        other = conversions.index(None)
        raise ValueError(
            f"{stack.images[other]} has BUNIT = {units[other]!r} but {stack.images[0]} has "
            f"{units[0]!r}; expected one unit. Convert them, or name only the files of one"
        )
    factors = np.array(conversions) * _exposure_factors(stack.images, unit)
    return replace(stack, factors=factors.tolist()) if np.any(factors != 1) else stack


def _exposure_factors(images: Sequence[Image], unit: str) -> np.ndarray | float:
    found = [cards.exposure(image, unit) for image in images]
    times = np.array([each[1] if each else np.nan for each in found])
    card, first = next(filter(None, found), ("", np.nan))
    ratios = np.nan_to_num(first / times, nan=1)
    counts = cards.grows_with_time(unit)
    if counts is False or np.all(np.abs(ratios - 1) < cards.SAME_EXPOSURE):
        return 1
    shortest, longest = np.nanmin(times), np.nanmax(times)
    cause = f"cube: the exposure time ({card}) goes from {shortest:g} to {longest:g} s"
    if counts:
        warn(f"{cause}, so all were scaled to the first's {first:g} s. For rates, use --unit adu/s")
        return ratios
    warn(
        f"{cause}, and no BUNIT tells whether the values are counts or rates, so none was scaled. "
        "Give --unit adu to scale them to the first, or --unit adu/s to leave them"
    )
    return 1
