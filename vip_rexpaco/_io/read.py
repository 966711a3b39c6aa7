"""`read`: from a pipeline's folder, or any FITS files, to the arguments of our functions.

The user's options come before the pipeline's files. The frames are read last, so that a wrong count
or a missing file is refused at once.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .._runtime.warn import recorded, recording, warn
from . import selection
from .images import cards
from .images.stack import Stack, levelled
from .instruments import plain, recognise
from .instruments.auxiliary import read_mask, read_psf, warn_of_flags
from .instruments.source import Source, listed
from .options import ReadOptions, naming
from .paths import PathLike, cube_paths, first_bytes, split_selector
from .reading import Reading
from .tables import quantities
from .tables.text import printable

# A pipeline's files that are not what we need as they are.
_MISLEADING = {
    r".*PARA_ROTATION_CUBE.*-rotnth(_sorted)?": "angles whose sign is the opposite of VIP's",
    r"(science|starcenter)_parang": "angles that lack the instrument's offsets",
    r"(science|starcenter)_cube_scaled": "a cube that is already rescaled by wavelength",
}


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
    given = ReadOptions.of(options)
    with recording():
        source, found = _gather(cube_paths(path), given)
        left, bottom = _read_frames(source, found, given)
        source.account_for_files()
        doubts = tuple(warnings_so_far())
    if verbose:
        print(printable("\n".join(source.notes)))
    header = fits.Header(list(source.first.header.cards))
    header["CROPX0"] = (left, "the cube's x of this file's x = 0")
    header["CROPY0"] = (bottom, "the cube's y of this file's y = 0")
    for label, lines in (("read", source.notes), ("warning", doubts)):
        for line in lines:
            header.add_history(ascii(f"{label} {line}")[1:-1])
    found |= {"pixel_scale": source.pixel_scale, "unit": source.unit or None}
    return Reading(**found, header=header, notes=tuple(source.notes), doubts=doubts)


def warnings_so_far() -> list[str]:
    """The messages of the present `recording`, without their categories."""
    return [line.partition(": ")[2] for line in recorded() or ()]


def _gather(paths: list[Path], given: ReadOptions) -> tuple[Source, dict[str, Any]]:
    """The cube's files, and the fields of its `Reading` that were found, but for the frames."""
    with naming("cube"):
        for path in paths:  # If a whole folder is absent, the cube is what to name.
            if not path.is_dir():
                first_bytes(split_selector(path)[0])
    angles = given.load("angles", quantities.read_angles)
    wavelengths = given.load("wavelengths", quantities.read_wavelengths)
    factors = given.load("scale_list", quantities.read_factors)
    with naming("cube"):
        source = _source(paths, given, angles, factors if wavelengths is None else wavelengths)
    with naming("angles"):
        angles = _angles(given, source, angles)
    with naming("wavelengths"):
        if wavelengths is None and factors is None:
            wavelengths = source.wavelengths()
    relative = 1 / factors if factors is not None and np.all(factors > 0) else wavelengths
    stack, scale = source.stack, source.pixel_scale
    found = {
        "angle_list": _counted("angles", angles, source),
        "wavelengths": _counted("wavelengths", wavelengths, source),
        "scale_list": _counted("scale_list", factors, source),
        "cxy": _star(given, source),
        "psf": _psf(given, source),
        "fwhm": given.fwhm,
        "star_flux": given.star_flux,
        "transmission": given.load("transmission", quantities.read_transmission, scale),
        "mask": given.load("mask", read_mask, source, given.mask_bits),
        "spectrum": given.load("spectrum", quantities.read_spectra, stack.channels, relative),
        "sources": given.load("sources", quantities.read_positions),
    }
    found = {name: value for name, value in found.items() if value is not None}
    for name in found.keys() & {"transmission", "mask"}:
        if stack.mirrored and found[name].shape[-2:] == stack.shape[-2:]:
            found[name] = found[name][..., ::-1]
    # Found at the saving step, these faults would cost the result.
    if given.star_flux and (count := len(given.star_flux)) not in (1, stack.channels):
        raise ValueError(f"star_flux has {count} values; expected 1, or one a channel")
    if given.star_flux and not ("psf" in found and source.psf_is_star):
        raise ValueError("star_flux needs a PSF as bright as the star; give --psf or --psf-factor")
    return source, found


