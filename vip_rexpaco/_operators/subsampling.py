"""Fewer nodes for the solver's steps, so that a pixel costs the same at any separation.

A patch's nodes grow with its arc. But every round measures the gradient with all of them, so the
Hessian within a round need only be about right: the next round mends its error.
"""

from typing import NamedTuple

import numpy as np

from .._tuning import TUNING

_JITTER = 0.35  # of the spacing: a wave in step with regular nodes would seem to stand still


class Subsampling(NamedTuple):
    """A precision P at all nodes becomes A' P A + sum(P * missed) * roughness at those kept.

    A is the ``interpolation``, which is right for a smooth sky. The second term, which a smooth sky
    does not feel, makes the chi-square of a sharp one right on average.
    """

    kept: np.ndarray
    interpolation: np.ndarray  # (nodes, kept)
    missed: np.ndarray  # (nodes, nodes)
    roughness: np.ndarray  # (kept, kept)


def sky_correlation(distance: np.ndarray) -> np.ndarray:
    """Of a white sky once blurred, between points a ``distance`` in FWHM apart."""
    return np.exp(-2 * np.log(2) * distance**2)


def subsampling(arc: np.ndarray, random: np.random.Generator) -> Subsampling | None:
    """For nodes at the positions ``arc``, in FWHM; None if they are too few to be worth it."""
    most = TUNING.subsampled_nodes
    if len(arc) <= 1.2 * most:
        return None
    steps = np.arange(most, dtype=float)
    steps[1:-1] += random.uniform(-_JITTER, _JITTER, most - 2)
    ranks = np.unique(np.round(steps * (len(arc) - 1) / (most - 1)).astype(int))
    kept = np.argsort(arc)[ranks]
    each = np.eye(len(kept))
    interpolation = np.array([np.interp(arc, arc[kept], one) for one in each]).T

    gaps = np.diff(arc[kept]) + 1e-6  # nodes a whole turn apart coincide
    later = (gaps[:-1] / (gaps[:-1] + gaps[1:]))[:, None]
    bends = each[1:-1] - (1 - later) * each[:-2] - later * each[2:]
    roughness = bends.T @ bends

    sharp = sky_correlation(arc - arc[:, None])
    at_kept = sharp[np.ix_(kept, kept)]
    missed = TUNING.subsampling_caution * (sharp - interpolation @ at_kept @ interpolation.T)
    missed /= np.sum(roughness * at_kept)
    matrices = (np.ascontiguousarray(m, np.float32) for m in (interpolation, missed, roughness))
    return Subsampling(kept, *matrices)
