"""The colours of a reconstructed disk."""

from typing import Any

import numpy as np
from astropy.table import Table

from .._inputs.sky import disk_of
from .._io.result_file.limits import GAUSSIAN_PSF
from .._runtime.warn import warn
from ..exceptions import InputWarning
from ..results import RexpacoResult, UnmixResult
from ._parts import around_sources, disk_peak, live_channels


def region_spectrum(result: RexpacoResult | UnmixResult, region: Any) -> Table:
    """Measure the disk in a region, channel by channel.

    Parameters
    ----------
    result : RexpacoResult or UnmixResult
        Only `vip_rexpaco.unmix` keeps point sources out of the disk.
    region : boolean array, (y, x), or photutils pixel aperture
        True on the pixels to measure. An aperture counts fractions of pixels; one with several
        positions stands for their union.

    Returns
    -------
    astropy.table.Table
        One row a channel, in the cube's order, with ``channel``, and ``wavelength`` if known.

        - ``flux`` is the sum of ``deconvolved``, where 1 is one ``psf``.
        - ``reflectance`` is ``flux`` over its mean: the disk's colour, if ``psf`` has the star's.
          A result made without a ``psf`` has none, and ``meta["comments"]`` says so.
        - ``brightness`` is the mean of ``reblurred``, in the cube's units. It has the PSF's colour.

        After ``errors=True``, each has its ``_err``, and the first two have their ``_covariance``
        (channels,) between channels. ``meta["area"]`` is the region's area in pixels.

    Warns
    -----
    InputWarning
        If the region takes in light from one of ``details.sources``.

    Notes
    -----
    The errors of ``flux`` are those of ``reblurred`` in the region, over the PSF's sum. Where the
    PSF spreads the model's light out of the region, they grow by the same aperture correction.
    They leave out the doubt on which side of the region's edge the light lies, which is much the
    same in all channels. So a region under about 2 FWHM wide gives a better colour than flux.
    """
    disk = disk_of(result)
    weights = _region_weights(region, disk.frame.shape)
    if weights[around_sources(disk)].any():
        warn(
            "region takes in light from a point source of details.sources, which then counts as "
            "the disk's. Move the region, or measure the disk of unmix.",
            InputWarning,
        )
    setup, samples, area = disk.details.setup, disk.details.error_samples, weights.sum()
    flux = np.atleast_1d(np.tensordot(disk.deconvolved, weights))
    blurred = np.atleast_1d(np.tensordot(disk.reblurred, weights))
    values, errors = {"flux": flux, "brightness": blurred / area}, {}
    if samples is not None:
        sums = np.tensordot(samples, weights).reshape(len(samples), -1)
        errors["brightness"] = sums / area
        if "psf_sum" in setup.options:  # The oldest files lack it.
            errors["flux"] = sums * _flux_per_count(flux, blurred, setup.options["psf_sum"])

    table = Table({"channel": np.arange(len(flux))}, meta={"area": float(area)})
    if setup.options.get("psf") == "gaussian":
        table.meta["comments"] = [f"No reflectance: {GAUSSIAN_PSF}."]
    else:
        live = live_channels(disk)
        mean = flux[live].mean() or np.nan
        values["reflectance"] = np.where(live, flux / mean, np.nan)
        if "flux" in errors:
            of_mean = errors["flux"][:, live].mean(axis=1, keepdims=True)
            errors["reflectance"] = (errors["flux"] - values["reflectance"] * of_mean) / mean

    if setup.wavelengths is not None:
        table["wavelength"] = setup.wavelengths
        table["wavelength"].unit = setup.wavelength_unit or None
    for name, value in values.items():
        table[name] = value
        if name in errors:
            covariance = errors[name].T @ errors[name] / len(errors[name])
            table[f"{name}_err"] = np.sqrt(np.diag(covariance))
            if name != "brightness":
                table[f"{name}_covariance"] = covariance
    return table


def _flux_per_count(flux: np.ndarray, blurred: np.ndarray, psf_sum: list[float]) -> np.ndarray:
    """(channels,): what one more count of ``reblurred`` in the region adds to its flux."""
    corrected = np.divide(flux, blurred, out=np.zeros(len(flux)), where=blurred > 0)
    # Light that spills into a gap does not make the gap's own flux any better known.
    return np.maximum(corrected, 1 / np.array(psf_sum))


def _region_weights(region: Any, shape: tuple[int, ...]) -> np.ndarray:
    if hasattr(region, "to_mask"):
        weights = np.zeros(shape)
        masks = region.to_mask()
        for mask in masks if isinstance(masks, list) else [masks]:
            if (image := mask.to_image(shape)) is not None:
                weights = np.maximum(weights, image)
    else:
        chosen = np.asarray(region)
        if chosen.dtype != bool or chosen.shape != shape:
            raise ValueError(
                f"region must be a photutils pixel aperture or a boolean array of shape {shape}, "
                f"got {type(region).__name__} of {chosen.dtype} with shape {chosen.shape}"
            )
        weights = chosen.astype(float)
    if not weights.any():
        raise ValueError(f"region must cover a pixel of the {shape} frame, but covers none")
    return weights


def pseudo_colour(result: RexpacoResult | UnmixResult, reblurred: bool = False) -> np.ndarray:
    """Show the longest, middle and shortest thirds of the channels as red, green and blue.

    The three share one linear scale, so a disk with the colour of ``psf`` is grey.

    Parameters
    ----------
    result : RexpacoResult or UnmixResult
    reblurred : bool
        Use ``reblurred`` instead of ``deconvolved``: smoother, but tinted by the PSF.

    Returns
    -------
    ndarray, (y, x, 3)
        From 0 to 1. With two channels green is their mean; with one the image is grey.
    """
    disk = disk_of(result)
    images = (disk.reblurred if reblurred else disk.deconvolved).reshape(-1, *disk.frame.shape)
    count = len(images)
    red_first = np.argsort(disk.details.setup.scale_list)
    # With each channel listed three times, any number of them splits into equal thirds.
    thirds = np.repeat(red_first, 3).reshape(3, count)
    rgb = np.stack([images[third].mean(axis=0) for third in thirds], axis=-1).clip(min=0)
    return np.minimum(rgb / disk_peak(disk, rgb), 1)
