"""Checks of the small arguments of the simulator, the measurements and the plots."""

from typing import Any

import numpy as np

from .results import RexpacoResult, UnmixResult


def require_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")


def finite_array(name: str, value: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    """``value`` as a float array, which must have one of ``shapes`` if any are given."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric, got {value!r}") from None
    if shapes and array.shape not in shapes:
        expected = " or ".join(dict.fromkeys(map(str, shapes)))
        raise ValueError(f"{name} must have shape {expected}, got {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return array


def require_result(result: Any, *kinds: type) -> None:
    if not isinstance(result, kinds):
        expected = " or ".join(kind.__name__ for kind in kinds)
        raise ValueError(
            f"result must be {expected} (from full_output=True), got {type(result).__name__}"
        )


def disk_of(result: RexpacoResult | UnmixResult) -> RexpacoResult:
    """A reconstruction, or the disk of an unmixing."""
    require_result(result, RexpacoResult, UnmixResult)
    return result.disk if isinstance(result, UnmixResult) else result
