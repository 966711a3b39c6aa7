"""From fluxes in units of the PSF to surface brightness in mJy/arcsec²."""

from typing import Any

import numpy as np
from astropy import units as u

from ..._inputs.arrays import positive_vector, unit_of
from ..._runtime.warn import warn
from ...results import Setup
from ..images.cards import flux_unit

# The share of a star's flux that its image may hold: a stamp lacks the wings, and catalogues err.
_LEAST_SHARE, _MOST_SHARE = 0.4, 1.25


def calibrated(
    result: Any, setup: Setup, star_flux: Any, pixel_scale: float | None, cube_unit: str
) -> dict[str, np.ndarray]:
    """The star's flux a channel in Jy and, for a disk, its surface brightness in mJy/arcsec².

    Only the blurred image has errors: the data say little of one pixel of the sharp one.
    """
    if star_flux is None:
        return {}
    star = _in_jansky(star_flux, setup)
    # The model, and never ``frame``, which also holds the noise.
    disk = getattr(result, "disk", result)
    if not hasattr(disk, "deconvolved"):
        return {"star_flux": star}
    if pixel_scale is None:
        raise ValueError("star_flux gives a surface brightness only with pixel_scale; pass both")
    one_psf, sums = star, np.array(setup.options.get("psf_sum") or [], float)
    if sums.size:  # The oldest files lack them.
        jansky = _jansky_a_pixel(cube_unit, pixel_scale)
        if jansky is None:
            _warn_if_normalised(sums, disk.deconvolved, cube_unit)
        else:
            one_psf = _flux_of_psf(star, sums, jansky, cube_unit)
    by_channel = (*disk.deconvolved.shape[:-2], 1, 1)
    per_flux = np.reshape(1e3 * one_psf / pixel_scale**2, by_channel)
    arrays = {"star_flux": star, "surface_brightness": disk.deconvolved * per_flux}
    if sums.size:
        per_count = per_flux / sums.reshape(by_channel)
        arrays["surface_brightness_blurred"] = disk.reblurred * per_count
        if (samples := getattr(disk.details, "error_samples", None)) is not None:
            variance = np.square(samples, dtype=float).mean(axis=0).reshape(disk.reblurred.shape)
            arrays["surface_brightness_blurred_err"] = np.sqrt(variance) * per_count
    return arrays


def _in_jansky(star_flux: Any, setup: Setup) -> np.ndarray:
    """One flux a channel."""
    flux, channels = positive_vector("star_flux", star_flux), len(setup.scale_list)
    unit = unit_of(star_flux)
    if unit is not None:
        if not unit.is_equivalent(u.Jy):
            raise ValueError(f"star_flux is in {unit}; expected Jy, or a unit that converts to it")
        flux = unit.to(u.Jy, flux)
    if flux.size not in (1, channels):
        raise ValueError(
            f"star_flux has {flux.size} values; expected 1, or {channels}: one a channel"
        )
    if setup.options.get("psf") == "gaussian":
        raise ValueError(
            "star_flux needs the star's own image as psf, but this result was made with a Gaussian "
            "of peak 1 from fwhm, so its fluxes are not contrasts. Compute it again with psf, or "
            "save it without star_flux"
        )
    return np.broadcast_to(flux, channels)


def _jansky_a_pixel(cube_unit: str, pixel_scale: float) -> float | None:
    """The flux density of a pixel of value 1; None unless the cube is calibrated."""
    unit = flux_unit(cube_unit)
    if unit is not None and unit.is_equivalent(u.Jy / u.arcsec**2):
        return float(unit.to(u.Jy / u.arcsec**2)) * pixel_scale**2
    return float(unit.to(u.Jy)) if unit is not None and unit.is_equivalent(u.Jy) else None


def _flux_of_psf(star: np.ndarray, sums: np.ndarray, jansky: float, cube_unit: str) -> np.ndarray:
    """The star's flux, unless the light that the PSF holds shows that it was normalised."""
    held = jansky * sums
    share = float(np.median(held / star))
    least, most = (0.99, 1.01) if _sum_to_one(sums) else (_LEAST_SHARE, _MOST_SHARE)
    if least <= share <= most:
        return star
    warn(
        f"psf holds {share:.3g} times star_flux if it is in the cube's unit, {cube_unit}, so it is "
        "not that star's own image. The surface brightness was computed from the cube's unit "
        "instead. If that unit is wrong, pass the right one as unit (--unit)."
    )
    return held


def _warn_if_normalised(sums: np.ndarray, disk: np.ndarray, cube_unit: str) -> None:
    """In counts, nothing tells what the PSF was divided by, so this cannot be put right."""
    contrast = float(np.median(disk.sum(axis=(-2, -1))))
    if contrast > 1:
        sign = f"The disk is {contrast:.3g} times as bright as psf"
    elif _sum_to_one(sums) and "contrast" not in cube_unit.casefold():
        sign = "psf has a sum of 1"
    else:
        return
    warn(
        f"{sign}, so psf seems to be normalised. Unless the cube was divided by the same number, "
        "divide star_flux by it too, or the surface brightness is too high by that factor."
    )


def _sum_to_one(sums: np.ndarray) -> bool:
    return bool(np.allclose(sums, 1, atol=1e-3))
