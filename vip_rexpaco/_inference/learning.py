"""Learn the statistics, once, from residuals that hold no sky.

Statistics take for starlight whatever is left in their residuals. So all that turns with the sky
is fitted first, noise included, with hardly any regularization, and they are held from then on.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from .._covariance.learning import is_short, sky_free_statistics, updated_statistics
from .._likelihood.approximate_model import Signal
from .._likelihood.jitter import fitted_jitter
from .._likelihood.preconditioner import Levels, probed_preconditioner
from .._solvers.vmlmb import vmlmb
from .._tuning import TUNING
from .adaptive import weak_regularization
from .background import shows_background, with_level_moved
from .brightest import model_errors, with_brightest
from .colouring import blueness, first_spectrum, is_grey, made_grey, with_colours
from .descent import descend
from .regularization import Clues
from .sources import isolated_peaks, settled
from .state import Problem, Rounds, State, Strategy


def learn_statistics(problem: Problem, state: State) -> Rounds:
    """Fit the sky with hardly any regularization, and learn the statistics from what is left."""
    problem = replace(problem, plan=replace(problem.plan, strategy=Strategy(), solver=vmlmb))
    start = replace(problem, model=problem.approximate)  # far cheaper than a full model
    least, most = TUNING.sky_free_rounds
    empty, state = yield from _with_bright_sources(start, state, problem.model is start.model)
    state = yield from _sky_free_rounds(start, empty, state)
    if state.jitter:  # the image has taken up errors from before the jitter was known
        jitter = _settled_jitter(start, state).jitter
        again = _sky_free(
            start, replace(empty, jitter=jitter, history=state.history, statistics=[])
        )
        yield (state := _weak_round(start, again, 0))
        state = yield from _sky_free_rounds(start, again, state)
    for number in range(least, least + TUNING.learning_rounds):
        if number == least + TUNING.learning_rounds - 1:
            state = state.with_images(_colour_count(problem))
        if not is_short(problem.approximate.data):
            state = relearnt(problem, _with_new_jitter(start, state), sweeps=2)
        yield (state := _weak_round(problem, state, number))
    if not shows_background(problem, state):
        return state
    state = replace(state, has_background=True)
    if blueness(state) > TUNING.too_blue:
        # That tint may come from the background, and a blue sky would go on taking in the halo.
        state = probed(problem, made_grey(with_level_moved(problem, state)))
        yield (state := weak_step(problem, state, TUNING.last_damping))
    for _ in range(TUNING.background_rounds):
        state = relearnt(problem, state)
        yield (state := _weak_round(problem, state, most))
    # The colours are left as they are, since each refit lets a little more of the halo in.
    state = probed(problem, relearnt(problem, state))
    yield (state := weak_step(problem, state, TUNING.last_damping))
    return state


def _with_bright_sources(
    problem: Problem, empty: State, approximate: bool
) -> Generator[State, None, tuple[State, State]]:
    """A sky that holds only the bright points, and the first round from it.

    An image cannot follow a point's own spectrum, which would then enter the statistics.
    """
    model, searches = problem.approximate, problem.plan.searches
    sources = with_brightest(model, empty.sources, searches)
    empty, outshine = _sky_free(problem, replace(empty, sources=sources)), sources.lit.any()
    for _ in range(TUNING.most_searches):
        for _ in range(TUNING.most_searches if len(empty.sources) else 0):
            empty = settled(problem, probed(problem, empty) if not empty.preconditioner else empty)
            if outshine and approximate:
                empty = replace(empty, model_errors=model_errors(model, empty.sources))
            if not (empty := _sky_free(problem, empty)).leaking:
                break
        yield (state := _weak_round(problem, empty, 0))
        found = isolated_peaks(problem, state, TUNING.rough_detection)
        if not len(found):
            break
        sources = empty.sources.adding(found, problem.annuli.fwhm)
        empty = replace(empty, sources=sources, history=state.history)
    return empty, state


def _sky_free_rounds(problem: Problem, first: State, state: State) -> Rounds:
    """From the ``state`` that followed the ``first``, under statistics that hardly hide the sky."""
    least, most = TUNING.sky_free_rounds
    if not first.jitter:
        state = _confirmed_jitter(problem, state)
        if state.jitter and not problem.approximate.nuisances.size:
            return state  # few channels could not measure it any better
    if len(state.images) < _colour_count(problem) and not is_grey(problem, state):
        spectrum = first_spectrum(problem, state)
        first = replace(first, spectrum=spectrum).with_images(_colour_count(problem))
        first = replace(first, jitter=state.jitter, history=state.history, coloured=True)
        yield (state := _weak_round(problem, first, 0))
    for number in range(1, most):
        state = _sky_free(problem, _with_new_jitter(problem, state))
        if number >= least and not state.leaking:
            break
        yield (state := _weak_round(problem, state, number))
    return state


def _colour_count(problem: Problem) -> int:
    return min(problem.plan.colour_images, len(problem.approximate.data.live_channels))


def _confirmed_jitter(problem: Problem, state: State) -> State:
    """With a jitter, if one shows and then grows clearer as the statistics unlearn it."""
    at_first, to_confirm = TUNING.jitter_evidence
    if (found := _with_jitter(problem, state, at_first)).jitter:
        found = _with_jitter(problem, _sky_free(problem, found), to_confirm)
    return found if found.jitter else state


def _settled_jitter(problem: Problem, state: State) -> State:
    for _ in range(TUNING.jitter_sweeps):
        state = _with_jitter(problem, _sky_free(problem, state))
    return state


def _with_new_jitter(problem: Problem, state: State) -> State:
    return _with_jitter(problem, state) if state.jitter else state


def _with_jitter(problem: Problem, state: State, evidence: float = 0) -> State:
    if is_short(problem.approximate.data):
        return state
    disk = Signal(state.images, state.colours)
    steady = replace(state, jitter=None).residuals(model := problem.approximate)
    jitter = fitted_jitter(model, state.statistics, disk, steady, evidence)
    return replace(state, jitter=jitter)


def _sky_free(problem: Problem, state: State) -> State:
    """With statistics that hardly hide what rotates, from the state's residuals."""
    model, residuals = problem.approximate, state.residuals(problem.model)
    if state.statistics and is_short(model.data):
        return state  # an image can fit most of the noise of a few frames, and leave no residuals
    new = sky_free_statistics(model.data, problem.plan.structure, residuals, model.team)
    falls = sorted(before.excess_over(now) for before, now in zip(state.statistics, new))
    starlight = model.data.starlight(residuals, model.nuisances.nodes)
    leaking = min(falls[-3:], default=0) > TUNING.leak
    return replace(state, statistics=new, starlight=starlight, leaking=leaking)


