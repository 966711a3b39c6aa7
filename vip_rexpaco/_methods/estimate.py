"""Joint estimation of the sky and the statistics (Flasseur et al. 2024, section 3.3).

The work goes in rounds: update the statistics and the penalties, then take a few solver steps.
Statistics learnt from residuals that still hold a disk would hide it. So the first rounds use
statistics that keep the sky out, and penalties that shrink with the residuals.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._core.annuli import Annuli, smooth
from .._core.colours import common_tint, refit_spectrum, tents
from .._core.data_term import DataTerm
from .._core.nuisance import Residuals, Structure
from .._core.objectives import quadratic_objective
from .._core.penalties import (
    Noise,
    evident_part,
    local_penalty,
    point_likeness,
    steered_penalty,
    typical_brightness,
)
from .._core.preconditioner import Preconditioner, pixel_curvature
from .._core.step_curvature import StepCurvature
from .._core.vmlmb import Objective, Vmlmb, dot
from .throughput import throughput

ROUND = 10  # solver iterations
_GREY_ROUNDS, _COLOUR_ROUNDS, _LEAST_REFINING_ROUNDS, _FREE_ROUNDS = 4, 2, 8, 2
_LEARNING_ROUNDS, _LEARNING_ROUNDS_FOR_COLOURS = 10, 30
_TINT_GROWTH = 1.01  # in a round
_SETTLED, _NEGLIGIBLE = 0.006, 0.001  # change over a round
_BRIGHTNESS_SLACK = 3.0
_MOST_OUTLINES, _UNSETTLED, _LEAK, _LEAKY_PATCHES = 6, 0.03, 4.0, 3
_ROUGH_NOISE_SHARE, _ROUGH_TINT = 0.25, 0.05
_MOST_GAIN, _GAIN_DOUBT = 1.5, 100.0
_COLOUR_IMAGES = 3
_PROBING_BUDGET = 700_000  # pixels times channels


@dataclass(frozen=True)
class Plan:
    """What to estimate, and how."""

    structure: Structure = field(default_factory=Structure)
    weights: tuple[float, float] = (1.0, 0.5)
    paper: bool = False
    strategy: str = "hierarchical"
    max_iter: int = 600


class Estimate:
    """The current sky, and the rounds that improve it. Stages pause after each round."""

    def __init__(self, term: DataTerm, plan: Plan, initial: np.ndarray | None = None) -> None:
        self.term, self.plan = term, plan
        self.geometry = term.imaging.geometry
        self.annuli = Annuli(self.geometry, term.scene.coverage)
        self.preconditioner = Preconditioner(self.geometry)
        self.solver = Vmlmb(term.team)
        self.step_curvature = StepCurvature(term)
        self.grey_rounds = _GREY_ROUNDS
        self.converged = False
        self.held_back = False  # by statistics that the sky could not be kept out of
        self.history: list[tuple[int, int, float]] = []
        self.extra: np.ndarray | None = None  # point sources, on the model grid
        self._channels = len(self.geometry.zooms)
        self._live_channels = len(np.unique(np.concatenate([p.channels for p in term.patches])))
        self._random = np.random.default_rng(0)
        self._adaptations = 0
        self._brightness = np.inf
        self._tint = np.zeros(self.geometry.sky_shape, np.float32)
        self._colours_emerging = False
        self.gain = 1.0
        self.spectrum = np.ones(self._channels)
        self.images = np.zeros((1, *self.geometry.sky_shape), np.float32)
        if initial is not None and initial.any():
            totals = initial.sum(axis=(1, 2), dtype=float)
            self.spectrum = np.maximum(totals / totals.mean(), 0.02)
            self.images = initial.mean(axis=0, keepdims=True)

    @property
    def colours(self) -> np.ndarray:
        return self.spectrum[:, None] * tents(self.geometry.zooms, len(self.images))

    def sky(self) -> np.ndarray:
        """(channels, y, x)."""
        return np.tensordot(self.colours.astype(np.float32), self.gain * self.images, 1)

    def residuals(self) -> Residuals:
        return self.term.residuals(self.images, self.colours, self.extra)

    def final_residuals(self) -> Residuals:
        """Those of `sky`, which unlike the solver's images has its flux given back."""
        return self.term.residuals(self.gain * self.images, self.colours, self.extra)

    def rounds(self, stages: Iterator[None] | None = None) -> Iterator[None]:
        """Run the stages within the plan's iterations, and note whether they reached their end."""
        self.converged = False
        for _ in stages or self.stages():
            yield
            if self.solver.iterations >= self.plan.max_iter:
                return
        self.converged = not self.held_back

    def stages(self) -> Iterator[None]:
        yield from self.coarse_stages()
        yield from self.free_channels()

    def coarse_stages(self) -> Iterator[None]:
        """All but the last, which changes little and costs most."""
        yield from self.outline()
        yield from self.refine()

    def outline(self) -> Iterator[None]:
        """Find the bulk of the disk under sky-free statistics."""
        for attempt in range(_MOST_OUTLINES):
            self.term.forget()
            self.term.start(self.residuals() if attempt else self.term.residuals(), sky_free=True)
            for number in range(self.grey_rounds):
                self.rough_round(probe=number == 0, fit_spectrum=number > 0)
                yield
                if attempt and number and self.history[-1][2] < _UNSETTLED:
                    break
            self.held_back = self._leaks()
            if not self.held_back:
                break
            self.solver.forget()
        if self._channels > 1:
            self._use_images(_COLOUR_IMAGES)
            for number in range(_COLOUR_ROUNDS):
                self.rough_round(fit_spectrum=number == 0)
                yield

    def _leaks(self) -> bool:
        """Whether a disk that far outshines the speckles leaked even into sky-free statistics."""
        if self.history[-1][2] < _UNSETTLED:
            return False
        return bool(np.sum(self.term.leak(self.residuals()) > _LEAK) >= _LEAKY_PATCHES)

    def rough_round(self, probe: bool = False, fit_spectrum: bool = False) -> None:
        """A round with the statistics held and weak penalties."""
        self._prepare(probe, fit_spectrum, rough=True)
        self._descend_held()

    def refine(self) -> Iterator[None]:
        """Learn the statistics and the sky in turn, until the sky settles."""
        number, change = 0, np.inf
        self.step_curvature.try_thinned()
        while number < _LEAST_REFINING_ROUNDS or change > _SETTLED:
            change = self.round(probe=number in (0, 2), fit_spectrum=number == 2)
            number += 1
            yield

    def free_channels(self) -> Iterator[None]:
        """Give every channel an image of its own."""
        if len(self.images) < self._live_channels:
            self._use_images(self._channels)
            for _ in range(_FREE_ROUNDS):
                self.round()
                yield

    def round(self, probe: bool = False, fit_spectrum: bool = False) -> float:
        """One round; returns the change that it made."""
        self._learn()
        self._prepare(probe, fit_spectrum)
        return self._step()

    def _learn(self) -> None:
        # Statistics that went on learning would slowly take over what the penalties shave off.
        if self._adapting:
            self._fold_tint()
            self.term.learn(self.final_residuals())

    def _step(self) -> float:
        return self._descend_held()

    @property
    def _adapting(self) -> bool:
        most = _LEARNING_ROUNDS_FOR_COLOURS if self._colours_emerging else _LEARNING_ROUNDS
        return self._adaptations < most

    def measure_slope(self) -> None:
        """Set the chi-square's slope at the current sky."""
        self.slope = self.term.slope(self.residuals(), self.colours)

    def real_noise(self) -> np.ndarray:
        """(y, x): a fitted flux's noise over what the statistics claim."""
        known = self.term.imaging.forward(self.sky(), self.term.team)
        if self.extra is not None:
            known += self.extra
        return self.excess / throughput(self.term, self.annuli, known, self.noise.flux)

    def point_snr(self) -> np.ndarray:
        """(y, x): how much the data, less the point sources, look like one more on each pixel."""
        filtered = self._grey_curvature(self.images.mean(axis=0)) - self.slope.sum(axis=0)
        return point_likeness(filtered / self.noise.slope, self.geometry.fwhm)

    def _use_images(self, count: int) -> None:
        zooms, count = self.geometry.zooms, min(count, self._live_channels)
        if count > len(self.images):
            convert = np.linalg.pinv(tents(zooms, count)) @ tents(zooms, len(self.images))
            self.images = np.maximum(np.tensordot(convert.astype(np.float32), self.images, 1), 0)
            self.solver.forget()

    def _fold_tint(self) -> None:
        """Move the images' common tint into the spectrum, where no penalty resists it."""
        if 1 < len(self.images) <= _COLOUR_IMAGES and self.images.any():
            tint = common_tint(self.images, self._diagonal)
            spectrum = self.colours @ tint
            self.spectrum = spectrum / spectrum.mean()
            self.images = self.images * (spectrum.mean() / tint).astype(np.float32)[:, None, None]

    def _grey_curvature(self, image: np.ndarray, thinned: bool = False) -> np.ndarray:
        # This only sets scales, so the approximate model serves for every forward model.
        return DataTerm.curvature(self.term, image[None], self.spectrum[:, None], thinned)[0]

    def _prepare(self, probe: bool, fit_spectrum: bool = False, rough: bool = False) -> None:
        """Measure the slope and its noise at the current sky, and set the penalties."""
        if fit_spectrum and self._channels > 1 and self.images.any():
            self._fit_spectrum()
        # Penalties that kept adapting could wear a faint disk away, round after round.
        if self._adapting:
            self.slope, null = self.term.slope_and_null(self.residuals(), self.colours)
        else:
            self.measure_slope()
        if probe:
            self._probe_curvature()
        if self._adapting:
            self._set_noise(null.sum(axis=0), _ROUGH_NOISE_SHARE if rough else 1.0)
            self._set_penalty(rough)
            self._adaptations += not rough

    def _probe_curvature(self) -> None:
        # Small problems have the fewest pixels in a ring, and can afford the most probes.
        probes = int(np.clip(_PROBING_BUDGET / (self.images[0].size * self._channels), 2, 24))
        self._diagonal = pixel_curvature(self._grey_curvature, self.annuli, self._random, probes)
        as_stepped = partial(self._grey_curvature, thinned=self.step_curvature.thinned)
        self.preconditioner.measure(as_stepped, self._diagonal, self._random)

    def _fit_spectrum(self) -> None:
        slopes = self.term.slope(self.residuals())
        shapes = np.tensordot(
            tents(self.geometry.zooms, len(self.images)).astype(np.float32), self.images, 1
        )
        hessian = self.term.channel_products([self.term.imaging.forward(shapes, self.term.team)])
        slope = np.array([np.vdot(*pair) for pair in zip(slopes, shapes)], float)
        self.spectrum = refit_spectrum(self.spectrum, hessian, slope, self.geometry.zooms)

    def _set_noise(self, null: np.ndarray, share: float) -> None:
        measured = np.sqrt(self.annuli.typical(null**2 / self._diagonal, self.geometry.fwhm))
        self.excess = np.maximum(measured, 1)  # the real noise over the model's
        level, root = share * self.excess, np.sqrt(self._diagonal)
        self.noise = Noise(slope=level * root, flux=level / root)

    def _measure_tint(self) -> None:
        """The colour penalty gives way only a little in each round, so strong colours take many."""
        before = np.linalg.norm(self._tint)
        if len(self.images) <= _COLOUR_IMAGES:
            tints = smooth(self.images - self.images.mean(axis=0), self.geometry.fwhm)
            self._tint = np.sqrt(np.mean(tints**2, axis=0))
        growing = np.linalg.norm(self._tint) > _TINT_GROWTH * before
        self._colours_emerging = bool(growing and np.any(self._tint > self.noise.flux))

    def _set_penalty(self, rough: bool) -> None:
        fwhm, image = self.geometry.fwhm, self.images.mean(axis=0)
        blurred = smooth(image, fwhm / 2.355)
        self._measure_tint()
        # Thinning loses nothing of an image that rotation leaves unchanged.
        evident = evident_part(blurred, self.annuli, partial(self._grey_curvature, thinned=True))
        penalty = local_penalty(
            self.noise, blurred, evident, self._tint + rough * _ROUGH_TINT * blurred
        )
        if rough:
            self.penalty = penalty
            return
        # The first brightness may be a ghost's. But one that followed the image all the way down
        # would wear a faint disk away.
        now = typical_brightness(self.noise, blurred)
        self._brightness = (
            min(self._brightness, _BRIGHTNESS_SLACK * now) if self._adaptations else now
        )
        points = self.point_snr()
        penalty = steered_penalty(
            penalty, self.noise, image, blurred, fwhm, self._brightness, points
        )
        self.penalty = penalty.scaled(*self.plan.weights)

    def _quadratic(self, curvature: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Objective:
        colours = self.colours
        return quadratic_objective(
            lambda step: curvature(step, colours),
            self.images, self.slope, self.penalty, self.term.team,
        )  # fmt: skip

    def _descend_held(self) -> float:
        origin, done = self.images, self.solver.iterations
        change = self._descend(self._quadratic(self.step_curvature), ROUND)
        if change > _NEGLIGIBLE and not self.step_curvature.check():
            self.images, self.solver.iterations = origin, done
            self.history.pop()
            self.solver.forget()
            change = self._descend(self._quadratic(self.step_curvature), ROUND)
        if self._adaptations:
            # The factor that fits the data best: it gives back what the penalties took.
            pull = self.term.curvature(self.images, self.colours)
            wanted = -dot(self.slope, self.images) - dot(pull, self.images - origin)
            self.gain = float(
                np.clip(1 + wanted / (dot(pull, self.images) + _GAIN_DOUBT), 1, _MOST_GAIN)
            )
        return change

    def _descend(self, objective: Objective, iterations: int, tolerance: float = 0.0) -> float:
        before = self.images
        iterations = min(iterations, max(self.plan.max_iter - self.solver.iterations, 1))
        precondition = self.preconditioner.including(self.penalty, before)
        self.images = self.solver.minimize(objective, before, iterations, precondition, tolerance)
        return self._record(before)

    def _record(self, before: np.ndarray) -> float:
        """Note the round's change; what is far below the noise does not count."""
        both = np.array([self.images.mean(axis=0), before.mean(axis=0)])
        now, then = smooth(both, self.geometry.fwhm / 2.355)
        change = relative(np.maximum(np.abs(now - then) - 0.04 * self.noise.flux, 0), now)
        self.history.append((self.solver.iterations, self.solver.evaluations, change))
        return change


def relative(difference: np.ndarray, image: np.ndarray) -> float:
    size = float(np.linalg.norm(difference))
    return size and size / max(float(np.linalg.norm(image)), size)
