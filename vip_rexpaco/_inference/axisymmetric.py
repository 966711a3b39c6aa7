"""The light that does not change as the field turns: the disk's, or the star's?

The channels show that part of a disk. But some of the starlight is smooth and does not fade with
the wavelength, and no spectrum tells it from a disk that falls as the separation squared.
"""

from dataclasses import replace

import numpy as np

from .._tuning import TUNING
from .prior import soft_step
from .state import Problem, State


def starlight_as_sky(problem: Problem, state: State) -> np.ndarray:
    """(y, x): the sky that would be as bright as the starlight."""
    model = problem.approximate
    nodes = model.nuisances.nodes.ravel() * model.data.geometry.zooms.mean()
    starlight = np.exp(np.interp(problem.annuli.radius, nodes, np.log(state.starlight)))
    dimming = model.nuisances.transmission.clip(TUNING.opaque)
    return (starlight / model.imaging.psf_sums.mean() / dimming).astype(np.float32)


def with_starlight_apart(problem: Problem, state: State) -> State:
    """Take out of a weakly regularized image the axisymmetric part that the data cannot vouch for.

    Where they do see it, it stays in the model as residual starlight, or it would lift the disk.
    """
    annuli = problem.annuli
    blurred = annuli.blur(state.images.mean(axis=0))
    level = annuli.ring_level(blurred)
    if problem.is_blind:
        return replace(state, images=state.images - level, doubt=np.inf)
    share = TUNING.residual_starlight * problem.approximate.nuisances.has_still_light
    usual, light = share * starlight_as_sky(problem, state), level.clip(0)
    # A disk has some structure too. Without any, far more starlight is the likelier.
    more = TUNING.featureless[1] * featureless(problem, state)
    doubt = 2 * usual * (1 + more) + state.probed.noise / 2
    residual = np.minimum(light, usual + light * (1 - soft_step(light / doubt)))
    residual = residual.astype(np.float32)
    images = state.images - residual - level.clip(max=0)
    return replace(
        state, images=images, residual_starlight=residual, doubt=(doubt - usual).astype(np.float32)
    )


def featureless(problem: Problem, state: State) -> float:
    """From 0 to 1: whether no light stands clearly above the median of its circle."""
    annuli = problem.annuli
    blurred = annuli.blur(state.images.mean(axis=0))
    medians = annuli.quantile(blurred, 0.5)[: annuli.outermost + 1]
    # Starlight only falls outwards, so a ring stands out too.
    outer = slice(round(2 * annuli.fwhm), None)
    medians[outer] = np.minimum.accumulate(medians[outer])
    above = blurred - annuli.paint(medians)
    snr = (above.clip(0) / state.probed.noise).astype(float) + 1e-9
    weights = snr**2 * annuli.coverage * (annuli.radius <= annuli.last_whole + 1)
    return float(soft_step(TUNING.featureless[0] / np.average(snr, weights=weights)))


def starlight_error(problem: Problem, state: State) -> np.ndarray:
    """(y, x): the standard deviation of the starlight that the disk may hold, or have lost to.

    All of the light could be the star's, as far as it follows the star's own profile.
    """
    annuli, star = problem.annuli, starlight_as_sky(problem, state)
    if not problem.approximate.nuisances.has_still_light:
        return 0 * star
    light = annuli.blur(state.images.mean(axis=0)) + state.residual_starlight
    shares = annuli.quantile(light / star, TUNING.ring_quantile)
    least = shares[annuli.last_whole // 3 : annuli.last_whole + 1].min()
    usual = TUNING.residual_starlight
    return star * np.hypot(usual, np.clip(least, 0, TUNING.featureless[1] * usual))
