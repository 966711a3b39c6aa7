"""The published estimator (Flasseur et al. 2024, section 3.3)."""

from dataclasses import replace

import numpy as np

from .._covariance.covariances import Structure, uncorrelated
from .._covariance.learning import is_short, shared_statistics
from .._tuning import TUNING
from .descent import descend, relative
from .learning import probed, relearnt
from .regularization import uniform_regularization
from .state import Plan, Problem, Rounds, State, Strategy

PAPER = Plan(
    structure=Structure(pooled=False, speckle_modes=0, mean_prior=False, all_samples=False),
    strategy=Strategy(follow="all"),
    weights=(0.2, 0.08),
    max_iter=3000,
)


def reconstruct_as_published(
    problem: Problem, state: State, start: np.ndarray | None = None
) -> Rounds:
    """Minimize equation 29 over every channel, with the statistics following the sky."""
    if start is not None:
        state = state.with_images(len(state.spectrum)).with_disk(start)
    if state.regularization is None:
        state = _first_estimates(problem, state)
    # A hierarchical round makes as many updates of the statistics as it has iterations.
    iterations, hierarchical = 10, problem.plan.strategy.follow == "all"
    tolerance = (
        iterations * TUNING.paper_tolerances[0] if hierarchical else TUNING.paper_tolerances[1]
    )
    change = np.inf
    while change > tolerance:
        before = relearnt(problem, state, sweeps=1 if hierarchical else 3)
        state = descend(problem, before, iterations, TUNING.paper_damping)
        change = relative(state.images - before.images, state.images)
        yield state
    return state


def _first_estimates(problem: Problem, state: State) -> State:
    """The shrinkages and the regularization are set once, from the data."""
    model, annuli, structure = problem.approximate, problem.annuli, problem.plan.structure
    data, residuals = model.data, state.residuals(model)
    if is_short(data):
        statistics = shared_statistics(data, structure, residuals, model.team)
    else:
        statistics = [uncorrelated(data.patches[n], structure, residuals(n)) for n in data.numbers]
    statistics = relearnt(problem, replace(state, statistics=statistics), sweeps=5).statistics
    held = [replace(own, samples=0 * own.samples) for own in statistics]
    state = probed(problem, replace(state, statistics=held, subsampled=False))
    residuals = state.residuals(model)

    noise, seen = state.probed.noise, annuli.coverage > 0.5 * annuli.coverage.max()
    null = model.gradient(held, residuals, state.spectrum[:, None], reversed_rotation=True)
    excess = np.sqrt(annuli.typical((null.images[0] * noise) ** 2, annuli.fwhm).clip(1))
    of_gradient, of_flux = (float(np.median(own[seen])) for own in (excess / noise, excess * noise))
    prior = uniform_regularization(of_gradient, of_flux, noise).scaled(*problem.plan.weights)
    return replace(state.with_images(len(state.spectrum)), regularization=prior, excess=excess)
