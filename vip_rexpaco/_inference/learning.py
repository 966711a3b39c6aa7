"""Learn the statistics, once, from residuals that hold no sky.

Statistics take for starlight whatever is left in their residuals. So all that turns with the sky
is fitted first, noise included, with hardly any regularization, and they are held from then on.
"""

from collections.abc import Generator
from dataclasses import replace
from functools import partial

import numpy as np

from .._covariance.learning import is_short, sky_free_statistics, updated_statistics
from .._likelihood.approximate_model import Signal
from .._likelihood.flicker import measured_flicker
from .._likelihood.jitter import fitted_jitter
from .._likelihood.lopsided import lopsided_light
from .._likelihood.preconditioner import probed_preconditioner
from .._operators.polar import Polar
from .._solvers.conjugate import conjugate_gradients
from .._tuning import TUNING
from .background import with_level_moved
from .brightest import model_errors, with_brightest
from .colouring import FreeSpectrum, free_spectrum, with_common_tint_moved
from .descent import descend
from .prior import weak_regularization
from .regularization import Clues
from .sources import isolated_peaks, settled
from .state import Problem, Rounds, State, Strategy


def learn_statistics(problem: Problem, state: State) -> Rounds:
    """Fit the sky with hardly any regularization, and learn the statistics from what is left."""
    start = replace(problem, model=problem.approximate)  # far cheaper than a full model
    empty, state = yield from _with_bright_sources(start, state, problem.model is start.model)
    state = yield from _sky_free_rounds(start, empty, state)
    if state.jitter:  # the image has taken up errors from before the jitter was known
        jitter = _settled_jitter(start, state).jitter
        again = _sky_free(
            start, replace(empty, jitter=jitter, history=state.history, statistics=[])
        )
        yield (state := _weak_round(start, again, 0))
        state = yield from _sky_free_rounds(start, again, state)
    for _ in range(2):  # better statistics show light that the last ones hid, and must be rid of it
        if not is_short(problem.approximate.data):
            state = _with_flicker(problem, _with_new_jitter(start, state))
            state = relearnt(problem, state, sweeps=2)
        yield (state := _weak_round(problem, state, 2, is_last=True))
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
        sources = empty.sources.adding(found, 2 * problem.annuli.fwhm)
        empty = replace(empty, sources=sources, history=state.history)
    return empty, state


def _sky_free_rounds(problem: Problem, first: State, state: State) -> Rounds:
    """From the ``state`` that followed the ``first``, under statistics that hardly hide the sky."""
    if not first.jitter:
        state = _confirmed_jitter(problem, state)
        if state.jitter and not problem.approximate.nuisances.has_still_light:
            return state  # few channels could not measure it any better
    if len(state.images) < (count := min(problem.plan.colour_images, len(state.spectrum))):
        # Before the statistics can take what a grey image left for starlight.
        for _ in range(TUNING.settling_rounds):
            before = state.with_images(count)
            yield (state := _weak_round(problem, before, 0))
            if np.abs(state.spectrum - before.spectrum).max() < TUNING.settled_spectrum:
                break
    for number in range(1, TUNING.most_sky_free_rounds):
        state = _sky_free(problem, _with_new_jitter(problem, state))
        if number > 1 and not state.leaking:
            break
        yield (state := _weak_round(problem, state, number))
    return state


def _confirmed_jitter(problem: Problem, state: State) -> State:
    """With a jitter, if one shows, and still does once the statistics have unlearnt it."""
    if (found := _with_jitter(problem, state, TUNING.jitter_evidence)).jitter:
        found = _with_jitter(problem, _sky_free(problem, found), TUNING.jitter_evidence)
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
    lopsided = lopsided_light(model, state.disk())  # it would pass for a drift
    jitter = fitted_jitter(
        model, state.statistics, disk, lambda n: steady(n) - lopsided(n), evidence
    )
    return replace(state, jitter=jitter)


def _with_flicker(problem: Problem, state: State) -> State:
    model = problem.approximate
    if not model.nuisances.has_still_light:  # then no mode is the starlight's alone
        return state
    flicker = measured_flicker(model.data, state.residuals(problem.model), model.team)
    return replace(state, flicker=flicker)


def _sky_free(problem: Problem, state: State) -> State:
    """With statistics that hardly hide what rotates, from the state's residuals."""
    model, residuals = problem.approximate, state.residuals(problem.model)
    if state.statistics and is_short(model.data):
        return state  # an image can fit most of the noise of a few frames, and leave no residuals
    new = sky_free_statistics(model.data, problem.plan.structure, residuals, model.team)
    falls = sorted(before.excess_over(now) for before, now in zip(state.statistics, new))
    starlight = model.data.starlight(residuals, model.nuisances.nodes)
    leaking = min(falls[-3:], default=0) > TUNING.leak
    state = replace(state, statistics=new, starlight=starlight, leaking=leaking)
    return _with_flicker(problem, state)


def _weak_round(problem: Problem, state: State, number: int, is_last: bool = False) -> State:
    state = probed(problem, state)
    if number:
        state = with_level_moved(problem, state)
    damping = TUNING.damping * (TUNING.first_damping if number < 2 else 1)
    tolerance, spectrum = TUNING.weak_tolerances[is_last], free_spectrum(problem, state)
    return with_common_tint_moved(problem, weak_step(problem, state, damping, tolerance, spectrum))


def weak_step(
    problem: Problem,
    state: State,
    damping: float,
    tolerance: float,
    spectrum: FreeSpectrum | None = None,
) -> State:
    """A round with hardly any regularization. From an empty sky, it gives only a first sketch."""
    near = state.sources.nearness(0.5)
    prior = weak_regularization(
        Clues(state.images, state.probed.noise, problem.annuli, near, trust=problem.trust)
    )
    least, most = TUNING.weak_iterations
    solver = partial(conjugate_gradients, tolerance=tolerance * near.size, least=least)
    problem = replace(problem, plan=replace(problem.plan, strategy=Strategy(), solver=solver))
    iterations = most if state.images.any() else TUNING.iterations
    return descend(problem, replace(state, regularization=prior), iterations, damping, spectrum)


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
    model, spectra = problem.approximate, [state.spectrum]
    polar = state.preconditioner.polar if state.preconditioner else Polar(model.data.geometry)
    if len(state.images) == 2:
        spectra.append(state.colours @ np.linspace(-1, 1, len(state.images)))
    found = probed_preconditioner(model, state.statistics, np.array(spectra), polar, problem.annuli)
    return replace(state, preconditioner=found)
