"""How much of a faint signal survives statistics that were learnt with it in the data.

Covariances fit the very noise that they then weigh. That shrinks a map's noise and its signals
alike, by up to a factor of three: S/N stays right, but fluxes, limits and error bars would not.
"""

import numpy as np

from .._covariance.learning import Residuals, Statistics, is_short, updated_statistics
from .._likelihood.approximate_model import Signal
from .._operators.annuli import Annuli
from .._operators.patches import along_time
from .._tuning import TUNING
from .state import Problem


def throughput(
    problem: Problem, statistics: Statistics, residuals: Residuals, noise: np.ndarray
) -> np.ndarray:
    """(y, x), from 0.1 to 1, by adding grids of faint sources to the ``residuals``.

    ``noise`` (y, x) is the apparent noise on the flux of a grey point source.
    """
    model, annuli, random = problem.approximate, problem.annuli, np.random.default_rng(3)
    data, grey = model.data, np.ones((model.data.grid_shape[2], 1))
    if is_short(data):
        return np.ones_like(annuli.radius)

    def gradient_after_learning(flux: np.ndarray) -> np.ndarray:
        grid, learnt = model.grid(Signal(flux, grey)), statistics

        def probed(n: int) -> np.ndarray:
            patch = data.patches[n]
            return residuals(n) + along_time(
                patch.blend, patch.sample(grid, data.geometry.model_star)
            )

        for _ in range(3):
            learnt = updated_statistics(data, problem.plan.structure, learnt, probed, model.team)
        return model.gradient(learnt, probed, grey).images[0]

    # Small problems have the fewest probes in a grid, and can afford the most grids.
    grids = int(np.clip(TUNING.probing_budget / 5 / (annuli.radius.size * len(grey)), 2, 12))
    fluxes = [(TUNING.detection * noise * _probes(annuli, random))[None] for _ in range(grids)]
    plain, hessian = gradient_after_learning(0 * fluxes[0]), model.hessian(statistics)
    found = np.sum([flux[0] * (plain - gradient_after_learning(flux)) for flux in fluxes], axis=0)
    expected = np.sum([flux[0] * hessian(Signal(flux, grey)).images[0] for flux in fluxes], axis=0)
    return np.clip(annuli.ratio(found, expected, 1.5 * annuli.fwhm), 0.1, 1)


def _probes(annuli: Annuli, random: np.random.Generator) -> np.ndarray:
    """Signs on a square grid, placed from the star so that the frame's edges do not move it."""
    step = round(TUNING.probe_spacing * annuli.fwhm)
    star = np.unravel_index(np.argmin(annuli.radius), annuli.radius.shape)
    y, x = (np.indices(annuli.radius.shape).T - star - random.integers(step, size=2)).T
    signs = random.choice(np.array([-1, 1], np.float32), (64, 64))[y // step % 64, x // step % 64]
    usable = (annuli.coverage > 0.2 * annuli.coverage.max()) & (annuli.radius > annuli.fwhm)
    return signs * ((y % step == 0) & (x % step == 0) & usable)
