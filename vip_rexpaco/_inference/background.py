"""Sky that the pipeline left in the cube, or took out once too often.

A flat background and a flat part of the disk look alike. Where the cube shows no background, the
data set that level. Where it shows one, the level follows from the disk, which must fade outwards.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._operators.annuli import Annuli
from .._operators.colours import linear_splines
from .._tuning import TUNING
from .floor import flat_and_fading, soft_step
from .state import Problem, State


class _Edge(NamedTuple):
    """The field's edge as a flat level and fading light, for two limits on the steepness."""

    gentle: tuple[float, float]
    steep: tuple[float, float]

    @property
    def flatness(self) -> float:
        """From 0 to 1: whether the outer field is a plateau, however slowly the rest may fade.

        A spiral arm that ends there can feign one, but only if the rest may fade steeply.
        """
        ratios = np.array([abs(level) / (fading + 1e-30) for level, fading in self])
        return float(soft_step(ratios / TUNING.flat).prod())


def _edge_of(light: np.ndarray, annuli: Annuli) -> _Edge:
    return _Edge(*(flat_and_fading(light, annuli, steepest) for steepest in TUNING.fading_powers))


def shows_background(problem: Problem, state: State) -> bool:
    """Whether the channels' levels defy their prior, or the outer sky is a plateau and no haze."""
    if not problem.approximate.nuisances.size:
        return False
    levels, flat = levels_and_flat(problem, state)
    light = flat.mean() * _blurred(problem, state) / state.starlight[-1]
    edge = _edge_of(light, problem.annuli)
    plateau = edge.steep[0]
    disk = max(np.average(light, weights=problem.annuli.coverage) - plateau, 0)
    (least, of_disk), (lowest, highest) = TUNING.evident_levels, TUNING.clean_plateau
    # An error in the disk's brightness or slope gives levels too, so only the rest is evidence.
    like_disk = flat[:, None] * linear_splines(state.sources.geometry.zooms, 2)
    rest = levels - like_disk @ np.linalg.lstsq(like_disk, levels, rcond=None)[0]
    uneven = np.sqrt(np.mean(rest**2)) / state.starlight[-1] > least + of_disk * disk
    stands_out = edge.flatness > 0.5 and not lowest < plateau < highest
    return bool(uneven or stands_out)


def with_level_moved(problem: Problem, state: State) -> State:
    """Move the flat level from the sky into the background."""
    if not problem.approximate.nuisances.size:
        return state
    (levels, flat), light = levels_and_flat(problem, state), _blurred(problem, state)
    if state.has_background:
        level = flat_and_fading(light, problem.annuli)[0]
    else:
        level = _slight_level(_edge_of(light, problem.annuli), levels, flat)
    amplitudes = state.amplitudes.copy()
    amplitudes[problem.approximate.nuisances.halo_size :] += level * flat
    return replace(state, images=state.images - level, amplitudes=amplitudes)


def _slight_level(edge: _Edge, levels: np.ndarray, flat: np.ndarray) -> float:
    """As little as possible: what is clearly flat, and what the channels' ``levels`` suggest."""
    level, fading = edge.steep
    clear, held = edge.gentle[0] * edge.flatness, levels @ flat / (flat @ flat)
    # A background is hardly all in the disk's colour.
    rest = np.linalg.norm(levels - held * flat) / np.linalg.norm(flat)
    most = max(TUNING.background_excess * rest - held - clear, 0)
    return float(clear + min(np.clip(level - clear, 0, most), level - clear + fading))


def levels_and_flat(problem: Problem, state: State) -> tuple[np.ndarray, np.ndarray]:
    """(channels,) each: the background, and what a flat sky of 1 adds to the frames."""
    model = problem.approximate
    return state.amplitudes[model.nuisances.halo_size :], state.spectrum * model.imaging.psf_sums


def _blurred(problem: Problem, state: State) -> np.ndarray:
    return problem.annuli.blur(state.images.mean(axis=0))
