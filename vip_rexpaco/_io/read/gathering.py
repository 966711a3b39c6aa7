"""What goes with a cube: from the user's options first, and else from the pipeline's files.

Nothing here reads the cube, so that a wrong count or a missing file is refused at once.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._runtime.warn import warn
from ..images import cards
from ..images.levels import levelled
from ..images.stack import Stack
from ..instruments import plain, recognise
from ..instruments.files import listed
from ..instruments.masks import read_mask
from ..instruments.psf_file import read_psf
from ..instruments.source import Source
from ..paths import first_bytes, split_selector
from ..tables import quantities
from .options import Options, naming

# A pipeline's files that are not what we need as they are.
_MISLEADING = {
    r".*PARA_ROTATION_CUBE.*-rotnth(_sorted)?": "angles whose sign is the opposite of VIP's",
    r"(science|starcenter)_parang": "angles that lack the instrument's offsets",
    r"(science|starcenter)_cube_scaled": "a cube that is already rescaled by wavelength",
}


def gather(paths: list[Path], given: Options) -> tuple[Source, dict[str, Any]]:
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
    stack = source.stack
    found = {
        "angle_list": _counted("angles", angles, source),
        "wavelengths": _counted("wavelengths", wavelengths, source),
        "scale_list": _counted("scale_list", factors, source),
        "cxy": _star(given, source),
        "psf": _psf(given, source),
        "fwhm": given.fwhm,
        "star_flux": given.star_flux,
        "transmission": given.load(
            "transmission", quantities.read_transmission, source.pixel_scale
        ),
        "mask": given.load("mask", read_mask, source, given.mask_bits),
        "spectrum": given.load("spectrum", quantities.read_spectra, stack.channels, relative),
        "sources": given.load("sources", quantities.read_positions),
    }
    found = {name: value for name, value in found.items() if value is not None}
    for name in found.keys() & {"transmission", "mask"}:
        if stack.mirrored and found[name].shape[-2:] == stack.shape[-2:]:
            found[name] = found[name][..., ::-1]
    # Found at the saving step, these faults would cost the result.
    if given.star_flux and len(given.star_flux) not in (1, stack.channels):
        raise ValueError(
            f"star_flux has {len(given.star_flux)} values; expected 1, or one a channel"
        )
    if given.star_flux and not ("psf" in found and source.psf_is_star):
        raise ValueError("star_flux needs a PSF as bright as the star; give --psf or --psf-factor")
    return source, found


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
        source = plain.Plain(paths, frames, channels, card)
        _warn_of_the_name("cube", source.first.path)
        if given.mask is None:
            plain.warn_of_flags(source.first, "cube", maskable=len(source.images) == 1)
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


def _angles(given: Options, source: Source, angles: Any) -> np.ndarray:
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


def _star(given: Options, source: Source) -> Any:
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


def _psf(given: Options, source: Source) -> np.ndarray | None:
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


def reference_of(given: Options, source: Source) -> tuple[Stack | None, np.ndarray | None]:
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
