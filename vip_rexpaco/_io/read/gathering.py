"""What goes with a cube: from the user's options first, and else from the pipeline's files.

Nothing here reads the cube, so that a wrong count or a missing file is refused at once.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..images import cards
from ..instruments import plain, recognise
from ..instruments.masks import read_mask
from ..instruments.psf_file import read_psf
from ..instruments.source import Psf, Reference, Source, listed
from ..paths import first_bytes, split_selector
from ..tables import quantities
from .options import Options


@contextmanager
def naming(option: str) -> Iterator[None]:
    """Start the errors that arise here with the option's name."""
    try:
        yield
    except ValueError as error:
        named = str(error).startswith(f"{option} ")
        raise ValueError(str(error) if named else f"{option}: {error}") from None


def _from_file(given: Options, option: str, reader: Callable[..., Any], *extra: Any) -> Any:
    """What an option's file holds; None if it names no file."""
    path = getattr(given, option)
    with naming(option):
        return reader(path, *extra) if isinstance(path, Path) else None


def gather(paths: list[Path], given: Options) -> tuple[Source, dict[str, Any]]:
    """The cube's files, and the fields of its `Reading` that were found, but for the frames."""
    with naming("cube"):
        for path in paths:  # If a whole folder is absent, the cube is what to name.
            if not path.is_dir():
                first_bytes(split_selector(path)[0])
    angles = _from_file(given, "angles", quantities.read_angles)
    wavelengths = _from_file(given, "wavelengths", quantities.read_wavelengths)
    factors = _from_file(given, "scale_list", quantities.read_factors)
    with naming("cube"):
        source = _source(paths, given, angles, factors if wavelengths is None else wavelengths)
    shape = source.stack.shape
    with naming("angles"):
        angles = _angles(given, source, angles)
    _check_count("angles", angles, shape)
    if factors is None:
        wavelengths = _wavelengths(source, wavelengths)
    _check_count("wavelengths", wavelengths, shape)
    _check_count("scale_list", factors, shape)
    if pixel_scale := given.pixel_scale or source.pixel_scale():
        source.note("pixel_scale", f"{1000 * pixel_scale:.5g} mas")
    cxy, psf = _star(given, source), _psf(given, source, pixel_scale)
    relative = 1 / factors if factors is not None and np.all(factors > 0) else wavelengths
    channels = source.stack.channels
    sources = _from_file(given, "sources", quantities.read_positions)
    found = _maps(given, source, pixel_scale) | {
        "angle_list": angles,
        "wavelengths": wavelengths,
        "scale_list": factors,
        "pixel_scale": pixel_scale,
        "cxy": cxy,
        "psf": psf and psf.values,
        "fwhm": given.fwhm,
        "spectrum": _from_file(given, "spectrum", quantities.read_spectra, channels, relative),
        "sources": given.sources if sources is None else sources,
        "star_flux": _star_flux(given, channels, psf),
    }
    return source, {name: value for name, value in found.items() if value is not None}


def _source(paths: list[Path], given: Options, angles: Any, by_channel: Any) -> Source:
    """The lengths of the user's lists tell how files of no known pipeline make a cube."""
    # One file with its angles is the user's own cube, whatever it is called.
    is_own = len(paths) == 1 and not paths[0].is_dir() and given.angles is not None
    source = None if is_own else recognise(paths, given.select, given.files)
    if source is None:
        if given.select is not None:
            raise ValueError("select was given, but these are no known pipeline's files")
        frames, channels = (None if each is None else len(each) for each in (angles, by_channel))
        card = given.angles if isinstance(given.angles, str) else None
        source = plain.Plain(paths, frames, channels, card, masked=given.mask is not None)
    if angles is not None:
        plain.doubt_the_order(source)
    source.unit = given.unit or source.unit
    source.level()
    unit = f", in {source.unit}" if source.unit else ""
    images, shape = source.stack.images, source.stack.shape
    parts = f" ({len(images)} extensions)" if len({i.path for i in images}) < len(images) else ""
    source.notes[:0] = [
        f"format: {source.name}",
        f"cube: {listed(images)}{parts}; {_axes(shape)} = {shape}{unit}",
    ]
    return source


def _axes(shape: tuple[int, ...]) -> str:
    return "(channels, frames, y, x)" if len(shape) == 4 else "(frames, y, x)"


def _check_count(option: str, values: Any, shape: tuple[int, ...]) -> None:
    """Selecting channels or binning frames would hide a wrong count from the function."""
    each, axis = ("frame", -3) if option == "angles" else ("channel", -4)
    expected = (1, *shape)[axis]
    if values is not None and len(values) != expected:
        hint = ". Are the cube's axes swapped?" if len(values) in shape else ""
        if shape[-3] == 1 and option == "angles":
            hint = ". Were the cube's frames collapsed into one?"
        raise ValueError(
            f"{option} has {len(values)} values; expected {expected}, one a {each} of a cube of "
            f"shape {shape}, read as {_axes(shape)}{hint}"
        )


def _angles(given: Options, source: Source, in_file: np.ndarray | None) -> np.ndarray:
    """VIP's derotation angles."""
    if isinstance(given.angles, str):
        angles = source.stack.by_frame(cards.angles_in(source.stack.images, given.angles))
        if not isinstance(source, plain.Plain):
            source.doubt(
                "angles",
                f"the card {given.angles} was used as it is, without the instrument's own offsets, "
                "so north may not be up. Leave --angles out to have them",
            )
    elif given.angles is not None and in_file is not None:
        angles = in_file
        _doubt_the_name(given.angles, source)
    else:
        angles = source.angles()
    angles = angles + (given.angle_offset or 0)
    origin = f", from {Path(given.angles).name}" if given.angles else ""
    offset = f", with {given.angle_offset:+g} added" if given.angle_offset else ""
    source.note("angles", f"{angles[0]:.2f} to {angles[-1]:.2f} degrees{origin}{offset}")
    return angles


