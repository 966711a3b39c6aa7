"""The one rule by which a correction is applied: it must fit data that did not choose it.

Every fault is measured once in each of several parts of the field. An array of such *votes* has
the parts on its first axis, and their mean is the measurement.
"""

import numpy as np

# A good night's speckles wander by about half of this: in FWHM, or as a share of the light.
ORDINARY = 0.1
_SURE = 2.0  # standard errors


def is_confirmed(votes: np.ndarray, ordinary: float = ORDINARY) -> bool:
    """Whether the correction surely gains more than one of an ``ordinary`` size would."""
    return is_sure(held_out_gains(votes, votes) - ordinary**2)


def is_confirmed_twice(twice: np.ndarray, ordinary: float = ORDINARY) -> bool:
    """Whether two measurements (2, parts) also fit each other: one pattern can match by chance."""
    agree = is_sure(held_out_gains(*twice) + held_out_gains(*twice[::-1]))
    return agree and is_confirmed(combined(twice), ordinary)


def combined(twice: np.ndarray) -> np.ndarray:
    """The votes (parts,) of two measurements, weighted by their precision."""
    return np.average(twice, axis=0, weights=1 / (twice.var(axis=1) + 1e-20))


def is_sure(votes: np.ndarray) -> bool:
    """Whether their mean is positive beyond doubt."""
    return bool(votes.mean() > _SURE * standard_error(votes))


def held_out_gains(votes: np.ndarray, judges: np.ndarray) -> np.ndarray:
    """By how much the other parts' ``votes`` lower the squared misfit of each of the ``judges``."""
    chosen = (votes.sum(axis=0) - votes) / (len(votes) - 1)
    return (abs(judges) ** 2 - abs(judges - chosen) ** 2).reshape(len(votes), -1).mean(axis=1)


def standard_error(votes: np.ndarray) -> np.ndarray:
    """Of their mean. It does not assume that pixels are independent."""
    return votes.std(axis=0, ddof=1) / np.sqrt(len(votes))
