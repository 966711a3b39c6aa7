"""What a model leaves in the data, as an image to add to it."""

import numpy as np

from .._likelihood.approximate_model import Signal
from .._tuning import TUNING
from .matched_filter import sensitivity
from .state import Problem, State


def residual_flux(problem: Problem, state: State) -> np.ndarray:
    """(y, x): the residuals, as the flux of a grey point on each pixel; 0 where nothing is seen.

    The last statistics have learnt whatever the regularization left out, planets too. So this uses
    those that were learnt from residuals which hold no sky.
    """
    statistics, flat = state.sky_free or state.statistics, np.ones((1, len(state.spectrum)))
    sky = Signal(state.sky() + state.sources.sky(), None, state.amplitudes)
    residuals = problem.model.residuals(sky)
    residuals = state.jitter.removed_from(residuals) if state.jitter else residuals
    gradient = problem.model.gradient(statistics, residuals, flat.T).images[0]
    draws = max(TUNING.frame_draws[0] // len(state.spectrum), TUNING.frame_draws[1])
    precision, _, seen = sensitivity(problem.approximate, statistics, problem.annuli, flat, draws)
    return -gradient / precision[0] * seen
