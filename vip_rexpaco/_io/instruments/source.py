"""What every reader has in common: it is asked only for what the user did not give."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._runtime.warn import warn
from ...exceptions import InputWarning
from ..images import cards
from ..images.fits_input import Image
from ..images.stack import Stack
from .files import bare_name, files_in, fits_files, named

T = TypeVar("T")
_MOST_NAMED = 20  # of the files that were not used
_SAME_WITHIN = 0.01  # exposure times that differ by less are rounding or clock jitter


class Psf(NamedTuple):
    """A PSF, and whether it has the star's brightness in the cube, so that fluxes are contrasts."""

    values: np.ndarray
    is_star: bool = True


class Reference(NamedTuple):
    """Frames of other stars, and where each has its star if that is known."""

    stack: Stack
    cxy: np.ndarray | None = None


class Source:
    """The files of one sequence. Each method says what it found or assumed as it answers."""

    name = "FITS"

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.unit = cards.unit(stack.images[0].header)
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self.offered: list[Path] = []  # every file of the folder or of the list that was named
        self.used = {image.path for image in stack.images}

    def note(self, topic: str, text: str) -> None:
        """Record a fact."""
        self.notes.append(f"{topic}: {text}")

    def doubt(self, topic: str, text: str) -> None:
        """Record and warn of something that may be wrong. The text ends with the cure."""
        self.doubts.append(f"{topic}: {text}")
        warn(self.doubts[-1], InputWarning)

    def doubt_the_middle(self, cause: str) -> tuple[int, int]:
        """Take pixel n // 2 for the star, for want of better."""
        x, y = self.stack.shape[-1] // 2, self.stack.shape[-2] // 2
        self.doubt(
            "cxy",
            f"{cause}, so the star is assumed to stay on pixel ({x}, {y}). If it is elsewhere, "
            "give --cxy or --cxy-file",
        )
        return x, y

    def angles(self) -> np.ndarray:
        """VIP's derotation angle of each frame, in degrees."""
        raise ValueError(
            "angles is missing; expected a file or a header card, as no pipeline's products "
            "were recognised"
        )

    def wavelengths(self) -> Any:
        """One a channel, or None."""
        return None

    def star(self) -> Any:
        """(x, y), alone or for each frame or for each channel and frame; None for n // 2."""
        return None

    def psf(self) -> Psf | None:
        """The off-axis PSF."""
        return None

    def pixel_scale(self) -> float | None:
        """Arcseconds."""
        return None

    def reference(self) -> Reference | None:
        """Frames of other stars."""
        return None

    def beside(self, ending: str, option: str) -> Path | None:
        """The file in the cube's folder whose name ends so. ``option`` would replace it."""
        found = named(fits_files(files_in(self.stack.images[0].path.parent)), ending)
        if len(found) > 1:
            names = ", ".join(path.name for path in found)
            raise ValueError(f"there are {names}; expected one, or a choice with {option}")
        self.used.update(found)
        return found[0] if found else None

    def account_for_files(self) -> None:
        """Tell of the files that were on offer and were not used."""
        unused = [path for path in self.offered if path not in self.used]
        if unused:
            more = f" and {len(unused) - _MOST_NAMED} more" * (len(unused) > _MOST_NAMED)
            self.note("not used", ", ".join(path.name for path in unused[:_MOST_NAMED]) + more)
        known = set(map(bare_name, fits_files(self.offered)))
        # Such as a.fits.zip, or a.fits.part from a download that was cut short.
        parts = (re.fullmatch(r"(?i)(.+)\.fits\..+", path.name) for path in unused)
        if unknown := [match[0] for match in parts if match and match[1] not in known]:
            self.doubt(
                "cube",
                f"{', '.join(unknown)} may hold frames, but only .gz, .bz2, .fz and .Z are "
                "unpacked. Unpack or fetch again what belongs to the sequence, and move the rest",
            )

    def level(self) -> None:
        """Bring every image to the first one's unit and exposure time."""
        factors = self._unit_factors() * self._exposure_factors()
        if np.any(factors != 1):
            self.stack = replace(self.stack, factors=factors.tolist())

    def _unit_factors(self) -> np.ndarray:
        images = self.stack.images
        units = [cards.unit(image.header) for image in images]
        factors = [cards.conversion(unit, units[0]) for unit in units]
        if None in factors:
            other = factors.index(None)
            raise ValueError(
                f"{images[other]} has BUNIT = {units[other]!r} but {images[0]} has {units[0]!r}; "
                "expected one unit. Convert them, or name only the files of one"
            )
        if any(factor != 1 for factor in factors):
            self.note("cube", f"images whose BUNIT differs were converted to {units[0]}")
        return np.array(factors)

    def _exposure_factors(self) -> np.ndarray:
        found = [cards.integration(image.header, self.unit) for image in self.stack.images]
        times = np.array([each[1] if each else np.nan for each in found])
        card, first = next(filter(None, found), ("", np.nan))
        ratios = np.nan_to_num(first / times, nan=1)
        counts = cards.grows_with_time(self.unit)
        if counts is False or np.all(np.abs(ratios - 1) < _SAME_WITHIN):
            return np.ones(len(times))
        cause = (
            f"the exposure time ({card}) goes from {np.nanmin(times):g} to {np.nanmax(times):g} s"
        )
        if counts:
            self.doubt(
                "cube",
                f"{cause} and the unit is {self.unit}, so each image was scaled to the first's "
                f"{first:g} s. If they are already rates, say so with --unit adu/s",
            )
            return ratios
        self.doubt(
            "cube",
            f"{cause}, and no BUNIT tells whether the values are counts or rates, so none was "
            "scaled. Give --unit adu to scale them to the first, or --unit adu/s to leave them",
        )
        return np.ones(len(times))


def one_group(
    items: Iterable[T], labels: Callable[[T], Sequence[str]], select: str | None
) -> list[T]:
    """The items of the only sequence among them, or of the one that ``select`` names."""
    groups: dict[tuple[str, ...], list[T]] = {}
    for item in items:
        key = tuple(label.replace(",", " ") for label in labels(item) if label)
        groups.setdefault(key, []).append(item)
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


def listed(images: Sequence[Image], most: int = 3) -> str:
    """The images' names, or the first and the last of many."""
    names = list(dict.fromkeys(image.path.name for image in images))
    return (
        ", ".join(names) if len(names) <= most else f"{len(names)} files, {names[0]} to {names[-1]}"
    )
