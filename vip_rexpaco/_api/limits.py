"""A search's candidates and detection limits, in the caller's pixels and units."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy import special

from .._inference.matched_filter import calibration_samples, peaks, threshold, value_at
from .._inference.search import Search
from .._inputs.options import Options
from .._tuning import TUNING
from .source_table import position_columns
from .units import Units


class Limits(NamedTuple):
    """As in `PacoDetails`."""

    contrast: np.ndarray
    contrast_curve: Table
    candidates: Table


def limits_of(search: Search, units: Units, options: Options) -> Limits:
    crop, radius = units.geometry.crop, search.problem.annuli.radius
    snr = threshold(radius, units.geometry.fwhm, options.false_alarm)
    snr += special.ndtri(options.completeness)
    flux = snr.clip(0) * search.fitted_error[0] * units.flux
    contrast = crop(np.where(search.sensitivity.seen, flux, np.inf))
    curve = _contrast_curve(contrast, crop(search.excess[0] / search.throughput), crop(radius))
    return Limits(contrast, curve, _candidates(search, units))


def _candidates(search: Search, units: Units) -> Table:
    """The subtracted sources, and the peaks that they leave: not their side lobes."""
    geometry, sources = units.geometry, search.sources
    left, fluxes = search.maps()
    shining = sources.active & (sources.fluxes.sum(axis=1) > 0)
    best = geometry.extend(geometry.crop(left.max(axis=0)))
    places = peaks(best, TUNING.candidate, geometry.fwhm, sources.positions[sources.active])
    snr, flux = (
        np.vstack([own[shining], np.array([value_at(image, places) for image in maps]).T])
        for own, maps in zip(search.source_snr(), (left, fluxes))
    )
    table = Table(position_columns(np.vstack([sources.positions[shining], places]), units))
    prior = snr.argmax(axis=1)
    table["snr"] = snr.max(axis=1)
    table["flux"] = flux[np.arange(len(flux)), prior] * units.flux
    table["prior"] = prior
    samples = calibration_samples(np.array(table["separation"]), geometry.fwhm)
    level = -special.ndtri(np.maximum(special.stdtr(samples, -snr.max(axis=1)), 1e-300))
    cells = geometry.crop(search.sensitivity.seen).sum() / geometry.fwhm**2 * len(search.spectra)
    # Expected peaks of a smooth Gaussian field above this level (its Euler characteristic).
    level, density = level.clip(1), 4 * np.log(2) / (2 * np.pi) ** 1.5
    table["false_alarm"] = -np.expm1(-cells * density * level * np.exp(-(level**2) / 2))
    return table[np.argsort(-snr.max(axis=1), kind="stable")]


def _contrast_curve(contrast: np.ndarray, excess: np.ndarray, radius: np.ndarray) -> Table:
    seen = np.isfinite(contrast)
    ring = np.round(radius[seen]).astype(int)
    separations = np.unique(ring)
    medians = [
        [np.median(values[ring == r]) for r in separations]
        for values in (contrast[seen], excess[seen].astype(float))
    ]
    return Table(
        [separations.astype(float), *medians], names=("separation", "contrast", "calibration")
    )
