"""Our estimator: learn the statistics, let the prior's weights settle, then minimize."""

from dataclasses import replace

import numpy as np

from .._operators.annuli import smooth
from .._solvers.cost import dot
from .._tuning import TUNING
from .background import with_level_moved
from .colouring import with_colours
from .descent import Unknowns, cost_of, descend, nuisance_prior
from .detection import search_on_disk
from .floor import dark_share, disk_floor, soft_step, surroundings, typical_brightness
from .learning import learn_statistics
from .matched_filter import broad_calibration, sensitivity
from .regularization import Clues
from .sources import are_settled, isolated_peaks, knots, point_like_peaks, retired, with_peaks
from .state import Problem, Rounds, State


def reconstruct(problem: Problem, state: State, start: np.ndarray | None = None) -> Rounds:
    """From a state with no image, and perhaps some named sources.

    Only the last minimization can begin at the disk ``start`` (channels, y, x). Its cost is convex
    in the image, so that does not change the answer.
    """
    named = len(state.sources)
    state = yield from learn_statistics(_grey(problem) if named else problem, state)
    state = with_peaks(problem, state, isolated_peaks(problem, state, TUNING.detection))
    return (yield from regularize(problem, with_sensitivity(problem, state), named, start))


def _grey(problem: Problem) -> Problem:
    """A named source may be a part of the disk, and would then trade its colour with the image."""
    return replace(problem, plan=replace(problem.plan, colour_images=1))


