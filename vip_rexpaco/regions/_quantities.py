"""Arguments that may come with a unit."""

from typing import Any

import numpy as np
from astropy import units as u

from .._inputs.sky import finite_array


def in_unit(
    name: str, value: Any, unit: str, shape: tuple[int, ...] = (), equivalencies: Any = ()
) -> np.ndarray:
    """Finite numbers of this shape. Bare ones are taken to be in ``unit``."""
    try:
        numbers = (
            value.to_value(unit, list(equivalencies)) if isinstance(value, u.Quantity) else value
        )
    except u.UnitsError:
        raise ValueError(f"{name} must be in {unit} or a unit like it, got {value}") from None
    return finite_array(name, numbers, shape)
