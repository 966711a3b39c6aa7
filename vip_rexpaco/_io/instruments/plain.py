"""FITS files of no known pipeline as one cube: the counts of angles and channels tell how."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from ..._runtime.warn import warn
from ..images import cards
from ..images.fits_input import Image, first_of, science_images
from ..images.stack import Stack
from ..paths import natural_order
from .auxiliary import warn_of_flags
from .source import Source

_SETUP = (*cards.FILTERS, *cards.DENSITIES, "OBJECT", "TARGPROP", "ESO DPR TYPE", "IMAGETYP")
_SPECTRAL_AXES = ("WAV", "AWAV", "FREQ", "LAMBDA", "CHANNEL")
_TIME_AXES = ("TIME", "UTC", "MJD", "FRAME", "EXPOSURE")
_CENTRED_WITHIN = 0.1  # pixels


class Plain(Source):
    """Warns of what the headers say that is not acted on, and that would change the result.

    ``frames`` and ``channels`` are the counts that other files imply, and ``card`` has the angle.
    """

    def __init__(
        self, paths: Sequence[Path], frames: int | None, channels: int | None, card: str | None
    ) -> None:
        super().__init__(_stack(paths, frames, channels, card))
        first, *others = self.images
        if first.word("TELESCOP").upper() == "JWST":
            self.pixel_scale = cards.jwst_pixel_scale(first)
        if card is not None and max(self.stack.counts) > 1:
            warn(
                f"angles: the planes of each file were read as frames, which share its {card}. If "
                "they are channels, give --wavelengths; if the field turns, give a file of angles"
            )
        if self.stack.each == "swapped":
            text = "cube: by CTYPE3 and CTYPE4 the frames come first, so the axes were swapped"
            # A cube that was stacked by hand may keep the CTYPE3 of its first file.
            if first.shape[0] == first.shape[1] and not first.word("CTYPE4"):
                warn(f"{text}. If the channels do come first, remove CTYPE3")
            else:
                self.note(text)
        # A pattern easily takes in sky frames, or those of another filter or star.
        differences = (cards.differing(image, first, _SETUP) for image in others)
        if self.stack.each != "channel" and (mixture := next(filter(None, differences), None)):
            warn(f"cube: {mixture}. If they are not one sequence, name only the files of one")
        if cards.signed_pixel_area(first) > 0:
            warn(
                "cube: by its WCS cards the frames are mirrored, so position angles would be "
                "wrong. Reverse their x axis, or remove those cards if they are out of date"
            )

    def angles(self) -> np.ndarray:
        raise ValueError(
            "angles is missing; expected a file or a card, as no pipeline is recognised"
        )

    def star(self) -> None:
        if keywords := cards.star_cards(self.images):
            offsets = cards.positions_in(self.images, keywords) - self.middle
            if (farthest := np.hypot(*offsets.T).max()) > _CENTRED_WITHIN:
                warn(
                    f"cxy: the cards put the star up to {farthest:.2f} pixels from pixel n // 2, "
                    f"where it was assumed to be. Give --cxy {' '.join(keywords)}, or --cxy "
                    f"{self.middle[0]} {self.middle[1]} if they are out of date"
                )


def _stack(
    paths: Sequence[Path], frames: int | None, channels: int | None, card: str | None
) -> Stack:
    files = [science_images(path) for path in paths]
    everything = list(chain(*files))
    if len(everything) > len(files) and all(map(_alike, files)):
        with suppress(ValueError):  # They make no cube.
            stack = _arranged(everything, frames, channels)
            if stack.shape[-3] == frames if card is None else _are_frames(everything, card):
                return stack
    first = first_of(max(files, key=len))  # One warning is enough for a hundred files of one kind.
    if len(files) == 1 and len(first.shape) == 2:
        raise ValueError(
            f"cube {paths[0]} has shape {first.shape}; expected (frames, y, x) or "
            "(channels, frames, y, x), or one file a frame"
        )
    return _arranged([images[0] for images in files], frames, channels)


def reference_stack(path: Path, source: Source) -> Stack:
    """A file's reference frames, for this cube."""
    images, shape = science_images(path), source.stack.shape
    if not _alike(images) or not images[-1].name:
        images = [first_of(images)]
    single = len(shape) == 4 and images[0].shape == (shape[0], *shape[2:])
    swapped = len(shape) == 4 and _is_swapped(images, None, shape[0])
    source.note(f"cube_ref: {images[0].path.name}")
    warn_of_flags(images[0], "cube_ref", maskable=False)
    if other := cards.differing(images[0], source.first, cards.FILTERS):
        warn(f"cube_ref: {other}, so its speckles differ. Give a reference in the cube's filter")
    stack = Stack(images, "frame" if single else "swapped" if swapped else "frames")
    return replace(stack, mirrored=source.stack.mirrored)


