"""From a job's files to the arguments of its function."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.io import fits

from .._readers import quantities
from .._readers.fits_input import read_image
from .._result_file.result_file import load
from ..exceptions import InputWarning
from ..results import RexpacoResult, UnmixResult
from . import selection
from .job import OPTIONS, Job

Arguments = dict[str, Any]
# Judges the smear of binning when no FWHM was given; Nyquist-sampled imagers have 2 to 5 pixels.
_TYPICAL_FWHM = 4.0


def read_arguments(job: Job) -> tuple[Arguments, fits.Header]:
    """The function's keyword arguments, cropped and binned, and the header for its result."""
    cube, header = _read(job, "cube", read_image)
    if cube.ndim not in (3, 4):
        raise ValueError(
            f"cube {job.files['cube']} has shape {cube.shape}; expected (frames, y, x) or "
            "(channels, frames, y, x)"
        )
    arguments = {"cube": cube, **_read_companions(job, cube)}
    arguments |= {option.name: job.settings.get(option.name) for option in OPTIONS}
    arguments = {name: value for name, value in arguments.items() if value is not None}
    _check_counts(arguments)
    if "channels" in job.settings:
        _select_channels(arguments, *job.settings["channels"])
    left, bottom = _crop(arguments, job.settings["crop"]) if "crop" in job.settings else (0, 0)
    if job.settings.get("bin", 1) > 1:
        _bin(arguments, job.settings["bin"])
    header["CROPX0"] = (left, "the cube's x of this file's x = 0")
    header["CROPY0"] = (bottom, "the cube's y of this file's y = 0")
    return arguments, header


def _read(job: Job, name: str, reader: Callable[..., Any], *extra: Any) -> Any:
    """None for a file that the job lacks. Errors name the setting."""
    if name not in job.files:
        return None
    try:
        return reader(job.files[name], *extra)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _read_companions(job: Job, cube: np.ndarray) -> Arguments:
    channels = len(cube) if cube.ndim == 4 else 1
    wavelengths = _read(job, "wavelengths", quantities.read_wavelengths)
    factors = _read(job, "scale_list", quantities.read_factors)
    relative = 1 / factors if factors is not None and np.all(factors > 0) else wavelengths
    pixel_scale = job.settings.get("pixel_scale")
    sources = job.settings.get("source") or _read(job, "sources", quantities.read_positions)
    return {
        "angle_list": _read(job, "angles", quantities.read_angles),
        "wavelengths": wavelengths,
        "scale_list": factors,
        "psf": _read(job, "psf", lambda path: np.array(read_image(path)[0])),
        "transmission": _read(job, "transmission", quantities.read_transmission, pixel_scale),
        "mask": _read(job, "mask", _read_mask, cube.shape),
        "cube_ref": _read(job, "cube_ref", _read_reference, cube.shape),
        "spectrum": _read(job, "spectrum", quantities.read_spectra, channels, relative),
        "sources": None if sources is None else np.array(sources, float),
        "cxy": job.settings.get("cxy"),
        "initial": _read(job, "resume", _read_initial, job.command),
    }


