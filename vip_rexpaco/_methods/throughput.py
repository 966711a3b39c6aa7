"""How much of a faint signal survives statistics that were learnt with it in the data.

Covariances fit the very noise that they then weigh. That shrinks a map's noise and its signals
alike, by up to a factor of three: S/N stays right, but fluxes, limits and error bars would not.
"""

import copy

import numpy as np

from .._core.annuli import Annuli
from .._core.data_term import DataTerm

_SWEEPS = 3
_SPACING = 3.0  # FWHM between probes
_PROBE_SNR = 3.0
_PROBING_BUDGET = 150_000  # pixels times channels
_LEAST = 0.1


def throughput(
    term: DataTerm, annuli: Annuli, known: np.ndarray | None, flux_noise: np.ndarray
) -> np.ndarray:
    """(y, x), from 0 to 1, by injecting grids of faint sources. The statistics are left as found.

    ``known`` is the model-grid image already subtracted, and ``flux_noise`` (y, x) the apparent
    noise on the flux of a grey point source.
    """
    grey = np.ones((term.imaging.shape[2], 1))
    original, random = term.nuisance.patches, np.random.default_rng(3)

    def slope_after_learning(model: np.ndarray | None) -> np.ndarray:
        term.nuisance.patches = [copy.copy(statistics) for statistics in original]
        residuals = term.residuals(extra=model)
        term.learn(residuals, _SWEEPS)
        return term.slope(residuals, grey)[0]

    plain = slope_after_learning(known)
    # Small problems have the fewest probes in a grid, and can afford the most grids.
    grids = int(np.clip(_PROBING_BUDGET / (annuli.radius.size * len(grey)), 2, 12))
    probes = [_probes(annuli, random) for _ in range(grids)]
    fluxes = [(_PROBE_SNR * flux_noise * signs)[None] for signs in probes]
    expected = [term.curvature(flux, grey)[0] for flux in fluxes]
    found = []
    for flux in fluxes:
        model = -term.imaging.forward(flux, term.team, grey)
        found.append(plain - slope_after_learning(model if known is None else known + model))
    term.nuisance.patches = original
    term.slope(term.residuals(extra=known), grey)
    above, below = (np.sum(np.concatenate(fluxes) * each, axis=0) for each in (found, expected))
    return np.clip(annuli.ratio(above, below, 1.5 * annuli.fwhm), _LEAST, 1)


def _probes(annuli: Annuli, random: np.random.Generator) -> np.ndarray:
    """Signs on a square grid, placed from the star so that the frame's edges do not move it."""
    step = round(_SPACING * annuli.fwhm)
    star = np.unravel_index(np.argmin(annuli.radius), annuli.radius.shape)
    y, x = (np.indices(annuli.radius.shape).T - star - random.integers(step, size=2)).T
    signs = random.choice(np.array([-1, 1], np.float32), (64, 64))[y // step % 64, x // step % 64]
    usable = (annuli.coverage > 0.2 * annuli.coverage.max()) & (annuli.radius > annuli.fwhm)
    return signs * ((y % step == 0) & (x % step == 0) & usable)
