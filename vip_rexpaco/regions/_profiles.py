"""Profiles of a disk: along a line, in radius and in azimuth."""

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from .._inputs.options import whole_number
from .._inputs.sky import disk_of, finite_array
from ..results import RexpacoResult, UnmixResult
from ._deprojection import Plane, interpolate
from ._parts import around_sources, model_and_errors, value_and_error
from ._quantities import in_unit

_STEP = 0.5  # in pixels: the most between two samples of a bin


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


def radial_profile(
    result: RexpacoResult | UnmixResult,
    inclination: float,
    position_angle: float,
    *,
    centre: ArrayLike | None = None,
    azimuths: ArrayLike = (0, 360),
) -> Table:
    """Average a flat disk along circles in its own plane, one pixel apart.

    Parameters
    ----------
    result, inclination, position_angle, centre
        As in `deproject`. What lies within 2 FWHM of one of ``details.sources`` is left out.
    azimuths : pair of float
        The sector to average, in degrees as in `azimuthal_profile`. ``(-15, 15)`` is the end of the
        major axis that ``position_angle`` points to. Narrow sectors there keep the most resolution.

    Returns
    -------
    astropy.table.Table
        ``radius`` in pixels; ``brightness``, the mean of ``reblurred`` over the channels and the
        arc, in the cube's units; ``brightness_err``, after ``errors=True``; and ``coverage``, the
        share of the arc that was measured. Rows within a FWHM share most of their error.
    """
    disk = disk_of(result)
    plane = Plane.of(disk, inclination, position_angle, centre)
    first, last = in_unit("azimuths", azimuths, "deg", (2,))
    if not 0 < last - first <= 360:
        raise ValueError(
            f"azimuths must rise by at most 360 degrees, as in (-15, 15); got ({first:g}, {last:g})"
        )
    radii = np.arange(1.0, max(disk.frame.shape) // 2 + 1)
    angles = _midpoints(np.radians(first), np.radians(last), _STEP / radii[-1])
    places = radii[:, None] * np.exp(1j * angles)
    return Table({"radius": radii, **_bin_means(disk, plane, places)}, units={"radius": "pix"})


def azimuthal_profile(
    result: RexpacoResult | UnmixResult,
    inclination: float,
    position_angle: float,
    radii: ArrayLike,
    *,
    centre: ArrayLike | None = None,
    sectors: int = 36,
) -> Table:
    """Average a ring of a flat disk in equal sectors of its own plane.

    Parameters
    ----------
    result, inclination, position_angle, centre
        As in `deproject`. What lies within 2 FWHM of one of ``details.sources`` is left out.
    radii : pair of float
        The ring's inner and outer radius, in pixels.
    sectors : int
        Their number. The first is centred on azimuth 0.

    Returns
    -------
    astropy.table.Table
        ``azimuth``, in degrees in the disk's plane, which is 0 at ``position_angle`` and grows in
        the same sense; and ``brightness``, ``brightness_err`` and ``coverage``, as in
        `radial_profile`. The PSF dims a thin, inclined ring most on its minor axis, so this is no
        phase function.
    """
    disk = disk_of(result)
    plane = Plane.of(disk, inclination, position_angle, centre)
    (inner, outer), widest = in_unit("radii", radii, "pix", (2,)), max(disk.frame.shape)
    if not 0 <= inner < outer <= widest:
        raise ValueError(
            f"radii must be (inner, outer), from 0 to {widest} pixels; got ({inner:g}, {outer:g})"
        )
    azimuths = np.linspace(0, 360, whole_number("sectors", sectors), endpoint=False)
    angles = _midpoints(-np.pi / sectors, np.pi / sectors, _STEP / outer)
    sector = np.outer(_midpoints(inner, outer, _STEP), np.exp(1j * angles))
    places = np.outer(np.exp(1j * np.radians(azimuths)), sector)
    return Table({"azimuth": azimuths, **_bin_means(disk, plane, places)}, units={"azimuth": "deg"})


def _midpoints(first: float, last: float, longest: float) -> np.ndarray:
    """Of equal steps that fill an interval."""
    count = int(np.ceil((last - first) / longest))
    return first + (last - first) * (np.arange(count) + 0.5) / count


def _bin_means(disk: RexpacoResult, plane: Plane, places: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of a profile, from (bins, samples) places on a polar grid."""
    images = np.where(around_sources(disk), np.nan, model_and_errors(disk))
    values = interpolate(images, plane.to_sky(places))
    area = np.abs(places)
    measured = np.sum(area, axis=1, where=np.isfinite(values[0]))
    means = np.nansum(values * area, axis=2) / np.where(measured > 0, measured, np.nan)
    brightness, error = value_and_error(means)
    errors = {} if error is None else {"brightness_err": error}
    return {"brightness": brightness, **errors, "coverage": measured / area.sum(axis=1)}
