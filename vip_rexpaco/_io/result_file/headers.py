"""The cards that a result file inherits from the user's header."""

import json
import math
import re
import warnings
from collections.abc import Mapping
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


def sound_cards(source: fits.Header | Mapping[str, Any]) -> tuple[fits.Header, list[str]]:
    """The user's cards as FITS allows them, and the keywords of those that are malformed."""
    if not isinstance(source, fits.Header | Mapping):
        raise ValueError(f"header is a {type(source).__name__}; expected a FITS header or a dict")
    entries: Any = source.items()
    if isinstance(source, fits.Header):  # whose items() would stop at a malformed card
        entries = [(card.keyword, card) for card in source.cards]
    sound, malformed = fits.Header(), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        for keyword, entry in entries:
            try:
                _append(sound, str(keyword), entry)
            except (ValueError, TypeError, fits.VerifyError):
                malformed.append(str(keyword))
    return sound, [keyword for keyword in malformed if not _NOT_INHERITED.fullmatch(keyword)]


def inherit(target: fits.Header, sound: fits.Header) -> None:
    """Append the user's cards that still hold to ``target``, whose own stay."""
    own = set(target) - set(_COMMENTARY)
    for card in sound.cards:
        if card.keyword not in own and not _NOT_INHERITED.fullmatch(card.keyword.upper()):
            target.append(card, bottom=card.keyword in _COMMENTARY)


def _append(target: fits.Header, keyword: str, entry: Any) -> None:
    if isinstance(entry, fits.Card):
        entry = entry.value, entry.comment
    value, comment = entry if isinstance(entry, tuple) else (entry, "")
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
