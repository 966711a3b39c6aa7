"""Fewer nodes for the solver's steps, so that a pixel costs the same at any separation.

A patch's nodes grow with its arc. But every round measures the slope with all of them, so the
curvature within a round need only be about right: the next round mends its error.
"""

from typing import NamedTuple

import numpy as np

from .patches import sky_correlation

MOST_NODES = 12
_JITTER = 0.35  # of the spacing: a wave in step with regular nodes would seem to stand still
_CAUTION = 1.3  # too much curvature slows the rounds, but too little makes them overshoot


class Thinning(NamedTuple):
    """A precision P at all nodes becomes A' P A + sum(P * missed) * roughness at those kept.

    A is the ``interpolation``, which is right for a smooth sky. The second term, which a smooth sky
    does not feel, makes the chi-square of a sharp one right on average.
    """

    kept: np.ndarray
    interpolation: np.ndarray  # (nodes, kept)
    missed: np.ndarray  # (nodes, nodes)
    roughness: np.ndarray  # (kept, kept)


def thinning(arc: np.ndarray, random: np.random.Generator) -> Thinning | None:
    """For nodes at the positions ``arc``, in FWHM; None if they are too few to be worth it."""
    if len(arc) <= 1.2 * MOST_NODES:
        return None
    steps = np.arange(MOST_NODES, dtype=float)
    steps[1:-1] += random.uniform(-_JITTER, _JITTER, MOST_NODES - 2)
    ranks = np.unique(np.round(steps * (len(arc) - 1) / (MOST_NODES - 1)).astype(int))
    kept = np.argsort(arc)[ranks]
    each = np.eye(len(kept))
    interpolation = np.array([np.interp(arc, arc[kept], one) for one in each]).T

    gaps = np.diff(arc[kept]) + 1e-6  # nodes a whole turn apart coincide
    later = (gaps[:-1] / (gaps[:-1] + gaps[1:]))[:, None]
    bends = each[1:-1] - (1 - later) * each[:-2] - later * each[2:]
    roughness = bends.T @ bends

    sharp = sky_correlation(arc - arc[:, None])
    at_kept = sharp[np.ix_(kept, kept)]
    missed = _CAUTION * (sharp - interpolation @ at_kept @ interpolation.T)
    missed /= np.sum(roughness * at_kept)
    matrices = (np.ascontiguousarray(m, np.float32) for m in (interpolation, missed, roughness))
    return Thinning(kept, *matrices)
