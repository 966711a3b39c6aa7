"""A disk and point sources, fitted together.

A disk image can mimic a point source, so updating each with the other held moves flux between them
only slowly. Here the disk's solver also carries each source's amplitude and position, and a second
step fits the spectra.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from .._likelihood.point_sources import Sources, refitted, stamp_and_shifts
from .._operators.annuli import smooth
from .._solvers.cost import Cost, Linear
from .._tuning import TUNING
from .descent import Unknowns, cost_of, moved, solved
from .matched_filter import peaks, value_at
from .points import above_disk
from .reconstruction import (
    free_channels,
    learn_statistics,
    noise_excess,
    point_snr,
    refit,
    regularize,
    regularizing_round,
)
from .state import Problem, Rounds, State
from .throughput import throughput


def fit_jointly(problem: Problem, start: State, search: bool = False) -> Rounds:
    """With ``search``, the point-like parts of a first disk become sources too.

    A disk raises the noise that a detection measures, and can hide a bright planet from it.
    """
    # A source's spectrum would trade with the disk's colours, so those wait until it has settled.
    grey = replace(problem, plan=replace(problem.plan, colour_images=1))
    state = yield from learn_statistics(grey if len(start.sources) else problem, start, joint_step)
    first = state = yield from regularize(problem, state, joint_step)
    if search and len(found := _point_like_parts(problem, state)):
        state = replace(start, sources=start.sources.adding(found), history=state.history)
        state = yield from learn_statistics(grey, state, joint_step)
        state = yield from regularize(problem, state, joint_step)
    while True:
        state, settled = yield from _settling(problem, state)
        if not (knots := _knots(problem, state, search)).any():
            if settled:
                return (yield from _with_colours(problem, state))
            continue
        state = replace(state, sources=state.sources.retiring(knots))
        if np.array_equal(
            np.flatnonzero(first.sources.active), np.flatnonzero(state.sources.active)
        ):
            # All that the search added was the disk's own, so the first fit stands.
            state = replace(first, sources=state.sources, history=state.history)
        else:
            state = yield from refit(grey, state, joint_step)
            state = yield from regularize(problem, state, joint_step)


def _settling(problem: Problem, state: State) -> Generator[State, None, tuple[State, bool]]:
    """A few rounds, and whether the fluxes settled in them. A false source's may never do so."""
    for _ in range(TUNING.settling_rounds):
        if _is_tip(problem, state).any():
            break
        before = state.sources.fluxes
        yield (state := regularizing_round(problem, state, joint_step))
        # A flux that is fading away never settles in proportion to itself.
        faint = 50 * value_at(state.probed.noise, state.sources.positions)[:, None]
        size = np.linalg.norm(np.maximum(state.sources.fluxes, faint))
        if np.linalg.norm(state.sources.fluxes - before) <= TUNING.source_tolerance * size:
            return state, True
    return state, False


def _with_colours(problem: Problem, state: State) -> Rounds:
    """Let a grey disk take its colours while the sources are held."""
    count = min(problem.plan.colour_images, len(problem.approximate.data.live_channels))
    if len(state.images) < count:
        state = yield from regularize(problem, state.with_images(count))
    return (yield from free_channels(problem, state, joint_step))


def joint_step(problem: Problem, state: State, iterations: int, damping: float) -> State:
    """A round over the disk and each source's growth and shifts; then the sources' spectra."""
    if len(state.sources.measurements) < len(state.sources):
        state = _with_spectra(problem, state)  # sources go first, or the disk would grow there
    unknowns, cost, hessian, _ = _joint_cost(problem, state, damping)
    (x, work), sources = solved(problem, state, cost, iterations), state.sources
    moves = np.zeros((len(sources), 3))
    moves[sources.fluxes.any(axis=1)] = unknowns.split(x)[2].reshape(-1, 3)
    growth = np.maximum(moves[:, :1], -1)
    fluxes = sources.fluxes + growth * sources.fluxes.mean(axis=1)[:, None] * state.spectrum
    sources = replace(sources.shifted(moves[:, 1:] / np.maximum(1 + growth, 0.5)), fluxes=fluxes)
    state = moved(problem, state, unknowns, cost, hessian, x, work)
    return _with_spectra(problem, replace(state, sources=sources))


def _with_spectra(problem: Problem, state: State) -> State:
    if not len(state.sources):
        return state
    model = problem.approximate
    gradient = model.gradient(state.statistics, state.residuals(model)).images
    return replace(state, sources=refitted(model, state.statistics, state.sources, gradient))


def _joint_cost(
    problem: Problem, state: State, damping: float
) -> tuple[Unknowns, Cost, Linear, np.ndarray]:
    """Also returns the Hessian's diagonal (lit sources, 3) in growth and shifts."""
    sources, lit = state.sources, np.flatnonzero(state.sources.fluxes.any(axis=1))
    each = [stamp_and_shifts(sources.geometry, sources.positions[n]) for n in lit]
    stamps = np.reshape(each, (-1, *state.images.shape[1:])).astype(np.float32)
    fluxes = sources.fluxes[lit]
    traded = fluxes.mean(axis=1)[:, None] * state.spectrum  # in the disk's colour
    spectra = np.stack([traded, fluxes, fluxes], axis=1).reshape(-1, len(state.spectrum))
    unknowns = Unknowns(state, stamps, spectra.T)
    cost, hessian = cost_of(problem, replace(state, subsampled=False), unknowns, damping)
    own = [
        [flux @ one.precision @ flux, *1 / np.diag(one.covariance)[-2:]]
        for flux, one in zip(traded, (sources.measurements[n] for n in lit))
    ]
    diagonal = np.ravel(own) + 1e-6
    # Moving flux between a source and the pixels under it costs only the regularization.
    under = (
        smooth(stamps, 0.5) * np.repeat(fluxes.mean(axis=1), 3).astype(np.float32)[:, None, None]
    )
    roughness = np.diff(under, axis=1, append=0) ** 2 + np.diff(under, axis=2, append=0) ** 2
    curvature = np.tensordot(roughness, state.prior.curvature(state.images.mean(axis=0)), 2)

    def preconditioner(x: np.ndarray, free: np.ndarray) -> Linear:
        for_disk = cost.preconditioner(x, free)

        def apply(gradient: np.ndarray) -> np.ndarray:
            on_images, _, on_sources = unknowns.split(gradient)
            trade = on_sources - np.tensordot(under, on_images.sum(axis=0), 2)
            trade /= curvature + 0.003 * diagonal
            images, amplitudes, _ = unknowns.split(for_disk(gradient))
            return unknowns.join(
                images - np.tensordot(trade, under, 1), amplitudes, on_sources / diagonal + trade
            )

        return apply

    return unknowns, cost._replace(preconditioner=preconditioner), hessian, diagonal.reshape(-1, 3)


