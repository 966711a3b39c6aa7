"""One reader a pipeline. Each module's ``find`` gives a source, or None for files not its own."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from ..images import cards
from ..images.fits_input import Image
from ..paths import split_selector
from . import charis, gpi, jwst, nirc2, sphere_dc, vlt_sphere
from .files import files_in, fits_files
from .source import Source

# Those that go by names come first, as they open no file that is not theirs.
_READERS = (sphere_dc, vlt_sphere, gpi, charis, jwst, nirc2)
_LONGEST_DAYS = 3


def recognise(paths: Sequence[Path], select: str | None, others: Collection[Path]) -> Source | None:
    """The sequence in a folder, which must hold one, or in these files.

    ``others`` are files that the user gave another role, such as the PSF.
    """
    if any(split_selector(path)[1] for path in paths):  # The user chose the images.
        return None
    if len(paths) > 1 or not paths[0].is_dir():
        return _first_reader(list(paths), list(paths), select)
    taken = {path.resolve() for path in others}
    for folder in (paths[0], paths[0] / "products"):
        files = [file for file in files_in(folder) if file.resolve() not in taken]
        if source := _first_reader(fits_files(files), files, select):
            return source
    names = [file.name for file in files_in(paths[0])]
    held = ", ".join(names[:3]) + ", ..." * (len(names) > 3) or "it has no files"
    raise ValueError(
        f"{paths[0]} holds no product that is known here ({held}); expected "
        + ", ".join(reader.EXPECTED for reader in _READERS)
        + ". For other data, name the cube's files and give --angles"
    )


def _first_reader(files: list[Path], offered: list[Path], select: str | None) -> Source | None:
    for reader in _READERS:
        if source := reader.find(files, select):
            source.offered = offered
            _doubt_the_dates(source)
            if reader is not jwst:  # whose long exposures come in several files
                _doubt_the_repeats(source)
            return source
    return None


def _doubt_the_dates(source: Source) -> None:
    words = [cards.word(image.header, "DATE-OBS")[:10] for image in source.stack.images]
    try:
        dates = np.array([word for word in words if word], "datetime64[D]")
    except ValueError:
        return
    if len(dates) and dates.max() - dates.min() > np.timedelta64(_LONGEST_DAYS, "D"):
        source.doubt(
            "cube",
            f"the files date from {dates.min()} to {dates.max()}, and were read as one sequence. "
            "If they are several epochs, name the files of one",
        )


def _doubt_the_repeats(source: Source) -> None:
    """Two stages of one exposure differ in their pixels, and so pass for two frames."""
    seen: dict[float, Image] = {}
    for image in source.stack.images:
        time = cards.number(image.header, "MJD-OBS") or cards.number(image.header, "MJD")
        # A time that was rounded to the day or to minutes says nothing.
        if time and time != round(time, 3) and seen.setdefault(time, image) is not image:
            source.doubt(
                "cube",
                f"{seen[time]} and {image} have the same MJD, like two stages of one exposure, and "
                "both were read. A frame that counts twice loses flux; name the files of one stage",
            )
            return
