"""Measurements on a reconstructed disk: the arrays behind the plots."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from ._inputs.sky import disk_of, finite_array
from .results import RexpacoResult, UnmixResult

__all__ = [
    "InvariantFlux",
    "RecoveryResult",
    "invariant_flux",
    "profile",
    "pseudo_colour",
    "region_spectrum",
]


class InvariantFlux(NamedTuple):
    """The part of an image that each kind of diversity leaves unchanged.

    Attributes
    ----------
    adi, sdi, asdi : ndarray, (y, x)
        Under the field's rotation, under the speckles' growth with wavelength, and under both.
    """

    adi: np.ndarray
    sdi: np.ndarray
    asdi: np.ndarray


@dataclass(frozen=True)
class RecoveryResult:
    """The outcome of an injection test.

    Images and brightnesses are like the channel mean of `rexpaco`'s ``reblurred``: at the PSF's
    resolution, corrected for the coronagraph, and in the cube's units per pixel.

    Attributes
    ----------
    injections : astropy.table.Table
        One row for each injected disk: its ``shape``; ``peak``, the brightness of its brightest
        pixel; ``level``, that peak in units of the noise; ``kept``, the flux recovered over the
        flux injected, in all the annuli together; and ``converged``, False if one of the
        reconstructions behind the row did not converge.
    separation : ndarray, (annuli,)
        The middle of each annulus, in pixels. The annuli are about one FWHM wide, and run from
        1.5 FWHM to the nearest edge of the frame.
    kept : ndarray, (injections, annuli)
        The flux recovered over the flux injected in each annulus. It is NaN where the disk has
        almost no light.
    limits : astropy.table.Table
        One row for each ``shape`` and ``separation`` where it has light: ``brightness``, the
        faintest detectable surface brightness, which is infinite if even the brightest injection
        was missed; and ``upper_bound``, True if even the faintest injection was detected, so that
        the true limit is fainter still.
    injected, recovered : ndarray, (injections, y, x)
        Each disk, and what came back of it, for measurements in regions of your own.
    """

    injections: Table
    separation: np.ndarray
    kept: np.ndarray
    limits: Table
    injected: np.ndarray
    recovered: np.ndarray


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
        One row a channel, in the cube's order: ``channel``; ``wavelength``, if wavelengths were
        given; ``flux``, the sum of ``deconvolved`` (1 is one ``psf``); ``brightness``, the mean of
        ``reblurred`` (the cube's units); and, after ``errors=True``, ``brightness_err``, its
        standard deviation. ``meta["area"]`` is the region's area in pixels.
    """
    disk = disk_of(result)
    weights = _region_weights(region, disk.frame.shape)
    area = weights.sum()
    setup, samples = disk.details.setup, disk.details.error_samples
    flux = np.atleast_1d(np.tensordot(disk.deconvolved, weights))
    table = Table({"channel": np.arange(len(flux))}, meta={"area": float(area)})
    if setup.wavelengths is not None:
        table["wavelength"] = setup.wavelengths
        table["wavelength"].unit = setup.wavelength_unit or None
    table["flux"] = flux
    table["brightness"] = np.atleast_1d(np.tensordot(disk.reblurred, weights)) / area
    if samples is not None:
        errors = np.tensordot(samples, weights).reshape(len(samples), -1) / area
        table["brightness_err"] = np.sqrt(np.mean(errors**2, axis=0))
    return table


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


def profile(image: ArrayLike, start: ArrayLike, end: ArrayLike) -> Table:
    """Cut an image along a line, by bilinear interpolation at steps of at most a pixel.

    Parameters
    ----------
    image : array, (y, x) or (channels, y, x)
    start, end : pair of float
        The line's ends as (x, y), inside the frame.

    Returns
    -------
    astropy.table.Table
        ``distance`` from ``start``, ``x`` and ``y``, in pixels, and ``value``, which has one
        number a channel if the image has channels.
    """
    planes = np.asarray(image, float)
    if planes.ndim not in (2, 3):
        raise ValueError(f"image must be (y, x) or (channels, y, x), got shape {planes.shape}")
    height, width = planes.shape[-2:]
    ends = {"start": finite_array("start", start, (2,)), "end": finite_array("end", end, (2,))}
    for name, (x, y) in ends.items():
        if not (0 <= x <= width - 1 and 0 <= y <= height - 1):
            raise ValueError(f"{name} must be in the {width} x {height} frame, got ({x:g}, {y:g})")
    length = np.hypot(*(ends["end"] - ends["start"]))
    steps = int(np.ceil(length)) + 1
    x, y = np.linspace(ends["start"], ends["end"], steps).T
    cuts = [
        map_coordinates(plane, [y, x], order=1, mode="nearest")
        for plane in planes.reshape(-1, height, width)
    ]
    value = cuts[0] if planes.ndim == 2 else np.transpose(cuts)
    return Table({"distance": np.linspace(0, length, steps), "x": x, "y": y, "value": value})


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
    return rgb / (rgb.max() or 1)


def invariant_flux(
    image: ArrayLike,
    angle_list: ArrayLike,
    scale_list: ArrayLike | None = None,
    cxy: ArrayLike | None = None,
) -> InvariantFlux:
    """Find the part of a disk that an observation cannot tell from static starlight.

    Once the speckles are aligned, this is the least flux that each pixel ever receives from the
    disk (section 4.5 of Flasseur et al. 2024). The maps are drawn on the pixels of the middle
    frame and channel, so none exceeds ``image``; ``image`` minus a map is what remains visible.

    Parameters
    ----------
    image : array, (y, x)
        A grey, derotated disk, taken as 0 outside the frame.
    angle_list : array, (frames,)
        Derotation angles in degrees.
    scale_list : array, (channels,), optional
        Longest wavelength over each channel's. The default is a single channel.
    cxy : pair of float, optional
        The star's (x, y). The default is pixel ``n // 2``.

    Returns
    -------
    InvariantFlux
    """
    disk = finite_array("image", image)
    if disk.ndim != 2:
        raise ValueError(f"image must be (y, x), got shape {disk.shape}")
    turns = np.exp(1j * np.radians(finite_array("angle_list", angle_list).ravel()))
    if not turns.size:
        raise ValueError("angle_list must hold at least one angle, got none")
    scales = np.sort(finite_array("scale_list", 1 if scale_list is None else scale_list).ravel())
    if not scales.size or scales[0] <= 0:
        raise ValueError(f"scale_list must hold positive factors, got {scales}")
    middle = (disk.shape[1] // 2, disk.shape[0] // 2)
    star = complex(*finite_array("cxy", middle if cxy is None else cxy, (2,)))

    turns = turns / turns[np.argmin(np.abs(turns - turns.mean()))]
    zooms = scales[len(scales) // 2] / scales
    adi = _least(disk, turns, star)
    # Turns and zooms about the star commute, so the two minima can be taken one after the other.
    return InvariantFlux(adi, _least(disk, zooms, star), _least(adi, zooms, star))


def _least(image: np.ndarray, factors: np.ndarray, star: complex) -> np.ndarray:
    """Minimum of the image over each pixel's offset from the star times complex ``factors``."""
    rows, columns = np.indices(image.shape)
    offsets = columns + 1j * rows - star
    least = image
    for factor in factors:
        seen = star + factor * offsets
        moved = map_coordinates(image, [seen.imag, seen.real], order=1, mode="grid-constant")
        least = np.minimum(least, moved)
    return least