def _source(paths: list[Path], given: ReadOptions, angles: Any, by_channel: Any) -> Source:
    """The lengths of the user's lists tell how files of no known pipeline make a cube."""
    # One file with its angles is the user's own cube, whatever it is called.
    is_own = len(paths) == 1 and not paths[0].is_dir() and given.angles is not None
    others = [value for value in vars(given).values() if isinstance(value, Path)]
    source = None if is_own else recognise(paths, given.select, others)
    if source is None:
        if given.select is not None:
            raise ValueError("select was given, but these are no known pipeline's files")
        frames, channels = (None if each is None else len(each) for each in (angles, by_channel))
        card = given.angles if isinstance(given.angles, str) else None
        source = plain.Plain(paths, frames, channels, card)
        _warn_of_the_name("cube", source.first.path)
        if given.mask is None:
            warn_of_flags(source.first, "cube", maskable=len(source.images) == 1)
    source.unit = given.unit or source.unit
    source.pixel_scale = given.pixel_scale or source.pixel_scale
    source.stack = levelled(source.stack, source.unit)
    unit = f", in {source.unit}" if source.unit else ""
    cube = f"cube: {listed(source.images)}; {_layout(source.stack.shape)}{unit}"
    source.notes[:0] = [f"format: {source.name}", cube]
    if source.pixel_scale:
        source.note(f"pixel_scale: {1000 * source.pixel_scale:.5g} mas")
    return source


def _layout(shape: tuple[int, ...]) -> str:
    return f"shape {shape}, read as ({'channels, ' * (len(shape) == 4)}frames, y, x)"


def _warn_of_the_name(option: str, path: Path) -> None:
    for pattern, content in _MISLEADING.items():
        if re.match(rf"(?i){pattern}\.fits", path.name):
            warn(
                f"{option}: {path.name} was used as it is, but SPHERE's pipelines so name "
                f"{content}. Name the folder in place of the cube, and leave --angles out"
            )


def _counted(option: str, values: Any, source: Source) -> Any:
    """Selecting channels or binning frames would hide a wrong count from the function."""
    if values is None:
        return None
    shape, unit = source.stack.shape, " degrees" * (option == "angles")
    each, expected = ("frame", shape[-3]) if unit else ("channel", source.stack.channels)
    if len(values) != expected:
        hint = ". Are the cube's axes swapped?" if len(values) in shape else ""
        if each == "frame" and expected == 1:
            hint = ". Were the cube's frames collapsed into one?"
        raise ValueError(
            f"{option} has {len(values)} values; expected {expected}, one a {each} of a cube of "
            f"{_layout(shape)}{hint}"
        )
    source.note(f"{option}: {values[0]:.5g} to {values[-1]:.5g}{unit}")
    return values


def _angles(given: ReadOptions, source: Source, angles: Any) -> np.ndarray:
    """VIP's derotation angles. ``angles`` are those of the user's file, if any."""
    if given.angles is None:
        angles = source.angles()
    elif isinstance(given.angles, str):
        angles = source.stack.by_frame(cards.angles_in(source.images, given.angles))
        if not isinstance(source, plain.Plain):
            warn(
                f"angles: the card {given.angles} was used without the instrument's own offsets, "
                "so north may not be up. Leave --angles out to have them"
            )
    else:
        plain.warn_of_the_order(source.stack)
        _warn_of_the_name("angles", given.angles)
    if given.angles:
        source.note(f"angles: from {Path(given.angles).name}")
    if given.angle_offset:
        source.note(f"angles: {given.angle_offset:+g} degrees were added")
    return angles + (given.angle_offset or 0)


