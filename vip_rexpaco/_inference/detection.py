"""Find point sources, and learn the statistics with them subtracted (after Flasseur et al. 2020).

A source left in the data inflates the covariances along its track, and loses most of its flux. The
bright ones are therefore sought first, under statistics that cannot hold them.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._covariance.learning import Statistics, sky_free_statistics, updated_statistics
from .._likelihood.approximate_model import Signal
from .._likelihood.point_sources import Sources, refitted
from .._operators.annuli import smooth
from .._tuning import TUNING
from .absorption import disk_light, linear_residual, point_area, unabsorbed_share
from .brightest import corrected_for, with_brightest
from .matched_filter import Sensitivity, calibration, peaks_and_dips, ridge, sensitivity, value_at
from .state import Problem, State
from .throughput import throughput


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
    def flux_error(self) -> np.ndarray:
        """(priors, y, x): of a source on each pixel."""
        return self.excess / self.throughput / np.sqrt(self.sensitivity.by_prior)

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
        """Calibrated S/N and flux of each source, (sources, priors)."""
        pairs = [one.amplitude(self.spectra) for one in self.sources.measurements]
        snr, flux = np.reshape(pairs, (-1, 2, len(self.spectra))).swapaxes(0, 1)
        return snr / self.source_excess(), flux

    def best_snr(self) -> np.ndarray:
        """(sources,): under a flat spectrum or the source's own."""
        snr = [
            one.best_snr(e) for one, e in zip(self.sources.measurements, self.source_excess()[:, 0])
        ]
        return np.array(snr)

    def source_excess(self) -> np.ndarray:
        """(sources, priors): a measured flux's real noise over the model's."""
        return np.array(
            [value_at(own / self.throughput, self.sources.positions) for own in self.excess]
        ).T

    def _filtered(self, gradient: np.ndarray) -> np.ndarray:
        return -np.tensordot(self.spectra.astype(np.float32), gradient, 1)


@dataclass(frozen=True)
class SearchOnDisk(Search):
    """Beside an extended image, whose ``throughput`` is what it leaves of a point."""

    state: State

    @property
    def noise_excess(self) -> np.ndarray:
        assert self.state.point_excess is not None
        return self.state.point_excess

    @cached_property
    def excess(self) -> np.ndarray:
        """A point must also stand out from the disk's knots, and from its bump at that place."""
        annuli = self.problem.annuli
        light = annuli.blur(self.state.images.mean(axis=0))
        reach, share = TUNING.bumps
        bump = share * (light - ridge(light, reach * annuli.fwhm)).clip(0) * point_area(annuli.fwhm)
        whole = np.hypot(self.least_error, bump)
        return self.throughput * whole * np.sqrt(self.sensitivity.by_prior)

    @cached_property
    def least_error(self) -> np.ndarray:
        """(y, x): of a source's flux, were the disk smooth under it."""
        fwhm, (precision,) = self.problem.annuli.fwhm, self.sensitivity.by_prior
        light = disk_light(self.problem, self.state) * point_area(fwhm)
        knots = TUNING.knots * np.maximum(light, smooth(light, fwhm))  # its wings may be lost
        return np.hypot(self.noise_excess / np.sqrt(self.throughput * precision), knots)

    def widened_sources(self) -> Sources:
        """With errors that allow for what the disk could take or give, but not for the noise."""
        (precision,) = self.sensitivity.by_prior
        shifts = unabsorbed_share(self.problem, self.state, 2)
        whole = self.flux_error[0] ** 2 * precision / self.noise_excess**2
        # The disk's own structure is smooth enough to change a flux more than a position.
        of_place = 1 / shifts + (whole - 1 / self.throughput).clip(0) / 3
        of_flux, of_place = (
            value_at(own, self.sources.positions) ** 0.5 for own in (whole, of_place)
        )
        fluxes = np.abs(self.sources.fluxes).mean(axis=1) / value_at(
            self.noise_excess, self.sources.positions
        )
        of_model = TUNING.model_error * fluxes * value_at(precision, self.sources.positions) ** 0.5
        of_flux, of_place = np.hypot(of_flux, of_model), np.hypot(of_place, of_model)
        widened = [
            one.widened(of_flux[n], of_place[n], self.state.spectrum)
            for n, one in enumerate(self.sources.measurements)
        ]
        return replace(self.sources, measurements=tuple(widened))


