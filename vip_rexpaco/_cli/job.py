"""A job is one method on one target's files. The command line and batches both make them."""

import hashlib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from .._inputs.options import DECLARED, Options
from .._io.paths import stem
from .._io.read import Reading, read
from .._io.read.options import Options as ReadOptions
from .._io.read.options import checked_options, cube_paths
from .._io.result_file.headers import values_of
from .._io.result_file.result_file import load
from ..results import RexpacoResult, UnmixResult
from . import values
from .settings import METHODS, SETTINGS


@dataclass(frozen=True)
class Job:
    """A command and the values of the settings that were given. Paths are absolute."""

    command: str
    settings: dict[str, Any]

    @property
    def cubes(self) -> list[Path]:
        """The cube's folder, or its files."""
        return self.settings["cube"]

    @property
    def name(self) -> str:
        """The cube's, for the outputs."""
        first = self.cubes[0]
        return Path(os.path.abspath(first)).name if first.is_dir() else stem(first)

    @property
    def keywords(self) -> dict[str, Any]:
        """The method's options that differ from their defaults."""
        return {name: value for name, value in self.settings.items() if name in DECLARED}

    @property
    def options(self) -> Options:
        """All of the method's options."""
        return Options(METHODS[self.command], **self.keywords)

    @property
    def inputs(self) -> dict[str, Any]:
        """The options of `read`."""
        given = {option.name: self.settings.get(option.name) for option in fields(ReadOptions)}
        return given | {"sources": self.settings.get("source", given["sources"])}

    def read(self, verbose: bool = False) -> Reading:
        """What the job's files hold."""
        reading = read(self.cubes, verbose=verbose, **self.inputs)
        # Found at the saving step, this fault would cost the result.
        if reading.star_flux and reading.pixel_scale is None and self.command != "detect":
            raise ValueError(
                "star_flux gives a surface brightness only with pixel_scale; give both"
            )
        return reading

    def arguments(self, reading: Reading) -> dict[str, Any]:
        """The keyword arguments of the job's function."""
        initial = {"initial": self._initial()} if "resume" in self.settings else {}
        return {**reading, **self.keywords, **initial}

    def digest(self, reading: Reading) -> str:
        """Changes with the data and with what is computed, but not with names, dates or threads."""
        cards = [
            (keyword, value)
            for keyword, value in values_of(reading.header).items()
            if keyword != "HISTORY" and isinstance(value, str | int | float)
        ]
        options = sorted(item for item in self.keywords.items() if item[0] != "nproc")
        labels = reading.pixel_scale, reading.unit, reading.star_flux
        digest = hashlib.sha256(repr((self.command, options, labels, cards)).encode())
        for name, value in dict(reading).items():
            array = np.asarray(value)
            digest.update(
                f"{name} {array.dtype} {array.shape} {getattr(value, 'unit', '')}".encode()
            )
            for frame in np.ndindex(array.shape[:-2]):  # A mapped cube is never copied whole.
                digest.update(array[frame].tobytes())
        return digest.hexdigest()[:16]

    def _initial(self) -> RexpacoResult | UnmixResult:
        path = self.settings["resume"]
        try:
            result = load(path)
        except ValueError as error:
            raise ValueError(f"resume: {error}") from None
        if not isinstance(result, RexpacoResult | UnmixResult):
            raise ValueError(f"resume: {path} is a result of detect; expected one of disk or unmix")
        return result.disk if self.command == "disk" and isinstance(result, UnmixResult) else result


def make_job(
    command: str,
    texts: Mapping[str, str],
    folder: Path = Path(),
    shared: Mapping[str, Any] | None = None,
) -> Job:
    """A checked job, from settings given as text, and any ``shared`` ones that are parsed already.

    Relative paths start from ``folder``.
    """
    settings = {**(shared or {}), **parse_settings(command, texts, folder)}
    if "cube" not in settings:
        raise ValueError("cube is missing; expected a file or a folder")
    if "sources" in settings and "source" in settings:
        raise ValueError("sources and source were both given; expected one of them")
    job = Job(command, settings)
    # A batch hears of a faulty row before its first target runs.
    checked_options(job.inputs)
    Options.of(METHODS[command], settings)
    return job


def parse_settings(command: str, texts: Mapping[str, str], folder: Path = Path()) -> dict[str, Any]:
    """The values of settings given as text. The cube's has one file, folder or pattern a line."""
    settings = {}
    for name, text in texts.items():
        setting, value = SETTINGS[name], _value(name, text, folder)
        if value == setting.default:
            continue
        if command not in setting.commands:
            raise ValueError(f"{name} is for {' and '.join(setting.commands)}, not for {command}")
        settings[name] = value
    return settings


def _value(name: str, text: str, folder: Path) -> Any:
    if name == "cube":
        return cube_paths([locate(line, folder) for line in text.split("\n")])
    if SETTINGS[name].parse is Path:
        path = locate(text, folder)
        is_card = name == "angles" and re.fullmatch(values.CARD, text) and not os.path.isfile(path)
        return text if is_card else path
    try:
        return SETTINGS[name].parse(text.strip())
    except ValueError as error:
        raise ValueError(f"{name} is {text!r}; expected {error}") from None


def locate(text: str, folder: Path) -> Path:
    """The absolute path that a text names, starting from ``folder``."""
    path = folder / os.path.expanduser(text)
    if "\\" in text and not os.path.exists(path):  # Written on Windows.
        path = folder / text.replace("\\", "/")
    return path.absolute()
