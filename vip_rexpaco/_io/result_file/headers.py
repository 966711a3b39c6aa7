"""The cards that a result file inherits from the user's header."""

import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from astropy.io import fits

# Cards that describe the input's array, or its sky before derotation, would be false here.
_NOT_INHERITED = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|GROUPS|EXT(NAME|VER|LEVEL)|NEXTEND|INHERIT"
    r"|END|CONTINUE|BSCALE|BZERO|BLANK|DATAM(IN|AX)|CHECKSUM|DATASUM|TFIELDS|THEAP"
    r"|T(TYPE|FORM|UNIT|DIM|NULL|SCAL|ZERO|DISP|BCOL)\d+"
    r"|(C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA|RDER|SYER|NAME)\d+|(CD|PC|PV|PS)\d+_\d+)[A-Z]?"
    r"|(WCSAXES|WCSNAME|LONPOLE|LATPOLE)[A-Z]?|[AB]P?_(ORDER|DMAX|\d+_\d+)"
    # Older and private ways to write a WCS, distortions, and the spectral axis.
    r"|(PC|CD)\d{6}|PROJP\d+|LONGPOLE|LTV\d|LTM\d_\d|WAT\d_\d+|WCSDIM|WCSCORR|S_REGION"
    r"|(C[PQ](DIS|ERR)|D[PQ])\d[A-Z]?(\..*)?|D2IM.*|ORIENTAT|PA_APER|DISPAXIS|LAM_M(IN|AX)|DLOGLAM"
    # Places on the input's pixels.
    r"|(DATA|BIAS|TRIM|CCD|DET|AMP)SEC\d*|SUB(STRT|SIZE)\d|(FAST|SLOW)AXIS"
    r"|PIXSCAL|PIXELSCL|(PSFCENT|STARCEN|STARLOC|MASKCEN)[XY]|SATS\d+_\d+"
    # The input's values, its file's layout and its compression.
    r"|FLUXUNIT|BUNIT|BTYPE|BMAJ|BMIN|BPA|DATA(MEAN|MED|RMS|STD|MD5|MODL)|GOOD(MIN|MAX|MEAN)|FILENAME"
    r"|HDU(NAME|CLAS[S\d]|DOC|VERS)|(SCI|ERR|QUAL)DATA|PRODCATG"
    r"|Z(IMAGE|SIMPLE|TENSION|EXTEND|BITPIX|[PG]COUNT|CMPTYPE|QUANTIZ|DITHER0|HECKSUM|DATASUM)"
    r"|Z(NAXIS|TILE|NAME|VAL)\d*"
)
_COMMENTARY = ("COMMENT", "HISTORY", "")


def escape(text: str) -> str:
    """Printable ASCII, which is all that FITS allows, with JSON's escapes for the rest."""
    return re.sub(r"[^ -~]", lambda match: json.dumps(match[0])[1:-1], text.replace("\x7f", "?"))


def values_of(source: fits.Header | Mapping[str, Any]) -> dict[str, Any]:
    """The value of each of the user's cards that can be read."""
    values = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        for keyword, card in _cards(source):
            with suppress(ValueError, fits.VerifyError):
                values[keyword.upper()] = _value_and_comment(card)[0]
    return values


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


def _cards(source: fits.Header | Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    if isinstance(source, fits.Header):
        return ((card.keyword, card) for card in source.cards)
    return ((str(keyword), value) for keyword, value in source.items())


def _value_and_comment(card: Any) -> tuple[Any, str]:
    if isinstance(card, fits.Card):
        return card.value, card.comment
    return card if isinstance(card, tuple) else (card, "")


def _append(target: fits.Header, keyword: str, card: Any) -> None:
    value, comment = _value_and_comment(card)
    if isinstance(value, float) and not math.isfinite(value):
        value = str(value)
    if isinstance(value, str):
        value = escape(value)
    if keyword.upper() in _COMMENTARY:
        target.append((keyword, str(value)), bottom=True)
        return
    fresh = fits.Card(escape(keyword), value, escape(comment))
    if isinstance(value, str) and not _holds_its_text(fresh):
        # astropy garbles or refuses some long strings; a comment keeps their text.
        # A line that ended in a space would lose it.
        for line in re.findall(r".{0,71}[^ ]", f"{escape(keyword)} = {value}"):
            target.add_comment(line)
    else:
        fresh.verify("exception")
        fits.Card.fromstring(fresh.image).verify("exception")
        target.remove(fresh.keyword, ignore_missing=True, remove_all=True)
        target.append(fresh)


def _holds_its_text(card: fits.Card) -> bool:
    try:
        return fits.Card.fromstring(card.image).value == card.value.rstrip()
    except ValueError:  # before astropy 7, a long keyword cannot have a long value
        return False
