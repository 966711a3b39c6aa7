"""Images of several units or exposure times, brought to those of the first."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._runtime.warn import warn
from . import cards
from .fits_input import Image
from .stack import Stack


def levelled(stack: Stack, unit: str) -> Stack:
    """``unit`` tells whether the values are counts, which grow with the exposure time."""
    units = [image.word(*cards.UNITS) for image in stack.images]
    conversions = [cards.conversion(own, units[0]) for own in units]
    if None in conversions:
        other = conversions.index(None)
        raise ValueError(
            f"{stack.images[other]} has BUNIT = {units[other]!r} but {stack.images[0]} has "
            f"{units[0]!r}; expected one unit. Convert them, or name only the files of one"
        )
    factors = np.array(conversions) * _exposure_factors(stack.images, unit)
    return replace(stack, factors=factors.tolist()) if np.any(factors != 1) else stack


def _exposure_factors(images: Sequence[Image], unit: str) -> np.ndarray | float:
    found = [cards.exposure(image, unit) for image in images]
    times = np.array([each[1] if each else np.nan for each in found])
    card, first = next(filter(None, found), ("", np.nan))
    ratios, counts = np.nan_to_num(first / times, nan=1), cards.grows_with_time(unit)
    if counts is False or np.all(np.abs(ratios - 1) < cards.SAME_EXPOSURE):
        return 1
    shortest, longest = np.nanmin(times), np.nanmax(times)
    cause = f"cube: the exposure time ({card}) goes from {shortest:g} to {longest:g} s"
    if counts:
        warn(f"{cause}, so all were scaled to the first's {first:g} s. For rates, use --unit adu/s")
        return ratios
    warn(
        f"{cause}, and no BUNIT tells whether the values are counts or rates, so none was scaled. "
        "Give --unit adu to scale them to the first, or --unit adu/s to leave them"
    )
    return 1
