"""Sources, candidates and limits as tables, in the caller's pixels, units and order of channels."""

import numpy as np
from astropy.table import Table
from scipy import special

from .._inference.detection import Search
from .._inference.maps import calibration_samples, peaks, value_at
from .._runtime.warn import warn
from .._tuning import TUNING
from ..exceptions import ConvergenceWarning
from .units import Units


def position_columns(positions: np.ndarray, units: Units) -> dict[str, np.ndarray]:
    """From (n, 2) positions on the sky grid."""
    x, y = (positions - units.geometry.sky_corner).T
    dx, dy = (positions - units.geometry.sky_star).T
    angle = np.rad2deg(np.arctan2(-dx, dy)) % 360
    return {"x": x, "y": y, "separation": np.hypot(dx, dy), "position_angle": angle}


def source_table(search: Search, units: Units) -> Table:
    """With each source's S/N under the prior spectrum that suits it best."""
    sources, each = search.measured(), search.source_snr()[0]
    snr = np.take_along_axis(each, np.abs(each).argmax(axis=1)[:, None], 1)[:, 0]
    channels = sources.fluxes.shape[1]

    def stack(name: str, *shape: int) -> np.ndarray:
        return np.reshape(
            [getattr(one, name) for one in sources.measurements], (len(sources), *shape)
        )

    def fluxes(values: np.ndarray) -> np.ndarray:
        return units.by_channel(values, 1) * units.flux

    covariance = stack("covariance", channels + 2, channels + 2)
    smooth_covariance = stack("smooth_covariance", channels, channels)
    of_flux, of_place = covariance[:, :-2, :-2], covariance[:, -2:, -2:]
    if (night := units.observation.setup.conditions) and "star_offset" in night.corrected:
        of_place = of_place + np.eye(2) * (night.star_offset_error or 0) ** 2
    table = Table(position_columns(sources.positions, units))
    outwards = (sources.positions - units.geometry.sky_star) / np.array(table["separation"])[
        :, None
    ]
    radial, tangential = (
        np.sqrt(np.einsum("ni,nij,nj->n", along, of_place, along))
        for along in (outwards, outwards[:, ::-1] * [-1, 1])
    )
    table["x_err"], table["y_err"] = np.sqrt(np.einsum("nii->in", of_place))
    table["separation_err"] = radial
    table["position_angle_err"] = np.rad2deg(tangential / np.array(table["separation"]))
    table["snr"] = snr
    kept = sources.active[:, None]
    table["flux"] = fluxes(stack("flux", channels) * kept)
    table["flux_err"] = fluxes(np.sqrt(np.einsum("nii->ni", of_flux)))
    table["flux_smooth"] = fluxes(stack("smooth_flux", channels) * kept)
    table["flux_smooth_err"] = fluxes(np.sqrt(np.einsum("nii->ni", smooth_covariance)))
    table["flux_covariance"] = units.by_channel(fluxes(of_flux), 2) * units.flux
    stopped = sources.at_edge() & sources.active & (np.abs(snr) >= TUNING.detection)
    for x, y in zip(table["x"][stopped], table["y"][stopped]):
        warn(
            f"the source at ({x:.1f}, {y:.1f}) stopped at the edge of its search box, so its "
            "position and flux are biased; name it in sources, at about that position",
            ConvergenceWarning,
        )
    detected = np.abs(snr) >= TUNING.detection
    table["status"] = np.select(
        [~sources.active, ~detected, snr < 0], ["disk", "faint", "negative"], "source"
    )
    return table


def candidate_table(search: Search, units: Units) -> Table:
    """The subtracted sources, and the peaks that they leave: not their side lobes."""
    geometry, sources = units.geometry, search.state.sources
    left, fluxes = search.maps()
    places = peaks(
        geometry.extend(geometry.crop(left.max(axis=0))),
        TUNING.candidate,
        geometry.fwhm,
        sources.positions[sources.active],
    )
    listed = sources.active & (search.source_snr()[0].max(axis=1) > 0)
    snr, flux = (
        np.vstack([own[listed], np.array([value_at(image, places) for image in maps]).T])
        for own, maps in zip(search.source_snr(), (left, fluxes))
    )
    table = Table(position_columns(np.vstack([sources.positions[listed], places]), units))
    prior = snr.argmax(axis=1)
    table["snr"] = snr.max(axis=1)
    table["flux"] = flux[np.arange(len(flux)), prior] * units.flux
    table["prior"] = prior
    # The noise is known from few samples near the star, so the tail is Student's.
    samples = calibration_samples(np.array(table["separation"]), geometry.fwhm)
    tail = np.maximum(special.stdtr(samples, -snr.max(axis=1)), 1e-300)
    level = np.maximum(-special.ndtri(tail), 1)
    cells = geometry.crop(search.sensitivity.seen).sum() / geometry.fwhm**2 * len(search.spectra)
    # Expected peaks of a smooth Gaussian field above this level (its Euler characteristic).
    expected = cells * 4 * np.log(2) / (2 * np.pi) ** 1.5 * level * np.exp(-(level**2) / 2)
    table["false_alarm"] = -np.expm1(-expected)
    return table[np.argsort(-snr.max(axis=1), kind="stable")]


def limits(search: Search, units: Units) -> tuple[np.ndarray, Table]:
    """The map of the flux that is detected half of the time, and its median by separation."""
    crop, seen = units.geometry.crop, units.geometry.crop(search.sensitivity.seen)
    error = crop(search.flux_error[0]).astype(float) * units.flux
    contrast = np.where(seen, TUNING.detection * error, np.inf)
    ring = np.round(crop(units.geometry.sky_radius())[seen]).astype(int)
    separations = np.unique(ring)
    medians = [
        [np.median(values[ring == r]) for r in separations]
        for values in (contrast[seen], crop(search.excess[0])[seen].astype(float))
    ]
    names = "separation", "contrast", "calibration"
    return contrast, Table([separations.astype(float), *medians], names=names)
