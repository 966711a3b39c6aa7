"""A job is one method on one target's files. The command line and batches both make them."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._inputs.options import DECLARED, Options
from .._inputs.sky import disk_of, source_positions
from .._io.options import READ_SETTINGS, ReadOptions, is_card, naming
from .._io.paths import cube_paths, locate, stem
from .._io.read import Reading, read
from .._io.result_file.headers import sound_cards
from .._io.result_file.result_file import load
from ..results import RexpacoResult, UnmixResult
from .console import complain
from .settings import METHODS, SETTINGS, commands_of

# Dask would otherwise give a worker of one thread one core, and one core's share of the memory.
_WORKER = "OMP_NUM_THREADS=CORES dask worker {} --nthreads 1 --memory-limit SIZE"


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
    def inputs(self) -> dict[str, Any]:
        """The options of `read`."""
        given = {name: self.settings.get(name) for name in READ_SETTINGS}
        return given | {"sources": self.settings.get("source", given["sources"])}

    def each_setting(self) -> list[tuple[str, Any]]:
        """Each name and value, and first each of the cube's files."""
        others = (item for item in self.settings.items() if item[0] != "cube")
        return [*(("cube", cube) for cube in self.cubes), *others]

    def read(self, verbose: bool = False) -> Reading:
        """What the job's files hold."""
        reading = read(self.cubes, verbose=verbose, **self.inputs)
        # Found at the saving step, this fault would cost the result.
        if reading.star_flux and reading.pixel_scale is None and self.command != "detect":
            raise ValueError("star_flux gives a brightness only with pixel_scale; give both")
        return reading

    def arguments(self, reading: Reading) -> dict[str, Any]:
        """The keyword arguments of the job's function."""
        given = {**reading, **self.keywords}
        if path := self.settings.get("resume"):
            with naming("resume"):
                earlier = load(path)
            if not isinstance(earlier, RexpacoResult | UnmixResult):
                raise ValueError(f"resume: {path} is no result of disk or unmix; expected one")
            given["initial"] = disk_of(earlier) if self.command == "disk" else earlier
        return given

    def check(self, arguments: dict[str, Any]) -> None:
        """Warn of these arguments, or refuse them, as the function would before it starts."""
        from .._api.session import session_of  # A faulty file need not wait for numba.

        options = Options.of(METHODS[self.command], arguments)
        with session_of(options, defaultdict(lambda: None, arguments)) as session:
            if "sources" in arguments:
                source_positions(arguments["sources"], session.observation)

    def digest(self, reading: Reading) -> str:
        """Changes with the data and with what is computed, but not with names, dates or threads."""
        cards = [card for card in sound_cards(reading.header)[0].items() if card[0] != "HISTORY"]
        options = sorted(item for item in self.keywords.items() if item[0] != "nproc")
        labels = reading.pixel_scale, reading.unit, reading.star_flux
        digest = hashlib.sha256(repr((self.command, options, labels, cards)).encode())
        for name, value in dict(reading).items():
            array = np.asarray(value)
            digest.update(repr((name, array.shape, str(getattr(value, "unit", "")))).encode())
            for frame in np.ndindex(array.shape[:-2]):  # A mapped cube is never copied whole.
                digest.update(array[frame].tobytes())
        return digest.hexdigest()[:16]


def make_job(command: str, texts: Mapping[str, str], folder: Path = Path(), **parsed: Any) -> Job:
    """A checked job, from settings given as text, and any that are ``parsed`` already."""
    settings = parsed | parse_settings(command, texts, folder)
    if "cube" not in settings:
        raise ValueError("cube is missing; expected a file or a folder")
    if "sources" in settings and "source" in settings:
        raise ValueError("sources and source were both given; expected one of them")
    job = Job(command, settings)
    # A batch hears of a faulty row before its first target runs.
    ReadOptions.of(job.inputs)
    Options.of(METHODS[command], settings)
    return job


def parse_settings(command: str, texts: Mapping[str, str], folder: Path = Path()) -> dict[str, Any]:
    """The values of settings given as text, but for defaults. Paths start from ``folder``."""
    settings = {}
    for name, text in texts.items():
        value = _value(name, text, folder)
        if name in DECLARED and value == DECLARED[name].default:
            continue
        if command not in commands_of(name):
            raise ValueError(f"{name} is for {' and '.join(commands_of(name))}, not for {command}")
        settings[name] = value
    return settings


def _value(name: str, text: str, folder: Path) -> Any:
    if name == "cube":  # One file, folder or pattern a line.
        return cube_paths(text.split("\n"), folder)
    if SETTINGS[name].metavar.startswith("FILE"):
        return text if name == "angles" and is_card(text, folder) else locate(text, folder)
    return SETTINGS[name].checked(name, text.strip())


@contextmanager
def executor_at(address: str | None) -> Iterator[Executor | None]:
    """An executor on the Dask scheduler at ``address``; None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs Dask, the extra [dask]: pip install "dask[distributed]"'
        ) from None
    with naming("--scheduler"):
        client = Client(address, set_as_default=False)
    with client:
        if not client.nthreads():
            complain("warning", f"waiting for a worker; start one with: {_WORKER.format(address)}")
        yield client.get_executor()
