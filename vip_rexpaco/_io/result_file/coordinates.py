"""World coordinates of a result's images: the sky's two axes, and the wavelength."""

import math
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import Angle
from astropy.io import fits

from ...results import Setup

# Where the input's header may give the star, in the order of trust.
_POSITION_CARDS = (("TARG_RA", "TARG_DEC"), ("RA", "DEC"), ("OBJCTRA", "OBJCTDEC"))
_EVEN_WITHIN = 1e-5  # of a wavelength: a little more than single precision loses
_LOOKUP = "WCS-TAB"


def sky_cards(cxy: tuple[float, float], scale: float | None, given: dict[str, Any]) -> list[tuple]:
    """The star's pixel and, if the scale is known, a celestial WCS and one of offsets.

    `given` holds the values of the input's header.
    """
    x, y = map(float, cxy)
    cards: list[tuple] = [
        ("STARX", x, "[pixel] star's x, counted from 0"),
        ("STARY", y, "[pixel] star's y, counted from 0"),
    ]
    if scale is None:
        return cards
    position, origin = _star_on_the_sky(given)
    cards += [
        ("PIXSCALE", scale, "[arcsec/pixel]"),
        ("WCSNAME", "Sky" if origin else "Relative: the star is put at RA 0, Dec 0"),
        *_reference_system(given if origin else {}),
    ]
    for axis, kind, star, sign in ((1, "RA---TAN", x, -1), (2, "DEC--TAN", y, 1)):
        note = f"the star, from {origin[axis - 1]}" if origin else "the true position is unknown"
        cards += [
            (f"CTYPE{axis}", kind),
            (f"CUNIT{axis}", "deg"),
            (f"CRPIX{axis}", star + 1, "the star, counted from 1"),
            (f"CRVAL{axis}", position[axis - 1], note),
            (f"CDELT{axis}", sign * scale / 3600),
        ]
    cards.append(("WCSNAMEA", "Offsets east and north of the star"))
    for axis, kind, star, sign in ((1, "XOFFSET", x, -1), (2, "YOFFSET", y, 1)):
        cards += _linear_axis(f"{axis}A", kind, "arcsec", star + 1, 0.0, sign * scale)
    return cards


def spectral_axis(setup: Setup) -> tuple[list[tuple], fits.BinTableHDU | None]:
    """Cards for the third axis of an image a channel, and the table that they refer to, if any."""
    by_number = _linear_axis("3", "CHANNEL", "", 1.0, 0.0, 1.0)
    if setup.wavelengths is None:
        return by_number, None
    values, kind, unit = np.asarray(setup.wavelengths, float), "WAVE", "um"
    try:
        values = u.Unit(setup.wavelength_unit).to(u.um, values, u.spectral())
    except (ValueError, u.UnitsError):
        kind, unit = "LAMBDA", ""  # FITS would read a WAVE without a unit as metres
    step = (values[-1] - values[0]) / (values.size - 1) if values.size > 1 else 1.0
    even = values[0] + step * np.arange(values.size)
    if step and np.allclose(values, even, rtol=_EVEN_WITHIN, atol=0):
        return _linear_axis("3", kind, unit, 1.0, float(values[0]), float(step)), None
    steps = np.diff(values)
    if not unit or not ((steps > 0).all() or (steps < 0).all()):
        return by_number, None
    # Many programs lose the sky's axes too when they meet a lookup, so it is an alternative WCS.
    cards = _linear_axis("3W", "WAVE-TAB", unit, 1.0, 1.0, 1.0)
    cards += [("PS3_0W", _LOOKUP), ("PS3_1W", "WAVELENGTH"), ("WCSNAMEW", "Wavelength")]
    column = fits.Column(
        "WAVELENGTH", f"{values.size}D", unit, dim=f"(1,{values.size})", array=values[None, :, None]
    )
    return by_number + cards, fits.BinTableHDU.from_columns([column], name=_LOOKUP, ver=1)


def _linear_axis(
    axis: str, kind: str, unit: str, pixel: float, value: float, step: float
) -> list[tuple]:
    values = {"CTYPE": kind, "CUNIT": unit, "CRPIX": pixel, "CRVAL": value, "CDELT": step}
    return [(keyword + axis, value) for keyword, value in values.items()]


def _star_on_the_sky(given: dict[str, Any]) -> tuple[tuple[float, float], tuple[str, str] | None]:
    """Right ascension and declination in degrees, and the cards that gave them."""
    for cards in _POSITION_CARDS:
        try:
            ra, dec = _degrees(given[cards[0]], u.hourangle), _degrees(given[cards[1]], u.deg)
        except (KeyError, TypeError, ValueError):
            continue
        if 0 <= ra <= 360 and abs(dec) <= 90:
            return (ra, dec), cards
    return (0.0, 0.0), None


def _degrees(value: Any, sexagesimal_unit: u.UnitBase) -> float:
    try:
        return float(value)
    except ValueError:
        return float(Angle(value, sexagesimal_unit).degree)


def _reference_system(given: dict[str, Any]) -> list[tuple]:
    system, equinox = given.get("RADESYS", given.get("RADECSYS")), given.get("EQUINOX")
    cards: list[tuple] = [("RADESYS", system)] if system in ("ICRS", "FK5", "FK4") else []
    if isinstance(equinox, int | float) and math.isfinite(equinox):
        cards.append(("EQUINOX", float(equinox)))
    return cards or [("RADESYS", "ICRS")]
