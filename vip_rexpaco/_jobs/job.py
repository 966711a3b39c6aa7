"""The description of one run on files, shared by the command line and batches.

A setting is both an option of the command line and a column of a batch table. This module imports
nothing heavy, so that ``--help`` answers at once.
"""

import hashlib
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._readers.text import to_number

FUNCTIONS = {"disk": "rexpaco", "detect": "paco", "unmix": "unmix"}
_YES, _NO = ("true", "t", "yes", "y", "1", "1.0"), ("false", "f", "no", "n", "0", "0.0")


def _positive(text: str) -> float:
    value = to_number(text)
    if value is None or not 0 < value < math.inf:
        raise ValueError("a positive number")
    return value


def _count(text: str) -> int:
    if not re.fullmatch(r"\+?0*[1-9]\d*([.,]0{0,2})?", text):
        raise ValueError("a positive whole number")
    return int(_positive(text))


def _flag(text: str) -> bool:
    if text.lower() not in _YES + _NO:
        raise ValueError("yes or no")
    return text.lower() in _YES


def _pairs(text: str) -> list[tuple[float, float]]:
    text = re.sub(r"[][()]", " ", text).strip()
    has_spaces = re.search(r"\d,? +[-+.\d]", text)
    cells = [cell for cell in re.split(r",?[\s;]+" if has_spaces else r"[,;\s]+", text) if cell]
    values = [value for value in map(to_number, cells) if value is not None]
    if len(values) != len(cells) or len(values) % 2 or not all(map(math.isfinite, values)):
        raise ValueError("numbers in pairs, such as 51 49.5")
    return list(zip(values[::2], values[1::2]))


def _pair(text: str) -> tuple[float, float]:
    pairs = _pairs(text)
    if len(pairs) != 1:
        raise ValueError("two numbers")
    return pairs[0]


def _regularization(text: str) -> str | tuple[float, float]:
    if text.lower() in ("auto", "sure"):
        return text.lower()
    try:
        return _pair(text)
    except ValueError:
        raise ValueError("auto, sure or two weights, such as 1.5,0.1") from None


def _channels(text: str) -> tuple[int, int | None]:
    match = re.fullmatch(r"(\d*) *: *(\d*)", text)
    if match is None or (match[2] and int(match[2]) <= int(match[1] or 0)):
        raise ValueError("START:STOP, counted from 0 with STOP left out, such as 2:37")
    return int(match[1] or 0), int(match[2]) if match[2] else None


def _pixel_scale(text: str) -> float:
    match = re.fullmatch(r"(.*?) *(mas|arcsec|)(/(px|pix|pixel))?", text.lower())
    value = to_number(match[1]) if match else None
    if match and value is not None:
        value /= 1000 if match[2] == "mas" else 1
        # No high-contrast imager has arcsecond pixels: a large bare number is in another unit.
        if 0 < value < (math.inf if match[2] else 1):
            return value
    raise ValueError("arcseconds per pixel, under 1, or a number and its unit, such as 12.25mas")


@dataclass(frozen=True)
class Setting:
    """How one setting is written and read. A ``parse`` of `Path` marks an input file."""

    name: str
    parse: Callable[[str], Any]
    metavar: str
    help: str
    commands: tuple[str, ...] = tuple(FUNCTIONS)


def _choice(name: str, choices: str, help: str) -> Setting:
    def parse(text: str) -> str:
        if text.lower() not in choices.split():
            raise ValueError(f"one of {', '.join(choices.split())}")
        return text.lower()

    return Setting(name, parse, "|".join(choices.split()), help, ("disk",))


