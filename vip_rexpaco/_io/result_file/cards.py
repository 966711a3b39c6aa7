"""What each array of a result is, in cards that other programs read: units and coordinates."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits

from ...results import Setup
from ..images.cards import degrees
from .headers import escape

# Fields by their own name. One that is in no list is saved all the same, without these cards.
_SIGMAS = {"sigma", "sigma_statistical", "sigma_unseen", "error_samples"}
_IMAGES_IN_CUBE_UNITS = {"frame", "reblurred", "residual", "disk_history"} | _SIGMAS
_IN_CUBE_UNITS = _IMAGES_IN_CUBE_UNITS | {"background", "uneven_background"}
_IN_PSFS = {"deconvolved", "flux", "prior_flux", "contrast"}
_RATIOS = {"snr", "reversed_snr", "snr_history", "prior_snr", "channel_snr", "significance"}
_BRIGHTNESSES = {f"surface_brightness{kind}" for kind in ("", "_blurred", "_blurred_err")}
_DEROTATED = _IMAGES_IN_CUBE_UNITS | _IN_PSFS | _RATIOS | _BRIGHTNESSES | {"blind", "delta_mag"}
_BY_CHANNEL = {"deconvolved", "reblurred", "error_samples", "channel_snr"} | _BRIGHTNESSES
_LIMITS = {"contrast", "contrast_curve", "delta_mag", "detection_limits"}
_UNITS = {"angles": "deg", "star_flux": "Jy", "delta_mag": "mag"}
_UNITS |= dict.fromkeys(("fwhm", "drift", "star_offset"), "pixel")
_UNITS |= dict.fromkeys(_BRIGHTNESSES, "mJy/arcsec2")
_WITHOUT_UNIT = dict.fromkeys(_IN_PSFS, "no unit: a flux of 1 is one psf")
_WITHOUT_UNIT |= dict.fromkeys(_RATIOS, "no unit: signal over noise")
_WITHOUT_UNIT |= dict.fromkeys(("covariance", "samples"), "in the order and units of PARAMETERS")
_COLUMN_UNITS = dict.fromkeys(("x", "y", "separation", "radius"), "pixel")
_COLUMN_UNITS |= dict.fromkeys(("position_angle", "scattering_angle"), "deg")
# Where the input's header may give the star, in the order of trust.
_POSITION_CARDS = (("TARG_RA", "TARG_DEC"), ("RA", "DEC"), ("OBJCTRA", "OBJCTDEC"))
_EVEN_WITHIN = 1e-5  # of a wavelength: a little more than single precision loses
_LOOKUP = "WCS-TAB"


@dataclass(frozen=True)
class Meaning:
    """The cards that the extensions of one result share."""

    sky: list[tuple]
    spectral: list[tuple]
    cube_unit: str
    setup: Setup

    def label(self, hdu: Any, field: str) -> None:
        """Give the array or table at a dotted path its units and coordinates."""
        name = field.rpartition(".")[2]
        if isinstance(hdu, fits.BinTableHDU):
            self._label_columns(hdu)
        else:
            hdu.header.extend(self._unit(name))
            if name in _DEROTATED and len(hdu.shape) >= 2:
                hdu.header.extend(self.sky)
            if name in _BY_CHANNEL and len(hdu.shape) > 2:
                hdu.header.extend(self.spectral)
        if name in _LIMITS and "false_alarm" in (options := self.setup.options):
            hdu.header["FALSEALM"] = options["false_alarm"], "false-alarm probability at one place"
            hdu.header["COMPLETE"] = options["completeness"], "share of sources found at the limit"

    def _unit(self, name: str) -> list[tuple]:
        if name in _WITHOUT_UNIT:
            return [("BUNIT", "", _WITHOUT_UNIT[name])]
        known = _UNITS | {"wavelengths": self.setup.wavelength_unit}
        unit = self.cube_unit if name in _IN_CUBE_UNITS else known.get(name)
        return [("BUNIT", escape(unit))] if unit else []

    def _label_columns(self, hdu: fits.BinTableHDU) -> None:
        known = _COLUMN_UNITS | {"wavelength": self.setup.wavelength_unit}
        for column in hdu.columns:
            unit = known.get(column.name.removesuffix("_err"))
            if unit and not column.unit:
                column.unit = escape(unit)


def unit_text(unit: Any) -> str:
    """The cube's unit as BUNIT holds it. Text is kept as it came: pipelines have their own."""
    if unit is None or isinstance(unit, str):
        return (unit or "").strip()
    if not isinstance(unit, u.UnitBase):
        raise ValueError(f"unit is {unit!r}; expected text such as 'MJy/sr', or an astropy unit")
    try:
        return unit.to_string("fits")
    except ValueError:
        return str(unit)


def sky_cards(cxy: tuple[float, float], scale: float | None, given: fits.Header) -> list[tuple]:
    """The star's pixel and, if the scale is known, a celestial WCS and one of offsets."""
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
        *_reference_system(given if origin else fits.Header()),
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


def _star_on_the_sky(given: fits.Header) -> tuple[tuple[float, float], tuple[str, str] | None]:
    """Right ascension and declination in degrees, and the cards that gave them."""
    for cards in _POSITION_CARDS:
        ra = degrees(given, cards[0], u.hourangle)
        dec = degrees(given, cards[1], u.deg)
        if ra is not None and dec is not None and 0 <= ra <= 360 and abs(dec) <= 90:
            return (ra, dec), cards
    return (0.0, 0.0), None


def _reference_system(given: fits.Header) -> list[tuple]:
    system, equinox = given.get("RADESYS", given.get("RADECSYS")), given.get("EQUINOX")
    cards: list[tuple] = [("RADESYS", system)] if system in ("ICRS", "FK5", "FK4") else []
    if isinstance(equinox, int | float) and math.isfinite(equinox):
        cards.append(("EQUINOX", float(equinox)))
    return cards or [("RADESYS", "ICRS")]
