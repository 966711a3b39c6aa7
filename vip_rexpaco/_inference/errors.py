"""Error bars from replicas of the observation.

Each replica observes the estimate in its own residuals, with the sky turning the other way from
another starting angle, so that it meets other speckles. Its error holds the noise and the prior's
bias on what was found. What was not found is in no replica, and is left to the allowances.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._likelihood.approximate_model import ApproximateModel, Signal
from .._likelihood.point_sources import no_sources
from .._operators.geometry import mirrored
from .._operators.patches import Patch, along_time
from .._operators.patchwork import coverage_of
from .._runtime.threads import team_of
from .._tuning import TUNING
from .state import Plan, Problem, Rounds, State, completed, problem_of
from .systematics import Systematic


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
        jitter=None,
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


def error_samples(replicas: list[np.ndarray], systematic: Systematic) -> np.ndarray:
    """Mixtures of both kinds of error, whose mean square is the whole variance."""
    scale = TUNING.replica_inflation / np.sqrt(len(replicas))
    errors = np.array([scale * own for own in replicas] + [*systematic], np.float32)
    signs = linalg.hadamard(2 ** int(np.ceil(np.log2(len(errors)))), np.float32)
    return np.tensordot(signs[:, : len(errors)], errors, 1)