def _doubt_the_name(path: Path, source: Source) -> None:
    if re.search(r"(?i)PARA_ROTATION_CUBE(_SORTED)?-rotnth(_sorted)?\.fits", path.name):
        cause = "the SPHERE Data Centre's angles, whose sign is the opposite of VIP's"
    elif re.match(r"(?i)(science|starcenter)_parang\.fits", path.name):
        cause = "vlt-sphere's parallactic angles, which lack the instrument's offsets"
    else:
        return
    source.doubt(
        "angles",
        f"{path.name} was used as it is, but is named like {cause}. Name the folder in place of "
        "the cube, and leave --angles out",
    )


def _wavelengths(source: Source, in_file: Any) -> Any:
    with naming("wavelengths"):
        wavelengths = source.wavelengths() if in_file is None else in_file
    if wavelengths is not None:
        ends = dict.fromkeys(f"{wavelengths[index]:.5g}" for index in (0, -1))
        source.note("wavelengths", " to ".join(ends))
    return wavelengths


def _star(given: Options, source: Source) -> Any:
    """One (x, y); or an array of them if the star moves; or None for the frame's centre."""
    stack = source.stack
    star = given.cxy or _from_file(given, "cxy_file", quantities.read_stars, stack.shape)
    with naming("cxy"):
        if star is None:
            star = source.star()
        elif isinstance(star[0], str):
            first = int(cards.counts_from_one(star[0]))
            source.note("cxy", f"the cards {' and '.join(star)}, whose first pixel is {first}")
            star = stack.positions(star)
        else:
            star = stack.as_read(star)
    if star is None:
        source.note("cxy", f"({stack.shape[-1] // 2}, {stack.shape[-2] // 2}), which is n // 2")
        return None
    pairs = np.reshape(np.asarray(star, float), (-1, 2))
    (x, y), farthest = pairs[0].tolist(), np.hypot(*(pairs - pairs[0]).T).max()
    moving = f" at first; the star moves by up to {farthest:.2f} pixels" if farthest else ""
    source.note("cxy", f"({x:.6g}, {y:.6g}){moving}")
    return np.asarray(star, float) if farthest else (x, y)


def _psf(given: Options, source: Source, pixel_scale: float | None) -> Psf | None:
    """The PSF, turned as the cube is."""
    psf = _from_file(given, "psf", read_psf, source, pixel_scale, given.psf_factor is not None)
    if psf is None:
        with naming("psf"):
            psf = source.psf()
    elif source.stack.mirrored and psf.values.ndim > 1:
        # One more column keeps the core of an even PSF on pixel n // 2.
        widths = [(0, 0)] * (psf.values.ndim - 1) + [(1 - psf.values.shape[-1] % 2, 0)]
        psf = psf._replace(values=np.pad(psf.values[..., ::-1], widths))
    if psf is None:
        if given.psf_factor:
            raise ValueError("psf_factor was given, but there is no PSF; expected one, from --psf")
        blur = cards.number(source.stack.images[0].header, "BLURFWHM")
        smoothed = f", whose width must include the frames' BLURFWHM of {blur:g}" if blur else ""
        source.note("psf", f"none, so that --fwhm gives a model{smoothed}")
        return None
    if given.psf_factor:
        source.note("psf", f"multiplied by {given.psf_factor:g}")
        psf = Psf(psf.values * given.psf_factor)
    if given.fwhm:
        source.note("fwhm", "not used, as the PSF's own is measured")
    return psf


def _maps(given: Options, source: Source, pixel_scale: float | None) -> dict[str, Any]:
    """The transmission and the mask, turned as the cube is."""
    maps = {
        "transmission": _from_file(
            given, "transmission", quantities.read_transmission, pixel_scale
        ),
        "mask": _from_file(given, "mask", read_mask, source, given.mask_bits),
    }
    for name, value in maps.items():
        is_map = value is not None and value.shape[-2:] == source.stack.shape[-2:]
        if is_map and source.stack.mirrored:
            maps[name] = value[..., ::-1]
    return maps


def _star_flux(given: Options, channels: int, psf: Psf | None) -> tuple[float, ...] | None:
    """Checked here, as a fault found at the saving step would cost the result."""
    flux = given.star_flux
    if flux is not None and len(flux) not in (1, channels):
        raise ValueError(
            f"star_flux has {len(flux)} values; expected 1, or one a channel: {channels}"
        )
    if flux is not None and (psf is None or not psf.is_star):
        raise ValueError(
            "star_flux needs a PSF as bright as the star is in the cube; give one with --psf, or "
            "scale this one with --psf-factor"
        )
    return flux


def reference_of(given: Options, source: Source) -> Reference | None:
    """The reference frames, with their star's position if it can be found as the target's was."""
    stack = _from_file(given, "cube_ref", plain.reference_stack, source)
    if stack is not None:
        reference = Reference(replace(stack, mirrored=source.stack.mirrored))
    else:
        with naming("cube_ref"):
            own = source.reference()
        if own is None or (given.cxy is None and given.cxy_file is None):
            return own
        reference = Reference(own.stack)
    images, keywords = reference.stack.images, given.cxy
    if keywords is None and given.cxy_file is None and not isinstance(source, plain.Plain):
        keywords = plain.star_cards(images)
    if keywords and all(
        isinstance(k, str) and cards.every(images, k) is not None for k in keywords
    ):
        return Reference(reference.stack, reference.stack.positions(keywords))
    return reference
