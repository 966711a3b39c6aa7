"""The sky's point sources: find them, and give back those that are only the disk's."""

from dataclasses import replace

import numpy as np
from scipy import special

from .._operators.annuli import smooth
from .._tuning import TUNING
from .absorption import point_area
from .descent import with_spectra
from .matched_filter import (
    calibration,
    peaks_and_dips,
    prominence,
    ridge,
    surrounding,
    threshold,
    value_at,
    without_faint_dips,
)
from .on_disk import SearchOnDisk
from .state import Problem, State


def are_settled(before: State, after: State, noise: np.ndarray) -> bool:
    """Whether no flux changed, by a share of itself or of the ``noise`` (y, x)."""
    new = after.sources
    least = TUNING.settled_source * value_at(noise, new.positions)[:, None]
    allowed = np.maximum(TUNING.source_tolerance * np.abs(new.fluxes), least)
    change = np.linalg.norm(new.fluxes - before.sources.fluxes, axis=1)
    return bool(np.all(change <= np.linalg.norm(allowed, axis=1)))


def settled(problem: Problem, state: State) -> State:
    """With the sources fitted until their fluxes hold."""
    for _ in range(TUNING.settling_rounds):
        before, state = state, with_spectra(problem, state)
        if are_settled(before, state, state.probed.noise):
            break
    return state


def isolated_peaks(problem: Problem, state: State, least: float) -> np.ndarray:
    """(n, 2): the data's peaks and dips on which no ridge of a weakly regularized image lies."""
    annuli, noise = problem.annuli, state.probed.noise
    seen = annuli.coverage > TUNING.opaque * annuli.coverage.max()

    def standing_out(image: np.ndarray) -> np.ndarray:
        return image * (prominence(image, annuli.fwhm, least=1 / 3) != 0)

    def calibrated(image: np.ndarray) -> np.ndarray:
        return image / calibration(image[None], annuli, seen)

    channels = -replace(state, images=0 * state.images).gradient(problem.approximate) * noise
    light = annuli.blur(state.images.mean(axis=0))
    light = calibrated((light - smooth(light, annuli.fwhm)) / noise)  # its smooth part means little
    alone = surrounding(np.abs(light), annuli.fwhm) < np.abs(light) / 2 + 3
    snr = standing_out(calibrated(channels.sum(axis=0))) * alone
    if len(channels) > 1:
        # The image turns an emission line into a streak, but leaves most of it in the data.
        is_left = -state.gradient(problem.approximate) * noise > channels / 2
        lines = np.array([standing_out(calibrated(own)) for own in channels]) * (alone | is_left)
        line = lines.max(axis=0) - TUNING.line_penalty
        snr = np.where(line > np.abs(snr), line, snr)
    return _strongest(problem, state, snr * seen, least)


def point_like_peaks(search: SearchOnDisk) -> np.ndarray:
    """(n, 2): where a regularized image and its residuals together may hold a further source."""
    problem, state, annuli = search.problem, search.state, search.problem.annuli
    light = annuli.blur(state.images.mean(axis=0))
    # The weights follow the image, so they give way to a point that it holds.
    in_image = (light - ridge(light, annuli.fwhm)).clip(0) * point_area(annuli.fwhm)
    snr, flux = (own[0] for own in search.maps())
    both = (in_image + flux * search.throughput) * (1 - search.throughput) / search.least_error
    restored = light * point_area(annuli.fwhm) + flux * search.throughput
    is_peak = prominence(restored, annuli.fwhm, least=0) != 0
    of_peaks = np.maximum(both * (1 + problem.plan.thorough), snr).clip(0)
    # An image cannot hold a negative source, whose lobes would pass for planets.
    snr = np.where(snr < -TUNING.trial, snr, of_peaks)
    return _strongest(problem, state, snr * is_peak * search.sensitivity.seen, TUNING.trial)


def _strongest(problem: Problem, state: State, snr: np.ndarray, least: float) -> np.ndarray:
    """Fainter peaks wait until the strongest are fitted, as they may be their side lobes."""
    sources, fwhm = state.sources, problem.annuli.fwhm
    snr = sources.geometry.extend(sources.geometry.crop(snr)) * (problem.annuli.radius > fwhm)
    found = without_faint_dips(snr, peaks_and_dips(snr, least, 1.5 * fwhm, sources.positions))
    heights = np.abs(value_at(snr, found))
    found = found[heights >= TUNING.sidelobe * heights.max(initial=0)]
    return found[: problem.plan.searches * max(TUNING.most_sources - len(sources), 0)]


def with_peaks(problem: Problem, state: State, places: np.ndarray) -> State:
    """With further sources, to which the image hands its light."""
    if not len(places):
        return state
    annuli, sources = problem.annuli, state.sources.adding(places, problem.annuli.fwhm / 2)
    near = replace(sources, active=np.arange(len(sources)) >= len(state.sources)).nearness(1)
    kept = (near < np.exp(-0.5)).astype(np.float32)
    filled = annuli.blur(state.images * kept) / (annuli.blur(kept) + 1e-6)
    if not state.prior.is_signed:  # a disk goes on under the source
        along = np.array([ridge(own, annuli.fwhm) for own in state.images])
        filled = np.minimum(state.images, along)
    images = np.where(kept, state.images, filled)
    return settled(problem, replace(state, images=images, sources=sources))


def knots(search: SearchOnDisk, named: int) -> np.ndarray:
    """Which sources are lost in the noise or on the disk, or only fill a dip of it.

    The first ``named`` stay, however faint, unless the disk outshines them.
    """
    problem, state = search.problem, search.state
    sources, fwhm = state.sources, problem.annuli.fwhm
    if not sources.active.any():
        return sources.active
    light = _as_points(problem, state)
    under, bump = (
        value_at(own, sources.positions)
        for own in (light, light - ridge(light, TUNING.bumps[0] * fwhm))
    )
    flux, snr = sources.fluxes.mean(axis=1), search.best_snr()
    separation = value_at(problem.annuli.radius, sources.positions)
    least = threshold(separation, fwhm, special.ndtr(-TUNING.detection))
    # A source may also only fill a dip of its own making.
    false = (np.abs(snr) < least) | sources.at_edge() | (bump < -TUNING.own_dip * np.abs(flux))
    suspect = (np.arange(len(sources)) >= named) | (under > np.abs(flux))
    return sources.active & suspect & false | holes(problem, state)


def holes(problem: Problem, state: State) -> np.ndarray:
    """Which sources are negative, but only take away light that the disk has there."""
    sources = state.sources
    flux = sources.fluxes.mean(axis=1)
    under = value_at(_as_points(problem, state), sources.positions)
    return sources.active & (flux < 0) & (under > -flux)


def _as_points(problem: Problem, state: State) -> np.ndarray:
    """(y, x): the flux of a point that would be as bright as the disk."""
    return problem.annuli.blur(state.images.mean(axis=0)) * point_area(problem.annuli.fwhm)


def retired(state: State, which: np.ndarray) -> State:
    """With the light of some sources back in the image."""
    if not which.any():
        return state
    sources = state.sources.retiring(which)
    near = replace(state.sources, active=which).nearness(1).astype(np.float32)
    whole = smooth(state.images + (state.sources.sky() - sources.sky()).mean(axis=0), 1)
    images = np.where(near > np.exp(-2), whole, state.images)
    return replace(state, sources=sources, images=images.clip(0))
