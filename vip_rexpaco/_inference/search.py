"""What some fitted sources leave in the data, as maps of the S/N and the flux of one more."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._covariance.learning import Statistics
from .._likelihood.approximate_model import Signal
from .._likelihood.point_sources import Measurement, Sources
from .._tuning import TUNING
from .matched_filter import Sensitivity, calibration, value_at
from .state import Problem


@dataclass(frozen=True)
class Search:
    """Sources, and the maps of what they leave, for prior ``spectra`` (priors, channels)."""

    problem: Problem
    spectra: np.ndarray
    sources: Sources
    statistics: Statistics
    gradient: np.ndarray  # (channels, y, x) of half the chi-square
    sensitivity: Sensitivity
    throughput: np.ndarray  # (y, x) the share of a further source that the gradient would show

    @cached_property
    def excess(self) -> np.ndarray:
        """(priors, y, x): the matched filters' real noise over the model's."""
        annuli, (precisions, _, seen, *_) = self.problem.annuli, self.sensitivity
        ratios = self._filtered(self.gradient) / np.sqrt(precisions)
        excess = np.array([calibration(own[None], annuli, seen) for own in ratios])
        if not len(self.sources):
            return excess
        # Subtracting a source also removes the noise that resembles it, so the statistics are too
        # sure of themselves there: allow no more precision than the rest of the annulus has.
        near = self.sources.nearness(1.0)
        usual = np.array([annuli.typical(own, 1.0, apart=near) for own in precisions]) + 1e-30
        return excess * (1 + near * (np.sqrt(np.maximum(precisions / usual, 1)) - 1))

    @property
    def measurements(self) -> tuple[Measurement, ...]:
        """From which the sources' S/N is judged."""
        return self.sources.measurements

    @property
    def flux_error(self) -> np.ndarray:
        """(priors, y, x): of a source on each pixel."""
        return self.excess / self.throughput / np.sqrt(self.sensitivity.by_prior)

    @property
    def fitted_error(self) -> np.ndarray:
        """(priors, y, x): the `flux_error` that a source would have once it is fitted."""
        return self.flux_error

    def gradient_with_sources(self) -> np.ndarray:
        """As if they had been put back, but not learnt."""
        if not self.sources.fluxes.any():
            return self.gradient
        pull = self.problem.model.hessian(self.statistics)(Signal(self.sources.sky()))
        return self.gradient - self.throughput * pull.images

    def maps(self, with_sources: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Calibrated S/N and flux (priors, y, x) of a source on each pixel."""
        gradient = self.gradient_with_sources() if with_sources else self.gradient
        filtered = self._filtered(gradient) * self.sensitivity.seen
        precision = self.sensitivity.by_prior
        return filtered / (self.excess * np.sqrt(precision)), filtered / (
            self.throughput * precision
        )

    def source_snr(self) -> tuple[np.ndarray, np.ndarray]:
        """Calibrated S/N and flux of each source, (sources, priors).

        A planet that is far from every prior spectrum can seem faint or negative under them all. It
        gets the S/N of its best channel, and its mean flux.
        """
        pairs = [one.amplitude(self.spectra) for one in self.measurements]
        snr, flux = np.reshape(pairs, (-1, 2, len(self.spectra))).swapaxes(0, 1)
        snr, own = snr / self.source_excess(), self.best_snr()[:, None]
        is_faint = snr.max(axis=1, keepdims=True) < TUNING.detection
        unlike = is_faint & (own > TUNING.rough_detection)
        mean = self.sources.fluxes.mean(axis=1, keepdims=True)
        return np.where(unlike, own, snr), np.where(unlike, mean, flux)

    def best_snr(self) -> np.ndarray:
        """(sources,): under a flat spectrum or the source's own."""
        snr = [one.best_snr(e) for one, e in zip(self.measurements, self.source_excess()[:, 0])]
        return np.array(snr)

    def source_excess(self) -> np.ndarray:
        """(sources, priors): a measured flux's real noise over the model's."""
        return np.array(
            [value_at(own / self.throughput, self.sources.positions) for own in self.excess]
        ).T

    def _filtered(self, gradient: np.ndarray) -> np.ndarray:
        return -np.tensordot(self.spectra.astype(np.float32), gradient, 1)
