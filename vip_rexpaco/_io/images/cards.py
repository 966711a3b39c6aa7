"""What header cards say: numbers, exposure times, units, angles and the star's position."""

import math
import re
from collections.abc import Sequence

import numpy as np
from astropy import units as u
from astropy.io import fits

from ..tables.text import to_number
from .fits_input import Image, card_value

# The time behind one frame's values comes first: ESO's EXPTIME may be that of a whole cube.
_EXPOSURES = ["ESO DET SEQ1 DIT", "ESO DET DIT", "DIT", "ITIME", "EFFINTTM", "EXPTIME"]
_EXPOSURES += ["INTTIME", "TINT", "EXP_TIME", "TEXP", "XPOSURE"]
FILTERS = ("FILTER", "FILTNAME", "IFSFILT", "ESO INS COMB IFLT")
DENSITIES = ("ESO INS4 FILT2 NAME", "NDFILTER")
_COUNTED_FROM_ONE = ("CRPIX", "STARCEN", "MASKCEN")
_SPECTRAL_AXES = ("WAV", "AWAV", "FREQ", "LAMBDA", "CHANNEL")
_COUNTS = (u.adu, u.electron, u.ph)
_SPELLINGS = (
    (r"(?i)\b(adus?|dn|counts?|cts?|data numbers?)\b", "adu"),
    (r"(?i)\b(electrons?\b|e\b-?(?!\d))", "electron"),
    (r"(?i)\bphotons?\b", "ph"),
    (r"(?i)\b(seconds?|sec|s)\b", "s"),
    (r"(?i)\s+per\s+", "/"),
    (r"(?i)\s*/\s*(coadd|pixel|pix|px)\b", ""),
    (r"(?i)\bjy\b", "Jy"),
    (r"(?i)\bsr\b", "sr"),
)


