"""The description of one run on files, shared by the command line and batches.

A setting is both an option of the command line and a column of a batch table. This module imports
nothing heavy, so that ``--help`` answers at once.
"""

import glob
import hashlib
import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._io.paths import natural_order, split_selector
from . import values

FUNCTIONS = {"disk": "rexpaco", "detect": "paco", "unmix": "unmix"}


@dataclass(frozen=True)
class Setting:
    """How one setting is written and read. A ``parse`` of `Path` marks an input file.

    A yes or a no that equals ``default`` counts as not given.
    """

    name: str
    parse: Callable[[str], Any]
    metavar: str
    help: str
    commands: tuple[str, ...] = tuple(FUNCTIONS)
    default: bool = False


def _choice(name: str, choices: str, help: str, commands: tuple[str, ...] = ("disk",)) -> Setting:
    names = choices.split()
    return Setting(name, lambda text: _one_of(names, text), "|".join(names), help, commands)


def _one_of(names: Collection[str], text: str) -> str:
    if text.lower() not in names:
        raise ValueError(f"one of {', '.join(names)}")
    return text.lower()


def _solver(text: str) -> str:
    from .._api.disk_options import SOLVERS  # heavy, and --help does not need it

    return _one_of(SOLVERS, text)


_SOLVING, _MEASURING = ("disk", "unmix"), ("detect", "unmix")
INPUTS = (
    Setting(
        "cube", Path, "CUBE", "a pipeline's folder, or FITS: ([channels,] frames, y, x) or many"
    ),
    Setting("select", str, "LABELS", "one of a folder's sequences, such as F444W or 'HD 1160,K1'"),
    Setting(
        "angles", Path, "FILE|CARD", "derotation angles in degrees: FITS, text or a header card"
    ),
    Setting("angle_offset", values.finite, "DEGREES", "added to every angle, such as true north"),
    Setting("wavelengths", Path, "FILE", "one a channel in any unit, FITS or text"),
    Setting("scale_list", Path, "FILE", "VIP's scale factors, in place of the wavelengths"),
    Setting("psf", Path, "FILE", "off-axis PSF, FITS"),
    Setting("psf_factor", values.positive, "FACTOR", "scales the PSF to the star in the cube"),
    Setting("transmission", Path, "FILE", "coronagraph throughput: a map or a radial table"),
    Setting("mask", Path, "FILE", "FITS image, not 0 where a pixel is to be ignored"),
    Setting("mask_bits", values.bits, "SUM", "of the mask's bits that mean bad, such as 513"),
    Setting("cube_ref", Path, "FILE", "FITS cube of a reference star"),
    Setting("spectrum", Path, "FILE", "prior spectra, FITS or text (default: flat)", ("detect",)),
    Setting("sources", Path, "FILE", "x and y of sources, FITS or text", _MEASURING),
    Setting("source", values.pairs, "X Y", "one source; may be repeated", _MEASURING),
    Setting("cxy", values.star, "X Y", "the star's pixel from 0, or two cards (default: n // 2)"),
    Setting("cxy_file", Path, "FILE", "the star's x and y in each frame, FITS or text"),
    Setting("pixel_scale", values.pixel_scale, "ARCSEC", "such as 0.01225 or 12.25mas; adds a WCS"),
    Setting("unit", str, "UNIT", "of the cube, such as adu or MJy/sr (default: its BUNIT)"),
    Setting("star_flux", values.fluxes, "JY", "one, or one a channel; adds mJy/arcsec2"),
    Setting("resume", Path, "RESULT", "start from a saved result", _SOLVING),
)
SELECTION = (
    Setting("crop", values.count, "PIXELS", "keep a square of this side about the star"),
    Setting("bin", values.count, "FRAMES", "average this many neighbouring frames"),
    Setting(
        "channels", values.channels, "START:STOP", "keep these, counted from 0; STOP is left out"
    ),
)
# These reach the function as keywords of the same name.
OPTIONS = (
    Setting("fwhm", values.positive, "PIXELS", "width of the PSF; without a PSF, that of a model"),
    Setting(
        "radial_gradient",
        values.flag,
        "yes|no",
        "whether the coronagraph dims after the blur (default), or before it as VIP injects",
        default=True,
    ),
    Setting(
        "self_calibrate",
        values.flag,
        "yes|no",
        "whether to correct a wrong centre, drift, cloud and hot pixels (default: yes)",
        default=True,
    ),
    Setting(
        "regularization", values.regularization, "WEIGHTS", "auto, sure or SMOOTH,SPARSE", _SOLVING
    ),
    _choice("strategy", "hierarchical partial alternating", "how the statistics are estimated"),
    _choice("covariance", "full spatial spectral diagonal", "model of the starlight"),
    _choice("mode", "asdi adi", "adi treats each channel on its own"),
    _choice("preset", "paper", "the published estimator", _SOLVING),
    _choice("forward", "approximate full", "full blurs after rotating, and takes a PSF a frame"),
    Setting(
        "solver", _solver, "NAME", "such as adam, on subsets of frames (default: vmlmb)", ("disk",)
    ),
    Setting("errors", values.flag, "", "estimate error bars of the disk", _SOLVING),
    Setting("max_iter", values.count, "N", "most iterations", _SOLVING),
    Setting("patch_size", values.count, "PIXELS", "size of the patches (default: from the FWHM)"),
    Setting("nproc", values.count, "N", "threads (default: every core)"),
)
SETTINGS = {setting.name: setting for setting in INPUTS + SELECTION + OPTIONS}


