"""The published estimator (Flasseur et al. 2024, section 3.3)."""

from dataclasses import replace

import numpy as np

from .._covariance.covariances import Structure, uncorrelated
from .._covariance.learning import is_short, shared_statistics
from .._tuning import TUNING
from .descent import descend
from .learning import probed, relearnt
from .maps import calibration
from .regularization import Regularization, isotropic
from .state import Plan, Rounds, State, Strategy

PAPER = Plan(
    structure=Structure(
        pooled=False, speckle_modes=0, mean_prior=False, nuisances=False, all_samples=False
    ),
    strategy=Strategy(follow="all"),
    weights=TUNING.paper_weights,
    max_iter=3 * TUNING.max_iter,
    subsamples=False,
)


def reconstruct_as_published(state: State, start: np.ndarray | None = None) -> Rounds:
    """Minimize equation 29 over every channel, with the statistics following the sky."""
    if state.regularization is None:
        state = _first_estimates(state if start is None else state.with_disk(start))
    # A hierarchical round makes as many updates of the statistics as it has iterations.
    iterations, hierarchical = TUNING.iterations, state.plan.strategy.follow == "all"
    tolerance = iterations * TUNING.paper_tolerance if hierarchical else 1e-6
    change = np.inf
    while change > tolerance:
        before = relearnt(state, sweeps=1 if hierarchical else 3)
        state = descend(before, iterations, sources_move=False, solver=state.plan.solver)
        size = float(np.linalg.norm(state.images)) or 1.0
        change = float(np.linalg.norm(state.images - before.images)) / size
        yield state
    return state


def _first_estimates(state: State) -> State:
    """The shrinkages and the regularization are set once, from the data."""
    model, structure = state.likelihood.model, state.plan.structure
    data, residuals = model.data, state.residuals()
    if is_short(data):
        statistics = shared_statistics(data, structure, residuals, model.team)
    else:
        statistics = [uncorrelated(data.patches[n], structure, residuals(n)) for n in data.numbers]
    state = replace(state, likelihood=replace(state.likelihood, statistics=statistics))
    statistics = relearnt(state, sweeps=5).likelihood.statistics
    held = [replace(own, samples=0 * own.samples) for own in statistics]
    state = replace(state, likelihood=replace(state.likelihood, statistics=held))
    state = probed(state.with_images(len(state.spectrum)))

    # One pair of weights serves the whole field, here in units of its median noise.
    noise, seen = state.likelihood.noise, data.coverage > data.coverage.max() / 2
    null = model.gradient(held, residuals, state.spectrum[:, None], reversed_rotation=True).images
    excess = np.maximum(calibration(null * noise, data.annuli, data.annuli.seen), 1)
    weight, epsilon = (np.median(own[seen]) + 0 * noise for own in (excess / noise, excess * noise))
    prior = Regularization(
        weight, epsilon, isotropic(noise), weight, 0 * noise, 0 * np.array([noise, noise]), lower=0
    )
    return replace(state, regularization=prior.scaled(*state.plan.weights))
