"""What goes with a cube: from the user's settings first, and else from the pipeline's files.

Nothing here reads the cube, so that a wrong count or a missing file is refused at once.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._cli.job import Job
from ..results import RexpacoResult, UnmixResult
from . import cards, plain, quantities, unheeded
from .instruments import recognise
from .masks import read_mask
from .parts import Arguments
from .paths import first_bytes, split_selector
from .psf_file import read_psf
from .result_file.result_file import load
from .source import Psf, Source, listed


def read_file(job: Job, name: str, reader: Callable[..., Any], *extra: Any) -> Any:
    """None for a file that the job lacks. Errors name the setting."""
    return ask(name, reader, job.files[name], *extra) if name in job.files else None


def ask(name: str, reader: Callable[..., Any], *extra: Any) -> Any:
    """What a reader returns. Errors name the setting."""
    try:
        return reader(*extra)
    except ValueError as error:
        message = str(error)
        named = message.startswith(f"{name} ")
        raise ValueError(message if named else f"{name}: {message}") from None


def open_source(job: Job) -> tuple[Source, Arguments]:
    """The cube's files; and the user's lists, whose lengths tell how those files make a cube."""
    for path in job.cubes:  # If a whole folder is absent, the cube is what to name.
        if not path.is_dir():
            ask("cube", first_bytes, split_selector(path)[0])
    lists = {
        "angle_list": read_file(job, "angles", quantities.read_angles),
        "wavelengths": read_file(job, "wavelengths", quantities.read_wavelengths),
        "scale_list": read_file(job, "scale_list", quantities.read_factors),
    }
    lists = {name: values for name, values in lists.items() if values is not None}
    source = ask("cube", _find_source, job, lists)
    source.unit = job.settings.get("unit", source.unit)
    ask("cube", source.level)
    unit = f", in {source.unit}" if source.unit else ""
    images, shape = source.stack.images, source.stack.shape
    axes = "channels, " * (len(shape) == 4) + "frames, y, x"
    parts = f" ({len(images)} extensions)" if len({i.path for i in images}) < len(images) else ""
    source.notes[:0] = [
        f"format: {source.name}",
        f"cube: {listed(images)}{parts}; ({axes}) = {shape}{unit}",
    ]
    return source, lists


def _find_source(job: Job, lists: Arguments) -> Source:
    angles, select = job.settings.get("angles"), job.settings.get("select")
    # One file with its angles is the user's own cube, whatever it is called.
    if len(job.cubes) > 1 or job.cubes[0].is_dir() or angles is None:
        others = [path for name, path in job.files.items() if name != "cube"]
        if source := recognise(job.cubes, select, others):
            if "angle_list" in lists:
                plain.doubt_the_order(source)
            return source
    if select is not None:
        raise ValueError("select was given, but these are no known pipeline's files; expected none")
    frames = len(lists["angle_list"]) if "angle_list" in lists else None
    channels = next((len(lists[n]) for n in ("wavelengths", "scale_list") if n in lists), None)
    card = angles if isinstance(angles, str) else None
    source = plain.plain_source(job.cubes, frames, channels, card)
    if frames is not None:
        plain.doubt_the_order(source)
    _doubt_what_was_ignored(job, source)
    return source


def _doubt_what_was_ignored(job: Job, source: Source) -> None:
    first = source.stack.images[0]
    unheeded.doubt_the_mixture(source)
    unheeded.doubt_the_mirror(source)
    if not {"cxy", "cxy_file"} & job.settings.keys():
        unheeded.doubt_the_centre(source)
    if "mask" not in job.settings:
        alone = len(source.stack.images) == 1
        cure = "Give --mask '{}'" if alone else "Set them to NaN, or give --mask a cube of them"
        unheeded.doubt_the_flags(source, "cube", first, cure)
    if re.search(r"(?i)(science|starcenter)_cube_scaled\.fits", first.path.name):
        source.doubt(
            "cube",
            f"{first.path.name} is named like vlt-sphere's cube that is already rescaled by "
            "wavelength, in which the sky is stretched. Name the folder in place of the cube",
        )


def angles_of(job: Job, source: Source, given: np.ndarray | None) -> np.ndarray:
    """VIP's derotation angles."""
    setting = job.settings.get("angles")
    if given is not None:
        angles = given
        _doubt_the_name(job.files["angles"], source)
    elif setting is not None:
        by_image = ask("angles", cards.angles_in, source.stack.images, setting)
        angles = ask("angles", source.stack.by_frame, by_image)
        if type(source) is not Source:
            source.doubt(
                "angles",
                f"the card {setting} was used as it is, without the instrument's own offsets, so "
                "north may not be up. Leave --angles out to have them",
            )
    else:
        angles = ask("angles", source.angles)
    angles = angles + job.settings.get("angle_offset", 0)
    origin = f", from {getattr(setting, 'name', setting)}" if setting else ""
    offset = (
        f", with {job.settings['angle_offset']:+g} added" if "angle_offset" in job.settings else ""
    )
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


