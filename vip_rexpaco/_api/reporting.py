"""A finished, or interrupted, state as the caller's result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from .._inference.errors import error_samples, replay_of, replica_error
from .._inference.restoration import residual_flux
from .._inference.state import Problem, Rounds, State
from .._inference.systematics import (
    Systematic,
    hazy_share,
    starlike_share,
    suggests_floor,
    systematic_errors,
)
from .._operators.annuli import smooth
from .._runtime.warn import recorded, warn
from .._tuning import TUNING
from ..exceptions import BlindSpotWarning, InputWarning
from ..results import RexpacoDetails, RexpacoResult, Setup
from .diagnostics import diagnose
from .units import Units
from .watch import Watch


class _ErrorBars(NamedTuple):
    """The fields of `RexpacoDetails` that ``errors=True`` fills."""

    sigma: np.ndarray | None = None
    significance: np.ndarray | None = None
    error_samples: np.ndarray | None = None
    blind: np.ndarray | None = None


def warn_of_doubtful_light(problem: Problem, state: State, converged: bool) -> None:
    """Name what these data could not tell from the disk."""
    if state.has_background:
        warn(
            "cube holds a flat background, which was fitted and left out of the images. A flat "
            "part of the disk cannot be told from it, so the disk was taken to fade outwards. If "
            "the disk fills the field, subtract the sky first, or use errors=True, which allows "
            "for this.",
            InputWarning,
        )
    if starlike_share(problem, state) > TUNING.too_blue:
        warn(
            "the disk is broad and blue, as the star's halo is, so the two are hard to tell "
            "apart and its flux may be wrong by a third. Pass a reference star as "
            "cube_ref, or use errors=True, which allows for this.",
            BlindSpotWarning,
        )
    if not problem.is_blind and (share := hazy_share(problem, state)) > TUNING.too_hazy:
        warn(
            "the disk is faint and broad, so it is hard to tell from smooth starlight, which may "
            f"make up about {100 * share:.0f} % of its flux (1 sigma) and fill its gaps. Use "
            "errors=True, which allows for this.",
            BlindSpotWarning,
        )
    if problem.is_blind and suggests_floor(problem, state, converged):
        warn(
            "the disk reaches most of the way around the star, or may be the bright side of a "
            "broad one, so it probably has a part that does not change as the field turns. These "
            "data cannot show that part, and the flux is a lower limit. Pass a reference star as "
            "cube_ref, or measure the loss with recovery. "
            f"By default, {TUNING.many_channels} or more channels and frames show that part too.",
            BlindSpotWarning,
        )


def residual_image(problem: Problem, state: State, units: Units) -> np.ndarray:
    """(y, x), in the cube's units: what the model left, scaled by the response to a point."""
    return units.geometry.crop(residual_flux(problem, state)).astype(float) * units.observation.unit


def disk_result(
    problem: Problem,
    state: State,
    converged: bool,
    units: Units,
    watch: Watch,
    setup: Setup,
    algorithm: Callable[[Problem, State], Rounds],
    sure: Table | None = None,
) -> RexpacoResult:
    """If the setup asks for error bars, ``algorithm`` makes their replicas."""
    sky, nuisances = state.sky(), problem.approximate.nuisances
    reblurred = units.reblurred(sky)
    model, bars, background = reblurred.mean(axis=0), _ErrorBars(), None
    if setup.options["errors"] and not watch.interrupted:
        replay = replay_of(problem, state, algorithm)
        errors = watch.gather(
            "Error bars", replica_error, replay, range(TUNING.replicas), state, units
        )
        if errors is not None:
            bars = _error_bars(problem, state, units, errors, model)
    if nuisances.size:
        levels = state.amplitudes[nuisances.halo_size :].astype(float)
        background = units.by_channel(levels) * units.observation.unit
    details = RexpacoDetails(
        setup=setup,
        diagnostics=diagnose(problem, state, units),
        regularization=problem.plan.weights,
        converged=converged and not watch.interrupted,
        interrupted=watch.interrupted,
        history=Table(rows=state.history, names=("iterations", "evaluations", "change")),
        sure=sure,
        background=background,
        warnings=recorded(),
        **bars._asdict(),
    )
    frame = model + residual_image(problem, state, units)
    return RexpacoResult(frame, units.cube(units.deconvolved(sky)), units.cube(reblurred), details)


def _error_bars(
    problem: Problem, state: State, units: Units, errors: list[np.ndarray], model: np.ndarray
) -> _ErrorBars:
    replicas, transmission = list(map(units.reblurred, errors)), units.observation.transmission
    systematic = Systematic(*map(units.reblurred, systematic_errors(problem, state, transmission)))
    samples = error_samples(replicas, systematic)
    sigma = doubt = _standard_deviation(samples, state, units)
    if problem.is_blind:  # a floor that is missing casts no doubt on the light that was found
        others = systematic._replace(floor=0 * systematic.floor)
        doubt = _standard_deviation(error_samples(replicas, others), state, units)
    blind = (sigma > np.hypot(1, TUNING.blind_flag) * doubt) | (transmission < TUNING.opaque)
    return _ErrorBars(sigma, model / doubt, units.by_channel(samples, 1), blind)


def _standard_deviation(samples: np.ndarray, state: State, units: Units) -> np.ndarray:
    """(y, x): of the channel mean. Where the prior zeroes the sky, a point could lie unseen."""
    variance, width = (
        np.mean(samples.mean(axis=1, dtype=float) ** 2, axis=0),
        units.geometry.fwhm / 2,
    )
    variance = smooth(variance, width) / smooth(np.ones_like(variance), width)
    return np.maximum(
        np.sqrt(variance), units.geometry.crop(state.probed.noise) * units.observation.unit
    )