def with_sensitivity(problem: Problem, state: State) -> State:
    flat = np.ones((1, len(state.spectrum)))
    draws = max(TUNING.frame_draws[0] // len(state.spectrum), TUNING.frame_draws[1])
    found = sensitivity(problem.approximate, state.statistics, problem.annuli, flat, draws)
    return replace(state, sensitivity=found)


def regularize(
    problem: Problem, state: State, named: int, start: np.ndarray | None = None
) -> Rounds:
    """From a weakly regularized image, under statistics that are held."""
    state, clues = _first_clues(problem, replace(state, subsampled=True, weak=state))
    state = yield from _reweighted(problem, state, clues, TUNING.regularizing_rounds[0])
    state = yield from _with_all_sources(problem, state, clues, named)
    channels = len(problem.approximate.data.live_channels)
    if len(state.images) < (count := min(problem.plan.colour_images, channels)):
        state = yield from _reweighted(problem, state.with_images(count), clues, 2)
    if start is not None:
        state = _cheaper(problem, state, state.with_disk(start))
    for _ in range(TUNING.settling_rounds if state.sources.lit.any() else 0):
        before = state
        yield (state := _round(problem, state))
        search = search_on_disk(problem, state)
        if (failed := knots(search, named)).any():
            yield (state := _round(problem, retired(state, failed)))
        elif are_settled(before, state, search.flux_error[0]):
            break
    while state.history[-1].change > TUNING.settled:
        yield (state := _round(problem, state))
    if len(state.images) < channels:
        state = state.with_images(len(state.spectrum))
        yield (state := descend(problem, state, TUNING.freeing_iterations, TUNING.last_damping))
    return state


def _first_clues(problem: Problem, state: State) -> tuple[State, Clues]:
    """What the weakly regularized image says of the disk."""
    state, floor = _on_its_floor(problem, with_level_moved(problem, state))
    annuli, noise = problem.annuli, state.probed.noise
    light = annuli.blur(state.images.mean(axis=0))
    dark, near = dark_share(light, noise, annuli, floor), surroundings(light, noise, annuli)
    return state, Clues(
        state.images,
        noise,
        annuli,
        floor,
        problem.approximate.nuisances.transmission**2,
        dark=dark,
        near=near,
    )


def _on_its_floor(problem: Problem, state: State) -> tuple[State, np.ndarray]:
    """Replace the part of the image that rotation leaves unchanged by what the data vouch for."""
    model, annuli, noise = problem.approximate, problem.annuli, state.probed.noise
    blurred, floor = annuli.blur(state.images.mean(axis=0)), np.zeros_like(noise)
    if not problem.is_blind:
        precision = nuisance_prior(problem, state)[1]
        error = state.probed.floor_error(precision, model.nuisances.halo_size, annuli.rings)
        floor = disk_floor(blurred, noise, haze(problem, state), error, annuli)
        floor *= model.nuisances.transmission**2
    return replace(state, images=state.images - annuli.floor(blurred - floor)), floor


def _reweighted(problem: Problem, state: State, clues: Clues, least: int) -> Rounds:
    """Set the weights from the image and the noise, and the image from the weights, in turn."""
    annuli, noise = problem.annuli, state.probed.noise
    smoothness, sparsity = problem.plan.weights

    def brightness(state: State) -> float:
        return typical_brightness(annuli.blur(state.images.mean(axis=0)), noise, annuli)

    first = _excess_of_data(problem, state)
    # One channel cannot take smooth starlight for a disk, and several nights do not share it.
    is_plain_adi = problem.is_blind and len(problem.approximate.data.live_channels) == 1
    least_excess = 1 if is_plain_adi or problem.others else first
    steady = False
    for number in range(TUNING.regularizing_rounds[1]):
        before, is_first = brightness(state), state.prior.is_signed
        left = first if is_first else _noise_excess(problem, state)
        excess = np.maximum(left, least_excess)
        clues = replace(
            clues,
            images=state.images * np.float32(state.shrinkage),
            noise=excess * noise,
            sources=state.sources.nearness(0.5),
        )
        # The chi-square is that of the statistics, so the prior carries the real noise.
        prior = problem.plan.prior(clues).scaled(smoothness * left**2, 2 * sparsity * excess**2)
        state = replace(state, regularization=prior, excess=excess)
        if is_first:
            state = replace(state, images=_nearest_positive(state.images, annuli.fwhm))
        yield (state := _round(problem, state))
        # As it fades, an artefact can pause for a round, or keep its peak while its shape changes.
        allowed = TUNING.restless if steady and number + 1 >= least else TUNING.settled
        steady = TUNING.steady[0] < brightness(state) / before < TUNING.steady[1]
        if steady and state.history[-1].change < allowed:
            break
        if state.coloured and number < 2:
            state = with_colours(problem, state)
    return state


def _noise_excess(problem: Problem, state: State) -> np.ndarray:
    """(y, x): the spread, by separation, of the matched filter of what the model leaves.

    The statistics never saw the noise that turns with the sky, so they understate it.
    """
    annuli = problem.annuli
    assert state.sensitivity is not None
    gradient = np.tensordot(state.spectrum.astype(np.float32), state.whole_gradient(problem), 1)[
        None
    ]
    return broad_calibration(gradient * state.probed.noise, annuli, state.sensitivity.seen)


def _excess_of_data(problem: Problem, state: State) -> np.ndarray:
    """(y, x): `_noise_excess` with no image taken out, or 1 where a disk outshines the noise.

    The channels tell smooth starlight from a disk less well than the statistics claim. Once in the
    image, it would have left the residuals, and would vouch for itself.
    """
    excess = _noise_excess(problem, replace(state, images=0 * state.images))
    return np.maximum(excess * soft_step(TUNING.likeliest_disk / excess), 1)


def _nearest_positive(target: np.ndarray, fwhm: float) -> np.ndarray:
    """Merely clipped, the ringing beside a sharp edge would add a skirt (Beck & Teboulle 2009)."""
    now = ahead = np.maximum(target, 0)
    for step in range(TUNING.regularizing_iterations):
        before, now = now, np.maximum(ahead - smooth(ahead - target, fwhm / 2), 0)
        ahead = now + step / (step + 3) * (now - before)
    return now


def _with_all_sources(problem: Problem, state: State, clues: Clues, named: int) -> Rounds:
    """Try every point-like peak as a source, and give back those that are only the disk's."""
    for _ in range(TUNING.most_searches):
        search = search_on_disk(problem, replace(state, point_excess=None), linear=True)
        before = state = search.state
        found = point_like_peaks(search)
        if len(found):
            state = yield from _reweighted(problem, with_peaks(problem, state, found), clues, 2)
            search = search_on_disk(problem, state)
        failed = knots(search, named)
        state, known = retired(state, failed), len(before.sources)
        if not (failed[:known].any() or state.sources.active[known:].any()):
            if len(found):  # all that was tried is the disk's own, so the fit before stands
                sources = state.sources.restored(before.sources)
                state = replace(before, sources=sources, history=state.history)
            break
        if failed.any():
            state = yield from _reweighted(problem, state, clues, 2)
    return state


def _cheaper(problem: Problem, state: State, other: State) -> State:
    """Of two states that differ in their images, the one with the lower cost."""
    unknowns, other = Unknowns(state), replace(other, images=other.images.clip(0))
    cost, hessian = cost_of(problem, state, unknowns, TUNING.last_damping)
    step, team = Unknowns(other).start - cost.start, problem.approximate.team
    now, then = (state.prior.add_gradient(s.images, 0 * s.images, team) for s in (state, other))
    if dot(step, cost.gradient + hessian(step) / 2) + then >= now:
        return state
    return other


def _round(problem: Problem, state: State) -> State:
    return descend(problem, state, TUNING.regularizing_iterations, TUNING.last_damping)


def haze(problem: Problem, state: State) -> np.ndarray:
    """(y, x): the share of the starlight that does not grow with the wavelength, as a sky."""
    model = problem.approximate
    nodes = model.nuisances.nodes.ravel() * model.data.geometry.zooms.mean()
    starlight = np.exp(np.interp(problem.annuli.radius, nodes, np.log(state.starlight)))
    share = TUNING.haze[0] if model.nuisances.size else 0
    of_starlight = (share * starlight / model.imaging.psf_sums.mean()).astype(np.float32)
    return (
        of_starlight / model.nuisances.transmission.clip(TUNING.opaque)
        + TUNING.haze[1] * state.probed.noise
    )
