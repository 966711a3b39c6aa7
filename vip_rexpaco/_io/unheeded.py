"""What the headers of plain files say that was not acted on, and that would change the result."""

from collections.abc import Sequence

import numpy as np

from . import cards
from .fits_input import Image, list_images
from .masks import FLAG_NAMES, bad_bits, has_bits
from .source import Source

_SETUP = (*cards.FILTERS, *cards.DENSITIES, "OBJECT", "TARGPROP", "ESO DPR TYPE", "IMAGETYP")
_STAR_CARDS = (("STARCENX", "STARCENY"), ("PSFCENTX", "PSFCENTY"))
_CENTRED_WITHIN = 0.1  # pixels


def doubt_the_mixture(source: Source) -> None:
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


def doubt_the_mirror(source: Source) -> None:
    """Derotation cannot put east on the left of frames that are mirrored."""
    header = source.stack.images[0].header
    if not cards.word(header, "CTYPE1").upper().startswith("RA--"):
        return

    def determinant(prefix: str, diagonal: float) -> float:
        values = [cards.number(header, prefix + end) for end in ("1_1", "1_2", "2_1", "2_2")]
        defaults = (diagonal, 0, 0, diagonal)
        a, b, c, d = (other if value is None else value for value, other in zip(values, defaults))
        return a * d - b * c

    steps = (cards.number(header, "CDELT1") or 0) * (cards.number(header, "CDELT2") or 0)
    if (determinant("CD", 0) or steps * determinant("PC", 1)) > 0:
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


def doubt_the_centre(source: Source) -> None:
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


def doubt_the_flags(source: Source, topic: str, image: Image, cure: str) -> None:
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