def star_of(job: Job, source: Source) -> Any:
    """One (x, y); or an array of them if the star moves; or None for the frame's centre."""
    stack, given = source.stack, job.settings.get("cxy")
    if given is not None and isinstance(given[0], str):
        first = 1 if cards.counts_from_one(given[0]) else 0
        source.note("cxy", f"the cards {' and '.join(given)}, in which the first pixel is {first}")
        given = ask("cxy", stack.by_frame, ask("cxy", cards.positions_in, stack.images, given))
    elif given is None:
        given = read_file(job, "cxy_file", quantities.read_stars, stack.shape)
    if given is not None and stack.mirrored:
        given = np.multiply(given, (-1, 1)) + (stack.shape[-1] - 1, 0)
    star = ask("cxy", source.star) if given is None else given
    if star is None:
        source.note("cxy", f"({stack.shape[-1] // 2}, {stack.shape[-2] // 2}), which is n // 2")
        return None
    pairs = np.reshape(np.asarray(star, float), (-1, 2))
    (x, y), farthest = pairs[0].tolist(), np.hypot(*(pairs - pairs[0]).T).max()
    moving = f" at first; the star moves by up to {farthest:.2f} pixels" if farthest else ""
    source.note("cxy", f"({x:.6g}, {y:.6g}){moving}")
    return np.asarray(star, float) if farthest else (x, y)


def psf_of(job: Job, source: Source, pixel_scale: float | None) -> Psf | None:
    """The PSF, turned as the cube is."""
    factor = job.settings.get("psf_factor")
    psf = read_file(job, "psf", read_psf, source, pixel_scale, factor is not None)
    if psf is None:
        psf = ask("psf", source.psf)
    elif source.stack.mirrored and psf.values.ndim > 1:
        # One more column keeps the core of an even PSF on pixel n // 2.
        widths = [(0, 0)] * (psf.values.ndim - 1) + [(1 - psf.values.shape[-1] % 2, 0)]
        psf = psf._replace(values=np.pad(psf.values[..., ::-1], widths))
    if psf is None:
        if factor is not None:
            raise ValueError("psf_factor was given, but there is no PSF; expected one, from --psf")
        source.note("psf", "none, so that --fwhm gives a model")
    elif factor is not None:
        source.note("psf", f"multiplied by {factor:g}")
        return Psf(psf.values * factor)
    return psf


def companions(job: Job, source: Source, lists: Arguments, pixel_scale: float | None) -> Arguments:
    """The function's other arguments from files; None where there is none."""
    shape = source.stack.shape
    factors, wavelengths = lists.get("scale_list"), lists.get("wavelengths")
    if factors is None and wavelengths is None:
        wavelengths = ask("wavelengths", source.wavelengths)
    if wavelengths is not None:
        ends = dict.fromkeys(f"{wavelengths[index]:.5g}" for index in (0, -1))
        source.note("wavelengths", " to ".join(ends))
    relative = 1 / factors if factors is not None and np.all(factors > 0) else wavelengths
    channels = shape[0] if len(shape) == 4 else 1
    sources = job.settings.get("source") or read_file(job, "sources", quantities.read_positions)
    maps = {
        "transmission": read_file(job, "transmission", quantities.read_transmission, pixel_scale),
        "mask": read_file(job, "mask", read_mask, source, job.settings.get("mask_bits")),
    }
    for name, value in maps.items():
        if source.stack.mirrored and value is not None and value.shape[-2:] == shape[-2:]:
            maps[name] = value[..., ::-1]
    return maps | {
        "wavelengths": wavelengths,
        "scale_list": factors,
        "spectrum": read_file(job, "spectrum", quantities.read_spectra, channels, relative),
        "sources": None if sources is None else np.array(sources, float),
        "initial": read_file(job, "resume", _read_initial, job.command),
    }


def _read_initial(path: Any, command: str) -> RexpacoResult | UnmixResult:
    result = load(path)
    if not isinstance(result, RexpacoResult | UnmixResult):
        raise ValueError(f"{path} is a result of detect; expected one of disk or unmix")
    return result.disk if command == "disk" and isinstance(result, UnmixResult) else result


def check_counts(arguments: Arguments, shape: tuple[int, ...]) -> None:
    """Selecting channels or binning frames would hide a wrong count from the function."""
    frames, channels = shape[-3], shape[0] if len(shape) == 4 else 1
    counts = (("angle_list", frames), ("wavelengths", channels), ("scale_list", channels))
    for name, expected in counts:
        found = len(arguments.get(name, range(expected)))
        if found != expected:
            label, each = ("angles", "frame") if name == "angle_list" else (name, "channel")
            hint = ". Are the cube's axes swapped?" if found in shape else ""
            raise ValueError(
                f"{label} has {found} values; expected {expected}, one a {each} of a cube of "
                f"shape {shape}, read as ({'channels, ' * (len(shape) == 4)}frames, y, x){hint}"
            )
