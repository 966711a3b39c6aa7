"""Several nights of one disk, each seen from the pixels and the channels of the first."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._operators.align import resampling_matrix
from .._operators.annuli import Annuli
from .._operators.geometry import Geometry
from .._tuning import TUNING
from .axisymmetric import with_starlight_apart
from .learning import weak_step
from .marginal import MarginalLikelihood
from .matched_filter import calibration
from .reconstruction import regularize
from .state import OtherNights, Problem, Rounds, State


@dataclass(frozen=True)
class Night:
    """A likelihood, for disks (channels, y, x) on a ``frame`` that may be another night's.

    Beyond that frame, the night keeps its own reconstruction.
    """

    likelihood: MarginalLikelihood
    frame: Geometry
    channels: np.ndarray  # (own channels, the frame's): the flux here, for a flux of 1 there
    pixel: float = 1.0  # the width of its pixels, in those of the frame
    has_own_gain: bool = False  # whether its photometry had to be measured on the disk

    @cached_property
    def _resampling(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the rows and of the columns, which keeps the flux; and the pixels that it fills."""
        own, matrices, inside = self.likelihood.model.data.geometry, [], []
        for axis in (0, 1):
            size = self.frame.frame_shape[axis]
            offsets = np.arange(own.frame_shape[axis]) - own.star[1 - axis]
            places = self.frame.star[1 - axis] + self.pixel * offsets
            inside.append(np.abs(places - (size - 1) / 2) <= size / 2)
            matrix = resampling_matrix(places, size, max(self.pixel, 1)) * np.float32(self.pixel)
            matrices.append(matrix * inside[-1][:, None])
        return matrices[0], matrices[1], np.outer(*inside)

    def seen(self, disk: np.ndarray) -> np.ndarray:
        """On the night's own pixels and channels."""
        rows, columns, _ = self._resampling
        return rows @ np.tensordot(self.channels, disk, 1).astype(np.float32) @ columns.T

    def whole(self, disk: np.ndarray) -> np.ndarray:
        """`seen`, within the night's own reconstruction."""
        return np.where(self._resampling[2], self.seen(disk), self.likelihood.origin)

    def _back(self, gradient: np.ndarray) -> np.ndarray:
        rows, columns, _ = self._resampling
        return np.tensordot(self.channels.T.astype(np.float32), rows.T @ gradient @ columns, 1)

    def cost(self, disk: np.ndarray) -> tuple[float, np.ndarray]:
        """Half the chi-square, less that of the reconstruction, and its gradient."""
        step, first = self.whole(disk) - self.likelihood.origin, self.likelihood.gradient
        change = self.likelihood.change(step)
        return float(np.sum(step * (first + change / 2), dtype=float)), self._back(first + change)

    def gradient(self, disk: np.ndarray) -> np.ndarray:
        return self.cost(disk)[1]

    def change(self, step: np.ndarray) -> np.ndarray:
        """The Hessian times a ``step``."""
        return self._back(self.likelihood.change(self.seen(step)))

    def gain(self, disk: np.ndarray) -> tuple[float, float]:
        """The multiple of ``disk`` that fits best, and its standard error."""
        precision = np.sum(disk * self.change(disk), dtype=float) + 1e-30
        pull = np.sum(disk * self.gradient(disk), dtype=float)
        return float(1 - pull / precision), precision**-0.5

    def points(self, disk: np.ndarray) -> np.ndarray:
        """(2, y, x): the evidence for a grey point beside ``disk``, and its precision."""
        own, (rows, columns, inside) = self.likelihood, self._resampling
        gradient = (own.gradient + own.change(self.whole(disk) - own.origin)).sum(axis=0)
        gain = self.channels.sum() / len(self.channels)
        weight = (own.excess / own.point_excess) ** 2
        maps = np.array(
            [-gain * weight * gradient * (own.point_precision > 0), gain**2 * own.point_precision]
        )
        return rows.T @ (maps * inside) @ columns

    def spectrum(self, other: np.ndarray) -> np.ndarray:
        """Of its own disk, on the frame's channels; the ``other``, as far as it cannot tell."""
        own, seen = self.likelihood.spectrum, self.channels @ other
        return other + np.linalg.pinv(self.channels) @ (own * seen.sum() / own.sum() - seen)

    def scaled(self, gain: float) -> "Night":
        return replace(self, channels=self.channels * gain, has_own_gain=True)


