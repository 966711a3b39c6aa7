"""The paper's other ways to run the rounds (Flasseur et al. 2024, sections 3.1 and 3.3)."""

from collections.abc import Iterator

import numpy as np

from .._core.adam import adam
from .._core.annuli import smooth
from .._core.data_term import DataTerm
from .._core.full_model import FullDataTerm
from .._core.objectives import integrated_objective
from .._core.penalties import uniform_penalty
from .._core.vmlmb import Objective
from .estimate import ROUND, Estimate, Plan, relative

_ALTERNATION_TOLERANCE = 1e-6  # the paper's, for a round of the two strategies that alternate
_SOLVER_TOLERANCE = 1e-4  # for a hierarchical iteration
_INNER_ITERATIONS, _INNER_TOLERANCE = 60, 1e-5
_SWEEPS = 3
_ADAM_RATE, _ADAM_STEPS = 0.01, 40


class StrategicEstimate(Estimate):
    """An `Estimate` that follows the plan's strategy, or steps with Adam."""

    stochastic: FullDataTerm | None = None  # if set, Adam samples its exposures

    def _learn(self) -> None:
        if self.plan.strategy == "hierarchical":
            super()._learn()
        else:
            self._fold_tint()
            self.term.learn(self.final_residuals(), _SWEEPS)

    def _step(self) -> float:
        if self.stochastic is not None:
            return self._descend_at_random(self.stochastic)
        if self.plan.strategy == "hierarchical":
            return self._descend_hierarchically()
        if self.plan.strategy == "partial":
            return self._descend(self._live(hold=True), _INNER_ITERATIONS, _INNER_TOLERANCE)
        with self.term.mean_held():
            objective = self._quadratic(self.term.curvature)
            return self._descend(objective, _INNER_ITERATIONS, _INNER_TOLERANCE)

    def _descend_hierarchically(self) -> float:
        return self._descend_held()

    def _live(self, hold: bool) -> Objective:
        """The cost with the statistics, or with ``hold`` the frames' variances, learnt anew."""
        colours = self.colours

        def slope_at(images: np.ndarray) -> np.ndarray:
            residuals = self.term.residuals(images, colours, self.extra)
            self.term.learn(residuals, hold=hold)
            return self.term.slope(residuals, colours)

        return integrated_objective(slope_at, self.images, self.slope, self.penalty, self.term.team)

    def _descend_at_random(self, term: FullDataTerm) -> float:
        """Adam. Only the slope's change within the round is sampled, so its noise is small."""
        before, colours, count = self.images, self.colours, len(term.exposures)

        def gradient_at(images: np.ndarray) -> np.ndarray:
            stretches = np.array_split(term.exposures, min(max(count // 4, 5), count))
            some = np.array([self._random.choice(stretch) for stretch in stretches])
            gradient = self.slope + term.partial_curvature(images - before, colours, some)
            self.penalty.add(images, before, gradient, term.team)
            return gradient

        blurred = smooth(before.mean(axis=0), self.geometry.fwhm / 2.355)
        rate = _ADAM_RATE * (blurred + self.noise.flux) * min(1.0, 20 * self.history[-1][2] + 0.3)
        self.images = adam(gradient_at, before, rate, _ADAM_STEPS)
        self.solver.iterations += ROUND
        self.solver.evaluations += _ADAM_STEPS
        return self._record(before)


class PaperEstimate(StrategicEstimate):
    """The published estimator."""

    def coarse_stages(self) -> Iterator[None]:
        """From an empty sky, with shrinkage and penalties set once."""
        residuals = self.residuals()
        self.term.start(residuals, sky_free=False)
        self.term.learn(residuals, sweeps=5)
        for statistics in self.term.nuisance.patches:
            statistics.freeze_shrinkage()
        self._prepare(probe=True)
        hierarchical = self.plan.strategy == "hierarchical"
        tolerance = _SOLVER_TOLERANCE if hierarchical else _ALTERNATION_TOLERANCE
        updates, step = ROUND if hierarchical else 1, np.inf
        self._use_images(self._channels)
        while step > tolerance:
            before = self.images
            self.round()
            step = relative(self.images - before, self.images) / updates
            yield

    def stages(self) -> Iterator[None]:
        return self.coarse_stages()

    @property
    def _adapting(self) -> bool:
        return not self._adaptations

    def _learn(self) -> None:
        self.term.learn(self.residuals(), 1 if self.plan.strategy == "hierarchical" else _SWEEPS)

    def _descend_hierarchically(self) -> float:
        return self._descend(self._live(hold=False), ROUND)

    def _fit_spectrum(self) -> None:
        """It has no spectrum apart from its images."""

    def _set_penalty(self, rough: bool) -> None:
        seen = self.annuli.coverage > 0.5 * self.annuli.coverage.max()
        self.penalty = uniform_penalty(self.noise, seen).scaled(*self.plan.weights)


def new_estimate(
    term: DataTerm, plan: Plan, initial: np.ndarray | None = None
) -> StrategicEstimate:
    return (PaperEstimate if plan.paper else StrategicEstimate)(term, plan, initial)
