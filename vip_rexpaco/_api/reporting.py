"""A finished, or interrupted, state as the caller's result."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table

from .._inference.background import has_background
from .._inference.errors import DRAWS, error_draw, mixed
from .._inference.on_disk import SearchOnDisk, search_on_disk
from .._inference.reconstruction import with_sensitivity
from .._inference.state import Problem, State
from .._inference.systematics import doubtful_share, is_like_the_halo, lit_share, systematic_errors
from .._operators.annuli import radial_profile, smooth
from .._runtime.warn import recorded, warn
from .._tuning import TUNING
from ..exceptions import BlindSpotWarning, InputWarning
from ..results import RexpacoDetails, RexpacoResult, Setup
from .diagnostics import diagnose
from .source_table import table_on_disk
from .units import Units
from .watch import Watch


class _ErrorBars(NamedTuple):
    """The fields of `RexpacoDetails` that ``errors=True`` fills."""

    sigma: np.ndarray | None = None
    significance: np.ndarray | None = None
    error_samples: np.ndarray | None = None
    blind: np.ndarray | None = None
    sigma_statistical: np.ndarray | None = None
    sigma_unseen: np.ndarray | None = None


def warn_of_doubtful_light(problem: Problem, state: State, converged: bool) -> None:
    """Name what these data could not tell from the disk."""
    if has_background(problem, state):
        warn(
            "cube holds a flat background, which was fitted and left out of the images. A flat "
            "part of the disk cannot be told from it, so the disk was taken to fade outwards. If "
            "the disk fills the field, subtract the sky first, or use errors=True, which allows "
            "for this.",
            InputWarning,
        )
    if is_like_the_halo(problem, state):
        warn(
            "the disk is broad and blue, as the star's halo is, so the two are hard to tell "
            "apart and its flux may be wrong by a third. Pass a reference star as "
            "cube_ref, or use errors=True, which allows for this.",
            BlindSpotWarning,
        )
    # The artefacts of an unfinished fit are faint and broad too.
    share = doubtful_share(problem, state) if converged else 0
    if not problem.is_blind and share > TUNING.doubtful and lit_share(problem, state) > 1 / 2:
        warn(
            "the disk is faint and broad, so it is hard to tell from smooth starlight, which may "
            f"make up about {100 * share:.0f} % of its flux (1 sigma) and fill its gaps. Use "
            "errors=True, which allows for this.",
            BlindSpotWarning,
        )
    if problem.is_blind and share > TUNING.doubtful:
        warn(
            "the disk reaches most of the way around the star, or may be the bright side of a "
            "broad one, so it probably has a part that does not change as the field turns. These "
            "data cannot show that part, and the flux is a lower limit. Pass a reference star as "
            "cube_ref, or measure the loss with recovery. "
            f"By default, {TUNING.many_channels} or more channels and frames, over a band in which "
            "the speckles move, show that part too.",
            BlindSpotWarning,
        )


def finished_search(problem: Problem, state: State) -> SearchOnDisk:
    """Of what the state leaves, even if it was stopped early."""
    state = state if state.sensitivity else with_sensitivity(problem, state)
    return search_on_disk(problem, state)


def restored_image(search: SearchOnDisk, units: Units) -> np.ndarray:
    """(y, x), in the cube's units: the model, plus what it left as the flux of points."""
    left = units.geometry.crop(search.maps()[1][0] * search.throughput).astype(float)
    return units.model(search.state.sky()) + left * units.observation.unit


def disk_result(
    search: SearchOnDisk,
    converged: bool,
    units: Units,
    watch: Watch,
    setup: Setup,
    sure: Table | None = None,
    sources_out: bool = False,
) -> RexpacoResult:
    """Of the whole sky. With ``sources_out``, the details leave the point sources to the caller."""
    problem, state = search.problem, search.state
    sky, nuisances = state.disk() + state.sources.sharp_sky(), problem.approximate.nuisances
    reblurred, bars, background = units.reblurred(state.sky()), _ErrorBars(), None
    if setup.options["errors"] and not watch.interrupted:
        draws = watch.gather("Error bars", error_draw, (problem, state), DRAWS, state, units)
        if draws is not None:
            bars = _error_bars(search, units, draws, reblurred.mean(axis=0))
    if nuisances.has_still_light:
        levels = nuisances.levels(state.amplitudes).astype(float)
        background = units.by_channel(levels) * units.observation.unit
    details = RexpacoDetails(
        setup=setup,
        diagnostics=diagnose(problem, state, units, sources_out),
        regularization=problem.plan.weights,
        converged=converged and not watch.interrupted,
        interrupted=watch.interrupted,
        history=Table(rows=state.history, names=("iterations", "evaluations", "change")),
        sure=sure,
        background=background,
        sources=None if sources_out else table_on_disk(search, units)[state.sources.active],
        warnings=recorded(),
        **bars._asdict(),
    )
    frame = restored_image(search, units)
    return RexpacoResult(frame, units.cube(units.deconvolved(sky)), units.cube(reblurred), details)


def _error_bars(
    search: SearchOnDisk, units: Units, draws: list[np.ndarray], model: np.ndarray
) -> _ErrorBars:
    problem, state, transmission = search.problem, search.state, units.observation.transmission
    kinds = [kind for kind, _ in DRAWS]
    drawn = [units.reblurred(own) / np.sqrt(kinds.count(kind)) for own, kind in zip(draws, kinds)]
    noise, of_prior = drawn[: TUNING.error_draws], drawn[TUNING.error_draws :]
    radius = problem.annuli.radius
    on_sky = np.interp(radius, *radial_profile(transmission, units.geometry.crop(radius)))
    *unseen, still = map(units.reblurred, systematic_errors(problem, state, on_sky))
    # Where the prior zeroes the sky, a point could lie unseen.
    least = units.geometry.crop(state.probed.noise * search.noise_excess) * units.observation.unit
    # An axisymmetric part may be starlight. One that is missing casts no doubt on what is seen.
    statistical = _standard_deviation(noise + [still] * (not problem.is_blind), units).clip(least)
    seen = np.hypot(statistical, _standard_deviation([*of_prior, *unseen], units))
    missing = problem.is_blind * _standard_deviation([still], units)
    sigma = np.hypot(seen, missing)
    return _ErrorBars(
        sigma=sigma,
        significance=model / statistical,
        error_samples=units.by_channel(mixed([*drawn, *unseen, still]), 1),
        blind=(missing > np.hypot(seen, TUNING.faint_parts * model))
        | (transmission < TUNING.opaque),
        sigma_statistical=statistical,
        sigma_unseen=np.sqrt((sigma**2 - statistical**2).clip(0)),
    )


def _standard_deviation(errors: list[np.ndarray], units: Units) -> np.ndarray:
    """(y, x): of the channel mean, from independent errors that are too few not to be smoothed."""
    variance = np.sum([own.mean(axis=0) ** 2 for own in errors], axis=0)
    width = units.geometry.fwhm / 2
    return np.sqrt(smooth(variance, width) / smooth(np.ones_like(variance), width))
