"""Positions of point sources on the sky, with the errors of the instrument's calibration."""

from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from .._inputs.sky import arcsec_per_pixel, require_result
from ..results import FitResult, PacoResult, RexpacoResult, Setup, UnmixResult
from ._parts import sources_of
from ._quantities import in_unit


def astrometry(
    result: PacoResult | UnmixResult | RexpacoResult | FitResult,
    pixel_scale: Any,
    *,
    pixel_scale_error: Any,
    true_north: Any = 0.0,
    true_north_error: Any,
    centring_error: Any,
) -> Table:
    """Give each point source's position from the star in milliarcseconds, with all its errors.

    Parameters
    ----------
    result : PacoResult, UnmixResult, RexpacoResult or FitResult
    pixel_scale, pixel_scale_error : float or astropy.units.Quantity
        In arcseconds per pixel, or as an angle such as ``12.25 * u.mas``.
    true_north, true_north_error : float or astropy.units.Quantity
        In degrees. ``true_north`` is added to the position angles, so leave it at 0 if the
        derotation angles already hold it.
    centring_error : float or astropy.units.Quantity
        Of the star's position ``cxy`` along each axis, in pixels or as an angle. If the centre was
        corrected, the larger of this and ``conditions.star_offset_error`` counts, and only once.

    Returns
    -------
    astropy.table.Table
        One row for each of the result's sources: ``separation``, ``ra_offset`` (towards the east)
        and ``dec_offset`` in mas, and ``position_angle`` in degrees east of north. Each has its
        whole error, ``_err``, and the part that comes from the noise, ``_stat_err``. Then come
        ``ra_dec_correlation``, of the whole errors, and the source's ``snr`` and ``status``.
        ``meta["comments"]`` states the calibration.
    """
    require_result(result, PacoResult, UnmixResult, RexpacoResult, FitResult)
    if (sources := sources_of(result)) is None:
        raise ValueError(
            "result has no table of point sources; expected one of paco or unmix, and not only "
            "its disk"
        )
    if (arcsec := arcsec_per_pixel(pixel_scale)) is None:
        raise ValueError("pixel_scale is None; expected arcseconds per pixel")
    per_pixel = [(u.arcsec / u.pix, u.arcsec)]
    scale_error = _error("pixel_scale_error", pixel_scale_error, "arcsec", per_pixel) / arcsec
    if scale_error > 0.1:
        raise ValueError(
            f"pixel_scale_error is {scale_error:.0%} of pixel_scale; expected arcseconds per "
            "pixel, or an angle such as 0.02 * u.mas"
        )
    north = np.radians(in_unit("true_north", true_north, "deg"))
    north_error = np.radians(_error("true_north_error", true_north_error, "deg"))
    on_the_sky = u.pixel_scale(arcsec * u.arcsec / u.pix)
    included = _centring_error_included(result.details.setup)
    centring = max(_error("centring_error", centring_error, "pix", on_the_sky), included)

    mas = 1e3 * arcsec
    separation, angle = mas * np.array(sources["separation"]), _radians(sources["position_angle"])
    statistical = mas**2 * _polar_covariance(sources, included)
    whole = statistical + (mas * centring) ** 2 * np.eye(2)
    whole += np.multiply.outer(separation**2, np.diag([scale_error**2, north_error**2]))

    sin, cos, one = np.sin(angle + north), np.cos(angle + north), np.ones(len(angle))
    # Each quantity, its unit, and its derivatives outwards and along the position angle.
    quantities = {
        "separation": (separation, "mas", [one, 0 * one]),
        "position_angle": (
            np.degrees(angle + north) % 360,
            "deg",
            [0 * one, np.degrees(1 / separation)],
        ),
        "ra_offset": (separation * sin, "mas", [sin, cos]),
        "dec_offset": (separation * cos, "mas", [cos, -sin]),
    }
    table = Table()
    for name, (value, unit, slopes) in quantities.items():
        table[name] = value * u.Unit(unit)
        for suffix, covariance in (("err", whole), ("stat_err", statistical)):
            table[f"{name}_{suffix}"] = np.sqrt(_between(slopes, covariance, slopes)) * u.Unit(unit)
    product = np.array(table["ra_offset_err"]) * np.array(table["dec_offset_err"])
    shared = _between([sin, cos], whole, [cos, -sin])
    table["ra_dec_correlation"] = shared / np.where(product > 0, product, np.nan)
    table["snr"], table["status"] = sources["snr"], sources["status"]
    table.meta["comments"] = [
        f"plate scale {mas:g} +/- {mas * scale_error:g} mas a pixel",
        f"true north {np.degrees(north):g} +/- {np.degrees(north_error):g} deg",
        f"centring +/- {mas * centring:g} mas along each axis",
    ]
    return table


def _error(name: str, value: Any, unit: str, equivalencies: Any = ()) -> float:
    error = float(in_unit(name, value, unit, (), equivalencies))
    if error < 0:
        raise ValueError(f"{name} must be at least 0, got {value}")
    return error


def _centring_error_included(setup: Setup) -> float:
    """In pixels: the part of a source table's errors that comes from correcting the centre."""
    night = setup.conditions
    return (night.star_offset_error or 0.0) if night and "star_offset" in night.corrected else 0.0


def _polar_covariance(sources: Table, centring: float) -> np.ndarray:
    """(sources, 2, 2) in pixels², outwards and along the position angle, less the centring's."""
    across = _radians(sources["position_angle_err"]) * np.array(sources["separation"])
    errors = np.array([sources["x_err"], sources["y_err"], sources["separation_err"], across])
    variances = np.where(np.isfinite(errors), errors, np.nan) ** 2
    x, y, radial, tangential = np.maximum(variances - centring**2, 0)
    # The errors in x and y tell the correlation, except where they are the polar ones again.
    twice = 2 * _radians(sources["position_angle"])
    sine = np.where(np.abs(np.sin(twice)) > 1e-3, np.sin(twice), np.inf)
    shared = (x - y + (radial - tangential) * np.cos(twice)) / (2 * sine)
    most = np.sqrt(radial * tangential)
    shared = np.clip(shared, -most, most)
    return np.moveaxis(np.array([[radial, shared], [shared, tangential]]), -1, 0)


def _between(first: list[np.ndarray], covariance: np.ndarray, second: list[np.ndarray]) -> Any:
    """The covariance of two quantities of each source, given their derivatives."""
    return np.einsum("in,nij,jn->n", first, covariance, second)


def _radians(column: Any) -> np.ndarray:
    return np.radians(np.array(column, float))
