"""From a job's files to the arguments of its function."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits

from .._io import cards, gathering, parts, plain, selection, unheeded
from .._io.gathering import ask, read_file
from .._io.parts import Arguments
from .._io.source import Psf, Reference, Source
from .._io.stack import ALL
from .job import OPTIONS, Job


@dataclass(frozen=True)
class Inputs:
    """The function's keyword arguments, what `save` takes, and what was found and doubted."""

    arguments: Arguments
    header: fits.Header
    pixel_scale: float | None
    unit: str | None
    star_flux: tuple[float, ...] | None
    notes: list[str]
    doubts: list[str]


def read_arguments(job: Job) -> tuple[Arguments, fits.Header]:
    """The function's keyword arguments, cropped and binned, and the header for its result."""
    inputs = read_inputs(job)
    return inputs.arguments, inputs.header


def read_inputs(job: Job) -> Inputs:
    """Read a job's files: the cube last, and only the part of it that is wanted."""
    source, lists = gathering.open_source(job)
    shape, settings = source.stack.shape, job.settings
    angles = gathering.angles_of(job, source, lists.get("angle_list"))
    gathering.check_counts(lists | {"angle_list": angles}, shape)
    pixel_scale = settings.get("pixel_scale") or source.pixel_scale()
    if pixel_scale is not None:
        source.note("pixel_scale", f"{1000 * pixel_scale:.5g} mas")
    arguments = {"angle_list": angles, "cxy": gathering.star_of(job, source)}
    arguments |= gathering.companions(job, source, lists, pixel_scale)
    psf = gathering.psf_of(job, source, pixel_scale)
    arguments |= {"psf": psf and psf.values}
    if psf is not None and "fwhm" in settings:
        source.note("fwhm", "not used, as the PSF's own is measured")
    arguments |= {option.name: settings.get(option.name) for option in OPTIONS}
    arguments = {name: value for name, value in arguments.items() if value is not None}
    gathering.check_counts(arguments, shape)
    reference = _reference(job, source)

    channels, rows, columns = ALL, slice(0, None), slice(0, None)
    if "channels" in settings:
        channels = parts.select_channels(arguments, shape, *settings["channels"])
    if "crop" in settings:
        rows, columns = parts.crop(arguments, shape, settings["crop"])
    star_flux = _star_flux(job, shape, channels, psf, pixel_scale)
    arguments["cube"] = ask("cube", source.stack.read, channels, rows, columns)
    if reference is not None:
        frames = ask("cube_ref", reference.stack.read, channels, rows, columns)
        if (own := _reference_stars(job, source, reference)) is not None:
            own = own - (columns.start, rows.start)
            frames = _on_the_star(frames, own, arguments["cxy"], source)
        arguments["cube_ref"] = frames
    if settings.get("bin", 1) > 1:
        parts.bin_arguments(arguments, settings["bin"])
    if {"channels", "crop", "bin"} & settings.keys():
        source.note("cube", f"the part that is used has shape {arguments['cube'].shape}")
    header = _header(source, columns.start, rows.start)
    return Inputs(
        arguments, header, pixel_scale, source.unit or None, star_flux, source.notes, source.doubts
    )


def _reference(job: Job, source: Source) -> Reference | None:
    stack = read_file(job, "cube_ref", plain.reference_stack, source.stack.shape)
    if stack is None:
        return ask("cube_ref", source.reference)
    source.note("cube_ref", f"{stack.images[0].path.name}, of shape {stack.shape}")
    first = stack.images[0]
    unheeded.doubt_the_flags(source, "cube_ref", first, "Set them to NaN")
    if keyword := cards.differing(first.header, source.stack.images[0].header, cards.FILTERS):
        source.doubt(
            "cube_ref",
            f"its {keyword} is {cards.word(first.header, keyword)!r}, which is not the cube's, so "
            "its speckles differ. Give a reference in the cube's filter, or correct the card",
        )
    return Reference(replace(stack, mirrored=source.stack.mirrored))


def _reference_stars(job: Job, source: Source, reference: Reference) -> np.ndarray | None:
    """Each reference frame's (x, y), if it can be found as the target's was."""
    given, stack = job.settings.get("cxy"), reference.stack
    if given is None and "cxy_file" not in job.settings:
        if reference.cxy is not None or type(source) is Source:
            return reference.cxy
        given = unheeded.star_cards(stack.images)
    if given is None or not isinstance(given[0], str):
        return None
    if any(cards.every(stack.images, keyword) is None for keyword in given):
        return None
    stars = stack.by_frame(cards.positions_in(stack.images, given))
    return stars * (-1, 1) + (stack.shape[-1] - 1, 0) if stack.mirrored else stars


def _on_the_star(frames: np.ndarray, own: np.ndarray, cxy: Any, source: Source) -> np.ndarray:
    """Reference frames with their star where the result has the target."""
    star = selection.first_position(cxy)
    farthest = np.hypot(*(own - star).T).max()
    if farthest < 1e-3:
        return frames
    source.note("cube_ref", f"moved onto the target's star, by up to {farthest:.2f} pixels")
    return selection.registered(frames, own, star)


def _star_flux(
    job: Job, shape: tuple[int, ...], chosen: slice, psf: Psf | None, pixel_scale: float | None
) -> tuple[float, ...] | None:
    """Checked here, as a fault found at the saving step would cost the result."""
    flux, channels = job.settings.get("star_flux"), shape[0] if len(shape) == 4 else 1
    if flux is None:
        return None
    if len(flux) not in (1, channels):
        raise ValueError(
            f"star_flux has {len(flux)} values; expected 1, or one a channel: {channels}"
        )
    if pixel_scale is None and job.command != "detect":
        raise ValueError("star_flux gives a surface brightness only with pixel_scale; give both")
    if psf is None or not psf.is_star:
        raise ValueError(
            "star_flux needs a PSF as bright as the star is in the cube; give one with --psf, or "
            "scale this one with --psf-factor"
        )
    return flux if len(flux) == 1 else flux[chosen]


def _header(source: Source, left: int, bottom: int) -> fits.Header:
    header = fits.Header(list(source.stack.images[0].header.cards))
    header["CROPX0"] = (left, "the cube's x of this file's x = 0")
    header["CROPY0"] = (bottom, "the cube's y of this file's y = 0")
    for label, lines in (("read", source.notes), ("warning", source.doubts)):
        for line in lines:
            header.add_history(ascii(f"{label} {line}")[1:-1])
    return header
