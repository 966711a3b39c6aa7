"""Sky that the pipeline left in the cube, or took out once too often.

A flat background and a flat part of the disk look alike. Where the cube shows no background, the
data set that level. Where it shows one, the level follows from the disk, which must fade outwards.
"""

from dataclasses import replace

import numpy as np

from .._priors.floor import flat_and_fading, soft_step
from .._tuning import TUNING
from .state import Problem, State


def shows_background(problem: Problem, state: State) -> bool:
    """Whether the outer sky is a plateau that no haze explains.

    A broad disk can hide that plateau. The channels' levels then tell, by defying their prior.
    """
    if not problem.approximate.nuisances.size:
        return False
    levels, flat = _levels_and_flat(problem, state)
    light, starlight = flat.mean() * _blurred(problem, state), state.starlight[-1]
    plateau, fading = flat_and_fading(light, problem.annuli)
    disk = max(np.average(light, weights=problem.annuli.coverage) - plateau, 0)
    uneven = np.sqrt(np.mean(levels**2)) > np.dot(TUNING.evident_levels, (starlight, disk))
    lowest, highest = starlight * np.array(TUNING.clean_plateau)
    hazy = lowest < plateau < highest or abs(plateau) < fading
    return bool(not hazy or (uneven and disk > starlight))


def with_level_moved(problem: Problem, state: State) -> State:
    """Move the flat level from the sky into the background."""
    if not problem.approximate.nuisances.size:
        return state
    levels, flat = _levels_and_flat(problem, state)
    steepest = TUNING.fading_powers[state.has_background]
    level, fading = flat_and_fading(_blurred(problem, state), problem.annuli, steepest)
    if not state.has_background:  # a slight one is not all in the disk's colour, or else is flat
        before = float(levels @ flat / (flat @ flat))
        rest = np.linalg.norm(levels - before * flat) / np.linalg.norm(flat)
        most = min(float(TUNING.background_excess * rest) - before, level + fading)
        capped = min(max(level, -before), most)
        slight = abs(level) * flat.mean() < TUNING.clean_plateau[1] * state.starlight[-1]
        flatness = soft_step(abs(level) / (TUNING.flat * fading + 1e-30))
        level = capped + (level - capped) * slight * flatness
    amplitudes = state.amplitudes.copy()
    amplitudes[problem.approximate.nuisances.halo_size :] += level * flat
    return replace(state, images=state.images - level, amplitudes=amplitudes)


def _levels_and_flat(problem: Problem, state: State) -> tuple[np.ndarray, np.ndarray]:
    """(channels,) each: the background, and what a flat sky of 1 adds to the frames."""
    model = problem.approximate
    return state.amplitudes[model.nuisances.halo_size :], state.spectrum * model.imaging.psf_sums


def _blurred(problem: Problem, state: State) -> np.ndarray:
    return problem.annuli.blur(state.images.mean(axis=0))
