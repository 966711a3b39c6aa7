"""Finding a pipeline's files by their names."""

import re
from collections.abc import Iterable
from pathlib import Path

from ..images.fits_input import Image, list_images
from ..paths import natural_order, stem


def fits_files(folder: Path) -> list[Path]:
    """A folder's FITS files by number. Of one that is there packed and unpacked, the latter."""
    found: dict[str, Path] = {}
    for path in sorted(folder.iterdir(), key=natural_order) if folder.is_dir() else ():
        is_fits = re.search(r"(?i)\.(fits?|fts)(\.(gz|bz2|fz))?$", path.name)
        if is_fits and not path.name.startswith(".") and not path.is_dir():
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
