"""Part of a sequence: some of its channels, a square about the star, or binned frames.

Each function changes ``found``, the fields of a `Reading`, in place.
"""

import math
from typing import Any

import numpy as np

from .._inputs.angles import unwrap
from .._inputs.arrays import vector
from .._inputs.register import shifted
from .._runtime.warn import warn
from .images.fits_input import require_room

# Judges the smear of binning when no FWHM was given; Nyquist-sampled imagers have 2 to 5 pixels.
_TYPICAL_FWHM = 4.0


def keep_channels(found: dict[str, Any], shape: tuple[int, ...], chosen: slice) -> None:
    """Cut what goes with a cube of this shape."""
    start, stop = chosen.start, chosen.stop
    if len(shape) != 4:
        raise ValueError(f"channels needs a 4D cube; this one has shape {shape}")
    if start >= shape[0] or (stop or 0) > shape[0]:
        raise ValueError(f"channels is {start}:{stop or ''}; expected a range within 0:{shape[0]}")
    psf = found.get("psf")
    if psf is not None and psf.ndim > 2 and len(psf) != shape[0]:
        raise ValueError(f"psf has shape {psf.shape}; expected (y, x), or {shape[0]} channels")
    for name in ("wavelengths", "scale_list", "psf", "mask", "transmission"):
        value = found.get(name)
        if value is not None and value.ndim != 2 and len(value) == shape[0]:
            found[name] = value[chosen]
    table = found.get("transmission", ())
    if np.ndim(table) == 2 and len(table) == shape[0] + 1 and all(np.diff(table[0]) > 0):
        found["transmission"] = np.vstack([table[0], table[1:][chosen]])  # Separations come first.
    if np.ndim(found.get("cxy", ())) == 3:
        found["cxy"] = found["cxy"][chosen]
    if "spectrum" in found:
        found["spectrum"] = found["spectrum"][:, chosen]
    if len(found.get("star_flux", ())) > 1:
        found["star_flux"] = found["star_flux"][chosen]


