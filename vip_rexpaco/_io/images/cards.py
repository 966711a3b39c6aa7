"""What header cards say: exposure times, units, angles and the star's position."""

import math
import re
from collections.abc import Sequence

import numpy as np
from astropy import units as u
from astropy.coordinates import Angle
from astropy.io import fits

from ..tables.text import to_number
from .fits_input import Image, card_value

# The time behind one frame's values comes first: ESO's EXPTIME may be that of a whole cube.
_EXPOSURES = ["ESO DET SEQ1 DIT", "ESO DET DIT", "DIT", "ITIME", "EFFINTTM", "EXPTIME"]
_EXPOSURES += ["INTTIME", "TINT", "EXP_TIME", "TEXP", "XPOSURE"]
FILTERS = ("FILTER", "FILTNAME", "IFSFILT", "ESO INS COMB IFLT")
DENSITIES = ("ESO INS4 FILT2 NAME", "NDFILTER")
SAME_EXPOSURE = 0.01  # times that differ by a smaller share are rounding or clock jitter
UNITS = ("FLUXUNIT", "BUNIT")
CENTRE = ("PSFCENTX", "PSFCENTY")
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


def every(images: Sequence[Image], keyword: str) -> np.ndarray | None:
    """A card's number in each image; None unless all have it."""
    values = [image.number(keyword) for image in images]
    return None if None in values else np.array(values)


def all_have(images: Sequence[Image], keywords: Sequence[str]) -> bool:
    """Whether every image has a number in each of these cards."""
    return all(image.number(keyword) is not None for image in images for keyword in keywords)


def required(images: Sequence[Image], keyword: str, cure: str = "Give --angles") -> np.ndarray:
    """A card's number in each image, or an error that names the first without it."""
    for image in images:
        if image.number(keyword) is None:
            value = card_value(image.header, keyword)
            found = f"no card {keyword}" if value is None else f"{keyword} = {value!r}"
            raise ValueError(f"{image} has {found}; expected a number there. {cure}")
    return np.array([image.number(keyword) for image in images])


def differing(image: Image, other: Image, keywords: Sequence[str]) -> str | None:
    """In words, the first of these cards that both images have, with another text in each."""
    for keyword in keywords:
        own, others = image.word(keyword), other.word(keyword)
        if own and others and own.casefold() != others.casefold():
            return f"{image} has {keyword} = {own!r} but {other} has {others!r}"
    return None


def angles_in(images: Sequence[Image], keyword: str) -> np.ndarray:
    """Each image's angle in degrees, converted if the card's comment begins with ``[rad]``."""
    angles = required(images, keyword, f"Nor is there a file called {keyword}")
    radians = [image.header.comments[keyword].lower().startswith("[rad") for image in images]
    return np.where(radians, np.degrees(angles), angles)


def degrees(header: fits.Header, keyword: str, sexagesimal_unit: u.UnitBase) -> float | None:
    """A card's number of degrees, or its text such as 05:47:18; None if it has neither."""
    text = str(card_value(header, keyword))
    if (number := to_number(text)) is not None:
        return number if math.isfinite(number) else None
    try:
        return float(Angle(text, sexagesimal_unit).degree)
    except ValueError:
        return None


def counts_from_one(keyword: str) -> bool:
    """Whether a card's convention makes the first pixel number 1."""
    return keyword.upper().startswith(("CRPIX", "STARCEN", "MASKCEN"))


def positions_in(images: Sequence[Image], keywords: Sequence[str]) -> np.ndarray:
    """Each image's (x, y) in two cards, counted from 0."""
    cure = "Give --cxy two numbers, or two cards that every file has"
    return np.column_stack([required(images, key, cure) - counts_from_one(key) for key in keywords])


def star_cards(images: Sequence[Image]) -> tuple[str, str] | None:
    """The two cards in which a pipeline has measured the star in all these images."""
    pairs = (("STARCENX", "STARCENY"), CENTRE, ("STARLOCX", "STARLOCY"))
    return next((pair for pair in pairs if all_have(images, pair)), None)


def mjd(image: Image) -> float | None:
    """The time of an exposure, as a modified Julian date."""
    return image.number("MJD-OBS") or image.number("MJD")


def exposure(image: Image, unit: str) -> tuple[str, float] | None:
    """The card that gives the time behind values in this unit, and that time."""
    per_coadd = "coadd" in unit.lower()
    for keyword in ["ITIME"] * per_coadd + _EXPOSURES:
        if (time := image.number(keyword) or 0) > 0:
            coadds = keyword == "ITIME" and not per_coadd and image.number("COADDS")
            return ("ITIME x COADDS", time * coadds) if coadds else (keyword, time)
    return None


def sky_matrix(image: Image) -> np.ndarray:
    """From steps in (x, y) to steps (east, north), by CD or else PC and CDELT; 0 without them."""

    def matrix(name: str) -> np.ndarray:
        return np.array([[image.number(f"{name}{i}_{j}") for j in (1, 2)] for i in (1, 2)], float)

    direct, turn = np.nan_to_num(matrix("CD")), matrix("PC")
    if direct.any():
        return direct
    steps = [[image.number(f"CDELT{i}") or 0] for i in (1, 2)]
    return np.where(np.isnan(turn), np.eye(2), turn) * steps


def signed_pixel_area(image: Image) -> float:
    """Square degrees, by the WCS: positive if the sky is mirrored, and 0 if none is described."""
    return image.word("CTYPE1").upper().startswith("RA--") * np.linalg.det(sky_matrix(image))


def jwst_pixel_scale(image: Image) -> float | None:
    """Arcseconds. Files that skipped the photometry have no pixel area, but they have a WCS."""
    areas = (
        image.number("PIXAR_A2") or 0,
        u.sr.to(u.arcsec**2, image.number("PIXAR_SR") or 0),
        abs(signed_pixel_area(image)) * 3600**2,
    )
    # A degree a pixel is the value that stands for "unknown".
    return next((math.sqrt(area) for area in areas if 0 < area < 1), None)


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
