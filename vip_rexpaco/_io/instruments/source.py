"""What every reader has in common. It is asked only for what the user did not give."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._runtime.warn import warn
from ..images import cards
from ..images.fits_input import Image, list_images
from ..images.stack import Stack
from ..paths import fits_files, stem

_MOST_NAMED = 20  # of the files that were not used


class Source:
    """The files of one sequence. A method notes what it found, and warns of what it assumed."""

    name = "FITS"
    pixel_scale: float | None = None  # arcseconds
    psf_is_star = True  # whether the PSF is as bright as the star, so that fluxes are contrasts

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.images = stack.images
        self.first = stack.images[0]
        self.middle = stack.shape[-1] // 2, stack.shape[-2] // 2
        self.unit = self.first.word(*cards.UNITS)
        self.notes: list[str] = []
        self.offered: list[Path] = []  # every file of the folder or of the list that was named
        self.used = {image.path for image in stack.images}

    def note(self, text: str) -> None:
        """Record a fact, which begins with the option that it is about."""
        if text not in self.notes:
            self.notes.append(text)

    def angles(self) -> np.ndarray:
        """VIP's derotation angle of each frame, in degrees."""
        raise NotImplementedError

    def wavelengths(self) -> Any:
        """One a channel, or None."""

    def star(self) -> Any:
        """(x, y), alone or for each frame or for each channel and frame; None for n // 2."""

    def psf(self) -> np.ndarray | None:
        """The off-axis PSF."""
        return None

    def reference(self) -> Stack | None:
        """Frames of other stars."""
        return None

    def reference_stars(self, reference: Stack) -> np.ndarray | None:
        """The (x, y) of the star in each of those frames, if it was measured."""
        keywords = cards.star_cards(reference.images)
        return None if keywords is None else reference.positions(keywords)

    def assume_the_middle(self, cause: str) -> tuple[int, int]:
        """Take pixel n // 2 for the star, for want of better."""
        warn(f"cxy: {cause}, so the star is assumed on {self.middle}. If it is not, give --cxy")
        return self.middle

    def account_for_files(self) -> None:
        """Tell of the files that were on offer and were not used."""
        unused = [path.name for path in self.offered if path not in self.used]
        if unused:
            more = f" and {len(unused) - _MOST_NAMED} more" * (len(unused) > _MOST_NAMED)
            self.note(f"not used: {', '.join(unused[:_MOST_NAMED])}{more}")
        known = set(map(stem, fits_files(self.offered)))
        # Such as a.fits.zip, or a.fits.part from a download that was cut short.
        parts = (re.fullmatch(r"(?i)(.+)\.fits\..+", name) for name in unused)
        if unknown := [match[0] for match in parts if match and match[1] not in known]:
            warn(
                f"cube: {', '.join(unknown)} may hold frames, but only .gz, .bz2, .fz and .Z are "
                "unpacked. Unpack or fetch again what belongs to the sequence, and move the rest"
            )


def data_images(files: Iterable[Path]) -> list[Image]:
    """Each file's SCI image, or else its first. Our results, which inherit cards, are left out."""
    chosen = []
    for file in files:
        images = list_images(file)
        if not images:
            raise ValueError(f"{file} holds no image; it may be truncated")
        if "RXFORMAT" not in images[0].header:
            chosen.append(next((image for image in images if image.name == "SCI"), images[0]))
    return chosen


def one_sequence(
    images: Iterable[Image], labels: Callable[[Image], Sequence[str]], select: str | None
) -> list[Image]:
    """The images of the only sequence among them, or of the one that ``select`` names."""
    groups: dict[tuple[str, ...], list[Image]] = {}
    for image in images:
        key = tuple(label.replace(",", " ") for label in labels(image) if label)
        groups.setdefault(key, []).append(image)
    wanted = {label.strip().casefold() for label in (select or "").split(",")} - {""}
    chosen = [group for key, group in groups.items() if wanted <= set(map(str.casefold, key))]
    if len(chosen) != 1:
        found = "; ".join(f"{','.join(key)} ({len(group)})" for key, group in groups.items())
        matching = f", of which {len(chosen)} match {select!r}" if select else ""
        raise ValueError(
            f"the files hold {len(groups)} sequence(s){matching}: {found}. Choose one with "
            "--select and any of its labels, or name its files"
        )
    return chosen[0]


def listed(images: Sequence[Image]) -> str:
    """The images' names, or the first and the last of many."""
    names = list(dict.fromkeys(image.path.name for image in images))
    return ", ".join(names) if len(names) <= 3 else f"{len(names)} files, {names[0]} to {names[-1]}"