def crop(found: dict[str, Any], shape: tuple[int, ...], size: int) -> tuple[slice, slice]:
    """Cut what goes with a cube of this shape. Return the rows and columns, for the cube itself."""
    height, width = shape[-2:]
    cxy = found.get("cxy", (width // 2, height // 2))
    x, y = first_position(cxy)
    if not (0 <= x <= width - 1 and 0 <= y <= height - 1):
        raise ValueError(f"cxy is {(x, y)}; expected (x, y) inside frames of {width} by {height}")
    rows, columns = _window(y, size, height), _window(x, size, width)
    for name in ("mask", "transmission"):
        if name in found and found[name].shape[-2:] == (height, width):
            found[name] = found[name][..., rows, columns]
    left, bottom = columns.start, rows.start
    found["cxy"] = cxy - (left, bottom) if np.ndim(cxy) > 1 else (x - left, y - bottom)
    stars = np.reshape(cxy, (-1, 2)) if np.ndim(cxy) > 1 else ()
    for name, positions in (("sources", found.get("sources", ())), ("cxy", stars)):
        for x, y in positions:
            if not (left <= x <= columns.stop - 1 and bottom <= y <= rows.stop - 1):
                raise ValueError(
                    f"{name} has ({x:g}, {y:g}); expected a position in the crop, which keeps x "
                    f"from {left} to {columns.stop - 1} and y from {bottom} to {rows.stop - 1}"
                )
    if "sources" in found:
        found["sources"] = found["sources"] - (left, bottom)
    return rows, columns


def _window(star: float, size: int, length: int) -> slice:
    """The star goes on pixel ``size // 2``, unless the frame's edge cuts the window."""
    start = math.floor(star + 0.5) - size // 2
    return slice(max(start, 0), min(start + size, length))


def bin_frames(found: dict[str, Any], size: int) -> None:
    """Average ``size`` neighbouring frames of everything that has frames."""
    cube, angles = found["cube"], found["angle_list"]
    if size >= len(angles):
        raise ValueError(f"bin is {size}; expected fewer than the cube's {len(angles)} frames")
    angles = unwrap(vector("angles", angles))
    # Neighbours in angle, in the sequence's own direction.
    order = np.argsort(-angles if angles[-1] < angles[0] else angles, kind="stable")
    groups = _groups_of(order, size)
    found["angle_list"] = np.array([angles[group].mean() for group in groups])
    mask = found.get("mask")
    if "cube_ref" in found:
        in_order = _groups_of(np.arange(found["cube_ref"].shape[-3]), size)
        found["cube_ref"] = _binned(found["cube_ref"], in_order, of_the_detector(mask))
    if np.ndim(found.get("cxy", ())) > 1:
        star = first_position(found["cxy"])
        cube = registered(cube, found["cxy"], star, found.pop("mask", None))
        found["cxy"] = star
    by_frame = of_the_detector(mask) is None
    found["cube"] = _binned(cube, groups, found.pop("mask", None) if by_frame else None)
    if "psf" in found and found["psf"].shape[:-2] == cube.shape[:-2]:
        found["psf"] = _binned(found["psf"], groups)
    turn = max(np.ptp(angles[group]) for group in groups)
    smear = np.radians(turn) * min(cube.shape[-2:]) / 2
    if smear > found.get("fwhm", _TYPICAL_FWHM):
        warn(
            f"bin={size} averages frames up to {turn:.1f} degrees apart, which smears the edge of "
            f"the field by {smear:.1f} pixels; bin fewer frames, or crop"
        )


def of_the_detector(mask: np.ndarray | None) -> np.ndarray | None:
    """A mask that is the same in every frame, and so holds for the references too."""
    return mask if mask is not None and mask.shape[-3] == 1 else None


def first_position(cxy: object) -> tuple[float, float]:
    """The star in the first channel of the first frame, where results keep it."""
    x, y = np.reshape(np.asarray(cxy, float), (-1, 2))[0]
    return float(x), float(y)


def registered(
    cube: np.ndarray, cxy: object, target: tuple[float, float], mask: np.ndarray | None = None
) -> np.ndarray:
    """A copy with the star moved from ``cxy`` to ``target``, and NaN where it was masked."""
    shifts = np.broadcast_to(np.subtract(target, np.asarray(cxy)), (*cube.shape[:-2], 2))
    require_room("the cube to register", cube.nbytes, 4 * cube.size)
    moved = np.array(cube, np.float32)
    moved[np.isinf(moved) | (False if mask is None else mask)] = np.nan
    for index in np.ndindex(cube.shape[:-2]):
        moved[index] = shifted(moved[index], shifts[index])
    return moved


def _groups_of(indices: np.ndarray, size: int) -> list[np.ndarray]:
    """``size`` at a time; the last group may hold fewer."""
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _binned(
    cube: np.ndarray, groups: list[np.ndarray], mask: np.ndarray | None = None
) -> np.ndarray:
    """Mean of each group of frames along axis -3.

    Blank frames, and pixels that are masked or not finite, are left out; NaN is where none remain.
    """
    shape = (*cube.shape[:-3], len(groups), *cube.shape[-2:])
    require_room("the cube to bin", cube.nbytes, 4 * math.prod(shape))
    binned = np.full(shape, np.nan, np.float32)
    for channel in np.ndindex(cube.shape[:-3]):
        for number, group in enumerate(groups):
            frames = cube[channel][group].astype(float)
            valid = np.isfinite(frames)
            lowest = frames.min(axis=(1, 2), where=valid, initial=np.inf, keepdims=True)
            valid &= (valid & (frames > lowest)).any(axis=(1, 2), keepdims=True)
            if mask is not None:
                valid &= ~np.broadcast_to(mask, cube.shape)[channel][group]
            counts = valid.sum(axis=0)
            total = frames.sum(axis=0, where=valid)
            np.divide(total, counts, out=binned[channel][number], where=counts > 0)
    return binned