def warn_of_the_order(stack: Stack) -> None:
    """A file of angles follows the frames' order, which a shell's sorting easily breaks."""
    if len(stack.images) < 3 or stack.each == "channel":
        return
    paths = [image.path for image in stack.images]
    times = np.array([cards.mjd(image) for image in stack.images], float)
    if np.ptp(times) > 0:
        is_wrong, order = any(np.diff(times) < 0), "not in the order of their MJD cards"
    else:
        is_wrong = paths == sorted(paths) != sorted(paths, key=natural_order)
        order = "in alphabetical order, which puts 10 before 2"
    if is_wrong:
        warn(
            f"cube: the files are {order}, and were paired with the angles as they came. If that "
            "is wrong, name them in the angles' order, or put a pattern in quotes"
        )


def _alike(images: list[Image]) -> bool:
    """Whether a file's images are more of the same: SCI and SCI, or ROLL1 and ROLL2."""
    names = {re.sub(r"[\W_]*\d+$", "", image.name) for image in images if image.name != "PRIMARY"}
    return len(names) <= 1 and len({image.shape[-2:] for image in images}) == 1


def _are_frames(images: list[Image], card: str) -> bool:
    """Variances have their frame's angle; further frames have their own."""
    angles, files = cards.every(images, card), len({image.path for image in images})
    named = all(image.name.startswith("SCI") for image in images)
    return named or (angles is not None and len(set(angles)) > files)


def _is_along(image: Image, keyword: str, axes: tuple[str, ...] = _SPECTRAL_AXES) -> bool:
    return image.word(keyword).upper().startswith(axes)


def _is_swapped(images: list[Image], frames: int | None, channels: int | None) -> bool:
    """Whether the cards say (frames, channels, y, x), and no count shows them to be out of date."""
    return (
        (_is_along(images[0], "CTYPE3") or _is_along(images[0], "CTYPE4", _TIME_AXES))
        and not _is_along(images[0], "CTYPE4")
        and all(len(image.shape) == 4 for image in images)
        and frames in (None, sum(image.shape[0] for image in images))
        and channels in (None, images[0].shape[1])
    )


def _arranged(images: list[Image], frames: int | None, channels: int | None) -> Stack:
    planes = images[0].shape[0]
    if _is_swapped(images, frames, channels):
        return Stack(images, "swapped")
    if any(len(image.shape) != 3 for image in images):
        return Stack(images)
    if len(images) == 1:
        is_collapsed = images[0].is_one_frame and channels == planes != frames
        return Stack(images, "frame" if is_collapsed else "frames")
    if _is_along(images[0], "CTYPE3"):
        return Stack(images, "frame")
    if channels == frames == planes == len(images):
        raise ValueError(
            f"each of the {planes} images of {planes} planes may be a frame or a channel; expected "
            "CTYPE3 = 'WAVE' if the planes are channels, or one cube of four axes"
        )
    if channels == len(images) and frames == planes:
        return Stack(images, "channel")
    return Stack(images, "frame" if channels == planes else "frames")
