"""Our reconstruction: learn the statistics first, and regularize last.

Statistics that are learnt from residuals which still hold a disk take it for starlight. So the
first rounds fit everything that turns with the sky, noise and all, until the residuals hold none of
it. Only then does the regularization choose among the images that fit.
"""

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
from .colouring import blueness, first_spectrum, is_grey, made_grey, with_colours
from .descent import Step, descend, nuisance_prior
from .floor import dark_share, disk_floor, surroundings, typical_brightness
from .points import nearest_positive, point_likeness, sharp_share
from .regularization import Clues
from .state import Problem, Rounds, State, Strategy


def reconstruct(problem: Problem, state: State, step: Step = descend) -> Rounds:
    """The default estimator. A state that has statistics, as a replica does, starts from them."""
    state = yield from (refit if state.statistics else learn_statistics)(problem, state, step)
    state = yield from regularize(problem, state, step)
    return (yield from free_channels(problem, state, step))


def learn_statistics(problem: Problem, state: State, step: Step = descend) -> Rounds:
    """Fit the sky with hardly any regularization, and learn the statistics from what is left."""
    problem = replace(problem, plan=replace(problem.plan, strategy=Strategy(), solver=vmlmb))
    start = replace(problem, model=problem.approximate)  # far cheaper than a full model
    empty, (least, most) = state, TUNING.sky_free_rounds
    state = yield from _sky_free_rounds(start, empty, step)
    if state.jitter:  # the image has taken up errors from before the jitter was known
        jitter = _settled_jitter(start, state).jitter
        again = replace(empty, jitter=jitter, history=state.history)
        state = yield from _sky_free_rounds(start, again, step)
    for number in range(least, least + TUNING.learning_rounds):
        if number == least + TUNING.learning_rounds - 1:
            state = state.with_images(_colour_count(problem))
        if not is_short(problem.approximate.data):
            state = relearnt(problem, _with_new_jitter(start, state), sweeps=2)
        yield (state := _weak_round(problem, state, step, number))
    if not shows_background(problem, state):
        return replace(state, sky_free=state.statistics)
    state = replace(state, has_background=True)
    if blueness(state) > TUNING.too_blue:
        # That tint may come from the background, and a blue sky would go on taking in the halo.
        state = probed(problem, made_grey(with_level_moved(problem, state)))
        yield (state := _weak_step(problem, state, step, TUNING.last_damping))
    for _ in range(TUNING.background_rounds):
        state = relearnt(problem, state)
        yield (state := _weak_round(problem, state, step, most))
    return replace(state, sky_free=state.statistics)


def _sky_free_rounds(problem: Problem, empty: State, step: Step) -> Rounds:
    """From an empty sky, under statistics that hardly hide what rotates."""
    first, (least, most) = _sky_free(problem, empty), TUNING.sky_free_rounds
    yield (state := _weak_round(problem, first, step, 0))
    if not empty.jitter:
        state = _confirmed_jitter(problem, state)
        if state.jitter and not problem.approximate.nuisances.size:
            return state  # few channels could not measure it any better
    if len(state.images) < _colour_count(problem) and not is_grey(problem, state):
        spectrum = first_spectrum(problem, state)
        first = replace(first, spectrum=spectrum).with_images(_colour_count(problem))
        first = replace(first, jitter=state.jitter, history=state.history, coloured=True)
        yield (state := _weak_round(problem, first, step, 0))
    for number in range(1, most):
        state = _sky_free(problem, _with_new_jitter(problem, state))
        if number >= least and not state.leaking:
            break
        yield (state := _weak_round(problem, state, step, number))
    return state


def _colour_count(problem: Problem) -> int:
    return min(problem.plan.colour_images, len(problem.approximate.data.live_channels))


def refit(problem: Problem, state: State, step: Step = descend) -> Rounds:
    """Fit the sky with hardly any regularization, under statistics that are known."""
    state = state.with_images(min(len(state.images), problem.plan.colour_images))
    yield (state := _weak_step(problem, state, step, TUNING.last_damping))
    return state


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


def _weak_round(problem: Problem, state: State, step: Step, number: int) -> State:
    if number:
        state = with_colours(problem, state)
    damping = max(TUNING.first_damping * TUNING.damping_decay**number, TUNING.last_damping)
    return _weak_step(problem, probed(problem, state), step, damping)


def _weak_step(problem: Problem, state: State, step: Step, damping: float) -> State:
    near = state.sources.nearness(0.5)
    prior = weak_regularization(
        Clues(state.images, state.probed.noise, problem.annuli, sources=near)
    )
    return step(problem, replace(state, regularization=prior), TUNING.learning_iterations, damping)


