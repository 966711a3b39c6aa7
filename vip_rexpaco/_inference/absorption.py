"""What a disk's image could take of a point that lies on it."""

import numpy as np

from .._tuning import TUNING
from .matched_filter import ridge
from .state import Problem, State


def point_area(fwhm: float) -> float:
    """A point's flux over its peak, once blurred to this width."""
    return float(np.pi * fwhm**2 / np.log(2**4))


def disk_light(problem: Problem, state: State) -> np.ndarray:
    """(y, x): the image at the PSF's resolution, without its point-like peaks."""
    light = problem.annuli.blur(state.images.mean(axis=0)).clip(0)
    return np.minimum(light, ridge(light, problem.annuli.fwhm))


def unabsorbed_share(problem: Problem, state: State, power: int = 0) -> np.ndarray:
    """(y, x), from 0 to 1: of a point's chi-square, what the image must leave in the residuals.

    With a ``power`` of 2, it is for that point's shift. The Hessian and the prior are taken to be
    uniform around each pixel, so that every spatial frequency can be treated alone.
    """
    assert state.sensitivity is not None
    (precision,), _, _, frequencies, gains = state.sensitivity
    xx, xy, yy = state.prior.curvatures(state.images.mean(axis=0)) / precision
    # Where the disk has no light, it has none to trade.
    room = TUNING.most_absorbed * disk_light(problem, state) * np.sqrt(precision) / state.excess
    of_values = 1 / (room**2 + 1e-9)
    weights, share = gains * frequencies ** (1 + power), np.zeros_like(precision)
    for angle in np.linspace(0, np.pi, TUNING.directions, endpoint=False, dtype=np.float32):
        cos, sin = np.cos(angle), np.sin(angle)
        along = (xx * cos**2 + 2 * xy * cos * sin + yy * sin**2).clip(0)
        prior = along[..., None] * frequencies**2 + of_values[..., None]
        share += prior / (prior + gains) @ weights
    return (share / (TUNING.directions * weights.sum())).clip(1e-9, 1)
