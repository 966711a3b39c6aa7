"""The commands ``disk``, ``detect`` and ``unmix``: read, compute, save."""

import shlex
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from astropy.io import fits

from .._io.read import Reading
from .._io.result_file.result_file import Result, is_finished
from ..regions._parts import sources_of
from ..results import FitResult
from .cluster import executor_at
from .console import DONE, INTERRUPTED, complain, print_table, warnings_so_far
from .job import Job, make_job
from .nights import Nights, read_nights, several_nights, summed_likelihood
from .parser import setting_texts
from .saving import Output, same_file, unfinished_job
from .settings import FUNCTIONS
from .stopping import stop_requested, uninterrupted, winding_up

_SHOWN = ("x", "y", "separation", "position_angle", "snr", "status")


def run(arguments: Namespace) -> int:
    """Run the job that the command line describes."""
    if arguments.command == "disk" and (nights := several_nights(arguments)):
        return _run_nights(nights, arguments)
    job, verbose = make_job(arguments.command, setting_texts(arguments)), not arguments.quiet
    output = checked_output(job.name, [job], arguments)
    with executor_at(getattr(arguments, "scheduler", None)) as executor:
        reading = job.read(verbose)
        digest = job.digest(reading)
        with nullcontext() if job.command == "detect" else winding_up():
            result, path = run_job(job, reading, digest, output, verbose, stop_requested, executor)
    if not is_finished(result):
        again = f"--resume {shlex.quote(str(path))}"
        complain("warning", f"{path} is unfinished; to go on, repeat the command with {again}")
        return INTERRUPTED
    if verbose:
        if not print_sources(result) and job.command != "disk":
            print("No source.")
        print(f"Wrote {path}")
    return DONE


def run_job(
    job: Job,
    reading: Reading,
    digest: str,
    output: Output,
    verbose: bool = False,
    callback: Callable[[Any], bool] | None = None,
    executor: Any = None,
) -> tuple[Result, Path]:
    """Compute a job's result from its ``reading``, save it, and say where."""
    arguments = job.arguments(reading)
    if job.command != "detect":
        arguments |= {"callback": callback, "executor": executor}
    result = _function(job.command)(**arguments, verbose=verbose, full_output=True)
    with uninterrupted():
        reading.header["RXJOB"] = (digest, "digest of the data and the settings")
        path = save_with_history(result, [job], [reading], output)
        if is_finished(result) and unfinished_job(output.aside) == digest:
            output.aside.unlink()
    return result, path


def checked_output(name: str, jobs: list[Job], arguments: Namespace) -> Output:
    """Where the one result of these jobs goes."""
    path = Path(arguments.output or f"{name}_{arguments.command}.fits").expanduser()
    if path.suffix.lower() == ".png":
        raise ValueError(f"output is {path}; expected a FITS file, which gets a picture beside it")
    resumed = "resume" in jobs[0].settings and same_file(jobs[0].settings["resume"], path)
    overwrite = arguments.overwrite or bool(resumed and unfinished_job(path))
    output = Output(path, overwrite, arguments.png)
    for job in jobs:
        output.check(job)
    return output


def save_with_history(
    result: Result, jobs: list[Job], readings: list[Reading], output: Output
) -> Path:
    """Save a result under its first night's header and units, with what every night read."""
    with uninterrupted():
        # The reader's warnings came before the call, which has kept only its own.
        doubts = [doubt for reading in readings for doubt in reading.doubts]
        warnings = tuple(dict.fromkeys([*doubts, *(result.details.warnings or ())]))
        details: Any = replace(result.details, warnings=warnings)
        if isinstance(result, FitResult):
            result = replace(result, details=details)
        else:
            result = result._replace(details=details)
        first = readings[0]
        return output.save_result(
            result,
            lambda: _summary(result, first.pixel_scale),
            header=_header(jobs, readings),
            pixel_scale=first.pixel_scale,
            star_flux=first.star_flux,
            unit=first.unit,
        )


def print_sources(result: Result) -> bool:
    """Print the point sources, and return whether there are any."""
    if sources := sources_of(result):
        print_table(sources[[name for name in _SHOWN if name in sources.colnames]], ".2f")
    return bool(sources)


def _run_nights(nights: Nights, arguments: Namespace) -> int:
    """A sum of nights has no partial result, so a signal aborts it."""
    jobs, verbose = list(nights.jobs.values()), not arguments.quiet
    output, readings = checked_output(nights.name, jobs, arguments), read_nights(nights, verbose)
    errors = any(job.options.errors for job in jobs)
    result = summed_likelihood(nights, readings, verbose).reconstruct(errors, verbose)
    path = save_with_history(result, jobs, readings, output)
    if verbose:
        print_sources(result)
        print(f"Wrote {path}")
    return DONE


def _function(command: str) -> Callable[..., Any]:
    """Imported late, so that a faulty file is refused without waiting for numba."""
    name = FUNCTIONS[command]
    return getattr(import_module(f".._api.{name}", __package__), name)


def _summary(result: Result, pixel_scale: float | None) -> Any:
    from ..plots import summary

    return summary(result, pixel_scale=pixel_scale)


def _header(jobs: list[Job], readings: list[Reading]) -> fits.Header:
    first, lines = readings[0], []
    header = first.header
    for job, reading in zip(jobs, readings):
        if reading is not first:  # whose notes are in its header already
            lines += [f"read {note}" for note in reading.notes]
        settings = [("cube", cube) for cube in job.cubes]
        settings += [item for item in job.settings.items() if item[0] != "cube"]
        lines += [f"{job.command} {name} = {value}" for name, value in settings]
    lines += [f"warning {text}" for text in warnings_so_far() if text not in first.doubts]
    for line in lines:
        header.add_history(ascii(line)[1:-1])
    return header