def real_noise(problem: Problem, state: State) -> np.ndarray:
    """(y, x): a fitted flux's noise over what the statistics claim."""
    excess, residuals = noise_excess(problem, state), state.residuals(problem.approximate, True)
    return excess / throughput(problem, state.statistics, residuals, excess * state.probed.noise)


def with_disk_errors(problem: Problem, state: State) -> tuple[Sources, np.ndarray]:
    """The sources, with errors widened by what the disk could take or give; and their real noise.

    A parameter's variance is how far it gives way to a unit force when all others may follow.
    """
    sources, lit = state.sources, np.flatnonzero(state.sources.fluxes.any(axis=1))
    if not len(sources):
        return sources, np.zeros(0)
    excess = value_at(real_noise(problem, state), sources.positions)
    unknowns, cost, _, held = _joint_cost(problem, state, TUNING.last_damping)

    def moves(force: np.ndarray) -> np.ndarray:
        pushed = cost.gradient - unknowns.join(
            0 * state.images, 0 * state.amplitudes, force.ravel()
        )
        return unknowns.split(problem.plan.solver(cost._replace(gradient=pushed), 35))[2].reshape(
            -1, 3
        )

    still, variances = moves(0 * held), np.zeros((len(sources), 3))
    for kinds in np.array([[1, 0, 0], [0, 1, 1]]):
        variances[lit] += kinds * ((moves(kinds * held**0.5) - still) / held**0.5 - 1 / held).clip(
            0
        )
    # That share comes from the regularization, not the noise: undo the calibration to come.
    variances /= excess[:, None] ** 2
    widened = []
    for one, flux, (growth, *shifts) in zip(sources.measurements, sources.fluxes, variances):
        shared = growth * flux.mean() ** 2 * np.outer(state.spectrum, state.spectrum)
        covariance = one.covariance + np.diag([0] * len(shared) + shifts) + np.pad(shared, (0, 2))
        widened.append(
            replace(one, covariance=covariance, smooth_covariance=one.smooth_covariance + shared)
        )
    return replace(sources, measurements=tuple(widened)), excess


def flat_snr(sources: Sources, excess: np.ndarray | float) -> np.ndarray:
    """Of a flat spectrum's amplitude."""
    snr = []
    for one in sources.measurements:
        weights = one.precision.sum(axis=1)
        snr.append(
            weights @ one.flux / np.sqrt(weights @ one.covariance[:-2, :-2] @ weights + 1e-30)
        )
    return np.array(snr) / excess


def _point_like_parts(problem: Problem, state: State) -> np.ndarray:
    geometry, snr = state.sources.geometry, point_snr(problem, state) / real_noise(problem, state)
    light = problem.annuli.blur(state.images.mean(axis=0)) - state.prior.floor
    snr *= above_disk(light, geometry.fwhm)
    snr = geometry.extend(geometry.crop(snr)) * (problem.annuli.radius > geometry.fwhm)
    least = max(TUNING.detection, 0.3 * snr.max())
    return peaks(snr, least, geometry.fwhm, state.sources.positions)[:10]


def _bumps(problem: Problem, state: State) -> np.ndarray:
    """Flux of the disk's own bump under each source, above the ridge that it sits on."""
    fwhm, disk = problem.annuli.fwhm, problem.annuli.blur(state.images.mean(axis=0))
    turn = 1.5 * fwhm * np.exp(2j * np.pi * np.arange(24) / 24)
    around = [
        value_at(disk, place + np.column_stack([turn.real, turn.imag]))
        for place in state.sources.positions
    ]
    ridges = np.reshape(around, (-1, 2, 12)).mean(axis=1).max(axis=1)
    return (value_at(disk, state.sources.positions) - ridges) * np.pi * fwhm**2


def _is_tip(problem: Problem, state: State) -> np.ndarray:
    return state.sources.active & (_bumps(problem, state) > state.sources.fluxes.mean(axis=1))


def _knots(problem: Problem, state: State, searched: bool) -> np.ndarray:
    """Which sources are only the tip of a bump of the disk, or are lost on it."""
    sources, flux = state.sources, state.sources.fluxes.mean(axis=1)
    under = value_at(problem.annuli.blur(state.images.mean(axis=0)), sources.positions)
    suspect = sources.active & (searched | (under * np.pi * problem.annuli.fwhm**2 / 4 > flux))
    if suspect.any():
        faint = flat_snr(*with_disk_errors(problem, state)) < TUNING.detection
        # A source may also only fill a dip of its own making.
        in_dip = _bumps(problem, state) < -TUNING.own_dip * flux
        suspect &= faint | sources.at_edge() | in_dip
    return suspect | _is_tip(problem, state)
