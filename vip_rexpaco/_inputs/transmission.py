"""The coronagraph's throughput on the pixels of a frame."""

from typing import Any

import numpy as np
from astropy.table import Table
from scipy import ndimage

from .._runtime.warn import warn
from .arrays import floats, require_pixels


def transmission_map(
    transmission: Any, cube_shape: tuple[int, ...], cxy: tuple[float, float], fwhm: float
) -> np.ndarray:
    """A (y, x) map from a radial table, a map of any size, or None for no coronagraph."""
    shape = cube_shape[-2:]
    if transmission is None:
        return np.ones(shape)
    values = _two_axes(transmission, cube_shape)
    y, x = np.indices(shape)
    dx, dy = x - cxy[0], y - cxy[1]
    if min(values.shape) == 2:
        separation, throughput = _radial_table(values)
        _warn_if_not_pixels(separation, throughput, fwhm, max(shape))
        if separation[0] > 0:  # as VIP does when it injects a source
            separation, throughput = np.r_[0, separation], np.r_[0, throughput]
        return np.interp(np.hypot(dx, dy), separation, throughput, right=1.0)
    values = _fractions(values)
    if values.shape == shape:
        return values
    positions = [dy + values.shape[0] // 2, dx + values.shape[1] // 2]
    return ndimage.map_coordinates(values, positions, order=1, mode="grid-constant", cval=1.0)


def _two_axes(transmission: Any, cube_shape: tuple[int, ...]) -> np.ndarray:
    """The table or the map; the mean one if each channel has its own."""
    if isinstance(transmission, np.ndarray) and transmission.dtype.names:
        transmission = Table(transmission)
    if isinstance(transmission, Table):
        transmission = list(transmission.columns.values())
    if isinstance(transmission, list | tuple) and transmission:
        require_pixels("transmission's separation", transmission[0])
        transmission = [floats("transmission", row) for row in transmission]
    given = floats("transmission", transmission)
    values = given.squeeze()
    channels = cube_shape[0] if len(cube_shape) == 4 else 1
    if channels > 1 and values.ndim == 3 and len(values) == channels:
        values = values.mean(axis=0)
    elif channels > 1 and values.ndim == 2 and _is_table_by_channel(values, channels):
        values = np.array([values[0], values[1:].mean(axis=0)])
    elif values.ndim == 2 and values.size:
        return values
    else:
        raise ValueError(
            "transmission must be a (2, n) or (n, 2) table of separation in pixels and "
            f"throughput, or a 2D map; got shape {given.shape}"
        )
    warn("transmission is given for each channel, but only their mean is used.")
    return values


def _is_table_by_channel(values: np.ndarray, channels: int) -> bool:
    rising = (np.diff(values[:1]) > 0).all()
    return bool(len(values) == channels + 1 and values.shape[1] > 2 and rising)


def _radial_table(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # A (2, 2) table is in VIP's layout unless its second row cannot be throughputs.
    in_columns = len(values) != 2 or (values.shape == (2, 2) and values[1, 0] > 1.5)
    separation, throughput = values.T if in_columns else values
    if not np.isfinite(values).all() or separation.min() < 0:
        raise ValueError("transmission's table must be finite, with separations of at least 0")
    order = np.argsort(separation, kind="stable")
    return separation[order], _fractions(throughput[order])


def _fractions(throughput: np.ndarray) -> np.ndarray:
    if not np.isfinite(throughput).all():
        raise ValueError("transmission must be finite; put 1 where the coronagraph dims nothing")
    # Measured curves stray a little outside 0 to 1.
    if throughput.min() < -0.1 or not 0 < throughput.max() <= 1.5:
        raise ValueError(
            f"transmission must hold throughputs from 0 to 1, got {throughput.min():g} to "
            f"{throughput.max():g}; divide percentages by 100, and put a table's separations first"
        )
    return np.maximum(throughput, 0)


def _warn_if_not_pixels(
    separation: np.ndarray, throughput: np.ndarray, fwhm: float, frame_size: int
) -> None:
    """No coronagraph lets half the light through well within one FWHM, or hides the frame."""
    bright = int(np.argmax(throughput >= throughput.max() / 2))
    rise = slice(max(bright - 1, 0), bright + 1)
    working_angle = np.interp(throughput.max() / 2, throughput[rise], separation[rise])
    if separation[-1] < fwhm or (bright > 0 and working_angle < 0.4 * fwhm):
        unit = "arcseconds"
    elif bright > 0 and working_angle > frame_size / 2:
        unit = "milliarcseconds"
    else:
        return
    warn(
        f"transmission reaches half its throughput at a separation of {working_angle:.3g}, which "
        f"looks like {unit} but is read as pixels. Divide the separations by the pixel scale."
    )
