"""What the estimate may have lost or absorbed, beyond the draws from its cost."""

from typing import NamedTuple

import numpy as np

from .._tuning import TUNING
from .axisymmetric import starlight_error
from .background import flat_level
from .colouring import blueness
from .prior import darkness, soft_step, typical_brightness
from .state import Problem, State


class Systematic(NamedTuple):
    """Errors of the sky (channels, y, x), each of one standard deviation."""

    photometry: np.ndarray  # the forward model's own
    hidden: np.ndarray  # light under a mask, or too faint for the prior to let it through
    axisymmetric: np.ndarray


def systematic_errors(problem: Problem, state: State, transmission: np.ndarray) -> Systematic:
    """``transmission`` (y, x) is the coronagraph's, on the sky grid."""
    light, noise = _light(problem, state), state.excess * state.probed.noise
    typical = typical_brightness(light, noise, problem.annuli)
    masked = soft_step(TUNING.opaque / (transmission + 1e-9))
    faint = _lesser(TUNING.faint_parts * typical, TUNING.hidden * noise)
    hidden = np.hypot(masked * _as_far_out(problem, light, 1 - TUNING.ring_quantile), faint)
    spectrum = state.spectrum[:, None, None]
    return Systematic(
        TUNING.model_error * state.disk(),
        spectrum * hidden,
        spectrum * axisymmetric_error(problem, state),
    )


def axisymmetric_error(problem: Problem, state: State) -> np.ndarray:
    """(y, x): what a disk like this one may have of that part, or what the data leave open.

    A disk that has one fills its circles, or is too faint to show that it does.
    """
    light, noise = _light(problem, state), state.excess * state.probed.noise
    snr, lit = light / noise, lit_share(problem, state)
    snr = np.average(snr, weights=snr**2 * problem.annuli.coverage + 1e-30)
    faintness = 1 / (1 + snr**2)  # an empty image says nothing of how much of the field is lit
    if_faint = np.hypot(lit, faintness / 2) * faintness * noise
    expected = np.hypot(3 * lit**3 * _as_far_out(problem, light, 0.5), if_faint)
    if problem.is_blind:
        return expected
    measured = _lesser(expected, starlight_error(problem, state))
    return np.hypot(measured, flat_level(problem, state).error)


def doubtful_share(problem: Problem, state: State) -> float:
    """Of an extended disk's well-seen flux, the `axisymmetric_error`. It is 0 without a disk."""
    annuli, light = problem.annuli, _light(problem, state)
    noise = state.excess * state.probed.noise
    power = (light / noise) ** 2 * annuli.coverage
    # A point source covers about one FWHM squared.
    extended = power.sum() > TUNING.detection * annuli.fwhm**2 * power.max()
    if not extended or power.max() < TUNING.least_disk**2:
        return 0.0
    weights = light / noise**2 * annuli.coverage
    return float(np.sum(weights * axisymmetric_error(problem, state)) / np.sum(weights * light))


def lit_share(problem: Problem, state: State) -> float:
    """From 0 to 1: how much of the field the disk lights."""
    noise = state.excess * state.probed.noise
    return 1 - darkness(_light(problem, state), noise, problem.annuli)[1]


def is_like_the_halo(problem: Problem, state: State) -> bool:
    """Whether the disk is both broad and blue."""
    is_blue = problem.approximate.nuisances.has_still_light and blueness(state) > TUNING.too_blue
    return bool(is_blue and lit_share(problem, state) > 1 / 2)


def _light(problem: Problem, state: State) -> np.ndarray:
    return problem.annuli.blur(state.disk().mean(axis=0))


def _as_far_out(problem: Problem, light: np.ndarray, quantile: float) -> np.ndarray:
    """(y, x): of each circle or any beyond it, as scattered light is brighter further in."""
    levels = problem.annuli.quantile(light, quantile)
    return problem.annuli.paint(np.maximum.accumulate(levels[::-1])[::-1])


def _lesser(one: np.ndarray | float, other: np.ndarray | float) -> np.ndarray:
    """A smooth minimum of two values that are not negative."""
    return np.asarray(one * (other / (np.hypot(one, other) + 1e-30)))
