"""Plain arrays from lists, quantities, table columns, masked arrays and `CCDData`."""

import os
import reprlib
from typing import Any

import numpy as np
from astropy import units
from astropy.nddata import NDData
from astropy.utils.masked import Masked


def describe(value: Any) -> str:
    """A short account of a value, for a message."""
    if isinstance(value, np.ndarray) and value.size > 6:
        return f"an array of {value.dtype} with shape {value.shape}"
    return reprlib.repr(value.tolist() if type(value) is np.ndarray else value)


def counted(count: int, noun: str) -> str:
    """The count and its noun, singular or plural."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def unit_of(value: Any) -> units.UnitBase | None:
    """The unit of a quantity or a column, or of the first item in a list of them."""
    if isinstance(value, list | tuple) and value:
        return unit_of(value[0])
    unit = getattr(value, "unit", None)
    known = isinstance(unit, units.UnitBase) and not isinstance(unit, units.UnrecognizedUnit)
    return unit if known and unit != units.dimensionless_unscaled else None


def masked_array(name: str, value: Any) -> np.ma.MaskedArray:
    """The real numbers in `value`, with its own mask if it has one. Arrays are not copied."""
    expected = f"{name} must be an array of real numbers"
    if isinstance(value, str | bytes | os.PathLike):
        raise ValueError(f"{expected}, got the text {value!r}; if it names a file, read it first")
    try:
        array = _masked(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}, got {describe(value)}: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{expected}, got {describe(value)}")
    return array


def _masked(value: Any) -> np.ma.MaskedArray:
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        if not all(isinstance(own, units.Quantity) and not hasattr(own, "mask") for own in value):
            return np.ma.array([_masked(own) for own in value]).shrink_mask()
        value = units.Quantity(value)  # in the first item's unit
    if not isinstance(value, NDData | Masked | np.ma.MaskedArray):
        return np.ma.array(np.asarray(value))
    data = np.asarray(value.unmasked if isinstance(value, Masked) else value.data)
    mask = np.broadcast_to(value.mask, data.shape) if np.any(value.mask) else np.ma.nomask
    return np.ma.array(data, mask=mask)


def floats(name: str, value: Any) -> np.ndarray:
    """A float64 copy of `value`, without its unit, and NaN where it is masked."""
    return np.ma.filled(masked_array(name, value).astype(np.float64, order="C"), np.nan)


def vector(name: str, value: Any) -> np.ndarray:
    """Finite float64 numbers in one dimension, from a scalar, a row or a column."""
    values = floats(name, value)
    if sum(length != 1 for length in values.shape) > 1:
        raise ValueError(f"{name} must be one row or one column, got shape {values.shape}")
    values = values.ravel()
    _require(name, values, np.isfinite(values), "finite")
    return values


def positive_vector(name: str, value: Any) -> np.ndarray:
    """Like `vector`, with every number above 0."""
    values = vector(name, value)
    _require(name, values, values > 0, "positive")
    return values


def _require(name: str, values: np.ndarray, good: np.ndarray, quality: str) -> None:
    if not good.all():
        index = int(np.argmin(good))
        where = f" at index {index}" if values.size > 1 else ""
        raise ValueError(f"{name} must be {quality}, got {values[index]:g}{where}")


def require_pixels(name: str, value: Any) -> None:
    """Refuse a quantity in any unit but pixels."""
    unit = unit_of(value)
    if unit is not None and unit != units.pixel:
        raise ValueError(f"{name} must be in pixels, got {unit}; divide by the pixel scale")


def require_count(name: str, count: int, noun: str, shape: tuple[int, ...], axis: int) -> None:
    """Refuse `count` items unless the cube has as many channels (`axis` -4) or frames (-3).

    `shape` is the cube's as the caller gave it. The message suggests the axes that would fit.
    """
    expected = shape[axis] if len(shape) >= -axis else 1
    if count == expected:
        return
    layout = "(channels, frames, y, x)" if len(shape) == 4 else "(frames, y, x)"
    cure = ""
    if len(shape) == 4 and count == shape[1 if axis == -4 else 0]:
        cure = "; if its first two axes are swapped, pass np.swapaxes(cube, 0, 1)"
    elif len(shape) == 3 and axis == -4:
        if count == shape[0]:
            cure = "; if its first axis holds channels, pass cube[:, None]"
    elif count == shape[-1] != shape[-2]:
        cure = "; if its axes are reversed, pass cube.T or use np.moveaxis"
    raise ValueError(
        f"{name} has {counted(count, noun)}, but cube has "
        f"{counted(expected, 'channel' if axis == -4 else 'frame')}: "
        f"its shape {shape} is read as {layout}{cure}"
    )


def listed(indices: np.ndarray | list[int], noun: str) -> str:
    """Such as "frame 3", or "frames 0 to 5, 9"."""
    ordered = np.sort(indices)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    words = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    shown = ", ".join(words[:6]) + (" and more" if len(words) > 6 else "")
    return f"{noun}{'s' if len(ordered) > 1 else ''} {shown}"
