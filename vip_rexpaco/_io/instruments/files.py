"""Finding the files of one sequence, by their names and labels."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from ..images.fits_input import Image, list_images
from ..paths import natural_order, stem


def files_in(folder: Path) -> list[Path]:
    """A folder's files by number, without the hidden ones."""
    paths = sorted(folder.iterdir(), key=natural_order) if folder.is_dir() else ()
    return [path for path in paths if not path.name.startswith(".") and not path.is_dir()]


def fits_files(files: Iterable[Path]) -> list[Path]:
    """Those named as FITS. Of one that is there unpacked and then packed, the former."""
    found: dict[str, Path] = {}
    for path in files:
        if re.search(r"(?i)\.(fits?|fts)(\.(gz|bz2|fz|Z))?$", path.name):
            found.setdefault(stem(path), path)
    return list(found.values())


def named(files: Iterable[Path], ending: str) -> list[Path]:
    """The files whose name, without its suffixes, ends as this pattern says."""
    return [file for file in files if re.search(f"(?i)(?:{ending})$", stem(file))]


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
