"""One round's minimization over the disk, the sources and the nuisances (equation 29)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from .._covariance.learning import updated_statistics
from .._likelihood.approximate_model import Signal
from .._likelihood.point_sources import Sources, stamp_and_shifts
from .._likelihood.source_fit import refitted
from .._solvers.cost import Cost, Linear, dot
from .._tuning import TUNING
from .background import levels_and_flat
from .colouring import FreeSpectrum
from .state import Problem, Round, State
from .trading import Square, hessian_around


class Unknowns:
    """The solver's vector: images, nuisances, each source's growth and shifts, the ``spectrum``.

    An image can mimic a point, so updating each with the other held would move flux between them
    only slowly. A source grows in the disk's colour, the only one in which the two can trade.
    All but the images count from the state: beside a bright background that is held, float32
    would lose the prior's answer to a step.
    """

    def __init__(self, state: State, spectrum: FreeSpectrum | None = None) -> None:
        sources, self._shape, self.spectrum = state.sources, state.images.shape, spectrum
        self.moving = np.flatnonzero(sources.lit)
        each = [stamp_and_shifts(sources.geometry, sources.positions[n]) for n in self.moving]
        self.stamps = np.reshape(each, (-1, *self._shape[1:])).astype(np.float32)
        fluxes = sources.fluxes[self.moving]
        growth = np.abs(fluxes).mean(axis=1)[:, None] * state.spectrum
        self.spectra = np.stack([growth, fluxes, fluxes], axis=1)
        self.colours = np.hstack([state.colours, self.spectra.reshape(-1, len(state.spectrum)).T])
        self._cuts = np.cumsum([state.images.size, state.amplitudes.size])
        self._more = len(self.stamps) + (len(spectrum.found) if spectrum else 0)
        self.start = self.join(state.images, 0 * state.amplitudes)

    def join(
        self, images: np.ndarray, amplitudes: np.ndarray, more: np.ndarray | None = None
    ) -> np.ndarray:
        more = np.zeros(self._more) if more is None else more
        return np.concatenate([images.ravel(), amplitudes, more], dtype=np.float32)

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first, second = self._cuts
        return x[:first].reshape(self._shape), x[first:second], x[second:]

    def apart(self, more: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last part of `split`, as the sources' moves and the spectrum's steps."""
        return more[: len(self.stamps)], more[len(self.stamps) :]

    def signal(self, x: np.ndarray) -> Signal:
        images, amplitudes, more = self.split(x)
        moves, steps = self.apart(more)
        if len(moves):
            images = np.concatenate([images, moves[:, None, None] * self.stamps])
        return Signal(
            images, self.colours, amplitudes, self.spectrum and self.spectrum.light(steps)
        )

    def moved_sources(self, sources: Sources, moves: np.ndarray) -> Sources:
        fluxes, steps = sources.fluxes.copy(), 0 * sources.positions
        fluxes[self.moving] += moves[::3, None] * self.spectra[:, 0]
        steps[self.moving] = moves.reshape(-1, 3)[:, 1:]
        return replace(sources.shifted(steps), fluxes=fluxes)

    def gradient(self, of_signal: Signal) -> np.ndarray:
        assert of_signal.amplitudes is not None
        images, more = np.split(of_signal.images, self._shape[:1])
        more = np.einsum("nyx,nyx->n", more, self.stamps)
        if self.spectrum:
            assert of_signal.on_grid is not None
            more = np.append(more, self.spectrum.adjoint(of_signal.on_grid))
        return self.join(images, of_signal.amplitudes, more)


