"""Sky that the pipeline left in the cube, or took out once too often.

Every channel has a free background. The part of it that has the disk's own colour looks like a flat
part of the disk, so two things that are expected of them share it out. A background is hardly all
in that colour, and a disk fades outwards.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._tuning import TUNING
from .prior import soft_step
from .state import Problem, State


class Level(NamedTuple):
    """The flat light that is taken for background, as a sky."""

    value: float
    error: float


def levels_and_flat(problem: Problem, state: State) -> tuple[np.ndarray, np.ndarray]:
    """(channels,) each: the background, and what a flat sky of 1 adds to the frames."""
    model = problem.approximate
    return model.nuisances.levels(state.amplitudes), state.spectrum * model.imaging.psf_sums


def flat_level(problem: Problem, state: State) -> Level:
    """That is still in the state's images."""
    if not problem.approximate.nuisances.has_still_light:
        return Level(0.0, 0.0)
    annuli, (levels, flat) = problem.annuli, levels_and_flat(problem, state)
    held = levels @ flat / (flat @ flat)
    profile = annuli.quantile(annuli.blur(state.images.mean(axis=0)), 0.5)
    rings = np.arange(*(round(share * annuli.outermost) for share in TUNING.outer_field))
    law = ((rings[-1] + 1) / (rings + 1)) ** 3
    fading = max(np.polyfit(law, profile[rings], 1)[0], 0)
    lowest = held + profile[rings].min()  # a steeper fading is no reason to add light
    edge = np.clip(held + np.mean(profile[rings] - fading * law), min(lowest, 0), lowest)
    rest = np.linalg.norm(levels - held * flat) / np.linalg.norm(flat)
    share = soft_step((abs(edge) + TUNING.background_spread * rest) / (3 / 2 * fading + 1e-30))
    variance = share * (fading / 2) ** 2 + share * (1 - share) * edge**2
    return Level(float(min(share * edge, lowest) - held), float(variance**0.5))


def with_level_moved(problem: Problem, state: State) -> State:
    """Move the flat level from the sky into the background."""
    if not problem.approximate.nuisances.has_still_light:
        return state
    level, amplitudes = flat_level(problem, state).value, state.amplitudes.copy()
    amplitudes[problem.approximate.nuisances.halo_size :] += (
        level * levels_and_flat(problem, state)[1]
    )
    return replace(state, images=state.images - level, amplitudes=amplitudes)


def has_background(problem: Problem, state: State) -> bool:
    """Whether it is so bright that it must have been left in the cube."""
    levels, flat = levels_and_flat(problem, state)
    disk = np.average(state.images.mean(axis=0), weights=problem.annuli.coverage) * flat.mean()
    # An error in the disk's brightness gives levels too, and those have its colour.
    rest = levels - flat * (levels @ flat) / (flat @ flat)
    least = TUNING.evident_background * state.starlight[-1]
    whole, apart = (np.sqrt(np.mean(own**2)) for own in (levels, rest))
    of_disk = 5 / 2 * TUNING.model_error * disk
    return bool(whole > np.hypot(least, disk / 2) or apart > np.hypot(least / 2, of_disk))
