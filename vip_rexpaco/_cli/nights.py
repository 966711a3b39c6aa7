"""The nights of one target, from their files to the sum of their likelihoods."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from .._io.read import Reading
from .._runtime.warn import recording, warn
from .job import Job, make_job, parse_settings
from .parser import setting_texts
from .settings import commands_of
from .targets import read_targets

Nights = dict[str, Job]  # by their labels
ALONE = ""  # the label of a night that was given by itself


def nights_of(arguments: Namespace) -> tuple[str, Nights]:
    """A name for the outputs, and the nights of a table, of several folders, or of one cube."""
    command, texts = arguments.command, setting_texts(arguments)
    job = make_job(command, {"cube": texts["cube"]})
    paths, may_sum = job.cubes, command in ("disk", "fit")
    if may_sum and len(paths) == 1 and paths[0].suffix.lower() in (".csv", ".ecsv"):
        name = paths[0].stem
        nights = _of_a_table(command, paths[0], texts)
    elif may_sum and len(paths) > 1 and all(path.is_dir() for path in paths):
        name = f"{job.name}_{len(paths)}nights"
        jobs = [make_job(command, texts | {"cube": str(path)}) for path in paths]
        nights = {f"night {number} ({job.name})": job for number, job in enumerate(jobs, 1)}
    else:
        return job.name, {ALONE: make_job(command, texts)}
    given = [setting for job in nights.values() for setting in job.settings if setting != "errors"]
    refused = [setting for setting in given if "fit" not in commands_of(setting)]
    if arguments.scheduler:
        refused.append("scheduler")
    if refused:
        raise ValueError(f"{refused[0]} is for one night, not for a sum of nights; leave it out")
    return name, nights


def read_nights(nights: Nights, verbose: bool) -> list[Reading]:
    """What each night's files hold. A fault in the last is found before the first is computed."""
    readings: dict[str, Reading] = {}
    for label, job in nights.items():
        with _about(label, verbose):
            reading = job.read(verbose)
            if readings:
                with recording(silenced=(Warning,)):  # The likelihood will give them itself.
                    job.check(job.arguments(reading))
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


def summed_likelihood(nights: Nights, readings: list[Reading], verbose: bool) -> Any:
    """Of all the nights, on the pixels and the channels of the first."""
    from .._api.likelihood import DiskLikelihood  # A faulty file need not wait for numba.

    all_scaled = all(reading.pixel_scale is not None for reading in readings)
    total: Any = 0
    for (label, job), reading in zip(nights.items(), readings):
        scale = reading.pixel_scale if all_scaled else None
        given = job.arguments(reading)
        given.pop("errors", None)
        with _about(label, verbose):
            total += DiskLikelihood(**given, verbose=verbose, pixel_scale=scale)
    return total


def _of_a_table(command: str, table: Path, flags: dict[str, str]) -> Nights:
    jobs = {}
    for number, row in enumerate(read_targets(table), 1):
        cells = {name: text for name, text in row.cells.items() if name != "command"}
        shared = parse_settings(command, {n: text for n, text in flags.items() if n not in cells})
        shared.pop("cube", None)  # which is the table itself
        with _about(row.place):
            job = make_job(command, cells, table.parent, **shared)
        job.settings["table of nights"] = table  # An input, to be recorded and never replaced.
        jobs[f"night {number} ({row.name})"] = job
    return jobs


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
