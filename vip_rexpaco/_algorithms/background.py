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

    A broad disk can hide a plateau, or feign one. The channels' levels then tell, by defying their
    prior.
    """
    if not problem.approximate.nuisances.size:
        return False
    levels, flat = _levels_and_flat(problem, state)
    light = flat.mean() * _blurred(problem, state) / state.starlight[-1]
    plateau, fading = flat_and_fading(light, problem.annuli)
    disk = np.average(light, weights=problem.annuli.coverage) - plateau
    (least, of_disk), (lowest, highest) = TUNING.evident_levels, TUNING.clean_plateau
    unevenness = np.sqrt(np.mean(levels**2)) / state.starlight[-1] - least
    stands_out = abs(plateau) > fading * (1 if unevenness > 0 else TUNING.flat)
    hidden = disk > 1 and unevenness > of_disk * disk
    return bool(hidden or (stands_out and not lowest < plateau < highest))


def without_plateau(problem: Problem, state: State) -> State:
    """Move a level that is too faint to show as a background there all the same, if it is flat."""
    if not problem.approximate.nuisances.size:
        return state
    level, fading = _flat_and_fading(problem, state)
    return _moved(problem, state, level * soft_step(abs(level) / (TUNING.flat * fading + 1e-30)))


def with_level_moved(problem: Problem, state: State) -> State:
    """Move the flat level from the sky into the background."""
    if not problem.approximate.nuisances.size:
        return state
    level, fading = _flat_and_fading(problem, state)
    if not state.has_background:  # a slight one is hardly all in the disk's colour
        levels, flat = _levels_and_flat(problem, state)
        before = levels @ flat / (flat @ flat)
        rest = np.linalg.norm(levels - before * flat) / np.linalg.norm(flat)
        most = max(TUNING.background_excess * rest - before, 0)
        level = min(np.clip(level, 0, most), level + fading)
    return _moved(problem, state, level)


def _moved(problem: Problem, state: State, level: np.ndarray | float) -> State:
    amplitudes = state.amplitudes.copy()
    amplitudes[problem.approximate.nuisances.halo_size :] += (
        level * _levels_and_flat(problem, state)[1]
    )
    return replace(state, images=state.images - float(level), amplitudes=amplitudes)


def _flat_and_fading(problem: Problem, state: State) -> tuple[float, float]:
    """Without an evident background, as little as possible passes for flat."""
    steepest = TUNING.fading_powers[state.has_background]
    return flat_and_fading(_blurred(problem, state), problem.annuli, steepest)


def _levels_and_flat(problem: Problem, state: State) -> tuple[np.ndarray, np.ndarray]:
    """(channels,) each: the background, and what a flat sky of 1 adds to the frames."""
    model = problem.approximate
    return state.amplitudes[model.nuisances.halo_size :], state.spectrum * model.imaging.psf_sums


def _blurred(problem: Problem, state: State) -> np.ndarray:
    return problem.annuli.blur(state.images.mean(axis=0))