def search_on_disk(problem: Problem, state: State, linear: bool = False) -> SearchOnDisk:
    """Of what a regularized state leaves, for a flat spectrum.

    Only a ``linear`` one has maps of a known noise and throughput. The first measures that noise.
    """
    known = state.sensitivity
    assert known is not None
    flat, share = np.ones((1, len(state.spectrum))), unabsorbed_share(problem, state)
    gradient = linear_residual(problem, state) if linear else state.whole_gradient(problem)
    if state.point_excess is None:
        # Where the image absorbs least, the residuals say most of the noise.
        (precision,), _, seen, *_ = known
        left = unabsorbed_share(problem, state, times=2)
        weight = seen * share * (1 - state.sources.nearness(0.5))
        ratios = gradient.sum(axis=0, keepdims=True) / np.sqrt(precision * left)
        state = replace(state, point_excess=calibration(ratios, problem.annuli, weight).clip(1))
    return SearchOnDisk(
        problem, flat, state.sources, state.statistics, gradient, known, share, state
    )


def detect(
    problem: Problem, spectra: np.ndarray, given: Sources, blind: bool = True
) -> Generator[str, None, Search]:
    """Measure the ``given`` sources and, if ``blind``, find others. Names each step first."""
    model, annuli = problem.approximate, problem.annuli
    # With few channels a draw is cheap, and a map has less to average over.
    draws = 256 if len(spectra[0]) < TUNING.many_channels else 64
    yield "bright sources"
    sources = with_brightest(model, given, blind)
    statistics, gradient = _sky_free(problem, sources)
    rough = sensitivity(model, statistics, annuli, spectra, max(draws // 8, 12))
    search = Search(
        problem, spectra, sources, statistics, gradient, rough, np.ones_like(annuli.radius)
    )
    search = _extended(_settled(search, sweeps=0), TUNING.rough_detection if blind else np.inf, 0)
    # With few frames, some of a bright source leaks even into these statistics.
    for _ in range(TUNING.settling_rounds if len(search.sources) else 0):
        if sources.fluxes.any():
            exact = corrected_for(model, search.sources)
            problem = replace(problem, approximate=exact, model=exact)
        before, (statistics, gradient) = search.sources, _sky_free(problem, search.sources)
        search = _settled(
            replace(search, problem=problem, statistics=statistics, gradient=gradient), sweeps=0
        )
        if flux_change(before, search.sources) < 3 * TUNING.source_tolerance:
            break
    if sources.fluxes.any() and blind:  # they hid the others
        rough = sensitivity(model, search.statistics, annuli, spectra, max(draws // 8, 12))
        search = _extended(replace(search, sensitivity=rough), TUNING.rough_detection, 0)
    yield "statistics"
    search = _settled(_relearnt(search, sweeps=4), sweeps=1)
    search = replace(
        search, sensitivity=sensitivity(model, search.statistics, annuli, spectra, draws)
    )
    yield "faint sources"
    noise = search.excess[0] / np.sqrt(search.sensitivity.by_prior[0]) * search.sensitivity.seen
    search = replace(
        search,
        throughput=throughput(
            problem,
            search.statistics,
            problem.approximate.residuals(search.sources.signal()),
            noise,
        ),
    )
    last = _extended(_without_faint(search, len(given)), TUNING.detection if blind else np.inf, 1)
    if last is search:
        return search
    last = _without_faint(last, len(given))
    return replace(last, sensitivity=sensitivity(model, last.statistics, annuli, spectra, draws))


def on_extended_light(search: Search) -> np.ndarray:
    """Which detections have a ridge running through them, or lie side by side."""
    sources, left = search.sources, search.maps()[0].max(axis=0)
    widest = sources.geometry.fwhm * sources.geometry.zooms.max()
    own = search.source_snr()[0].max(axis=1)
    along = value_at(ridge(left, widest), sources.positions)
    bright = sources.active & (own > TUNING.detection)
    apart = np.linalg.norm(sources.positions[:, None] - sources.positions, axis=2)
    in_a_row = bright & ((apart < 2 * widest)[:, bright].sum(axis=1) > 1)
    # Two or three could be a multiple star.
    return bright & (along > np.maximum(3, own / 3)) | in_a_row & (in_a_row.sum() > 3)


def flux_change(before: Sources, after: Sources) -> float:
    return float(
        np.linalg.norm(after.fluxes - before.fluxes) / (np.linalg.norm(after.fluxes) + 1e-30)
    )


def _sky_free(problem: Problem, sources: Sources) -> tuple[Statistics, np.ndarray]:
    model, residuals = problem.approximate, problem.approximate.residuals(sources.signal())
    statistics = sky_free_statistics(model.data, problem.plan.structure, residuals, model.team)
    return statistics, model.gradient(statistics, residuals).images


def _relearnt(search: Search, sweeps: int) -> Search:
    model, structure = search.problem.approximate, search.problem.plan.structure
    statistics, residuals = search.statistics, model.residuals(search.sources.signal())
    for _ in range(sweeps):
        statistics = updated_statistics(model.data, structure, statistics, residuals, model.team)
    return replace(
        search, statistics=statistics, gradient=model.gradient(statistics, residuals).images
    )


def _settled(search: Search, sweeps: int) -> Search:
    """Fit the sources, and learn the statistics, until the fluxes hold."""
    for _ in range(TUNING.settling_rounds if len(search.sources) else 0):
        before = search.sources
        sources = refitted(search.problem.approximate, search.statistics, before, search.gradient)
        search = _relearnt(replace(search, sources=sources), sweeps)
        if flux_change(before, sources) < 3 * TUNING.source_tolerance:
            break
    return search


def _extended(search: Search, threshold: float, sweeps: int) -> Search:
    """With the peaks and the dips beyond ``threshold`` as further sources, the strongest first."""
    geometry = search.sources.geometry
    for _ in range(4):
        sources, each = search.sources, search.maps()[0]
        best = np.take_along_axis(each, np.abs(each).argmax(axis=0)[None], 0)[0]
        snr, coverage = geometry.extend(geometry.crop(best)), search.problem.annuli.coverage
        if not sweeps:  # rough statistics cannot judge what only a few frames see
            snr = snr * (coverage > coverage.max() / 2)
        least = max(threshold, TUNING.sidelobe * np.abs(snr).max())
        found = peaks_and_dips(
            snr, least, geometry.fwhm, sources.positions[sources.active], search.excess[0]
        )
        # A faint dip is no planet, and does no harm where it is.
        values = value_at(snr, found)
        found = found[(values > 0) | (values < -TUNING.rough_detection)]
        if not len(found) or len(sources) >= TUNING.most_sources:
            break
        sources = sources.adding(found[: TUNING.most_sources - len(sources)], 2 * geometry.fwhm)
        search = _settled(replace(search, sources=sources), sweeps)
    return search


def _without_faint(search: Search, given: int) -> Search:
    """Leave in the data what is not a detection: subtracting noise would make it look real."""
    snr = search.source_snr()[0]
    clear = (snr.max(axis=1) >= TUNING.detection) | (snr.min(axis=1) < -TUNING.rough_detection)
    faint = search.sources.active & ~clear
    faint[:given] = False
    if not faint.any():
        return search
    return _settled(_relearnt(replace(search, sources=search.sources.retiring(faint)), 2), sweeps=1)
