"""Measured sources as tables, in the caller's pixels, units and order of channels."""

import numpy as np
from astropy.table import Table

from .._inference.matched_filter import value_at
from .._inference.on_disk import SearchOnDisk
from .._inference.search import Search
from .._likelihood.point_sources import Sources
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


def search_table(search: Search, units: Units) -> Table:
    """Each source under the prior spectrum that suits it best."""
    snr = search.source_snr()[0]
    best = np.arange(len(snr)), np.abs(snr).argmax(axis=1)
    return source_table(search.sources, snr[best], search.source_excess()[best], units)


def table_on_disk(search: SearchOnDisk, units: Units) -> Table:
    """With errors that allow for the disk."""
    excess = value_at(search.noise_excess, search.sources.positions)
    return source_table(search.widened_sources(), search.best_snr(), excess, units)


def source_table(
    sources: Sources,
    snr: np.ndarray,
    excess: np.ndarray,
    units: Units,
) -> Table:
    """``excess`` is, for each source, the real noise over the model's."""
    channels = sources.fluxes.shape[1]

    def stack(name: str, *shape: int) -> np.ndarray:
        return np.reshape(
            [getattr(one, name) for one in sources.measurements], (len(sources), *shape)
        )

    def fluxes(values: np.ndarray) -> np.ndarray:
        return units.by_channel(values, 1) * units.flux

    inflation = excess[:, None, None] ** 2
    covariance = stack("covariance", channels + 2, channels + 2) * inflation
    smooth_covariance = stack("smooth_covariance", channels, channels) * inflation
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
    cases = ~sources.active, snr >= TUNING.detection, snr <= -TUNING.detection
    table["status"] = np.select(cases, ("disk", "source", "negative"), "faint")
    return table
