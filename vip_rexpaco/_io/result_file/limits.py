"""Detection limits in the units of a paper, with what they promise."""

from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from ..._inputs.sky import arcsec_per_pixel, require_result
from ...results import PacoResult, Setup, UnmixResult

GAUSSIAN_PSF = "this result was made from fwhm without psf, so its fluxes are not contrasts"


def detection_limits(result: PacoResult | UnmixResult, pixel_scale: Any = None) -> Table:
    """Tabulate the detection limit against separation, in arcseconds and magnitudes.

    Parameters
    ----------
    result : PacoResult or UnmixResult
        Its options ``false_alarm`` and ``completeness`` say what the limit means.
    pixel_scale : float or astropy.units.Quantity, optional
        Arcseconds per pixel, or an angle.

    Returns
    -------
    astropy.table.Table
        ``separation`` in pixels, and ``separation_arcsec`` with ``pixel_scale``; ``contrast``,
        where 1 is one ``psf``; ``delta_mag``, the magnitudes by which that is fainter than ``psf``;
        and ``false_alarm`` and ``completeness``, which are NaN for a file of format 1 or 2.
        ``delta_mag`` is NaN where the observation is blind. It is left out if ``psf`` was not the
        star's image, and ``meta["comments"]`` then gives the reason.
    """
    require_result(result, PacoResult, UnmixResult)
    curve, setup = result.details.contrast_curve, result.details.setup
    if curve is None:
        raise ValueError(
            "result holds no detection limits: it was stopped early, or saved by an earlier "
            "release. Run unmix again"
        )
    table = Table({"separation": curve["separation"]}, units={"separation": u.pix})
    if (scale := arcsec_per_pixel(pixel_scale)) is not None:
        table["separation_arcsec"] = np.array(curve["separation"]) * scale * u.arcsec
    table["contrast"] = contrast = np.array(curve["contrast"])
    table.meta["comments"] = [f"Detection limit: {promise(setup)}."]
    if reason := why_no_magnitudes(setup, contrast):
        table.meta["comments"].append(f"No magnitudes: {reason}.")
    else:
        table["delta_mag"] = magnitudes(contrast) * u.mag
    for name in ("false_alarm", "completeness"):
        table[name] = np.full(len(table), setup.options.get(name, np.nan))
    return table


def promise(setup: Setup) -> str:
    """What a result's limits mean, in words."""
    if "false_alarm" not in setup.options:
        return "5 times the noise, with no stated false-alarm probability or completeness"
    false_alarm, completeness = setup.options["false_alarm"], setup.options["completeness"]
    return f"false-alarm probability {false_alarm:.3g}, completeness {100 * completeness:g} %"


def why_no_magnitudes(setup: Setup, contrast: np.ndarray) -> str:
    """The reason why fluxes are not known to be contrasts, or nothing."""
    if setup.options.get("psf") == "gaussian":
        return GAUSSIAN_PSF
    if setup.options.get("psf") != "given":
        return "this result does not record whether it was made with the star's psf"
    seen = contrast[np.isfinite(contrast)]
    if seen.size and np.median(seen) >= 1:
        return "the limits are brighter than psf, so psf is not scaled to the star in the cube"
    return ""


def magnitudes(contrast: np.ndarray) -> np.ndarray:
    """NaN where there is no limit."""
    return -2.5 * np.log10(np.where(np.isfinite(contrast) & (contrast > 0), contrast, np.nan))