_SOLVING, _MEASURING = ("disk", "unmix"), ("detect", "unmix")
INPUTS = (
    Setting("cube", Path, "CUBE", "FITS cube: (channels, frames, y, x) or (frames, y, x)"),
    Setting("angles", Path, "FILE", "derotation angles in degrees, FITS or text"),
    Setting("wavelengths", Path, "FILE", "one a channel in any unit, FITS or text"),
    Setting("scale_list", Path, "FILE", "VIP's scale factors, in place of the wavelengths"),
    Setting("psf", Path, "FILE", "off-axis PSF, FITS"),
    Setting("transmission", Path, "FILE", "coronagraph throughput: a map or a radial table"),
    Setting("mask", Path, "FILE", "FITS image, not 0 where a pixel is to be ignored"),
    Setting("cube_ref", Path, "FILE", "FITS cube of a reference star"),
    Setting("spectrum", Path, "FILE", "prior spectra, FITS or text (default: flat)", ("detect",)),
    Setting("sources", Path, "FILE", "x and y of sources, FITS or text", _MEASURING),
    Setting("source", _pairs, "X Y", "one source; may be repeated", _MEASURING),
    Setting("cxy", _pair, "X Y", "the star's pixel, counted from 0 (default: n // 2)"),
    Setting("pixel_scale", _pixel_scale, "ARCSEC", "such as 0.01225 or 12.25mas; adds a WCS"),
    Setting("resume", Path, "RESULT", "start from a saved result", _SOLVING),
)
SELECTION = (
    Setting("crop", _count, "PIXELS", "keep a square of this side about the star"),
    Setting("bin", _count, "FRAMES", "average this many neighbouring frames"),
    Setting("channels", _channels, "START:STOP", "keep these, counted from 0; STOP is left out"),
)
# These reach the function as keywords of the same name.
OPTIONS = (
    Setting("fwhm", _positive, "PIXELS", "width of the PSF; without a PSF, that of a model"),
    Setting("regularization", _regularization, "WEIGHTS", "auto, sure or SMOOTH,SPARSE", _SOLVING),
    _choice("strategy", "hierarchical partial alternating", "how the statistics are estimated"),
    _choice("covariance", "full spatial spectral diagonal", "model of the starlight"),
    _choice("mode", "asdi adi", "adi treats each channel on its own"),
    _choice("preset", "paper", "the published estimator"),
    _choice("forward", "approximate full", "full blurs after rotating, and takes a PSF a frame"),
    _choice("solver", "vmlmb adam", "adam works on random subsets of frames"),
    Setting("errors", _flag, "", "estimate error bars of the disk", _SOLVING),
    Setting("max_iter", _count, "N", "most iterations", _SOLVING),
    Setting("patch_size", _count, "PIXELS", "size of the patches (default: from the FWHM)"),
    Setting("nproc", _count, "N", "threads (default: every core)"),
)
SETTINGS = {setting.name: setting for setting in INPUTS + SELECTION + OPTIONS}


@dataclass(frozen=True)
class Job:
    """A command and the values of the settings that were given. Paths are absolute."""

    command: str
    settings: dict[str, Any]

    @property
    def files(self) -> dict[str, Path]:
        """The input files, by setting."""
        return {name: value for name, value in self.settings.items() if isinstance(value, Path)}

    @property
    def fingerprint(self) -> str:
        """Changes with what is computed, but not with the files' folder or the threads."""
        values = self.settings | {name: path.name for name, path in self.files.items()}
        kept = sorted(item for item in values.items() if item[0] not in ("nproc", "resume"))
        return hashlib.sha256(repr((self.command, kept)).encode()).hexdigest()[:16]


def parse_settings(command: str, texts: Mapping[str, str], folder: Path) -> dict[str, Any]:
    """The values of settings given as text. Relative paths start from ``folder``."""
    if command not in FUNCTIONS:
        raise ValueError(f"command is {command!r}; expected one of {', '.join(FUNCTIONS)}")
    settings = {}
    for name, text in texts.items():
        setting = SETTINGS[name]
        try:
            value = _locate(text, folder) if setting.parse is Path else setting.parse(text.strip())
        except ValueError as error:
            raise ValueError(f"{name} is {text!r}; expected {error}") from None
        if value is False:
            continue
        if command not in setting.commands:
            raise ValueError(f"{name} is for {' and '.join(setting.commands)}, not for {command}")
        settings[name] = value
    return settings


def make_job(command: str, texts: Mapping[str, str], folder: Path) -> Job:
    """As `parse_settings`, and check that they are complete."""
    settings = parse_settings(command, texts, folder)
    for name in ("cube", "angles"):
        if name not in settings:
            raise ValueError(f"{name} is missing; expected a file")
    for first, second in (("wavelengths", "scale_list"), ("sources", "source")):
        if first in settings and second in settings:
            raise ValueError(f"{first} and {second} were both given; expected one of them")
    return Job(command, settings)


def _locate(text: str, folder: Path) -> Path:
    path = folder / os.path.expanduser(text)
    if "\\" in text and not os.path.exists(path):  # Written on Windows.
        path = folder / text.replace("\\", "/")
    return path.absolute()
