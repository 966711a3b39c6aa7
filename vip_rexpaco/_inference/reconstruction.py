"""Our estimator: learn the likelihood, let the prior's weights settle, then minimize.

Only the last step depends on the solver or on a start. Its cost is convex in the image, and the
sources are already in place, so neither changes the answer.
"""

from dataclasses import replace

import numpy as np

from .._tuning import TUNING
from .colours import with_channels_free, with_spectrum
from .descent import descend
from .learning import learn
from .prior import disk_regularization, first_regularization
from .sources import flux_change, refit, searched, with_isolated_sources
from .state import Rounds, State


def reconstruct(state: State, start: np.ndarray | None = None) -> Rounds:
    """From an empty state. The last step begins at the sky ``start`` (channels, y, x), if given."""
    named = len(state.sources)
    state = yield from learn(state)
    state = yield from reweighted(state, named)
    if start is not None:
        state = state.with_disk(start).with_images(len(state.images))
    state = yield from minimized(replace(state, regularization=replace(state.prior, lower=0)))
    if len(state.images) < len(state.likelihood.model.data.live_channels):
        yield (state := with_channels_free(state))
    return state


def reweighted(state: State, named: int) -> Rounds:
    """From a first image, until the prior's weights and the list of sources have settled."""
    state = with_isolated_sources(state, TUNING.detection)  # or the image would smear them
    prior, count = first_regularization(state.likelihood), len(state.images)
    state = replace(state, images=0 * state.images[:1], amplitudes=0 * state.amplitudes)
    state = replace(state, regularization=prior, subsampled=state.plan.subsamples)
    yield (state := descend(state, TUNING.iterations, sources_move=False))
    # Colours come second: a blue haze in a young image would pass for starlight, and stay.
    state = yield from _settling(state, slack=1 / 3)
    if count > 1:
        state = yield from _settling(state.with_images(count))
    for _ in range(TUNING.most_searches):
        if (new := searched(state, named)) is state:
            break
        state = yield from _settling(new)
    return state


def _settling(state: State, slack: float = 0.0) -> Rounds:
    """Set the weights from the image and the image from the weights, in turn.

    The first rounds have slack, or the sky would stay empty where the first image is.
    """
    smoothness, sparsity = state.plan.weights
    for number in range(TUNING.most_rounds):
        prior = disk_regularization(state.likelihood, state.images, slack / 3**number)
        before = replace(state, regularization=prior.scaled(smoothness, 2 * sparsity))
        yield (state := refit(descend(before, TUNING.iterations)))
        if number >= (3 if slack else 1) and _change(before, state) < TUNING.tolerances[0]:
            break
        if number % 2:
            state = with_spectrum(state)
    return state


def minimized(state: State) -> Rounds:
    """Go on under the state's own weights, until the sky no longer changes."""
    change = np.inf
    while change > TUNING.tolerances[1]:
        before = state
        yield (state := refit(descend(state, 2 * TUNING.iterations, solver=state.plan.solver)))
        change = _change(before, state)
    return state


def _change(before: State, after: State) -> float:
    return max(after.history[-1].change, flux_change(before, after))
