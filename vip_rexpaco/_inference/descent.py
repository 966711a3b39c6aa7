"""One round of the minimization over the disk, the sources and the nuisances (equation 29)."""

from dataclasses import replace

import numpy as np

from .._covariance.learning import updated_statistics
from .._likelihood.approximate_model import Signal
from .._likelihood.point_sources import stamp_and_shifts
from .._operators.annuli import smooth
from .._solvers.cost import Cost, Linear, Solver, dot
from .._solvers.vmlmb import vmlmb
from .._tuning import TUNING
from .prior import brightness
from .state import Round, State, Strategy


class Unknowns:
    """The solver's vector: the images, the nuisances, then each source's growth and two shifts.

    A source grows in the disk's colour, which is the only one in which the two can trade flux.
    """

    def __init__(self, state: State, sources_move: bool = True) -> None:
        sources, self._shape = state.sources, state.images.shape
        self.moving = np.flatnonzero(sources.lit & sources_move)
        each = [stamp_and_shifts(sources.geometry, sources.positions[n]) for n in self.moving]
        self.stamps = np.reshape(each, (-1, *self._shape[1:])).astype(np.float32)
        fluxes = sources.fluxes[self.moving]
        growth = np.abs(fluxes).mean(axis=1)[:, None] * state.spectrum
        self.spectra = np.stack([growth, fluxes, fluxes], axis=1)
        self.colours = np.hstack([state.colours, self.spectra.reshape(-1, len(state.spectrum)).T])
        self._cuts = np.cumsum([state.images.size, state.amplitudes.size])
        self.start = self.join(state.images, state.amplitudes)

    def join(
        self, images: np.ndarray, amplitudes: np.ndarray, moves: np.ndarray | None = None
    ) -> np.ndarray:
        moves = np.zeros(len(self.stamps)) if moves is None else moves
        return np.concatenate([images.ravel(), amplitudes, moves], dtype=np.float32)

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first, second = self._cuts
        return x[:first].reshape(self._shape), x[first:second], x[second:]

    def signal(self, x: np.ndarray) -> Signal:
        images, amplitudes, moves = self.split(x)
        if len(moves):
            images = np.concatenate([images, moves[:, None, None] * self.stamps])
        return Signal(images, self.colours, amplitudes)

    def gradient(self, of_signal: Signal) -> np.ndarray:
        assert of_signal.amplitudes is not None
        images, of_stamps = np.split(of_signal.images, self._shape[:1])
        moves = np.einsum("nyx,nyx->n", of_stamps, self.stamps)
        return self.join(images, of_signal.amplitudes, moves)


def cost_of(state: State, unknowns: Unknowns) -> Cost:
    """The cost about the state, whose images must respect the prior's bound."""
    likelihood, prior, strategy = state.likelihood, state.prior, state.plan.strategy
    model, direct = likelihood.model, likelihood.direct
    hessian = model.hessian(likelihood.statistics, True) if strategy.hold_mean else None

    def change(step: np.ndarray, subsampled: bool) -> np.ndarray:
        return unknowns.gradient((hessian or likelihood.hessian)(unknowns.signal(step), subsampled))

    def gradient_at(x: np.ndarray, follow: str | None = strategy.follow) -> np.ndarray:
        images, amplitudes, _ = unknowns.split(x)
        residuals = replace(state, images=images, amplitudes=amplitudes).residuals()
        statistics = likelihood.statistics
        if follow:
            statistics = updated_statistics(
                model.data, state.plan.structure, statistics, residuals, model.team, follow != "all"
            )
        of_data = unknowns.gradient(direct.gradient(statistics, residuals, unknowns.colours))
        unknowns.split(of_data)[1][:] += likelihood.nuisance_precision @ amplitudes
        return of_data

    def of_prior(x: np.ndarray) -> np.ndarray:
        gradient = np.zeros_like(x)
        prior.add_gradient(unknowns.split(x)[0], unknowns.split(gradient)[0], model.team)
        return gradient

    lower = np.full_like(unknowns.start, -np.inf)
    unknowns.split(lower)[0][:] = prior.lower
    size = np.abs(likelihood.annuli.blur(state.images.mean(axis=0))) + likelihood.noise
    return Cost(
        start=unknowns.start,
        lower=lower,
        gradient=gradient_at(unknowns.start, None),
        hessian=change,
        gradient_at=gradient_at if strategy.follow else None,
        prior=of_prior,
        preconditioner=lambda x, free: _preconditioner(state, unknowns, x, free),
        scale=unknowns.join(size * np.ones_like(state.images), 0 * state.amplitudes),
        team=model.team,
        subsampled=state.subsampled,
    )


