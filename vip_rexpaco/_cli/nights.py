"""The nights of one target, from their files to the sum of their likelihoods."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._inputs.options import Options
from .._io.read import Reading
from .._runtime.warn import recording, warn
from .job import Job, make_job, parse_settings
from .parser import setting_texts
from .settings import SETTINGS
from .targets import read_targets

if TYPE_CHECKING:
    from .._api.likelihood import DiskLikelihood

_TABLES = (".csv", ".ecsv")


class Nights(NamedTuple):
    """A name for the outputs, and each night's job by its label, which a lone night lacks."""

    name: str
    jobs: dict[str, Job]


def several_nights(arguments: Namespace) -> Nights | None:
    """The nights of a table or of several folders. Several files are one cube, and give None."""
    command, texts = arguments.command, setting_texts(arguments)
    paths = parse_settings(command, texts)["cube"]
    del texts["cube"]
    if len(paths) == 1 and paths[0].suffix.lower() in _TABLES:
        nights = Nights(paths[0].stem, _jobs_of_table(command, paths[0], texts))
    elif len(paths) > 1 and all(path.is_dir() for path in paths):
        jobs = [make_job(command, texts | {"cube": str(path)}) for path in paths]
        labelled = {f"night {number} ({job.name})": job for number, job in enumerate(jobs, 1)}
        nights = Nights(f"{jobs[0].name}_{len(jobs)}nights", labelled)
    else:
        return None
    given = [name for job in nights.jobs.values() for name in job.settings if name in SETTINGS]
    refused = [n for n in given if "fit" not in SETTINGS[n].commands and n != "errors"]
    if getattr(arguments, "scheduler", None):
        refused.append("scheduler")
    if refused:
        raise ValueError(f"{refused[0]} is for one night, not for a sum of nights; leave it out")
    return nights


def read_nights(nights: Nights, verbose: bool) -> list[Reading]:
    """What each night's files hold. A fault in the last is found before the first is computed."""
    readings: dict[str, Reading] = {}
    for label, job in nights.jobs.items():
        with _about(label, verbose):
            reading = job.read(verbose)
            if readings:
                _check(_arguments(job, reading))
            readings[label] = reading
    for (label, one), (later, other) in combinations(readings.items(), 2):
        if np.array_equal(one.cube[..., 0, :, :], other.cube[..., 0, :, :], equal_nan=True):
            raise ValueError(f"{later} repeats the data of {label}; expected each night once")
    scales = {reading.pixel_scale for reading in readings.values()}
    if None in scales and len(scales) > 1:
        lacking = ", ".join(label for label, own in readings.items() if own.pixel_scale is None)
        if len(scales) > 2:
            raise ValueError(f"pixel_scale is missing for {lacking}, and differs among the others")
        warn(f"pixel_scale is missing for {lacking}; all nights are taken to have the same")
    return list(readings.values())


def summed_likelihood(nights: Nights, readings: list[Reading], verbose: bool) -> "DiskLikelihood":
    """Of all the nights, on the pixels and the channels of the first."""
    from .._api.likelihood import DiskLikelihood  # A faulty file need not wait for numba.

    all_scaled = all(reading.pixel_scale is not None for reading in readings)
    total: Any = 0
    for (label, job), reading in zip(nights.jobs.items(), readings):
        scale = reading.pixel_scale if all_scaled else None
        with _about(label, verbose):
            total += DiskLikelihood(**_arguments(job, reading), verbose=verbose, pixel_scale=scale)
    return total


def _jobs_of_table(command: str, table: Path, flags: dict[str, str]) -> dict[str, Job]:
    jobs = {}
    for number, row in enumerate(read_targets(table), 1):
        cells = {name: text for name, text in row.cells.items() if name != "command"}
        shared = parse_settings(command, {n: text for n, text in flags.items() if n not in cells})
        with _about(row.place):
            job = make_job(command, cells, table.parent, shared)
        job.settings["table of nights"] = table  # An input, to be recorded and never replaced.
        jobs[f"night {number} ({row.name})"] = job
    return jobs


def _arguments(job: Job, reading: Reading) -> dict[str, Any]:
    return {name: value for name, value in job.arguments(reading).items() if name != "errors"}


def _check(given: dict[str, Any]) -> None:
    """Refuse as the likelihood would before it starts. It will give the warnings itself."""
    from .._api.session import session_of
    from .._inputs.sky import source_positions

    options, arguments = Options.of("DiskLikelihood", given), defaultdict(lambda: None, given)
    with recording(silenced=(Warning,)), session_of(options, arguments) as session:
        if "sources" in given:
            source_positions(given["sources"], session.observation)


@contextmanager
def _about(label: str, verbose: bool = False) -> Iterator[None]:
    """Say which night the output, the warnings and the errors are about."""
    if label and verbose:
        print(f"{label}:")
    # A warning that was given inside the recording would come back to its listener.
    outside, prefix = copy_context(), label and f"{label}: "
    try:
        with recording(lambda message: outside.copy().run(warn, prefix + message)):
            yield
    except ValueError as error:
        raise ValueError(f"{prefix}{error}") from error