def regularize(problem: Problem, state: State, step: Step = descend) -> Rounds:
    """Set the weights from the image and the image from the weights, in turn, until it settles.

    What the regularization takes from an artefact is learnt as starlight, so it fades from round to
    round, while a disk that the statistics hid grows. Once the brightness holds, so do both.
    """
    annuli, weights, (least, most) = (
        problem.annuli,
        problem.plan.weights,
        TUNING.regularizing_rounds,
    )
    state, clues = _first_clues(problem, state)
    state = replace(state, subsampled=True)  # a regularized step is smoother, so it may pass again

    def brightness(state: State) -> float:
        disk = annuli.blur(state.images.mean(axis=0)) * (1 - clues.points)
        return typical_brightness(disk, state.probed.noise, annuli)

    steady = False
    for number in range(most):
        before, noise = brightness(state), state.probed.noise
        clues = replace(
            clues, images=state.images, noise=noise, sources=state.sources.nearness(0.5)
        )
        prior = problem.plan.prior(clues).scaled(weights[0], 2 * weights[1])
        state = replace(state, regularization=prior)
        if not number:  # the solver would take long to clear the noise near the star
            doubt = (1 - clues.points) * TUNING.first_doubt * noise / before
            above = (state.images - clues.floor) / (1 + doubt**2)
            # Merely clipped, the ringing beside a sharp edge would add a skirt.
            start = nearest_positive(clues.floor + above, annuli.fwhm, TUNING.first_projections)
            state = replace(state, images=start)
        yield (state := regularizing_round(problem, state, step))
        # As it fades, an artefact can pause for a round, or keep its peak while its shape changes.
        allowed = TUNING.restless if steady and number + 1 >= least else TUNING.settled
        settled = state.history[-1].change < allowed
        steady = TUNING.steady[0] < brightness(state) / before < TUNING.steady[1]
        if settled and steady:
            break
        state = relearnt(problem, state)
        if state.coloured and number < 2:
            state = with_colours(problem, state)
        if is_short(problem.approximate.data):
            state = probed(problem, state)
    while state.history[-1].change > TUNING.settled:
        yield (state := regularizing_round(problem, state, step))
    return state


def regularizing_round(problem: Problem, state: State, step: Step) -> State:
    return step(problem, state, TUNING.regularizing_iterations, TUNING.last_damping)


def _first_clues(problem: Problem, state: State) -> tuple[State, Clues]:
    """What the weakly regularized image says of the disk, before any prior has shaped it."""
    annuli, noise, floor = problem.annuli, state.probed.noise, state.prior.floor
    excess = noise_excess(problem, state, least=0)
    snr = point_snr(problem, state) / np.maximum(excess, 1)
    if state.prior.is_signed:
        state, floor = _on_its_floor(problem, with_level_moved(problem, state))
    light = annuli.blur(state.images.mean(axis=0))
    points = sharp_share(snr, light - floor, noise, annuli)
    points *= 1 - np.minimum(10 * state.sources.nearness(1.0), 1)  # a fitted source's own error
    light *= 1 - points
    dark, near = dark_share(light, noise, annuli, floor), surroundings(light, noise, annuli)
    overall = float(np.average(excess, weights=annuli.coverage))
    return state, Clues(
        state.images, noise, annuli, floor, points, dark=dark, near=near, excess=overall
    )


def _on_its_floor(problem: Problem, state: State) -> tuple[State, np.ndarray]:
    """Replace the part of the image that rotation leaves unchanged by what the data vouch for."""
    model, annuli, noise = problem.approximate, problem.annuli, state.probed.noise
    blurred, floor = annuli.blur(state.images.mean(axis=0)), np.zeros_like(noise)
    if not problem.is_blind:
        precision = nuisance_prior(problem, state)[1]
        error = state.probed.floor_error(precision, model.nuisances.halo_size, annuli.rings)
        floor = disk_floor(blurred, noise, haze(problem, state), error, annuli)
    return replace(state, images=state.images - annuli.floor(blurred - floor)), floor


def free_channels(problem: Problem, state: State, step: Step = descend) -> Rounds:
    """Give every channel an image of its own."""
    if len(state.images) < len(problem.approximate.data.live_channels):
        state = state.with_images(len(state.spectrum))
        yield (state := step(problem, state, TUNING.freeing_iterations, TUNING.last_damping))
    return state


def relearnt(problem: Problem, state: State, sweeps: int = 1) -> State:
    """With the statistics learnt from the state's residuals."""
    model, statistics = problem.approximate, state.statistics
    residuals = state.residuals(problem.model, restored=True)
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


def matched_snr(problem: Problem, state: State) -> np.ndarray:
    """(y, x): the matched filter of the data less the point sources, in the model's noise."""
    model, empty = problem.approximate, replace(state, images=0 * state.images)
    gradient = model.gradient(state.statistics, empty.residuals(model), state.spectrum[:, None])
    return -gradient.images[0] * state.probed.noise


def point_snr(problem: Problem, state: State) -> np.ndarray:
    """(y, x): how much the data, less the point sources, look like one more on each pixel."""
    return point_likeness(matched_snr(problem, state), problem.annuli.fwhm)


def noise_excess(problem: Problem, state: State, least: float = 1) -> np.ndarray:
    """(y, x): the gradient's real noise over the model's, from a sky that turned the other way."""
    model, spectrum = problem.approximate, state.spectrum[:, None]
    null = model.gradient(
        state.statistics, state.residuals(model), spectrum, reversed_rotation=True
    )
    ratio = (null.images[0] * state.probed.noise) ** 2
    return np.sqrt(np.maximum(problem.annuli.typical(ratio, problem.annuli.fwhm), least))


def haze(problem: Problem, state: State) -> np.ndarray:
    """(y, x): the share of the starlight that does not grow with the wavelength, as a sky."""
    model = problem.approximate
    nodes = model.nuisances.nodes.ravel() * model.data.geometry.zooms.mean()
    starlight = np.exp(np.interp(problem.annuli.radius, nodes, np.log(state.starlight)))
    share = TUNING.haze[0] if model.nuisances.size else 0
    of_starlight = (share * starlight / model.imaging.psf_sums.mean()).astype(np.float32)
    return of_starlight + TUNING.haze[1] * state.probed.noise
