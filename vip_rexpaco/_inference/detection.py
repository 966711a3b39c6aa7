"""Find point sources, and learn the statistics with them subtracted (after Flasseur et al. 2020).

A source left in the data inflates the covariances along its track, and loses most of its flux. The
bright ones are therefore sought first, under statistics that cannot hold them.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from .._covariance.learning import Statistics, sky_free_statistics, updated_statistics
from .._likelihood.point_sources import Sources
from .._likelihood.source_fit import refitted
from .._tuning import TUNING
from .brightest import corrected_for, with_brightest
from .matched_filter import peaks_and_dips, ridge, sensitivity, value_at, without_faint_dips
from .search import Search
from .state import Problem
from .throughput import throughput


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
        found = without_faint_dips(snr, found)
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