@dataclass(frozen=True)
class Job:
    """A command and the values of the settings that were given. Paths are absolute."""

    command: str
    settings: dict[str, Any]

    @property
    def cubes(self) -> tuple[Path, ...]:
        """The cube's folder, or its files."""
        cube = self.settings["cube"]
        return cube if isinstance(cube, tuple) else (cube,)

    @property
    def files(self) -> dict[str, Path]:
        """The input files, by setting; of the cube's, the first."""
        given = self.settings | {"cube": self.cubes[0]}
        return {name: value for name, value in given.items() if isinstance(value, Path)}

    @property
    def fingerprint(self) -> str:
        """Changes with what is computed, but not with the files' folder or the threads."""
        given = self.settings | {name: path.name for name, path in self.files.items()}
        given["cube"] = "\n".join(path.name for path in self.cubes)
        kept = sorted(item for item in given.items() if item[0] not in ("nproc", "resume"))
        return hashlib.sha256(repr((self.command, kept)).encode()).hexdigest()[:16]


def parse_settings(command: str, texts: Mapping[str, str], folder: Path) -> dict[str, Any]:
    """The values of settings given as text. Relative paths start from ``folder``.

    The cube's text has one file, folder or pattern a line.
    """
    if command not in FUNCTIONS:
        raise ValueError(f"command is {command!r}; expected one of {', '.join(FUNCTIONS)}")
    settings = {}
    for name, text in texts.items():
        setting = SETTINGS[name]
        try:
            value = (
                _source(name, text, folder)
                if setting.parse is Path
                else setting.parse(text.strip())
            )
        except ValueError as error:
            raise ValueError(f"{name} is {text!r}; expected {error}") from None
        if value is setting.default:
            continue
        if command not in setting.commands:
            raise ValueError(f"{name} is for {' and '.join(setting.commands)}, not for {command}")
        settings[name] = value
    return settings


def make_job(command: str, texts: Mapping[str, str], folder: Path) -> Job:
    """As `parse_settings`, and check that they are complete."""
    settings = parse_settings(command, texts, folder)
    if "cube" not in settings:
        raise ValueError("cube is missing; expected a file or a folder")
    if "mask_bits" in settings and "mask" not in settings:
        raise ValueError("mask_bits was given without mask; expected both")
    for first, second in (
        ("wavelengths", "scale_list"),
        ("sources", "source"),
        ("cxy", "cxy_file"),
    ):
        if first in settings and second in settings:
            raise ValueError(f"{first} and {second} were both given; expected one of them")
    return Job(command, settings)


def _source(name: str, text: str, folder: Path) -> Path | tuple[Path, ...] | str:
    """A file; or for the cube, several; or for the angles, the name of a card."""
    if name == "cube":
        paths = [path for line in text.split("\n") for path in _matches(line, folder)]
        if len({os.path.realpath(path) for path in paths}) < len(paths):
            raise ValueError("each file once")
        return paths[0] if len(paths) == 1 else tuple(paths)
    path = locate(text, folder)
    is_card = name == "angles" and re.fullmatch(values.CARD, text) and not os.path.isfile(path)
    return text if is_card else path


def _matches(text: str, folder: Path) -> list[Path]:
    """Tables, and Windows' shells, leave patterns as they are."""
    path = locate(text, folder)
    file, selector = split_selector(path)
    if os.path.exists(file) or not re.search(r"[*?]", text):
        return [path]
    pattern = glob.escape(str(file)).replace("[*]", "*").replace("[?]", "?")
    found = sorted(map(Path, glob.glob(pattern)), key=natural_order)
    if not found:
        raise ValueError("a pattern that matches a file")
    return [Path(f"{match}[{selector}]") if selector else match for match in found]


def locate(text: str, folder: Path) -> Path:
    """The absolute path that a text names, starting from ``folder``."""
    path = folder / os.path.expanduser(text)
    if "\\" in text and not os.path.exists(path):  # Written on Windows.
        path = folder / text.replace("\\", "/")
    return path.absolute()
