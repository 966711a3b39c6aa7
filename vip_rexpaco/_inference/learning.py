"""Learn the statistics, once, from residuals that hold no sky.

Statistics take for starlight whatever is left in their residuals. So all that turns with the sky
is fitted first, noise included, with hardly any regularization. They are then the same whatever the
sky is, and no planet or disk can hide in them.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .._covariance.learning import is_short, sky_free_statistics, updated_statistics
from .._likelihood.preconditioner import preconditioner_of
from .._operators.polar import PolarBasis
from .._tuning import TUNING
from .brightest import with_brightest_sources
from .colours import band_covariance, with_spectrum
from .descent import descend
from .noise import with_measured_noise
from .prior import weak_regularization
from .sources import refit, subtracted_exactly, with_isolated_sources
from .state import Rounds, State


def learn(state: State) -> Rounds:
    """The last state has the statistics, and the weakly regularized image that they rest on."""
    full, channels = state.likelihood.full, len(state.likelihood.model.data.live_channels)
    state = replace(state, likelihood=replace(state.likelihood, full=None))  # far cheaper
    state = with_brightest_sources(state.with_images(min(channels, 2)))
    state = probed(_from_fast_fluctuations(state))
    for _ in range(TUNING.most_rounds):
        known = len(state.sources)
        state = with_isolated_sources(_weak_round(state), 2 * TUNING.detection)
        yield state
        state = _from_fast_fluctuations(state if full else subtracted_exactly(state))
        if not state.leaking and len(state.sources) == known:
            break
        state = probed(with_spectrum(state))
    state = replace(state, likelihood=replace(state.likelihood, full=full))
    state = probed(with_spectrum(relearnt(state, sweeps=2)))
    yield (state := with_spectrum(_weak_round(state)))
    state = relearnt(state if full else subtracted_exactly(state), sweeps=2)
    return probed(with_measured_noise(state))


def relearnt(state: State, sweeps: int) -> State:
    """With the statistics learnt from the state's residuals."""
    likelihood, residuals = state.likelihood, state.residuals()
    model, statistics = likelihood.model, likelihood.statistics
    if statistics and is_short(model.data):
        return state  # an image can fit all the noise of a few frames, and leave no residuals
    for _ in range(sweeps):
        statistics = updated_statistics(
            model.data, state.plan.structure, statistics, residuals, model.team
        )
    precision = _nuisance_precision(state, model.data.starlight(residuals, model.nuisances.nodes))
    likelihood = replace(likelihood, statistics=statistics, nuisance_precision=precision)
    return replace(state, likelihood=likelihood)


def probed(state: State) -> State:
    """With the preconditioner of the state's statistics."""
    likelihood, model = state.likelihood, state.likelihood.model
    basis = likelihood.probed.basis if likelihood.probed else PolarBasis(model.imaging)
    new = preconditioner_of(model, likelihood.statistics, state.colours, basis)
    return replace(state, likelihood=replace(likelihood, probed=new))


def _weak_round(state: State) -> State:
    state = replace(state, regularization=weak_regularization(state.likelihood, state.images))
    return refit(descend(refit(state), TUNING.learning_iterations, sources_move=False))


def _from_fast_fluctuations(state: State) -> State:
    """With rough statistics that hardly hide what rotates. If they fall, the last held some sky."""
    likelihood, model = state.likelihood, state.likelihood.model
    residuals, nuisances = state.residuals(), model.nuisances
    if is_short(model.data):
        residuals = replace(state, images=0 * state.images).residuals()
    new = sky_free_statistics(model.data, state.plan.structure, residuals, model.team)
    falls = sorted(before.excess_over(now) for before, now in zip(likelihood.statistics, new))
    precision = _nuisance_precision(state, model.data.starlight(residuals, nuisances.nodes))
    likelihood = replace(likelihood, statistics=new, nuisance_precision=precision)
    return replace(state, likelihood=likelihood, leaking=min(falls[-3:], default=0) > TUNING.leak)


def _nuisance_precision(state: State, starlight: np.ndarray) -> np.ndarray:
    """The halo's widths follow the ``starlight`` at its rings, and the background's the last."""
    model = state.likelihood.model
    if not model.nuisances.size:
        return np.zeros((0, 0))
    variance = (TUNING.background_share * starlight[-1]) ** 2
    covariance = band_covariance(model.data.geometry.zooms)
    of_halo = np.diag(np.repeat(TUNING.halo_share * starlight, 3) ** -2.0)
    return linalg.block_diag(of_halo, np.linalg.inv(variance * covariance))
