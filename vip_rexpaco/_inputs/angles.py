"""Derotation angles in degrees, without jumps."""

from typing import Any

import numpy as np
from astropy import units

from .._runtime.warn import warn
from .arrays import require_count, unit_of, vector

LEAST_ROTATION = 0.01  # degrees: a tenth of a pixel at 570 pixels from the star


def in_degrees(name: str, value: Any) -> np.ndarray:
    """One or more angles: a quantity is converted, and plain numbers are degrees already."""
    unit = unit_of(value) or units.degree
    if not unit.is_equivalent(units.degree):
        raise ValueError(f"{name} must be in degrees or another angle's unit, got {unit}")
    return unit.to(units.degree, vector(name, value))


def checked_angles(angle_list: Any, cube_shape: tuple[int, ...]) -> np.ndarray:
    """One angle a frame, in degrees and in the caller's order, unwrapped."""
    angles = in_degrees("angle_list", angle_list)
    require_count("angle_list", angles.size, "angle", cube_shape, axis=-3)
    small = np.abs(angles).max() <= 2 * np.pi + 1e-6
    if small and unit_of(angle_list) is None and np.ptp(angles) >= LEAST_ROTATION:
        warn(
            f"angle_list runs from {angles.min():.3g} to {angles.max():.3g}, which looks like "
            "radians, but is read as degrees. Pass np.rad2deg(angle_list); if they are degrees, "
            "say so with angle_list * astropy.units.deg, or add 360 to them."
        )
    return unwrap(angles)


def wrapped(degrees: Any) -> Any:
    """Less whole turns, so that they lie from -180 to 180."""
    return (degrees + 180) % 360 - 180


def unwrap(angles: np.ndarray) -> np.ndarray:
    """Add whole turns to all but the first, so that in any order they cover the shortest arc."""
    around = np.sort(angles % 360)
    start = around[np.argmax(np.diff(around, prepend=around[-1] - 360))]
    turns = np.round((start + (angles % 360 - start) % 360 - angles) / 360)
    return angles + 360 * (turns - turns[0])