def _star(given: ReadOptions, source: Source) -> Any:
    """One (x, y); or an array of them if the star moves; or None for the frame's centre."""
    stack = source.stack
    star = given.cxy or given.load("cxy_file", quantities.read_stars, stack.shape)
    with naming("cxy"):
        if star is None:
            star = source.star()
        else:
            star = stack.positions(star) if isinstance(star[0], str) else stack.as_read(star)
    if star is None:
        source.note(f"cxy: {source.middle}, which is n // 2")
        return None
    pairs = np.reshape(np.asarray(star, float), (-1, 2))
    (x, y), farthest = pairs[0].tolist(), np.hypot(*(pairs - pairs[0]).T).max()
    moving = f" at first; the star moves by up to {farthest:.2f} pixels" if farthest else ""
    source.note(f"cxy: ({x:.6g}, {y:.6g}){moving}")
    return np.asarray(star, float) if farthest else (x, y)


def _psf(given: ReadOptions, source: Source) -> np.ndarray | None:
    """The PSF, turned as the cube is."""
    psf = given.load("psf", read_psf, source, given.psf_factor is not None)
    if psf is None:
        with naming("psf"):
            psf = source.psf()
    elif source.stack.mirrored and psf.ndim > 1:
        # One more column keeps the core of an even PSF on pixel n // 2.
        widths = [(0, 0)] * (psf.ndim - 1) + [(1 - psf.shape[-1] % 2, 0)]
        psf = np.pad(psf[..., ::-1], widths)
    if psf is None:
        if given.psf_factor:
            raise ValueError("psf_factor was given, but there is no PSF; expected one, from --psf")
        blur = source.first.number("BLURFWHM")
        smoothed = f", whose width must include the frames' BLURFWHM of {blur:g}" if blur else ""
        source.note(f"psf: none, so that --fwhm gives a model{smoothed}")
        return None
    if given.psf_factor:
        source.note(f"psf: multiplied by {given.psf_factor:g}")
        psf, source.psf_is_star = psf * given.psf_factor, True
    if given.fwhm:
        source.note("fwhm: not used, as the PSF's own is measured")
    return psf


def _reference(given: ReadOptions, source: Source) -> tuple[Stack | None, np.ndarray | None]:
    """The reference frames, and their star's position if it can be found as the target's was."""
    stack = plain.reference_stack(given.cube_ref, source) if given.cube_ref else source.reference()
    if stack is None:
        return None, None
    shape = source.stack.shape
    if stack.shape[:-3] + stack.shape[-2:] != shape[:-3] + shape[-2:]:
        raise ValueError(
            f"{listed(stack.images)} has shape {stack.shape}; expected the channels and frame size "
            f"of the cube, {shape}"
        )
    if given.cxy and isinstance(given.cxy[0], str) and cards.all_have(stack.images, given.cxy):
        return stack, stack.positions(given.cxy)
    by_pipeline = not (given.cxy or given.cxy_file or isinstance(source, plain.Plain))
    return stack, source.reference_stars(stack) if by_pipeline else None


def _read_frames(source: Source, found: dict[str, Any], given: ReadOptions) -> tuple[int, int]:
    """Add the wanted part of the cube and of its references. Return the crop's first x and y."""
    with naming("cube_ref"):
        reference, stars = _reference(given, source)
    channels = rows = columns = frames = slice(0, None)
    if given.channels:
        channels = slice(*given.channels)
        selection.keep_channels(found, source.stack.shape, channels)
    if given.crop:
        rows, columns = selection.crop(found, source.stack.shape, given.crop)
    for name, stack in (("cube", source.stack), ("cube_ref", reference)):
        if stack is not None:
            with naming(name):
                found[name] = stack.read((channels, frames, rows, columns))
    if stars is not None:
        stars = stars - (columns.start, rows.start)
        target = selection.first_position(found["cxy"])
        if (farthest := np.hypot(*(stars - target).T).max()) > 1e-3:
            source.note(f"cube_ref: moved onto the target's star, by up to {farthest:.2f} pixels")
            mask = selection.of_the_detector(found.get("mask"))
            found["cube_ref"] = selection.registered(found["cube_ref"], stars, target, mask)
    if given.bin and given.bin > 1:
        selection.bin_frames(found, given.bin)
    if given.channels or given.crop or given.bin:
        source.note(f"cube: the part that is used has shape {found['cube'].shape}")
    return columns.start, rows.start
