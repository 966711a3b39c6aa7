"""One file an instrument. A reader's ``find`` gives a `Source`, or None for files not its own."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..._runtime.warn import warn
from ..images import cards
from ..images.fits_input import Image
from ..paths import files_in, fits_files, split_selector
from . import charis, gpi, jwst, nirc2, sphere
from .source import Source

# Those that go by names come first, as they open no file that is not theirs.
_READERS = {
    sphere.find_data_centre: "the SPHERE Data Centre's *-center_im.fits",
    sphere.find_vlt_sphere: "vlt-sphere's science_cube.fits",
    gpi.find: "GPI's *_spdc*.fits",
    charis.find: "CHARIS's *_cube.fits, *reg.fits or *reg_cal.fits",
    jwst.find: "JWST's *_calints.fits",
    nirc2.find: "or Keck NIRC2's frames",
}
_LONGEST_SEQUENCE = np.timedelta64(3, "D")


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
    raise ValueError(
        f"{paths[0]} holds no product that is known here; expected {', '.join(_READERS.values())}. "
        "For other data, name the cube's files and give --angles"
    )


def _first_reader(files: list[Path], offered: list[Path], select: str | None) -> Source | None:
    for find in _READERS:
        if source := find(files, select):
            source.offered = offered
            _warn_of_epochs(source.images)
            if find is not jwst.find:  # whose long exposures come in several files
                _warn_of_stages(source.images)
            return source
    return None


def _warn_of_epochs(images: Sequence[Image]) -> None:
    words = [image.word("DATE-OBS")[:10] for image in images]
    with suppress(ValueError):  # There is no date, or one in another form.
        dates = np.array([word for word in words if word], "datetime64[D]")
        if np.ptp(dates) > _LONGEST_SEQUENCE:
            warn(
                f"cube: the files date from {dates.min()} to {dates.max()}, and were read as one "
                "sequence. If they are several epochs, name the files of one"
            )


def _warn_of_stages(images: Sequence[Image]) -> None:
    """Two stages of one exposure differ in their pixels, and so pass for two frames."""
    seen: dict[float, Image] = {}
    for image, time in zip(images, map(cards.mjd, images)):
        # A time that was rounded to the day or to minutes says nothing.
        if time and time != round(time, 3) and seen.setdefault(time, image) is not image:
            return warn(
                f"cube: {seen[time]} and {image} have the same MJD, like two stages of one "
                "exposure. A frame that counts twice loses flux; name the files of one stage"
            )
