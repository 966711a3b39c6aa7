"""`read`: from a pipeline's folder, or any FITS files, to the arguments of our functions."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.io import fits

from ..._runtime.warn import recorded, recording
from ..images.stack import ALL
from ..instruments.source import Source
from ..paths import PathLike
from . import gathering, selection
from .options import Options, checked_options, cube_paths, naming
from .reading import Reading


def read(path: PathLike | Sequence[PathLike], *, verbose: bool = True, **options: Any) -> Reading:
    """Read a sequence as its pipeline wrote it, in the conventions of VIP and of our functions.

    The products of the SPHERE Data Centre, vlt-sphere, GPI, CHARIS, JWST and Keck NIRC2 are
    recognised. Other FITS files need ``angles``.

    Parameters
    ----------
    path : path or sequence of paths
        A pipeline's folder, a FITS file, several, or a pattern such as ``"frames/*.fits"``.
    verbose : bool
        Print what was found.
    **options
        The command line's options for inputs, which override what is found. None is not given.

        - Files: ``angles`` (or the name of a header card), ``wavelengths``, ``scale_list``,
          ``psf``, ``transmission``, ``mask``, ``cube_ref``, ``cxy_file``, ``spectrum`` and
          ``sources`` (or (x, y) pairs in the cube's pixels).
        - Values: ``select`` (labels), ``angle_offset`` (degrees), ``psf_factor``, ``mask_bits``,
          ``cxy`` (two numbers, or two cards), ``fwhm`` (pixels), ``pixel_scale`` (arcseconds),
          ``unit`` and ``star_flux`` (Jy; one, or one a channel).
        - The part to keep: ``crop`` (pixels), ``bin`` (frames) and ``channels``, such as
          ``"2:37"`` or ``(2, 37)``.

    Returns
    -------
    Reading
        For ``rexpaco(**reading)``, `paco` and `unmix`, or for VIP through
        `~Reading.to_dataset`.

    Raises
    ------
    ValueError
        If the files are not recognised, hold several sequences, lack their angles, are damaged,
        or do not fit in memory.

    Warns
    -----
    InputWarning
        For each convention that had to be assumed.

    Examples
    --------
    >>> data = read("au_mic", select="F444W")  # doctest: +SKIP
    >>> frame = rexpaco(**data, fwhm=2.3)  # doctest: +SKIP
    """
    given = checked_options(options)
    with recording():
        source, found = gathering.gather(cube_paths(path), given)
        left, bottom = _read_frames(source, found, given)
        source.account_for_files()
        doubts = tuple(line.partition(": ")[2] for line in recorded() or ())
    if verbose:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # A console may lack Greek.
        print("\n".join(source.notes).encode(encoding, "backslashreplace").decode(encoding))
    header = fits.Header(list(source.first.header.cards))
    header["CROPX0"] = (left, "the cube's x of this file's x = 0")
    header["CROPY0"] = (bottom, "the cube's y of this file's y = 0")
    for label, lines in (("read", source.notes), ("warning", doubts)):
        for line in lines:
            header.add_history(ascii(f"{label} {line}")[1:-1])
    found |= {"pixel_scale": source.pixel_scale, "unit": source.unit or None}
    return Reading(**found, header=header, notes=tuple(source.notes), doubts=doubts)


def _read_frames(source: Source, found: dict[str, Any], given: Options) -> tuple[int, int]:
    """Add the wanted part of the cube and of its references. Return the crop's first x and y."""
    with naming("cube_ref"):
        reference, stars = gathering.reference_of(given, source)
    rows = columns = slice(0, None)
    if given.channels:
        selection.keep_channels(found, source.stack.shape, given.channels)
    if given.crop:
        rows, columns = selection.crop(found, source.stack.shape, given.crop)
    for name, stack in (("cube", source.stack), ("cube_ref", reference)):
        if stack is not None:
            with naming(name):
                found[name] = stack.read((given.channels or ALL, ALL, rows, columns))
    if stars is not None:
        stars, target = stars - (columns.start, rows.start), selection.first_position(found["cxy"])
        if (farthest := np.hypot(*(stars - target).T).max()) > 1e-3:
            source.note(f"cube_ref: moved onto the target's star, by up to {farthest:.2f} pixels")
            found["cube_ref"] = selection.registered(found["cube_ref"], stars, target)
    if given.bin and given.bin > 1:
        selection.bin_frames(found, given.bin)
    if given.channels or given.crop or given.bin:
        source.note(f"cube: the part that is used has shape {found['cube'].shape}")
    return columns.start, rows.start
