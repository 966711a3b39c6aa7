"""The sky's point sources: find them, fit them, and give back those that are only the disk's."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._likelihood.point_sources import corrected_for, refitted
from .._operators.annuli import smooth
from .._tuning import TUNING
from .maps import absorption, calibration, peaks, value_at
from .state import State


def refit(state: State) -> State:
    """One step for every source's spectrum and position, with the extended image held."""
    if not len(state.sources):
        return state
    likelihood = state.likelihood
    gradient = likelihood.gradient(state.signal(), by_channel=True).images
    sources = refitted(likelihood.model, likelihood.statistics, state.sources, gradient)
    return replace(state, sources=sources)


def flux_change(before: State, after: State) -> float:
    """The largest change of a source's spectrum, over its size or else its noise."""
    old, new = before.sources, after.sources
    if len(old) != len(new) or np.any(old.active != new.active):
        return 1.0
    noise = TUNING.detection * value_at(after.likelihood.noise, new.positions)[:, None]
    sizes = np.linalg.norm(np.maximum(np.abs(new.fluxes), noise), axis=1)
    return float(np.max(np.linalg.norm(new.fluxes - old.fluxes, axis=1) / sizes, initial=0))


def settled(state: State) -> State:
    """With the sources fitted until their fluxes hold."""
    for _ in range(TUNING.most_rounds if len(state.sources) else 0):
        before, state = state, refit(state)
        if flux_change(before, state) < TUNING.source_tolerance:
            break
    return state


def subtracted_exactly(state: State) -> State:
    """With data from which the model subtracts the sources as each frame's own PSF shows them."""
    if not state.sources.lit.any():
        return state
    model = corrected_for(state.likelihood.model, state.sources, state.exact_sources)
    likelihood = replace(state.likelihood, model=model)
    return replace(state, likelihood=likelihood, exact_sources=state.sources)


def prominence(
    light: np.ndarray, fwhm: float, least: float = 1.0, whole: bool = False
) -> np.ndarray:
    """(y, x): how far a peak stands above all that lies a FWHM away, or a dip below it.

    It is 0 on a ridge, at a ridge's end, and on a peak under ``least`` times the light around it.
    With ``whole``, the other pixels keep their own value.
    """
    heights = []
    for signed in (light, -light):
        around = ndimage.maximum_filter(signed, footprint=_circle(fwhm))
        stands = signed - around > least * np.abs(around)
        heights.append((signed if whole else signed - around) * stands)
    return heights[0] - heights[1]


def _circle(radius: float) -> np.ndarray:
    offsets = np.arange(-round(radius), round(radius) + 1)
    return np.abs(np.hypot(offsets, offsets[:, None]) - round(radius)) < 0.5


def isolated(state: State) -> np.ndarray:
    """(y, x): where no ridge of a weakly regularized image runs through the pixel."""
    likelihood, annuli = state.likelihood, state.likelihood.annuli
    light = annuli.blur(state.images.mean(axis=0))
    light -= smooth(light, annuli.fwhm)  # its smooth part means little
    spread = likelihood.noise * calibration((light / likelihood.noise)[None], annuli, annuli.seen)
    around = ndimage.maximum_filter(np.abs(light), footprint=_circle(annuli.fwhm))
    return around < np.abs(light) / 2 + 3 * spread


def with_isolated_sources(state: State, threshold: float) -> State:
    """With the matched filter's peaks that are `isolated`."""
    likelihood, annuli = state.likelihood, state.likelihood.annuli
    without_image = replace(state, images=0 * state.images).signal()
    channels = -likelihood.gradient(without_image, by_channel=True).images * likelihood.noise
    grey = channels.sum(axis=0)
    snr = np.abs(prominence(grey, annuli.fwhm, whole=True))
    snr /= calibration(grey[None], annuli, annuli.seen)
    if len(channels) > 1:  # an emission line; there are many more chances of noise
        lines = np.array([own / calibration(own[None], annuli, annuli.seen) for own in channels])
        snr = np.maximum(snr, prominence(lines.max(axis=0), annuli.fwhm, whole=True) - 2)
    return with_peaks(state, snr * isolated(state), threshold)


def with_peaks(state: State, snr: np.ndarray, threshold: float) -> State:
    """With the peaks of either sign as further sources, to which the image hands its light.

    Fainter peaks wait until the strongest are fitted, as they may be their side lobes.
    """
    sources, annuli = state.sources, state.likelihood.annuli
    snr = sources.geometry.extend(sources.geometry.crop(np.abs(snr) * annuli.seen))
    snr *= sources.nearness(1, active_only=False) < np.exp(-0.5)
    least = max(threshold, TUNING.sidelobe * snr.max())
    found = peaks(snr, least, 3 * annuli.fwhm, np.zeros((0, 2)))
    found = found[: state.plan.searches * max(TUNING.most_sources - len(sources), 0)]
    if not len(found):
        return state
    sources = sources.adding(found, annuli.fwhm)
    new = replace(sources, active=np.arange(len(sources)) >= len(state.sources))
    kept = (new.nearness(1) < np.exp(-0.5)).astype(np.float32)
    filled = annuli.blur(state.images * kept) / (annuli.blur(kept) + 1e-6)
    return settled(replace(state, images=np.where(kept, state.images, filled), sources=sources))


def searched(state: State, named: int) -> State:
    """With the sources that a settled image and its residuals show, less those that fail.

    A source is a peak of the sky that is detected when the disk may absorb what it can. The first
    ``named`` always stay. If nothing changes, the state itself is returned.
    """
    if not state.plan.searches:
        return state
    likelihood, annuli, absorbed = state.likelihood, state.likelihood.annuli, absorption(state)
    noise, sources = likelihood.noise, state.sources
    left = -likelihood.gradient(state.signal()).images[: len(state.images)].sum(axis=0) * noise
    excess = np.maximum(calibration((left / absorbed.scatter)[None], annuli, annuli.seen), 1)
    # Like the restored image, in the flux of a point.
    area = np.pi * annuli.fwhm**2 / (4 * np.log(2))
    restored = annuli.blur(state.sky().mean(axis=0)) * area + left * noise
    is_peak = prominence(restored, annuli.fwhm, least=1 / 3) != 0

    failed = value_at(is_peak.astype(float), sources.positions) == 0
    widening = value_at(excess * absorbed.widening, sources.positions)
    failed = sources.active & (failed | (sources.best_snr() < TUNING.detection * widening))
    failed[:named] = False
    if failed.any():
        returned = (sources.sky() - sources.retiring(failed).sky()).mean(axis=0)
        images = state.images + smooth(returned, 1)
        state = replace(state, sources=sources.retiring(failed), images=images)
    # The image may have taken most of a point, which then stands alone in it.
    in_image = prominence(restored, annuli.fwhm).clip(0) / noise
    in_residuals = np.abs(left) * is_peak / absorbed.scatter
    return with_peaks(state, np.maximum(in_residuals, in_image) / excess, TUNING.detection)
