"""FITS files of no known pipeline as one cube: the counts of angles and channels tell how."""

import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from ..images import cards
from ..images.fits_input import Image, list_images, science_images, warn_of_unread
from ..images.stack import Stack
from ..paths import natural_order
from .masks import FLAG_NAMES, bad_bits, has_bits
from .source import Source

_SETUP = (*cards.FILTERS, *cards.DENSITIES, "OBJECT", "TARGPROP", "ESO DPR TYPE", "IMAGETYP")
_STAR_CARDS = (("STARCENX", "STARCENY"), ("PSFCENTX", "PSFCENTY"), ("STARLOCX", "STARLOCY"))
_TIME_AXES = ("TIME", "UTC", "MJD", "FRAME", "EXPOSURE")
_CENTRED_WITHIN = 0.1  # pixels


class Plain(Source):
    """Warns of what the headers say that is not acted on, and that would change the result.

    ``frames`` and ``channels`` are the counts that other files imply, and ``card`` has the angle.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        frames: int | None,
        channels: int | None,
        card: str | None,
        masked: bool,
    ) -> None:
        super().__init__(_stack(paths, frames, channels, card))
        first, *others = self.stack.images
        if card is not None and max(self.stack.counts) > 1:
            self.doubt(
                "angles",
                f"the planes of each file were read as frames, which share the file's {card}. If "
                "they are channels, give --wavelengths; if the field turns within a file, give a "
                "file of angles",
            )
        if self.stack.each == "swapped":
            text = "by CTYPE3 and CTYPE4 the frames' axis comes first, so the axes were swapped"
            # A cube that was stacked by hand may keep the CTYPE3 of its first file.
            if first.shape[0] == first.shape[1] and not cards.word(first.header, "CTYPE4"):
                self.doubt("cube", f"{text}. If the channels do come first, remove CTYPE3")
            else:
                self.note("cube", text)
        _doubt_the_mixture(self)
        _doubt_the_mirror(self)
        if not masked:
            cure = (
                "Set them to NaN, or give --mask a cube of them" if others else "Give --mask '{}'"
            )
            _doubt_the_flags(self, "cube", first, cure)
        if re.search(r"(?i)(science|starcenter)_cube_scaled\.fits", first.path.name):
            self.doubt(
                "cube",
                f"{first.path.name} is named like vlt-sphere's cube that is already rescaled by "
                "wavelength, in which the sky is stretched. Name the folder in place of the cube",
            )

    def star(self) -> None:
        _doubt_the_centre(self)

    def pixel_scale(self) -> float | None:
        header = self.stack.images[0].header
        is_jwst = cards.word(header, "TELESCOP").upper() == "JWST"
        return cards.jwst_pixel_scale(header) if is_jwst else None


def _stack(
    paths: Sequence[Path], frames: int | None, channels: int | None, card: str | None
) -> Stack:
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
    return stack


def reference_stack(path: Path, source: Source) -> Stack:
    """A file's reference frames, for this cube."""
    images, shape = science_images(path), source.stack.shape
    if not _alike(images) or not images[-1].name:
        warn_of_unread(images[0], images[1:])
        images = images[:1]
    single = len(shape) == 4 and images[0].shape == (shape[0], *shape[2:])
    swapped = len(shape) == 4 and _is_swapped(images, None, shape[0])
    stack = Stack(images, "frame" if single else "swapped" if swapped else "frames")
    if stack.shape[:-3] + stack.shape[-2:] != shape[:-3] + shape[-2:]:
        raise ValueError(
            f"{path} has shape {images[0].shape}; expected the channels and frame size of the "
            f"cube, {shape}"
        )
    first = images[0]
    source.note("cube_ref", f"{first.path.name}, of shape {stack.shape}")
    _doubt_the_flags(source, "cube_ref", first, "Set them to NaN")
    if keyword := cards.differing(first.header, source.stack.images[0].header, cards.FILTERS):
        source.doubt(
            "cube_ref",
            f"its {keyword} is {cards.word(first.header, keyword)!r}, which is not the cube's, so "
            "its speckles differ. Give a reference in the cube's filter, or correct the card",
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


def _is_swapped(images: list[Image], frames: int | None, channels: int | None) -> bool:
    """Whether the cards say (frames, channels, y, x), and no count shows them to be out of date."""
    header = images[0].header
    by_time = cards.word(header, "CTYPE4").upper().startswith(_TIME_AXES)
    says_so = (cards.is_spectral(header, 3) or by_time) and not cards.is_spectral(header, 4)
    return (
        says_so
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
    if cards.is_spectral(images[0].header, 3):
        return Stack(images, "frame")
    if channels == frames == planes == len(images):
        raise ValueError(
            f"each of the {planes} images of {planes} planes may be a frame or a channel; expected "
            "CTYPE3 = 'WAVE' if the planes are channels, or one cube of four axes"
        )
    if channels == len(images) and frames == planes:
        return Stack(images, "channel")
    return Stack(images, "frame" if channels == planes else "frames")


def _doubt_the_mixture(source: Source) -> None:
    """A pattern easily takes in sky frames, or those of another filter or star."""
    first, *others = source.stack.images
    for image in others if source.stack.each != "channel" else ():
        if keyword := cards.differing(first.header, image.header, _SETUP):
            source.doubt(
                "cube",
                f"{image} has {keyword} = {cards.word(image.header, keyword)!r} but {first} has "
                f"{cards.word(first.header, keyword)!r}, and they were read as one sequence. If "
                "they are not, name only the files of one",
            )
            return


def _doubt_the_mirror(source: Source) -> None:
    """Derotation cannot put east on the left of frames that are mirrored."""
    header = source.stack.images[0].header
    is_sky = cards.word(header, "CTYPE1").upper().startswith("RA--")
    if is_sky and np.linalg.det(cards.sky_matrix(header)) > 0:
        source.doubt(
            "cube",
            "by its WCS cards the frames are mirrored, with east clockwise from north, but they "
            "were read as they are, so position angles would be wrong. Reverse their x axis, or "
            "remove those cards if they are out of date",
        )


def star_cards(images: Sequence[Image]) -> tuple[str, str] | None:
    """The two cards in which a pipeline has measured the star in all these images."""
    for keywords in _STAR_CARDS:
        if all(cards.every(images, keyword) is not None for keyword in keywords):
            return keywords
    return None


def _doubt_the_centre(source: Source) -> None:
    """For a cube whose star is taken to be on pixel n // 2."""
    images, (height, width) = source.stack.images, source.stack.shape[-2:]
    if keywords := star_cards(images):
        offsets = cards.positions_in(images, keywords) - (width // 2, height // 2)
        if (farthest := np.hypot(*offsets.T).max()) > _CENTRED_WITHIN:
            source.doubt(
                "cxy",
                f"the cards {' and '.join(keywords)} put the star up to {farthest:.2f} pixels from "
                f"pixel n // 2, where it was assumed to be. Give --cxy {' '.join(keywords)}, or "
                f"--cxy {width // 2} {height // 2} if the cards are out of date",
            )


def _doubt_the_flags(source: Source, topic: str, image: Image, cure: str) -> None:
    """For an image that was read without the quality flags in its file."""
    alike = (part for part in list_images(image.path) if part.shape[-2:] == image.shape[-2:])
    flags = next((part for part in alike if part.name.startswith(FLAG_NAMES)), None)
    if flags is None:
        return
    bad = has_bits(flags.read(_first_plane), bad_bits(flags.header) or -1)
    if np.any(bad & np.isfinite(image.read(_first_plane))):
        source.doubt(
            topic,
            f"{image.path.name} flags pixels in its extension {flags.name}, but they were used. "
            + cure.format(f"{image.path.name}[{flags.name}]"),
        )


def _first_plane(stored: np.ndarray) -> np.ndarray:
    return stored[(0,) * (stored.ndim - 2)]
