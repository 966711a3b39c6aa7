"""Header cards of a result file: the user's own, and the geometry."""

import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from astropy import units as u
from astropy.io import fits

from ..exceptions import InputWarning

# Cards that describe the input's array, or its sky before derotation, would be false here.
_NOT_INHERITED = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|GROUPS|EXT(NAME|VER|LEVEL)|NEXTEND|INHERIT"
    r"|END|CONTINUE|BSCALE|BZERO|BLANK|DATAM(IN|AX)|CHECKSUM|DATASUM|TFIELDS|THEAP"
    r"|T(TYPE|FORM|UNIT|DIM|NULL|SCAL|ZERO|DISP|BCOL)\d+"
    r"|(C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA|RDER|SYER|NAME)\d+|(CD|PC|PV|PS)\d+_\d+)[A-Z]?"
    r"|(WCSAXES|WCSNAME|LONPOLE|LATPOLE)[A-Z]?|[AB]P?_(ORDER|\d+_\d+)"
)
_COMMENTARY = ("COMMENT", "HISTORY", "")


def escape(text: str) -> str:
    """Printable ASCII, which is all that FITS allows, with JSON's escapes for the rest."""
    return re.sub(r"[^ -~]", lambda match: json.dumps(match[0])[1:-1], text.replace("\x7f", "?"))


def arcsec_per_pixel(pixel_scale: Any) -> float | None:
    """Check a pixel scale, given in arcseconds or as an angle, or an angle per pixel."""
    if pixel_scale is None:
        return None
    try:
        scale = u.Quantity(pixel_scale)
        if scale.unit.is_equivalent(u.arcsec / u.pixel):
            scale = scale * u.pixel
        value = float(scale if scale.unit == u.dimensionless_unscaled else scale.to_value(u.arcsec))
    except (TypeError, ValueError):
        value = math.nan
    if not 0 < value < math.inf:
        raise ValueError(
            f"pixel_scale is {pixel_scale!r}; expected positive arcseconds per pixel, or an angle "
            "such as 12.25 mas"
        )
    return value


def geometry_cards(cxy: tuple[float, float], pixel_scale: float | None) -> list[tuple]:
    """The star's pixel and, if the scale is known, a WCS of offsets from the star."""
    x, y = map(float, cxy)
    cards: list[tuple] = [
        ("STARX", x, "[pixel] star's x, counted from 0"),
        ("STARY", y, "[pixel] star's y, counted from 0"),
    ]
    if pixel_scale is None:
        return cards
    cards.append(("PIXSCALE", pixel_scale, "[arcsec/pixel]"))
    axes = ((1, "XOFFSET", "east", x, -pixel_scale), (2, "YOFFSET", "north", y, pixel_scale))
    for axis, kind, direction, star, step in axes:
        cards += [
            (f"CTYPE{axis}", kind, f"offset {direction} of the star"),
            (f"CUNIT{axis}", "arcsec"),
            (f"CRPIX{axis}", star + 1, "the star, counted from 1"),
            (f"CRVAL{axis}", 0.0),
            (f"CDELT{axis}", step),
        ]
    return cards


def inherit(target: fits.Header, source: fits.Header | Mapping[str, Any]) -> list[str]:
    """Append the user's cards to ``target``, whose own stay. Return the keywords left out."""
    own = set(target) - set(_COMMENTARY)
    malformed = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        for keyword, card in _cards(source):
            if keyword.upper() in own or _NOT_INHERITED.fullmatch(keyword.upper()):
                continue
            try:
                _append(target, keyword, card)
            except (ValueError, TypeError, fits.VerifyError):
                malformed.append(keyword)
    return malformed


def warn_of_malformed(keywords: list[str]) -> None:
    """Say which cards a saved file lacks."""
    if keywords:
        message = f"malformed header cards were not copied to the result: {', '.join(keywords)}"
        warnings.warn(message, InputWarning, stacklevel=3)


def _cards(source: fits.Header | Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    if isinstance(source, fits.Header):
        return ((card.keyword, card) for card in source.cards)
    return ((str(keyword), value) for keyword, value in source.items())


def _append(target: fits.Header, keyword: str, card: Any) -> None:
    if isinstance(card, fits.Card):
        value, comment = card.value, card.comment
    else:
        value, comment = card if isinstance(card, tuple) else (card, "")
    if isinstance(value, float) and not math.isfinite(value):
        value = str(value)
    if isinstance(value, str):
        value = escape(value)
    if keyword.upper() in _COMMENTARY:
        target.append((keyword, str(value)), bottom=True)
        return
    fresh = fits.Card(escape(keyword), value, escape(comment))
    fresh.verify("exception")
    read_back = fits.Card.fromstring(fresh.image)
    read_back.verify("exception")
    if isinstance(value, str) and read_back.value != value.rstrip():
        # astropy garbles some long strings; a comment keeps their text.
        target.add_comment(f"{escape(keyword)} = {value}")
    else:
        target.remove(fresh.keyword, ignore_missing=True, remove_all=True)
        target.append(fresh)