def _weak_round(problem: Problem, state: State, number: int) -> State:
    if number:
        state = with_colours(problem, state)
    damping = max(TUNING.first_damping * TUNING.damping_decay**number, TUNING.last_damping)
    return weak_step(problem, probed(problem, state), damping)


def weak_step(problem: Problem, state: State, damping: float) -> State:
    near = state.sources.nearness(0.5)
    prior = weak_regularization(
        Clues(state.images, state.probed.noise, problem.annuli, sources=near)
    )
    return descend(
        problem, replace(state, regularization=prior), TUNING.learning_iterations, damping
    )


def relearnt(problem: Problem, state: State, sweeps: int = 1) -> State:
    """With the statistics learnt from the state's residuals."""
    model, statistics = problem.approximate, state.statistics
    residuals = state.residuals(problem.model)
    for _ in range(sweeps):
        statistics = updated_statistics(
            model.data, problem.plan.structure, statistics, residuals, model.team
        )
    return replace(state, statistics=statistics)


def probed(problem: Problem, state: State) -> State:
    """With the preconditioner of the state's statistics."""
    levels = (
        state.preconditioner.levels if state.preconditioner else Levels(problem.approximate.imaging)
    )
    tilted = 1 < len(state.images) <= TUNING.colour_images
    slope = state.colours @ np.linspace(-1, 1, len(state.images)) if tilted else None
    arguments = state.statistics, state.spectrum, slope, levels, problem.annuli
    return replace(state, preconditioner=probed_preconditioner(problem.approximate, *arguments))
