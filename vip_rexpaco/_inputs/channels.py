"""Scale factors, from factors or from wavelengths, and whether the speckles agree with them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from astropy import units

from .._calibration.frames import Frames
from .._calibration.window import known_mean, on_circles, smoothed
from .._runtime.warn import warn
from ..results import Setup
from .arrays import positive_vector, require_count, unit_of
from .observation import ArrayFrames

_LEAST_CHANGE = 0.03  # a fitted FWHM is good to 1 or 2 %
_FRAMES_AVERAGED = 16
_LARGEST_RADIUS = 80  # pixels
_DIRECTIONS = np.exp(2j * np.pi * np.arange(256) / 256)


def checked_channels(
    scale_list: Any, wavelengths: Any, cube_shape: tuple[int, ...], required: bool
) -> tuple[np.ndarray, np.ndarray | None, str]:
    """`Setup`'s ``scale_list``, ``wavelengths`` and ``wavelength_unit``, from either argument.

    The factors are 1 if neither is `required` nor given.
    """
    if scale_list is not None and wavelengths is not None:
        raise ValueError("got both scale_list and wavelengths; expected only one of them")
    if scale_list is None and wavelengths is None:
        count = (1, *cube_shape)[-4]
        if required and count > 1:
            raise ValueError(
                f"cube has {count} channels, but neither scale_list nor wavelengths was given; "
                'pass one of them, or rexpaco\'s mode="adi" to treat each channel on its own'
            )
        return np.ones(count), None, ""
    name, given = ("wavelengths", wavelengths) if scale_list is None else ("scale_list", scale_list)
    values, unit = positive_vector(name, given), unit_of(given)
    are_factors = scale_list is not None and (unit is None or not unit.is_equivalent(units.m))
    require_count(name, values.size, "factor" if are_factors else "value", cube_shape, axis=-4)
    # The data are magnified by these factors, so a slip of unit would exhaust the memory.
    if (span := values.max() / values.min()) > 10:
        raise ValueError(f"{name} spans a factor of {span:.3g}, over 10; is all in the same unit?")
    if are_factors:
        return values / values.min(), None, ""
    if scale_list is not None:
        warn(f"scale_list is in {unit}, so it is taken as wavelengths. Pass it as wavelengths=.")
    lengths = values
    if unit is not None and not unit.is_equivalent(units.m):
        if not unit.is_equivalent(units.m, units.spectral()):
            raise ValueError(f"{name} must be lengths or frequencies, got the unit {unit}")
        lengths = unit.to(units.m, values, units.spectral())
    return lengths.max() / lengths, values, "" if unit is None else str(unit)


def check_growth(
    frames: Frames, cube: np.ndarray, setup: Setup, factors: np.ndarray | None, alive: np.ndarray
) -> None:
    """Warn if the speckles, or else the PSF, or else the ``factors`` given say they are inverted.

    ``frames`` run from blue to red, and all else is in the caller's order.
    """
    scales = setup.scale_list
    speckles_agree = grows_with(frames, np.sort(1 / scales), setup.cxy)
    # With as many frames as channels, only the speckles' growth tells which axis is which.
    in_doubt = speckles_agree is None and cube.shape[0] == cube.shape[1]
    if in_doubt and grows_with(ArrayFrames(cube.swapaxes(0, 1)), 1 / scales, setup.cxy):
        raise ValueError(
            f"cube's first two axes are swapped: its shape {cube.shape} is read as (channels, "
            "frames, y, x), but the speckles grow with the wavelength along the second axis and "
            "not along the first. Pass np.swapaxes(cube, 0, 1)"
        )
    psf_shrinks = _widths_shrink(scales[alive], setup.fwhm[alive])
    name = "wavelengths" if factors is None else "scale_list"
    other = "scale_list" if factors is None else "wavelengths"
    inverted = f"{name} seems to be inverted: {{}}. Pass these values as {other}=, or {{}}."
    if speckles_agree is False:
        warn(inverted.format("the speckles grow the wrong way", "check the channels' order"))
    elif psf_shrinks and speckles_agree:
        warn("psf's channels and the cube's are in opposite order. Pass psf[::-1], or fwhm[::-1].")
    elif psf_shrinks:
        warn(inverted.format("the PSF is narrowest where it should be widest", "pass psf[::-1]"))
    elif speckles_agree is None and factors is not None and _like_wavelengths(factors):
        cause = f"it rises from {factors[0]:.4g} to {factors[-1]:.4g}"
        warn(inverted.format(cause, "divide them by the smallest if they are factors"))


def _widths_shrink(scales: np.ndarray, fwhm: np.ndarray) -> bool:
    """Whether the PSF clearly narrows towards the channels that are said to be redder."""
    wavelength, width = -np.log(scales), np.log(fwhm)
    if min(np.ptp(wavelength), np.ptp(width)) < _LEAST_CHANGE:
        return False
    slope = np.polyfit(wavelength, width, 1)[0]
    return bool(slope < -0.5 and np.corrcoef(wavelength, width)[0, 1] < -0.8)


def _like_wavelengths(factors: np.ndarray) -> bool:
    rising = factors.size > 1 and (np.diff(factors) > 0).all()
    return bool(rising and not 0.99 * factors[0] <= 1 <= 1.01 * factors[-1])


def grows_with(cube: Frames, values: np.ndarray, cxy: tuple[float, float]) -> bool | None:
    """True if ``values`` go as wavelengths, False if as scale factors; None if nothing tells."""
    if values.max() < 1.005 * values.min():
        return None
    # The very ends of a band are often dark, and on a wide band the patterns drift apart.
    order = np.argsort(values, kind="stable")
    skipped = len(order) // 8
    low = _first_pattern(cube, np.roll(order, -skipped))
    high = _first_pattern(cube, np.roll(order[::-1], -skipped))
    if low is None or high is None or values[high[0]] < 1.005 * values[low[0]]:
        return None
    stretch = np.sqrt(values[high[0]] / values[low[0]])
    height, width = cube.shape[2:]
    to_edge = min(cxy[0], cxy[1], width - 1 - cxy[0], height - 1 - cxy[1])
    radii = np.arange(3.0, min(to_edge / stretch, _LARGEST_RADIUS))
    if radii.size < 4:
        return None

    def circles(image: np.ndarray, zoom: float) -> np.ndarray:
        values = on_circles(image, complex(*cxy) + np.outer(zoom * radii, _DIRECTIONS))
        return values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)

    def correlation(zoom: float) -> float:
        products = circles(low[1], 1 / zoom) * circles(high[1], zoom)
        return float(np.average(products.sum(axis=1), weights=radii))

    growing, fixed, shrinking = map(correlation, (stretch, 1.0, 1 / stretch))
    # Chance correlations fall with the number of speckles in the field.
    margin = max(0.1, 6 / radii[-1])
    best = max(growing, shrinking)
    if best < max(0.3, margin, fixed) or abs(growing - shrinking) < margin:
        return None
    return growing > shrinking


def _first_pattern(cube: Frames, channels: Iterable[int]) -> tuple[int, np.ndarray] | None:
    """The first channel that is not dead, and the fine structure of its temporal mean."""
    step = -(-cube.shape[1] // _FRAMES_AVERAGED)
    for channel in channels:
        frames = cube.read(channel, slice(None, None, step)).astype(np.float64)
        mean = known_mean(np.where(frames == 0, np.nan, frames))
        if np.fmax.reduce(mean, axis=None) > np.fmin.reduce(mean, axis=None):
            return channel, np.nan_to_num(mean - smoothed(mean, 3.0))
    return None
