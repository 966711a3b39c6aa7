"""Error bars: replicas of the observation, and what no replica can show.

Each replica observes the estimate in its own residuals, with the sky turning the other way from
another starting angle, so that it meets other speckles. Its error holds the noise and the prior's
bias on what was found. What was not found is in no replica, and is bounded from the image.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._grids.annuli import smooth
from .._grids.geometry import mirrored
from .._grids.patches import Patch, along_time
from .._grids.patchwork import coverage_of
from .._likelihood.approximate_model import ApproximateModel, Signal
from .._likelihood.point_sources import no_sources
from .._operators.colours import band_places
from .._priors.floor import (
    dark_share,
    filled_share,
    flat_and_fading,
    soft_step,
    thinness,
    typical_brightness,
)
from .._threads import team_of
from .._tuning import TUNING
from .reconstruction import haze
from .state import Plan, Problem, Rounds, State, completed, problem_of


@dataclass(frozen=True)
class Replay:
    """All that a replica needs; it may travel to another process."""

    empty: ApproximateModel  # of the residuals
    state: State
    plan: Plan
    algorithm: Callable[[Problem, State], Rounds]


def replay_of(
    problem: Problem, state: State, algorithm: Callable[[Problem, State], Rounds]
) -> Replay:
    model = problem.approximate
    empty = model.data.holding(state.residuals(model, restored=True))
    start = replace(
        state, images=state.images * state.flux_factor, flux_factor=1.0,
        amplitudes=0 * state.amplitudes, sources=no_sources(model.data.geometry), history=(),
        flutter=None,
    )  # fmt: skip
    # A replica's corners see sky that the night's did not. The prior left that flat.
    plan = replace(problem.plan, slight_background=False)
    return Replay(replace(model, data=empty), start, plan, algorithm)


def replica_error(replay: Replay, number: int) -> np.ndarray:
    """(channels, y, x): one simulated error of the sky."""
    data, geometry = replay.empty.data, replay.empty.data.geometry
    sky = replay.state.sky()
    offset = 180 * (number + 0.5) / TUNING.replicas  # disks are often alike after half a turn
    with team_of(replay.empty.team.size) as team:
        model = replace(replay.empty, team=team)
        grid = model.grid(Signal(sky))

        def observe(patch: Patch) -> Patch:
            turned = replace(patch, turns=mirrored(patch.turns, data.middle_angle + offset / 2))
            seen = along_time(patch.blend, turned.sample(grid, geometry.model_star))
            return replace(turned, data=patch.data + seen)

        patches = team.map(observe, data.patches)
        coverage, middle = coverage_of(patches, geometry, team), data.middle_angle + offset
        model = replace(
            model, data=replace(data, patches=patches, middle_angle=middle, coverage=coverage)
        )
        rounds = replay.algorithm(problem_of(model, replay.plan), replay.state)
        return completed(rounds, lambda state: state.iterations >= replay.plan.max_iter).sky() - sky


class Systematic(NamedTuple):
    """Errors of the sky (channels, y, x), each of one standard deviation."""

    photometry: np.ndarray
    skirt: np.ndarray
    unseen: np.ndarray
    floor: np.ndarray


def systematic_errors(problem: Problem, state: State) -> Systematic:
    annuli, noise, sky = problem.annuli, state.probed.noise, state.sky()
    light = annuli.blur(sky.mean(axis=0))
    dark = dark_share(light, noise, annuli, state.prior.floor)
    typical, starlike = typical_brightness(light, noise, annuli), starlike_share(problem, state)
    on_disk = float(np.average(noise, weights=(light / noise) ** 2 * annuli.coverage + 1e-30))
    # Sparsity takes the more of a thin disk's surroundings, the noisier they are.
    share, width, most = TUNING.skirt_error
    skirt = share * dark**4 * smooth(light * np.minimum(noise / on_disk, most), width * annuli.fwhm)
    unseen = TUNING.unseen_error * typical / (1 + (typical / noise) ** 2)
    if problem.is_blind:
        floor = _blind_floor(problem, light, noise, typical / on_disk)
    else:
        floor = TUNING.haze_error / np.hypot(1 / haze(problem, state), 2 / typical)
        floor *= np.hypot(1, TUNING.blue_error[1] * starlike)
    if state.has_background:
        floor = np.hypot(floor, TUNING.level_error * sum(map(abs, flat_and_fading(light, annuli))))
    photometry = TUNING.photometric_error + TUNING.blue_error[0] * starlike
    spectrum = state.spectrum[:, None, None]
    return Systematic(photometry * sky, spectrum * skirt, spectrum * unseen, spectrum * floor)


def _blind_floor(problem: Problem, light: np.ndarray, noise: np.ndarray, snr: float) -> np.ndarray:
    """(y, x): what rotation cannot show.

    A bright disk with a floor fills its circles. Of a faint one only the brightest parts are left,
    or nothing, so a floor near the noise is allowed for unless the disk is clearly thin.
    """
    annuli, (of_top, of_noise, bright) = problem.annuli, TUNING.blind_error
    # Scattered light is expected to be at least as bright further in.
    top = annuli.paint(np.maximum.accumulate(annuli.quantile(light, 0.94)[::-1])[::-1])
    filled = soft_step(filled_share(light, noise, annuli) / TUNING.blind_spot)
    floor = np.hypot(of_top * top * filled, of_noise * noise / (1 + (snr / bright) ** 2))
    return (1 - thinness(light, noise, annuli)) * floor


def starlike_share(problem: Problem, state: State) -> float:
    """Above 0 for a disk that is both broad and blue, as the halo of the star is."""
    if not problem.approximate.nuisances.size:
        return 0.0
    places = 2 * band_places(state.sources.geometry.zooms) - 1
    blueness = max(-float(np.polyfit(places, state.spectrum, 1)[0]), 0)
    light = problem.annuli.blur(state.images.mean(axis=0))
    dark = dark_share(light, state.probed.noise, problem.annuli, state.prior.floor)
    return blueness * float(soft_step((1 - dark) / TUNING.broad_disk))


def error_samples(replicas: list[np.ndarray], systematic: Systematic) -> np.ndarray:
    """Mixtures of both kinds of error, whose mean square is the whole variance."""
    scale = TUNING.replica_inflation / np.sqrt(len(replicas))
    errors = np.array([scale * own for own in replicas] + [*systematic], np.float32)
    signs = linalg.hadamard(2 ** int(np.ceil(np.log2(len(errors)))), np.float32)
    return np.tensordot(signs[:, : len(errors)], errors, 1)
