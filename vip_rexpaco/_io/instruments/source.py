"""What every reader has in common: it is asked only for what the user did not give."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._runtime.warn import warn
from ..images import cards
from ..images.stack import Stack
from ..paths import stem
from .files import fits_files

_MOST_NAMED = 20  # of the files that were not used


class Source:
    """The files of one sequence. A method notes what it found, and warns of what it assumed."""

    name = "FITS"
    pixel_scale: float | None = None  # arcseconds
    psf_is_star = True  # whether the PSF is as bright as the star, so that fluxes are contrasts

    def __init__(self, stack: Stack) -> None:
        self.stack, self.images, self.first = stack, stack.images, stack.images[0]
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
