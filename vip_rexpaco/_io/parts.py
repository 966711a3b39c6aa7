"""Part of a sequence: some of its channels, a square about the star, or binned frames."""

import warnings
from typing import Any

import numpy as np

from ..exceptions import InputWarning
from . import selection

Arguments = dict[str, Any]
# Judges the smear of binning when no FWHM was given; Nyquist-sampled imagers have 2 to 5 pixels.
_TYPICAL_FWHM = 4.0


def select_channels(
    arguments: Arguments, shape: tuple[int, ...], start: int, stop: int | None
) -> slice:
    """Cut what goes with a cube of this shape. Return the cut, for the cube itself."""
    if len(shape) != 4:
        raise ValueError(f"channels needs a 4D cube; this one has shape {shape}")
    if start >= shape[0] or (stop or 0) > shape[0]:
        raise ValueError(f"channels is {start}:{stop or ''}; expected a range within 0:{shape[0]}")
    psf = arguments.get("psf")
    if psf is not None and psf.ndim > 2 and len(psf) != shape[0]:
        raise ValueError(f"psf has shape {psf.shape}; expected (y, x), or {shape[0]} channels")
    chosen = slice(start, stop)
    for name in ("wavelengths", "scale_list", "psf", "mask", "transmission"):
        value = arguments.get(name)
        if value is not None and value.ndim != 2 and len(value) == shape[0]:
            arguments[name] = value[chosen]
    if np.ndim(arguments.get("cxy", ())) == 3:
        arguments["cxy"] = arguments["cxy"][chosen]
    if "spectrum" in arguments:
        arguments["spectrum"] = arguments["spectrum"][:, chosen]
    return chosen


def crop(arguments: Arguments, shape: tuple[int, ...], size: int) -> tuple[slice, slice]:
    """Cut what goes with a cube of this shape. Return the rows and columns, for the cube itself."""
    height, width = shape[-2:]
    cxy = arguments.get("cxy", (width // 2, height // 2))
    x, y = selection.first_position(cxy)
    rows, columns = selection.crop_window((height, width), (x, y), size)
    for name in ("mask", "transmission"):
        if name in arguments and arguments[name].shape[-2:] == (height, width):
            arguments[name] = arguments[name][..., rows, columns]
    left, bottom = columns.start, rows.start
    arguments["cxy"] = cxy - (left, bottom) if np.ndim(cxy) > 1 else (x - left, y - bottom)
    stars = np.reshape(cxy, (-1, 2)) if np.ndim(cxy) > 1 else ()
    for name, positions in (("sources", arguments.get("sources", ())), ("cxy", stars)):
        for x, y in positions:
            if not (left <= x <= columns.stop - 1 and bottom <= y <= rows.stop - 1):
                raise ValueError(
                    f"{name} has ({x:g}, {y:g}); expected a position in the crop, which keeps the "
                    f"cube's x from {left} to {columns.stop - 1} and y from {bottom} to "
                    f"{rows.stop - 1}"
                )
    if "sources" in arguments:
        arguments["sources"] = arguments["sources"] - (left, bottom)
    return rows, columns


def bin_arguments(arguments: Arguments, size: int) -> None:
    """Average ``size`` neighbouring frames of everything that has frames."""
    cube, angles = arguments["cube"], arguments["angle_list"]
    if not np.isfinite(angles).all():
        raise ValueError("angles has NaN or infinite values; expected one finite angle a frame")
    if size >= len(angles):
        raise ValueError(f"bin is {size}; expected fewer than the cube's {len(angles)} frames")
    angles = selection.unwrap_angles(angles)
    groups = selection.angle_groups(angles, size)
    arguments["angle_list"] = np.array([angles[group].mean() for group in groups])
    if np.ndim(arguments.get("cxy", ())) > 1:
        star = selection.first_position(arguments["cxy"])
        cube = selection.registered(cube, arguments["cxy"], star, arguments.pop("mask", None))
        arguments["cxy"] = star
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
