"""Finding a pipeline's files by their names."""

import re
from collections.abc import Iterable
from pathlib import Path

from ..images.fits_input import Image, list_images
from ..paths import natural_order

_SUFFIXES = re.compile(r"(?i)\.(fits?|fts)(\.(gz|bz2|fz|Z))?$")


def files_in(folder: Path) -> list[Path]:
    """A folder's files by number, without the hidden ones."""
    paths = sorted(folder.iterdir(), key=natural_order) if folder.is_dir() else ()
    return [path for path in paths if not path.name.startswith(".") and not path.is_dir()]


def bare_name(path: Path) -> str:
    """A FITS file's name without its suffixes."""
    return _SUFFIXES.sub("", path.name)


def fits_files(files: Iterable[Path]) -> list[Path]:
    """Those named as FITS. Of one that is there unpacked and then packed, the former."""
    found: dict[str, Path] = {}
    for path in files:
        if _SUFFIXES.search(path.name):
            found.setdefault(bare_name(path), path)
    return list(found.values())


def named(files: Iterable[Path], ending: str) -> list[Path]:
    """The files whose name, without its suffixes, ends as this pattern says."""
    return [file for file in files if re.search(f"(?i)(?:{ending})$", bare_name(file))]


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