def residual_snr(nights: Sequence[Night], disk: np.ndarray) -> np.ndarray:
    """(y, x): of a grey point on each pixel, in what ``disk`` leaves of all the nights."""
    evidence, precision = np.sum([night.points(disk) for night in nights], axis=0, dtype=float)
    seen = precision > 1e-6 * precision.max()
    snr, frame = seen * evidence / np.sqrt(np.where(seen, precision, 1)), nights[0].frame
    # The reconstruction had taken the broader noise, which is the most understated.
    annuli = Annuli(frame, nights[0].likelihood.model.data.coverage)
    spread = calibration(frame.extend(snr[None]), annuli, frame.extend(seen))
    return snr / frame.crop(spread).clip(1, TUNING.most_excess)


def reconstruct_together(problem: Problem, state: State) -> Rounds:
    """From a ``problem`` and a ``state`` that `with_other_nights` gave.

    Every night keeps the background and the residual starlight that were found in it alone.
    """
    weak = state.weak or state
    state = replace(state, images=weak.images - state.residual_starlight, excess=1.0)
    yield (state := weak_step(problem, state, TUNING.damping, TUNING.weak_tolerances[1]))
    if problem.is_blind:
        state = with_starlight_apart(problem, state)
    return (yield from regularize(problem, replace(state, weak=state), named=len(state.sources)))


def with_other_nights(
    problem: Problem, state: State, nights: Sequence[Night]
) -> tuple[Problem, State]:
    """The first night's problem and finished state, with the other nights' chi-squares added."""
    (first, *others), geometry = nights, state.sources.geometry
    others = [replace(own, likelihood=own.likelihood.with_still_light_held()) for own in others]
    # Against the prior, each night counts as it does alone, whichever comes first.
    shares = [(first.likelihood.prior_excess / own.likelihood.prior_excess) ** 2 for own in nights]
    weights = [
        np.float32(share * own.likelihood.excess**2) for own, share in zip(others, shares[1:])
    ]

    def summed(of_night: Callable[[Night, np.ndarray], np.ndarray], disk: np.ndarray) -> np.ndarray:
        each = [weight * of_night(own, geometry.crop(disk)) for own, weight in zip(others, weights)]
        return geometry.extend(np.sum(each, axis=0))

    gradient, change = partial(summed, Night.gradient), partial(summed, Night.change)
    precisions = [
        share * own.points(first.likelihood.origin)[1] * np.mean(own.likelihood.point_excess**2)
        for own, share in zip(nights, shares)
    ]
    added, own = geometry.extend(np.array([np.sum(precisions[1:], axis=0).clip(0), precisions[0]]))
    gain = 1 + problem.annuli.ratio(added, own + 1e-6 * own.max(), geometry.fwhm)
    assert state.sensitivity is not None
    overall, probed = np.average(gain, weights=problem.annuli.coverage), state.probed
    state = replace(
        state,
        history=(),
        spectrum=np.mean([night.spectrum(state.spectrum) for night in nights], axis=0),
        sensitivity=state.sensitivity._replace(by_prior=state.sensitivity.by_prior * gain),
        preconditioner=replace(
            probed,
            of_pixels=probed.of_pixels * gain,
            of_orders=probed.of_orders.scaled(overall),
        ),
    )
    # Sparsity grows as the noise falls, though more nights do not make the sky any emptier. Only
    # where nothing else holds the axisymmetric part down must it keep pace.
    smooth, sparse = problem.plan.weights
    sparse /= 1 if problem.is_blind else float(overall) ** 0.5
    plan = replace(problem.plan, searches=False, weights=(smooth, sparse))
    return replace(problem, plan=plan, others=OtherNights(gradient, change, gain)), state
