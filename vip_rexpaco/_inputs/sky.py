"""Checks of what a caller says about the sky: spectra, positions, images and earlier results."""

from typing import Any

import numpy as np
from astropy import units
from astropy.table import Row, Table

from ..results import RexpacoResult, UnmixResult
from .arrays import counted, describe, floats, require_pixels, unit_of
from .observation import Observation


def finite_array(name: str, value: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    """``value`` as a float array, which must have one of ``shapes`` if any are given."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric, got {value!r}") from None
    if shapes and array.shape not in shapes:
        expected = " or ".join(dict.fromkeys(map(str, shapes)))
        raise ValueError(f"{name} must have shape {expected}, got {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return array


def arcsec_per_pixel(pixel_scale: Any) -> float | None:
    """Check a pixel scale, given in arcseconds or as an angle, or an angle per pixel."""
    if pixel_scale is None:
        return None
    try:
        scale = units.Quantity(pixel_scale)
        if scale.unit.is_equivalent(units.arcsec / units.pixel):
            scale = scale * units.pixel
        value = float(scale if unit_of(scale) is None else scale.to_value(units.arcsec))
    except (TypeError, ValueError):
        value = np.nan
    if not 0 < value < np.inf:
        raise ValueError(
            f"pixel_scale is {pixel_scale!r}; expected positive arcseconds per pixel, or an angle "
            "such as 12.25 mas"
        )
    return value


def require_result(result: Any, *kinds: type) -> None:
    if not isinstance(result, kinds):
        expected = " or ".join(kind.__name__ for kind in kinds)
        raise ValueError(
            f"result must be {expected} (from full_output=True), got {type(result).__name__}"
        )


def disk_of(result: RexpacoResult | UnmixResult) -> RexpacoResult:
    """A reconstruction, or the disk of an unmixing."""
    require_result(result, RexpacoResult, UnmixResult)
    return result.disk if isinstance(result, UnmixResult) else result


def prior_spectra(spectrum: Any, observation: Observation) -> np.ndarray:
    """(priors, channels) in canonical order, each with a mean of 1. None is a flat spectrum."""
    channels = observation.scales.size
    if spectrum is None:
        return np.ones((1, channels))
    given = floats("spectrum", spectrum)
    spectra = np.atleast_2d(given.T if given.shape == (channels, 1) else given)
    if spectra.ndim != 2 or spectra.shape[1] != channels or spectra.size == 0:
        cure = "; pass its transpose" if given.ndim == 2 and len(given) == channels else ""
        raise ValueError(
            f"spectrum must have shape ({channels},) or (priors, {channels}), as cube has "
            f"{counted(channels, 'channel')}; got {given.shape}{cure}"
        )
    if not np.isfinite(spectra).all() or spectra.min() < 0:
        raise ValueError(f"spectrum must be finite and at least 0, got {describe(given)}")
    means = spectra.mean(axis=1, keepdims=True)
    if not means.all():
        raise ValueError(
            f"spectrum must be positive somewhere, but prior {means.argmin()} is all 0"
        )
    return (spectra / means)[:, observation.channel_order]


def source_positions(sources: Any, observation: Observation) -> np.ndarray:
    """(n, 2) positions (x, y) in the derotated frame, from pairs or a table with x and y."""
    positions = _pairs(sources)
    height, width = observation.cube.shape[2:]
    resolution = observation.fwhm.mean() / 2
    for index, (x, y) in enumerate(positions):
        twins = np.flatnonzero(np.hypot(*(positions[:index] - (x, y)).T) < resolution)
        if not (0 <= x <= width - 1 and 0 <= y <= height - 1):
            fault = f"is outside the field of {width} by {height}; count from its corner, from 0"
        elif np.hypot(x - observation.cxy[0], y - observation.cxy[1]) < resolution:
            fault = f"is on the star; expected at least half a FWHM ({resolution:.2g}) from it"
        elif twins.size:
            fault = f"is given twice: sources[{twins[0]}] is within half a FWHM of it"
        elif not _is_ever_seen(x, y, observation):
            fault = "falls on ignored pixels, or off the frame, in every frame"
        else:
            continue
        raise ValueError(f"sources[{index}] at ({x:g}, {y:g}) {fault}")
    return positions


def _pairs(sources: Any) -> np.ndarray:
    if isinstance(sources, np.ndarray) and sources.dtype.names:
        sources = Table(sources)
    if isinstance(sources, Table | Row | dict) or hasattr(sources, "columns"):
        names = list(sources.keys())
        if "x" not in names or "y" not in names:
            raise ValueError(f"sources must have the columns x and y, got {names}")
        for name in "xy":
            require_pixels("sources", sources[name])
        pairs = floats("sources", [floats("sources", sources[name]) for name in "xy"]).T
    else:
        require_pixels("sources", sources)
        pairs = floats("sources", sources)
    if pairs.size == 0:
        return np.empty((0, 2))
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2:
        raise ValueError(f"sources must be (x, y) pairs, of shape (n, 2); got shape {pairs.shape}")
    if not np.isfinite(pairs).all():
        raise ValueError(f"sources must be finite (x, y) pairs, got {describe(pairs.tolist())}")
    return np.ascontiguousarray(pairs.reshape(-1, 2))


def _is_ever_seen(x: float, y: float, observation: Observation) -> bool:
    """Whether the source's track through the raw frames meets a pixel that is not ignored."""
    channels, _, height, width = observation.cube.shape
    star = complex(*observation.cxy)
    track = star + (complex(x, y) - star) * np.exp(-1j * np.deg2rad(observation.angles))
    columns, rows = np.rint([track.real, track.imag]).astype(int)
    inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
    return any(
        np.isfinite(observation.cube.read(channel, slice(t, t + 1))[0, rows[t], columns[t]])
        for t in np.flatnonzero(inside)
        for channel in range(channels)
    )


def initial_image(initial: Any, observation: Observation) -> np.ndarray:
    """A non-negative (channels, y, x) start in canonical order, in the units of ``deconvolved``.

    One (y, x) image serves every channel. NaN and infinite pixels start at 0.
    """
    if isinstance(initial, RexpacoResult | UnmixResult):
        initial = disk_of(initial).deconvolved
    image = floats("initial", initial)
    channels, _, height, width = observation.cube.shape
    shape = (channels, height, width)
    if image.shape not in (shape, shape[1:]):
        raise ValueError(
            "initial must be a result for this cube, or an array like its deconvolved, of shape "
            f"{shape if observation.spectral else shape[1:]}; got shape {image.shape}"
        )
    image = np.where(np.isfinite(image) & (image > 0), image, 0.0)
    return np.broadcast_to(image, shape)[observation.channel_order]
