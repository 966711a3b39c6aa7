"""The values of settings, from their text. A ValueError's text says what was expected."""

import math
import re

from .._io.tables.text import to_number

_YES, _NO = ("true", "t", "yes", "y", "1", "1.0"), ("false", "f", "no", "n", "0", "0.0")
CARD = r"[A-Za-z][\w-]*( [\w-]+)*"  # with spaces, it is one of ESO's


def positive(text: str) -> float:
    value = to_number(text)
    if value is None or not 0 < value < math.inf:
        raise ValueError("a positive number")
    return value


def count(text: str) -> int:
    if not re.fullmatch(r"\+?0*[1-9]\d*([.,]0{0,2})?", text):
        raise ValueError("a positive whole number")
    return int(positive(text))


def flag(text: str) -> bool:
    if text.lower() not in _YES + _NO:
        raise ValueError("yes or no")
    return text.lower() in _YES


def one_of(names: list[str], text: str) -> str:
    if text.lower() not in names:
        raise ValueError(f"one of {', '.join(names)}")
    return text.lower()


def pairs(text: str) -> list[tuple[float, float]]:
    text = re.sub(r"[][()]", " ", text).strip()
    has_spaces = re.search(r"\d,? +[-+.\d]", text)
    cells = [cell for cell in re.split(r",?[\s;]+" if has_spaces else r"[,;\s]+", text) if cell]
    values = [value for value in map(to_number, cells) if value is not None]
    if len(values) != len(cells) or len(values) % 2 or not all(map(math.isfinite, values)):
        raise ValueError("numbers in pairs, such as 51 49.5")
    return list(zip(values[::2], values[1::2]))


def pair(text: str) -> tuple[float, float]:
    found = pairs(text)
    if len(found) != 1:
        raise ValueError("two numbers")
    return found[0]


def regularization(text: str) -> str | tuple[float, float]:
    if text.lower() in ("auto", "sure"):
        return text.lower()
    try:
        return pair(text)
    except ValueError:
        raise ValueError("auto, sure or two weights, such as 1.5,0.1") from None


def pixel_scale(text: str) -> float:
    match = re.fullmatch(r"(.*?) *(mas|arcsec|)( *(/|per) *(px|pix|pixel))?", text.lower())
    value = to_number(match[1]) if match else None
    if match and value is not None:
        value /= 1000 if match[2] == "mas" else 1
        # No high-contrast imager has arcsecond pixels: a large bare number is in another unit.
        if 0 < value < (math.inf if match[2] else 1):
            return value
    raise ValueError("arcseconds per pixel, under 1, or a number and its unit, such as 12.25mas")


def finite(text: str) -> float:
    value = to_number(text)
    if value is None or not math.isfinite(value):
        raise ValueError("a number")
    return value


def bits(text: str) -> int:
    if not re.fullmatch(r"(?i)0x0*[1-9a-f][0-9a-f]{0,14}", text):
        return count(text)
    return int(text, 16)


def star(text: str) -> tuple[float, float] | tuple[str, str]:
    words = re.split(r"[,;\s]+", text)
    if len(words) == 2 and all(re.fullmatch(CARD, w) and to_number(w) is None for w in words):
        return words[0], words[1]
    return pair(text)


def fluxes(text: str) -> tuple[float, ...]:
    # "1,5" would be one flux or two, so commas do not separate.
    try:
        return tuple(map(positive, re.split(r",?[;\s]+", text)))
    except ValueError:
        raise ValueError("Jy: one positive number, or one a channel with spaces between") from None