def _read_mask(path: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A boolean mask with the cube's number of axes and its frame shape."""
    flags = read_image(path)[0]
    leading = [(), shape[:-2], *((length,) for length in shape[:-2])]
    if flags.shape not in [(*axes, *shape[-2:]) for axes in leading]:
        raise ValueError(
            f"{path} has shape {flags.shape}; expected {shape[-2:]}, or one such image for each "
            f"channel, each frame or both of a cube of shape {shape}"
        )
    if flags.ndim == 3 and len(shape) == 4 and len(flags) == shape[0]:
        if shape[0] == shape[1]:
            raise ValueError(f"{path} may be by channel or by frame; expected the shape {shape}")
        flags = flags[:, None]
    return flags[(None,) * (len(shape) - flags.ndim)] != 0


def _read_reference(path: Any, shape: tuple[int, ...]) -> np.ndarray:
    reference = read_image(path)[0]
    if reference.shape == shape[:-3] + shape[-2:]:  # A single frame.
        reference = reference[..., None, :, :]
    if reference.ndim != len(shape) or (
        (reference.shape[:-3], reference.shape[-2:]) != (shape[:-3], shape[-2:])
    ):
        raise ValueError(
            f"{path} has shape {reference.shape}; expected the channels and frame size of the "
            f"cube, {shape}"
        )
    return reference


def _read_initial(path: Any, command: str) -> RexpacoResult | UnmixResult:
    result = load(path)
    if not isinstance(result, RexpacoResult | UnmixResult):
        raise ValueError(f"{path} is a result of detect; expected one of disk or unmix")
    return result.disk if command == "disk" and isinstance(result, UnmixResult) else result


def _check_counts(arguments: Arguments) -> None:
    """Selecting channels or binning frames would hide a wrong count from the function."""
    shape = arguments["cube"].shape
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


def _select_channels(arguments: Arguments, start: int, stop: int | None) -> None:
    shape = arguments["cube"].shape
    if len(shape) != 4:
        raise ValueError(f"channels needs a 4D cube; this one has shape {shape}")
    if start >= shape[0] or (stop or 0) > shape[0]:
        raise ValueError(f"channels is {start}:{stop or ''}; expected a range within 0:{shape[0]}")
    psf = arguments.get("psf")
    if psf is not None and psf.ndim > 2 and len(psf) != shape[0]:
        raise ValueError(f"psf has shape {psf.shape}; expected (y, x), or {shape[0]} channels")
    chosen = slice(start, stop)
    for name in ("cube", "cube_ref", "wavelengths", "scale_list", "psf", "mask", "transmission"):
        value = arguments.get(name)
        if value is not None and value.ndim != 2 and len(value) == shape[0]:
            arguments[name] = value[chosen]
    if "spectrum" in arguments:
        arguments["spectrum"] = arguments["spectrum"][:, chosen]


def _crop(arguments: Arguments, size: int) -> tuple[int, int]:
    """Return the cube's (x, y) of the first pixel kept."""
    height, width = arguments["cube"].shape[-2:]
    x, y = arguments.get("cxy", (width // 2, height // 2))
    rows, columns = selection.crop_window((height, width), (x, y), size)
    for name in ("cube", "cube_ref", "mask", "transmission"):
        if name in arguments and arguments[name].shape[-2:] == (height, width):
            arguments[name] = arguments[name][..., rows, columns]
    left, bottom = columns.start, rows.start
    arguments["cxy"] = (x - left, y - bottom)
    for x, y in arguments.get("sources", ()):
        if not (left <= x <= columns.stop - 1 and bottom <= y <= rows.stop - 1):
            raise ValueError(
                f"sources has ({x:g}, {y:g}); expected a position in the crop, which keeps the "
                f"cube's x from {left} to {columns.stop - 1} and y from {bottom} to {rows.stop - 1}"
            )
    if "sources" in arguments:
        arguments["sources"] = arguments["sources"] - (left, bottom)
    return left, bottom


def _bin(arguments: Arguments, size: int) -> None:
    cube, angles = arguments["cube"], arguments["angle_list"]
    if not np.isfinite(angles).all():
        raise ValueError("angles has NaN or infinite values; expected one finite angle a frame")
    if size >= len(angles):
        raise ValueError(f"bin is {size}; expected fewer than the cube's {len(angles)} frames")
    angles = selection.unwrap_angles(angles)
    groups = selection.angle_groups(angles, size)
    arguments["angle_list"] = np.array([angles[group].mean() for group in groups])
    mask = arguments.get("mask")
    by_frame = mask is not None and mask.shape[-3] > 1
    arguments["cube"] = selection.bin_frames(
        cube, groups, arguments.pop("mask") if by_frame else None
    )
    if "psf" in arguments and arguments["psf"].shape[:-2] == cube.shape[:-2]:
        arguments["psf"] = selection.bin_frames(arguments["psf"], groups)
    if "cube_ref" in arguments:
        reference = arguments["cube_ref"]
        in_order = selection.groups_of(np.arange(reference.shape[-3]), size)
        arguments["cube_ref"] = selection.bin_frames(reference, in_order)
    turn = max(np.ptp(angles[group]) for group in groups)
    smear = np.radians(turn) * min(cube.shape[-2:]) / 2
    if smear > arguments.get("fwhm", _TYPICAL_FWHM):
        warnings.warn(
            f"bin={size} averages frames up to {turn:.1f} degrees apart, which smears the edge of "
            f"the field by {smear:.1f} pixels; bin fewer frames, or crop",
            InputWarning,
            stacklevel=2,
        )
