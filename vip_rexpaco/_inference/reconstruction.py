"""Our estimator: learn the statistics, let the prior's weights settle, then minimize."""

from dataclasses import replace

import numpy as np

from .._likelihood.approximate_model import Signal
from .._operators.annuli import smooth
from .._solvers.cost import dot
from .._tuning import TUNING
from .axisymmetric import featureless, with_starlight_apart
from .background import with_level_moved
from .descent import Unknowns, cost_of, descend
from .learning import learn_statistics
from .matched_filter import broad_calibration, sensitivity
from .on_disk import search_on_disk
from .regularization import Clues
from .sources import (
    are_settled,
    holes,
    isolated_peaks,
    knots,
    point_like_peaks,
    retired,
    with_peaks,
)
from .state import Problem, Rounds, State


def reconstruct(problem: Problem, state: State, start: np.ndarray | None = None) -> Rounds:
    """From a state with no image, and perhaps some named sources.

    Only the last minimization can begin at the disk ``start`` (channels, y, x). Its cost is convex
    in the image, so that does not change the answer.
    """
    named = len(state.sources)
    state = yield from learn_statistics(problem, state)
    state = with_peaks(problem, state, isolated_peaks(problem, state, TUNING.detection))
    state = with_sensitivity(problem, state)
    state = with_starlight_apart(problem, with_level_moved(problem, replace(state, weak=state)))
    return (yield from regularize(problem, state, named, start))


def with_sensitivity(problem: Problem, state: State) -> State:
    flat = np.ones((1, len(state.spectrum)))
    draws = max(TUNING.frame_draws[0] // len(state.spectrum), TUNING.frame_draws[1])
    found = sensitivity(problem.approximate, state.statistics, problem.annuli, flat, draws)
    return replace(state, sensitivity=found)


def regularize(
    problem: Problem, state: State, named: int, start: np.ndarray | None = None
) -> Rounds:
    """From a weakly regularized image without its starlight, under statistics that are held."""
    state = yield from _reweighted(problem, replace(state, subsampled=True), 3)
    state = yield from _with_all_sources(problem, state, named)
    channels = len(problem.approximate.data.live_channels)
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
        yield (state := descend(problem, state, TUNING.freeing_iterations, TUNING.damping))
    return state


def _reweighted(problem: Problem, state: State, least: int) -> Rounds:
    """Set the weights from the image and the noise, and the image from the weights, in turn."""
    for number in range(TUNING.most_reweightings):
        if not state.prior.is_signed:
            state = retired(state, holes(problem, state))
        yield (state := _round(problem, _with_new_weights(problem, state)))
        if number + 1 >= least and state.history[-1].change < 2 * TUNING.settled:
            break
    return state


def _with_new_weights(problem: Problem, state: State) -> State:
    """The noise may only fall: light that the prior took away would else raise it, without end."""
    nuisances = problem.approximate.nuisances
    annuli = problem.annuli
    is_first = state.prior.is_signed
    assert state.weak is not None
    # The channels tell smooth starlight from a disk less well than the statistics claim.
    doubted = 1 + nuisances.has_still_light * featureless(problem, state.weak)
    # A weakly regularized image has taken the noise too, so its residuals cannot show that.
    excess: np.ndarray | float = doubted * TUNING.first_excess
    if not is_first:
        excess = doubted * _noise_excess(problem, state)
        excess = np.minimum(excess, state.excess) if np.ndim(state.excess) else excess
    clues = Clues(
        images=state.images * _shrinkage(problem, state),
        noise=excess * state.probed.noise,
        annuli=annuli,
        sources=state.sources.nearness(0.5),
        doubt=state.doubt,
        trust=problem.trust,
    )
    # The chi-square is that of the statistics, so the prior carries the real noise.
    prior = problem.plan.prior(clues).scaled(*(own * excess**2 for own in problem.plan.weights))
    images = _nearest_positive(state.images, annuli.fwhm) if is_first else state.images
    return replace(state, images=images, regularization=prior, excess=excess)


def _shrinkage(problem: Problem, state: State) -> float:
    """The multiple of the disk that fits the data best.

    Weights that followed the image as the prior shrank it would shrink it further, without end.
    """
    if state.prior.is_signed:
        return 1.0
    disk = Signal(state.images, state.colours)
    precision = dot(state.images, problem.model.hessian(state.statistics)(disk, True).images)
    wanted = -np.sum(state.left * state.images.mean(axis=0), dtype=float)
    return float(np.clip(1 + wanted / (precision + TUNING.detection**2), 1, TUNING.most_shrinkage))


def _noise_excess(problem: Problem, state: State) -> np.ndarray:
    """(y, x): the spread, by separation, of the matched filter of what the model leaves.

    The statistics never saw the noise that turns with the sky, so they understate it.
    """
    assert state.sensitivity is not None
    snr = state.left * state.probed.noise
    return broad_calibration(snr[None], problem.annuli, state.sensitivity.seen)


def _nearest_positive(target: np.ndarray, fwhm: float) -> np.ndarray:
    """Merely clipped, the ringing beside a sharp edge would add wings (Beck & Teboulle 2009)."""
    now = ahead = np.maximum(target, 0)
    for step in range(TUNING.iterations):
        before, now = now, np.maximum(ahead - smooth(ahead - target, fwhm / 2), 0)
        ahead = now + step / (step + 3) * (now - before)
    return now


def _with_all_sources(problem: Problem, state: State, named: int) -> Rounds:
    """Try every point-like peak as a source, and give back those that are only the disk's."""
    for _ in range(TUNING.most_searches):
        search = search_on_disk(problem, replace(state, point_excess=None), linear=True)
        before = state = search.state
        found = point_like_peaks(search)
        if len(found):
            state = yield from _reweighted(problem, with_peaks(problem, state, found), 2)
            search = search_on_disk(problem, state)
        failed = knots(search, named)
        state, known = retired(state, failed), len(before.sources)
        if not (failed[:known].any() or state.sources.active[known:].any()):
            if len(found):  # all that was tried is the disk's own, so the fit before stands
                sources = state.sources.restored(before.sources)
                state = replace(before, sources=sources, history=state.history)
            break
        if failed.any():
            state = yield from _reweighted(problem, state, 2)
    return state


def _cheaper(problem: Problem, state: State, other: State) -> State:
    """Of two states that differ in their images, the one with the lower cost."""
    unknowns, other = Unknowns(state), replace(other, images=other.images.clip(0))
    cost, hessian = cost_of(problem, state, unknowns, TUNING.damping)
    step, team = Unknowns(other).start - cost.start, problem.approximate.team
    now, then = (state.prior.add_gradient(s.images, 0 * s.images, team) for s in (state, other))
    if dot(step, cost.gradient + hessian(step) / 2) + then >= now:
        return state
    return other


def _round(problem: Problem, state: State) -> State:
    return descend(problem, state, TUNING.iterations, TUNING.damping)
