"""Scale factors, from factors or from wavelengths."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units

from .._runtime.warn import warn
from ..exceptions import InputWarning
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
    if wavelengths is not None:
        return _from_wavelengths("wavelengths", wavelengths, cube_shape)
    if scale_list is None:
        count = cube_shape[0] if len(cube_shape) == 4 else 1
        if required and count > 1:
            raise ValueError(
                f"cube has {count} channels, but neither scale_list nor wavelengths was given; "
                'pass one of them, or rexpaco\'s mode="adi" to treat each channel on its own'
            )
        return Channels(np.ones(count))
    unit = unit_of(scale_list)
    if unit is not None and unit.is_equivalent(units.m):
        warn(
            f"scale_list is in {unit}, so it is taken as wavelengths. Pass it as wavelengths=.",
            InputWarning,
        )
        return _from_wavelengths("scale_list", scale_list, cube_shape)
    factors = positive_vector("scale_list", scale_list)
    require_count("scale_list", factors.size, "factor", cube_shape, axis=-4)
    return Channels(_plausible("scale_list", factors / factors.min()), factors=factors)


def _from_wavelengths(name: str, wavelengths: Any, cube_shape: tuple[int, ...]) -> Channels:
    given = lengths = positive_vector(name, wavelengths)
    require_count(name, given.size, "value", cube_shape, axis=-4)
    unit = unit_of(wavelengths)
    if unit is not None and not unit.is_equivalent(units.m):
        if not unit.is_equivalent(units.m, units.spectral()):
            raise ValueError(f"{name} must be lengths or frequencies, got the unit {unit}")
        lengths = unit.to(units.m, given, units.spectral())
    scales = _plausible(name, lengths.max() / lengths)
    return Channels(scales, wavelengths=given, wavelength_unit="" if unit is None else str(unit))


def _plausible(name: str, scales: np.ndarray) -> np.ndarray:
    # The data are magnified by these factors, so a slip of unit would exhaust the memory.
    if scales.max() > 10:
        raise ValueError(
            f"{name} spans a factor of {scales.max():.3g}, but at most 10 is expected; "
            "are all its values in the same unit?"
        )
    return scales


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
    if speckles_agree is False and factors is not None:
        warn(
            "scale_list seems to hold wavelengths or inverted factors: the speckles grow with it, "
            "where they should shrink. Pass these values as wavelengths=, or pass "
            "scale_list=max(values) / values.",
            InputWarning,
        )
    elif speckles_agree is False:
        warn(
            "wavelengths seems to hold scale factors, or to run against the cube's channels: the "
            "speckles shrink as it grows. Pass these values as scale_list=, or reverse them.",
            InputWarning,
        )
    elif psf_shrinks and speckles_agree:
        warn(
            "psf narrows towards the channels in which the cube's speckles widen, so its channels "
            "seem to be in the opposite order. Pass psf[::-1], or fwhm[::-1].",
            InputWarning,
        )
    elif psf_shrinks:
        name, other = ("scale_list", "wavelengths")[:: -1 if factors is None else 1]
        warn(
            f"{name} seems to be inverted: the PSF is narrowest where it says the wavelength is "
            f"longest. Pass these values as {other}=; if they are right, reverse psf's channels.",
            InputWarning,
        )
    elif speckles_agree is None and factors is not None and _like_wavelengths(factors):
        warn(
            f"scale_list rises from {factors[0]:.4g} to {factors[-1]:.4g}, which looks like "
            "wavelengths. Pass them as wavelengths=; if they are factors, divide them by the "
            "smallest.",
            InputWarning,
        )


def _like_wavelengths(factors: np.ndarray) -> bool:
    rising = factors.size > 1 and (np.diff(factors) > 0).all()
    return bool(rising and not 0.99 * factors[0] <= 1 <= 1.01 * factors[-1])