def number(header: fits.Header, keyword: str) -> float | None:
    """A card's finite number, even if it is written as text; None if there is none."""
    value = card_value(header, keyword)
    if isinstance(value, str):
        value = to_number(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        return None
    return float(value)


def word(header: fits.Header, *keywords: str) -> str:
    """The text of the first of these cards that has one."""
    values = (card_value(header, keyword) for keyword in keywords)
    return next((value.strip() for value in values if isinstance(value, str) and value.strip()), "")


def every(images: Sequence[Image], keyword: str) -> np.ndarray | None:
    """A card's number in each image; None unless all have it."""
    values = [number(image.header, keyword) for image in images]
    return None if None in values else np.array(values)


def required(images: Sequence[Image], keyword: str, cure: str) -> np.ndarray:
    """A card's number in each image, or an error that names the first without it."""
    for image in images:
        if number(image.header, keyword) is None:
            value = card_value(image.header, keyword)
            found = f"no card {keyword}" if value is None else f"{keyword} = {value!r}"
            raise ValueError(f"{image} has {found}; expected a number there. {cure}")
    return np.array([number(image.header, keyword) for image in images])


def angles_in(images: Sequence[Image], keyword: str) -> np.ndarray:
    """Each image's angle in degrees, converted if the card's comment begins with ``[rad]``."""
    angles = required(images, keyword, f"Nor is there a file called {keyword}")
    radians = [image.header.comments[keyword].lower().startswith("[rad") for image in images]
    return np.where(radians, np.degrees(angles), angles)


def counts_from_one(keyword: str) -> bool:
    """Whether a card's convention makes the first pixel number 1."""
    return keyword.upper().startswith(_COUNTED_FROM_ONE)


def positions_in(images: Sequence[Image], keywords: Sequence[str]) -> np.ndarray:
    """Each image's (x, y) in two cards, counted from 0."""
    cure = "Give --cxy two numbers, or two cards that every file has"
    return np.column_stack([required(images, key, cure) - counts_from_one(key) for key in keywords])


def exposure(header: fits.Header) -> tuple[str, float] | None:
    """The card that gives a frame's exposure time, and that time."""
    for keyword in _EXPOSURES:
        time = number(header, keyword)
        if time is not None and time > 0:
            coadds = number(header, "COADDS") if keyword == "ITIME" else None
            return ("ITIME x COADDS", time * coadds) if coadds else (keyword, time)
    return None


def integration(header: fits.Header, spelling: str) -> tuple[str, float] | None:
    """The time behind values in this unit: `exposure`, unless they are per coadd."""
    time = number(header, "ITIME")
    if time and time > 0 and "coadd" in spelling.lower():
        return "ITIME", time
    return exposure(header)


def unit(header: fits.Header) -> str:
    """How a header spells the unit of its values."""
    return word(header, "FLUXUNIT", "BUNIT")


def sky_matrix(header: fits.Header) -> np.ndarray:
    """From steps in (x, y) to steps (east, north), by CD or else PC and CDELT; 0 without them."""

    def matrix(prefix: str, default: np.ndarray) -> np.ndarray:
        found = [[number(header, f"{prefix}{i}_{j}") for j in (1, 2)] for i in (1, 2)]
        return np.where(np.isnan(values := np.array(found, float)), default, values)

    if (direct := matrix("CD", np.zeros((2, 2)))).any():
        return direct
    return matrix("PC", np.eye(2)) * [[number(header, f"CDELT{i}") or 0] for i in (1, 2)]


def jwst_pixel_scale(header: fits.Header) -> float | None:
    """Arcseconds. Files that skipped the photometry have no pixel area, but they have a WCS."""
    is_sky = word(header, "CTYPE1").upper().startswith("RA--")
    areas = (
        number(header, "PIXAR_A2") or 0,
        u.sr.to(u.arcsec**2, number(header, "PIXAR_SR") or 0),
        is_sky * abs(np.linalg.det(sky_matrix(header))) * 3600**2,
    )
    # A degree a pixel is the value that stands for "unknown".
    return next((math.sqrt(area) for area in areas if 0 < area < 1), None)


def is_spectral(header: fits.Header, axis: int) -> bool:
    """Whether a FITS axis, counted from 1, runs over wavelengths."""
    return word(header, f"CTYPE{axis}").upper().startswith(_SPECTRAL_AXES)


def differing(first: fits.Header, second: fits.Header, keywords: Sequence[str]) -> str | None:
    """The first of these cards that both headers have, with another text in each."""
    texts = ((key, word(first, key).casefold(), word(second, key).casefold()) for key in keywords)
    return next((key for key, one, other in texts if one and other and one != other), None)


def flux_unit(spelling: str) -> u.UnitBase | None:
    """The unit that a BUNIT card spells; None if it is blank or unknown."""
    for pattern, standard in _SPELLINGS:
        spelling = re.sub(pattern, standard, spelling)
    found = u.Unit(spelling.strip(), parse_strict="silent")
    known = not isinstance(found, u.UnrecognizedUnit) and found != u.dimensionless_unscaled
    return found if known else None


def grows_with_time(spelling: str) -> bool | None:
    """True for counts, False for rates and fluxes, None for a unit that does not tell."""
    found = flux_unit(spelling)
    return None if found is None else any(map(found.is_equivalent, (*_COUNTS, u.J)))


def is_calibrated(spelling: str) -> bool:
    """Whether a unit is one of flux, and not of the detector's counts or their rate."""
    found = flux_unit(spelling)
    return found is not None and not set(found.decompose().bases) & set(_COUNTS)


def conversion(source: str, target: str) -> float | None:
    """The factor from one BUNIT to another: 1 if either is blank, None if there is none."""
    if not source or not target:
        return 1.0
    units = flux_unit(source), flux_unit(target)
    if units[0] is None or units[1] is None:
        return 1.0 if source.casefold() == target.casefold() else None
    return float(units[0].to(units[1])) if units[0].is_equivalent(units[1]) else None
