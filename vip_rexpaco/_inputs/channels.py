"""Scale factors, from factors or from wavelengths."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units

from .._runtime.warn import warn
from .arrays import positive_vector, require_count, unit_of

_LEAST_CHANGE = 0.03  # a fitted FWHM is good to 1 or 2 %


@dataclass(frozen=True)
class Channels:
    """The spectral axis, in the caller's order."""

    scales: np.ndarray  # longest wavelength over each channel's
    factors: np.ndarray | None = None  # scale_list, as given
    wavelengths: np.ndarray | None = None  # as given
    wavelength_unit: str = ""


def checked_channels(
    scale_list: Any, wavelengths: Any, cube_shape: tuple[int, ...], required: bool
) -> Channels:
    """The spectral axis from either argument; factors of 1 if neither is `required` nor given."""
    if scale_list is not None and wavelengths is not None:
        raise ValueError("got both scale_list and wavelengths; expected only one of them")
    if scale_list is None and wavelengths is None:
        count = (1, *cube_shape)[-4]
        if required and count > 1:
            raise ValueError(
                f"cube has {count} channels, but neither scale_list nor wavelengths was given; "
                'pass one of them, or rexpaco\'s mode="adi" to treat each channel on its own'
            )
        return Channels(np.ones(count))
    name, given = ("wavelengths", wavelengths) if scale_list is None else ("scale_list", scale_list)
    values, unit = positive_vector(name, given), unit_of(given)
    are_factors = scale_list is not None and (unit is None or not unit.is_equivalent(units.m))
    require_count(name, values.size, "factor" if are_factors else "value", cube_shape, axis=-4)
    # The data are magnified by these factors, so a slip of unit would exhaust the memory.
    if (span := values.max() / values.min()) > 10:
        raise ValueError(f"{name} spans a factor of {span:.3g}, over 10; is all in the same unit?")
    if are_factors:
        return Channels(values / values.min(), factors=values)
    if scale_list is not None:
        warn(f"scale_list is in {unit}, so it is taken as wavelengths. Pass it as wavelengths=.")
    lengths = values
    if unit is not None and not unit.is_equivalent(units.m):
        if not unit.is_equivalent(units.m, units.spectral()):
            raise ValueError(f"{name} must be lengths or frequencies, got the unit {unit}")
        lengths = unit.to(units.m, values, units.spectral())
    return Channels(lengths.max() / lengths, None, values, "" if unit is None else str(unit))


def widths_shrink(scales: np.ndarray, fwhm: np.ndarray) -> bool:
    """Whether the PSF clearly narrows towards the channels that are said to be redder."""
    wavelength, width = -np.log(scales), np.log(fwhm)
    if min(np.ptp(wavelength), np.ptp(width)) < _LEAST_CHANGE:
        return False
    slope = np.polyfit(wavelength, width, 1)[0]
    return bool(slope < -0.5 and np.corrcoef(wavelength, width)[0, 1] < -0.8)


def warn_if_inverted(channels: Channels, speckles_agree: bool | None, psf_shrinks: bool) -> None:
    """Warn if the speckles, or else the PSF, or else the values say that they are upside down."""
    factors = channels.factors
    name, other = ("scale_list", "wavelengths")[:: -1 if factors is None else 1]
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


def _like_wavelengths(factors: np.ndarray) -> bool:
    rising = factors.size > 1 and (np.diff(factors) > 0).all()
    return bool(rising and not 0.99 * factors[0] <= 1 <= 1.01 * factors[-1])
