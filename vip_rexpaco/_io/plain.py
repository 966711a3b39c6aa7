"""FITS files of no known pipeline as one cube: the counts of angles and channels tell how."""

import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from . import cards
from .fits_input import Image, science_images, warn_of_unread
from .paths import natural_order
from .source import Source
from .stack import Stack

_SPECTRAL_AXES = ("WAVE", "AWAV", "FREQ", "LAMBDA")


def plain_source(
    paths: Sequence[Path], frames: int | None, channels: int | None, card: str | None
) -> Source:
    """``frames`` and ``channels`` are the counts that other files imply; ``card`` has the angle."""
    files = [science_images(path) for path in paths]
    firsts, everything = [images[0] for images in files], list(chain(*files))
    stack = None
    if len(everything) > len(firsts) and all(_alike(images) for images in files):
        stack = _all_extensions(everything, frames, channels, card)
    if stack is None:
        # One warning is enough for a hundred files of one kind.
        first, *others = max(files, key=len)
        warn_of_unread(first, others)
        stack = _arranged(firsts, frames, channels)
    if len(stack.images) == 1 and len(stack.images[0].shape) == 2:
        raise ValueError(
            f"cube {paths[0]} has shape {stack.images[0].shape}; expected (frames, y, x) or "
            "(channels, frames, y, x), or one file a frame"
        )
    source = Source(stack)
    if card is not None and max(stack.counts) > 1:
        source.doubt(
            "angles",
            f"the planes of each file were read as frames, which share the file's {card}. If they "
            "are channels, give --wavelengths; if the field turns within a file, give a file of "
            "angles",
        )
    return source


def reference_stack(path: Path, shape: tuple[int, ...]) -> Stack:
    """A file's reference frames, for a cube of this shape."""
    images = science_images(path)
    if not _alike(images) or not images[-1].name:
        warn_of_unread(images[0], images[1:])
        images = images[:1]
    single = len(shape) == 4 and images[0].shape == (shape[0], *shape[2:])
    stack = Stack(images, "frame" if single else "frames")
    if stack.shape[:-3] + stack.shape[-2:] != shape[:-3] + shape[-2:]:
        raise ValueError(
            f"{path} has shape {images[0].shape}; expected the channels and frame size of the "
            f"cube, {shape}"
        )
    return stack


def doubt_the_order(source: Source) -> None:
    """A file of angles follows the frames' order, which a shell's sorting easily breaks."""
    images = source.stack.images
    if len(images) < 3 or source.stack.each == "channel":
        return
    paths = [image.path for image in images]
    times = next(
        (t for key in ("MJD-OBS", "MJD") if (t := cards.every(images, key)) is not None), None
    )
    if times is not None and np.ptp(times) > 0:
        if np.all(np.diff(times) >= 0):
            return
        cause = "not in the order of their MJD cards"
    elif paths == sorted(paths) != sorted(paths, key=natural_order):
        cause = "in alphabetical order, which puts 10 before 2"
    else:
        return
    source.doubt(
        "cube",
        f"the files are {cause}, and were paired with the angles as they came. If that is wrong, "
        "name them in the angles' order, or put a pattern in quotes to sort them by number",
    )


def _alike(images: list[Image]) -> bool:
    """Whether a file's images are more of the same: SCI and SCI, or ROLL1 and ROLL2."""
    names = {re.sub(r"[\W_]*\d+$", "", image.name) for image in images if image.name != "PRIMARY"}
    return len(names) <= 1 and len({image.shape[-2:] for image in images}) == 1


def _all_extensions(
    images: list[Image], frames: int | None, channels: int | None, card: str | None
) -> Stack | None:
    """Every image as one cube, if the angles say that they are one."""
    try:
        stack = _arranged(images, frames, channels)
    except ValueError:
        return None
    if card is None:
        return stack if stack.shape[-3] == frames else None
    # Variances have their frame's angle; further frames have their own.
    angles = cards.every(images, card)
    files = len({image.path for image in images})
    named = all(image.name.startswith("SCI") for image in images)
    return stack if named or (angles is not None and len(set(angles)) > files) else None


def _arranged(images: list[Image], frames: int | None, channels: int | None) -> Stack:
    if len(images) == 1 or any(len(image.shape) != 3 for image in images):
        return Stack(images)
    planes = images[0].shape[0]
    spectral = cards.word(images[0].header, "CTYPE3").upper().startswith(_SPECTRAL_AXES)
    if spectral:
        return Stack(images, "frame")
    if channels == frames == planes == len(images):
        raise ValueError(
            f"each of the {planes} images of {planes} planes may be a frame or a channel; expected "
            "CTYPE3 = 'WAVE' if the planes are channels, or one cube of four axes"
        )
    if channels == len(images) and frames == planes:
        return Stack(images, "channel")
    return Stack(images, "frame" if channels == planes else "frames")