def _preconditioner(state: State, unknowns: Unknowns, x: np.ndarray, free: np.ndarray) -> Linear:
    likelihood, prior, free = state.likelihood, state.prior, unknowns.split(free)[0]
    images = unknowns.split(x)[0]
    curvature = prior.curvature(images.mean(axis=0))
    pinned = prior.ridge_at(images) + (1 - free.mean(axis=0)) * likelihood.noise**-2
    of_disk = likelihood.preconditioner.inverse(
        curvature, pinned, prior.colour, likelihood.nuisance_precision, len(images)
    )
    if not len(unknowns.moving):
        return lambda gradient: unknowns.join(*of_disk(*unknowns.split(gradient)[:2]))
    measured = [state.sources.measurements[n] for n in unknowns.moving]
    diagonal = np.ravel(
        [
            [flux @ one.precision @ flux, *1 / np.diag(one.covariance)[-2:]]
            for flux, one in zip(unknowns.spectra[:, 0], measured)
        ]
    )
    # Moving flux between a source and the pixels under it costs little but the regularization.
    fluxes = unknowns.spectra.mean(axis=2).reshape(-1, 1, 1).astype(np.float32)
    under = smooth(unknowns.stamps, 0.5) * fluxes
    roughness = np.diff(under, axis=1, append=0) ** 2 + np.diff(under, axis=2, append=0) ** 2
    of_trade = np.tensordot(roughness, (curvature[0] + curvature[2]) / 2, 2) + np.tensordot(
        under**2, pinned, 2
    )
    of_trade += TUNING.trade_cost * diagonal

    def apply(gradient: np.ndarray) -> np.ndarray:
        on_images, on_amplitudes, on_sources = unknowns.split(gradient)
        trade = (on_sources - np.tensordot(under, on_images.sum(axis=0), 2)) / of_trade
        images, amplitudes = of_disk(on_images, on_amplitudes)
        images = images - np.tensordot(trade, under, 1)
        return unknowns.join(images, amplitudes, on_sources / diagonal + trade)

    return apply


def descend(
    state: State, iterations: int, sources_move: bool = True, solver: Solver = vmlmb
) -> State:
    """The state after a round under its own likelihood and regularization."""
    state, plan = replace(state, images=np.maximum(state.images, state.prior.lower)), state.plan
    unknowns = Unknowns(state, sources_move)
    cost, left = cost_of(state, unknowns), max(plan.max_iter - state.iterations, 1)
    iterations = min(max(iterations, plan.strategy.iterations), left)
    if plan.strategy == Strategy():  # the brighter the sky, the further it must go to reach the noise
        worth = TUNING.worth * float(np.sum(state.likelihood.annuli.coverage))
        cost = cost._replace(worth=worth, most=min(TUNING.longest_round * iterations, left))
    x, iterations, evaluations, overshot = solver(cost, iterations)
    images, amplitudes, moves = unknowns.split(x)
    fluxes, steps = state.sources.fluxes.copy(), 0 * state.sources.positions
    moves = moves.reshape(-1, 3)
    fluxes[unknowns.moving] += moves[:, :1] * unknowns.spectra[:, 0]
    steps[unknowns.moving] = moves[:, 1:]
    sources = replace(state.sources.shifted(steps), fluxes=fluxes)
    new = replace(state, images=images, amplitudes=amplitudes, sources=sources)
    evaluations += state.history[-1].evaluations if state.history else 0
    line = Round(state.iterations + iterations, evaluations + 1, _change(state, new))
    return replace(
        new, history=(*state.history, line), subsampled=state.subsampled and not overshot
    )


def _change(old: State, new: State) -> float:
    """Of the blurred disk where it outshines the noise, over its size or else that noise."""
    likelihood, annuli = new.likelihood, new.likelihood.annuli
    now, then = (annuli.blur(own.images) for own in (new, old))
    seen = annuli.coverage / np.hypot(likelihood.noise, brightness(likelihood, np.abs(now.mean(axis=0))))
    now, then = now * seen, then * seen
    size = max(dot(now, now), dot(then, then)) + TUNING.evident_disk
    return (dot(now - then, now - then) / size) ** 0.5