def nuisance_prior(
    problem: Problem, state: State, held: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and precision of the amplitudes, whose widths follow the starlight and the background.

    A background in the disk's own colour is a flat sky, so that part is ``held`` at its value. Once
    the sky must be positive all of it is, or sparsity would hand it the disk's faint light.
    """
    nuisances = problem.approximate.nuisances
    starlight = state.starlight / nuisances.spectrum.mean()
    # Without a spectrum, only the turbulence's power law tells strong lobes from a disk's own.
    usual = starlight * (TUNING.halo_share / 2 if nuisances.has_still_light else TUNING.lobes)
    law = TUNING.lobes_on_law * nuisances.power_law * np.median(usual / nuisances.power_law)
    spread = np.outer(law, law) + np.diag(usual**2)
    of_lobes = np.kron(np.eye(nuisances.lobe_size // len(law)), np.linalg.inv(spread))
    if not nuisances.has_still_light:
        return np.zeros(nuisances.size), of_lobes
    levels, flat = levels_and_flat(problem, state)
    free = np.eye(len(flat))
    kept = held * (np.outer(flat, flat) / (flat @ flat) if state.prior.is_signed else free)
    least = (TUNING.residual_starlight * state.starlight[-1]) ** 2
    of_levels = free / (least + np.mean(levels**2)) + TUNING.held_background * kept / least
    mean = np.append(np.zeros(nuisances.halo_size), kept @ levels)
    of_halo = np.diag((TUNING.halo_share * starlight) ** -2.0)
    return mean, linalg.block_diag(of_lobes, of_halo, of_levels)


def cost_of(
    problem: Problem, state: State, unknowns: Unknowns, damping: float
) -> tuple[Cost, Callable[..., np.ndarray]]:
    """The cost about the state, and the Hessian as a function of (step, subsampled)."""
    model, strategy, prior = problem.model, problem.plan.strategy, state.prior
    data, team = problem.approximate.data, problem.approximate.team
    expected, precision = nuisance_prior(problem, state)
    if strategy.hold_mean:
        of_signal = problem.approximate.hessian(state.statistics, hold_mean=True)
    else:
        of_signal = model.hessian(state.statistics)

    def of_others(function: Linear, x: np.ndarray) -> np.ndarray:
        colours = state.colours.astype(np.float32)
        by_channel = function(np.tensordot(colours, unknowns.split(x)[0], 1))
        return unknowns.join(np.tensordot(colours.T, by_channel, 1), 0 * state.amplitudes)

    def hessian(step: np.ndarray, subsampled: bool = False) -> np.ndarray:
        own = unknowns.gradient(of_signal(unknowns.signal(step), subsampled))
        return own + of_others(problem.others.change, step) if problem.others else own

    def change(x: np.ndarray, gradient: np.ndarray, step: np.ndarray) -> np.ndarray:
        if strategy.follow is None:
            return hessian(step, state.subsampled)
        signal, hold = unknowns.signal(x + step), strategy.follow != "all"
        signal = signal._replace(amplitudes=state.amplitudes + signal.amplitudes)
        residuals = model.residuals(state.sources.signal(signal) or signal)
        residuals = state.jitter.removed_from(residuals) if state.jitter else residuals
        new = updated_statistics(
            data, problem.plan.structure, state.statistics, residuals, team, hold
        )
        residuals = state.flicker.removed_from(residuals, new) if state.flicker else residuals
        return unknowns.gradient(model.gradient(new, residuals, unknowns.colours)) - gradient

    def of_prior(x: np.ndarray) -> np.ndarray:
        (images, amplitudes, more), gradient = unknowns.split(x), np.zeros_like(x)
        on_images, on_amplitudes, on_more = unknowns.split(gradient)
        prior.add_gradient(images, on_images, team)
        on_amplitudes += precision @ (state.amplitudes - expected + amplitudes)
        if free := unknowns.spectrum:
            unknowns.apart(on_more)[1][:] = free.precision * (free.found + unknowns.apart(more)[1])
        return gradient

    squares = _squares(state, unknowns, of_signal)

    def preconditioner(x: np.ndarray, free: np.ndarray) -> Linear:
        image, free = unknowns.split(x)[0].mean(axis=0), unknowns.split(free)[0]
        of_disk = state.probed.inverse(
            prior.curvature(image), prior.colour, free, precision, damping
        )
        inverted = [own.inverted(prior.curvatures(image), free.min(axis=0) > 0) for own in squares]
        return _with_sources(of_disk, state, unknowns, inverted)

    ones = np.ones_like(state.images)
    lower = np.full_like(unknowns.start, -np.inf)
    unknowns.split(lower)[0][:] = -np.inf if prior.is_signed else 0
    start, residuals = unknowns.start, state.steady_residuals(model)
    gradient = unknowns.gradient(model.gradient(state.statistics, residuals, unknowns.colours))
    gradient += of_others(problem.others.gradient, start) if problem.others else 0
    size = np.abs(problem.annuli.blur(state.images.mean(axis=0))) + state.probed.noise
    scale = unknowns.join(TUNING.adam_rate * size * ones, 0 * state.amplitudes)
    cost = Cost(start, lower, gradient, change, of_prior, preconditioner, scale, team)
    return cost._replace(quadratic=strategy.follow is None), hessian


def _squares(state: State, unknowns: Unknowns, of_signal: Callable[..., Signal]) -> list[Square]:
    """Around each source that moves."""
    if not len(unknowns.moving):
        return []
    shape = state.images.shape[1:]
    centres = state.sources.positions[unknowns.moving, ::-1].round().astype(int)
    centres, points = centres.clip(0, np.subtract(shape, 1)), np.zeros((1, *shape), np.float32)
    points[0, centres[:, 0], centres[:, 1]] = 1
    (response,) = of_signal(Signal(points, state.spectrum[:, None])).images
    stamps = unknowns.stamps.reshape(-1, 3, *shape) * unknowns.spectra.mean(axis=2)[..., None, None]
    return [hessian_around(centre, own, response) for centre, own in zip(centres, stamps)]


def _with_sources(
    of_disk: Callable[..., tuple[np.ndarray, np.ndarray]],
    state: State,
    unknowns: Unknowns,
    squares: list[Square],
) -> Linear:
    """The disk's preconditioner, plus the inverted ``squares`` and the spectrum's."""
    measured = [state.sources.measurements[n] for n in unknowns.moving]
    own = [
        [flux @ one.precision @ flux, *1 / np.diag(one.covariance)[-2:]]
        for flux, one in zip(unknowns.spectra[:, 0], measured)
    ]
    diagonal = np.ravel(own) + 1e-6

    def apply(gradient: np.ndarray) -> np.ndarray:
        on_images, on_amplitudes, on_more = unknowns.split(gradient)
        on_sources, on_spectrum = unknowns.apart(on_more)
        images, amplitudes = of_disk(on_images, on_amplitudes)
        moves = on_sources / diagonal
        for n, ((rows, columns), inverse) in enumerate(squares):
            pull = on_images[:, rows, columns].sum(axis=0)
            step = inverse @ np.append(pull, on_sources[3 * n : 3 * n + 3])
            images[:, rows, columns] += step[:-3].reshape(pull.shape)
            moves[3 * n : 3 * n + 3] += step[-3:]
        if unknowns.spectrum:
            moves = np.append(moves, unknowns.spectrum.inverse @ on_spectrum)
        return unknowns.join(images, amplitudes, moves)

    return apply


def with_spectra(problem: Problem, state: State) -> State:
    """One step for every source's spectrum and position, with the extended image held."""
    if not len(state.sources):
        return state
    gradient = state.gradient(problem.model)
    sources = refitted(problem.approximate, state.statistics, state.sources, gradient)
    return replace(state, sources=sources)


def descend(
    problem: Problem,
    state: State,
    iterations: int,
    damping: float,
    spectrum: FreeSpectrum | None = None,
) -> State:
    """The state after a round under its own statistics and regularization."""
    if len(state.sources.measurements) < len(state.sources):
        state = with_spectra(problem, state)  # sources go first, or the disk would grow there
    if not state.prior.is_signed:
        state = replace(state, images=state.images.clip(0))
    state = replace(state, subsampled=state.subsampled and not state.sources.lit.any())
    unknowns = Unknowns(state, spectrum)
    cost, hessian = cost_of(problem, state, unknowns, damping)
    x, work = _solved(problem, state, cost, iterations)
    step = x - cost.start
    change = hessian(step)
    if state.subsampled and any(problem.approximate.data.subsamplings):
        ratio = dot(step, change) / (dot(step, hessian(step, True)) + 1e-30)
        if step.any() and not 1 / 2 < ratio < 3:
            return descend(problem, replace(state, subsampled=False), iterations, damping, spectrum)
        if ratio > TUNING.subsampling_caution and cost.quadratic:
            # It overshot in sharp features, which a few exact iterations put right.
            rest = cost._replace(
                start=x, gradient=cost.gradient + change, change=lambda _, __, step: hessian(step)
            )
            x = problem.plan.solver(rest, more := (work[0] - state.iterations) // 3)
            change = hessian(x - cost.start)
            work = work[0], work[1] + more
    state = replace(state, left=unknowns.split(cost.gradient + change)[0].sum(axis=0))
    return with_spectra(problem, _moved(problem, state, unknowns, x, work))


def _solved(
    problem: Problem, state: State, cost: Cost, iterations: int
) -> tuple[np.ndarray, tuple[int, int]]:
    """The solver's answer, and the iterations and the evaluations of the likelihood so far."""
    wanted = max(iterations, problem.plan.strategy.iterations)
    iterations = min(wanted, max(problem.plan.max_iter - state.iterations, 1))
    evaluations, before = 0, state.history[-1].evaluations if state.history else 0

    def counted(*arguments: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        return cost.change(*arguments)

    x = problem.plan.solver(cost._replace(change=counted), iterations)
    return x, (state.iterations + min(iterations, evaluations), before + 1 + evaluations)


def _moved(
    problem: Problem,
    state: State,
    unknowns: Unknowns,
    x: np.ndarray,
    work: tuple[int, int],
) -> State:
    """The state at x, with the round in its history."""
    images, amplitudes, more = unknowns.split(x)
    moves, steps = unknowns.apart(more)
    if unknowns.spectrum:
        state = unknowns.spectrum.moved(state, steps)
    sources = unknowns.moved_sources(state.sources, moves)
    history = *state.history, Round(*work, _change(problem, state, images))
    amplitudes = state.amplitudes + amplitudes
    return replace(state, images=images, amplitudes=amplitudes, sources=sources, history=history)


def _change(problem: Problem, state: State, images: np.ndarray) -> float:
    """Of the blurred disk, as a share of it, beyond a little of the noise."""
    now, then = (problem.annuli.blur(own.mean(axis=0)) for own in (images, state.images))
    return relative((np.abs(now - then) - TUNING.no_change * state.probed.noise).clip(0), now)


def relative(difference: np.ndarray, image: np.ndarray) -> float:
    size = float(np.linalg.norm(difference))
    return size and size / max(float(np.linalg.norm(image)), size)
