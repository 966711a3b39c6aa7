"""What a disk's image could take of a point that lies on it."""

from dataclasses import replace

import numpy as np

from .._operators.annuli import smooth
from .._solvers.conjugate import conjugate_gradients
from .._solvers.cost import Linear
from .._tuning import TUNING
from .descent import Unknowns, cost_of
from .matched_filter import ridge
from .prior import soft_step, typical_brightness
from .state import Problem, State, Strategy


def point_area(fwhm: float) -> float:
    """A point's flux over its peak, once blurred to this width."""
    return float(np.pi * fwhm**2 / np.log(2**4))


def disk_light(problem: Problem, state: State) -> np.ndarray:
    """(y, x): the image at the PSF's resolution, without its point-like peaks."""
    light = problem.annuli.blur(state.images.mean(axis=0)).clip(0)
    return np.minimum(light, ridge(light, problem.annuli.fwhm))


def clear_share(problem: Problem, state: State) -> np.ndarray:
    """(y, x), from 0 to 1: of the `disk_light`, what cannot be noise or a faint planet.

    The prior of a bright disk is so weak that the image takes those too, even far from the disk.
    """
    light, noise = disk_light(problem, state), state.excess * state.probed.noise
    faint = TUNING.faint_parts * typical_brightness(light, noise, problem.annuli)
    of_points = TUNING.clear_light * noise / point_area(problem.annuli.fwhm)
    return soft_step(light / np.minimum(faint, of_points))


def _value_weight(problem: Problem, state: State) -> np.ndarray:
    """(y, x): one over each pixel's variance. Where the disk has no light, it trades none."""
    light = disk_light(problem, state) * clear_share(problem, state)
    room = TUNING.most_absorbed * light / state.excess
    return 1 / (room**2 + 1e-9 * state.probed.noise**2)


def linear_residual(problem: Problem, state: State) -> np.ndarray:
    """(channels, y, x): the gradient that the image leaves under the prior of `unabsorbed_share`.

    The estimator's own prior is not Gaussian: it takes a peak wholly or not at all.
    """
    state = state.with_images(min(len(state.images), 2))
    image, weight = state.images.mean(axis=0), _value_weight(problem, state)
    assert state.sensitivity is not None
    free = weight < state.sensitivity.by_prior[0] * state.sensitivity.gains.max()
    light, clear = disk_light(problem, state), clear_share(problem, state)
    light = light * clear + smooth(light * (1 - clear), problem.annuli.fwhm)
    centre = np.where(free, state.images, light)
    prior = replace(state.prior.tangent(image), sparse=0 * image, is_signed=True)
    state = replace(state, images=centre, regularization=prior)
    unknowns = Unknowns(state)
    plain = replace(problem, plan=replace(problem.plan, strategy=Strategy()))
    cost, _ = cost_of(plain, state, unknowns, TUNING.damping)
    ones = np.ones_like(state.images)
    movable = unknowns.join(free * ones, 1 + 0 * state.amplitudes)
    precision = unknowns.join(free * weight * ones / len(ones), 0 * state.amplitudes)
    expected = unknowns.join(light * ones, 0 * state.amplitudes)

    def preconditioner(x: np.ndarray, _: np.ndarray) -> Linear:
        whole = cost.preconditioner(x, movable)
        return lambda gradient: movable * whole(movable * gradient)

    linear = cost._replace(
        prior=lambda x: cost.prior(x) + precision * (x - expected), preconditioner=preconditioner
    )
    images, moves, _ = unknowns.split(conjugate_gradients(linear, TUNING.iterations))
    amplitudes = state.amplitudes + moves
    return replace(state, images=images, amplitudes=amplitudes).whole_gradient(problem)


def unabsorbed_share(problem: Problem, state: State, power: int = 0, times: int = 1) -> np.ndarray:
    """(y, x), from 0 to 1: of a point's chi-square, what the image must leave in the residuals.

    With a ``power`` of 2, it is for that point's shift. Taken two ``times``, it is the share of the
    noise's variance that is left. The Hessian and the prior are taken to be uniform around each
    pixel, so that every spatial frequency can be treated alone.
    """
    assert state.sensitivity is not None
    (precision,), _, _, frequencies, gains = state.sensitivity
    xx, xy, yy = state.prior.curvatures(state.images.mean(axis=0)) / precision
    of_values = _value_weight(problem, state) / precision
    weights, share = gains * frequencies ** (1 + power), np.zeros_like(precision)
    for angle in np.linspace(0, np.pi, TUNING.directions, endpoint=False, dtype=np.float32):
        cos, sin = np.cos(angle), np.sin(angle)
        along = (xx * cos**2 + 2 * xy * cos * sin + yy * sin**2).clip(0)
        prior = along[..., None] * frequencies**2 + of_values[..., None]
        share += (prior / (prior + gains)) ** times @ weights
    return (share / (TUNING.directions * weights.sum())).clip(1e-9, 1)
