"""The commands ``disk``, ``detect``, ``unmix``, ``fit`` and ``check``: read, compute, save."""

import math
import shlex
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from .._io.read import Reading, warnings_so_far
from .._io.result_file.result_file import Result, is_finished
from .._runtime.warn import warn
from ..regions._parts import sources_of
from ..results import FitResult
from .console import DONE, INTERRUPTED, complain, print_table
from .job import Job, executor_at, make_job
from .nights import ALONE, Nights, nights_of, read_nights, summed_likelihood
from .parser import setting_texts
from .saving import Output, checked_output, unfinished_job
from .settings import FUNCTIONS, commands_of
from .stopping import stop_requested, uninterrupted, winding_up

_SHOWN = ("x", "y", "separation", "position_angle", "snr", "status")


def run(arguments: Namespace) -> int:
    """Compute and save the one result that the command line describes."""
    name, nights = nights_of(arguments)
    output = checked_output(arguments, f"{name}_{arguments.command}.fits", *nights.values())
    with executor_at(arguments.scheduler) as executor:
        result, path = _run_nights(nights, output, arguments, executor)
    if not is_finished(result):
        again = f"--resume {shlex.quote(str(path))}"
        complain("warning", f"{path} is unfinished; to go on, repeat the command with {again}")
        return INTERRUPTED
    if not arguments.quiet:
        if isinstance(result, FitResult):
            _print_parameters(result)
        if sources := sources_of(result):
            print_table(sources[[name for name in _SHOWN if name in sources.colnames]], ".2f")
        elif arguments.command in ("detect", "unmix"):
            print("No source.")
        print(f"Wrote {path}")
    return DONE


def check(arguments: Namespace) -> int:
    """Say what would be read, and every doubt, for the first method that takes all the settings."""
    texts = setting_texts(arguments)
    fitting = (name for name in FUNCTIONS if all(name in commands_of(key) for key in texts))
    job = make_job(next(fitting, "disk"), texts)
    given = job.arguments(job.read(verbose=True))
    if "psf" not in given and "fwhm" not in given:
        warn("there is no PSF; a run will need --psf or --fwhm")
        # A stand-in of an ordinary width lets the other checks go on.
        given["psf"] = 0.5 ** (np.sum((np.indices((13, 13)) - 6) ** 2, axis=0) / 1.5**2)
    job.check(given)
    doubts = len(warnings_so_far())
    print(f"{doubts} doubt(s), given as warnings." if doubts else "No doubt.")
    return DONE


def _run_nights(
    nights: Nights, output: Output, arguments: Namespace, executor: Any
) -> tuple[Result, Path]:
    jobs, verbose = list(nights.values()), not arguments.quiet
    readings = read_nights(nights, verbose)
    if ALONE in nights and arguments.command != "fit":
        job, reading = jobs[0], readings[0]
        digest = job.digest(reading)
        with nullcontext() if job.command == "detect" else winding_up():
            return run_job(job, reading, digest, output, verbose, stop_requested, executor)
    # A fit or a sum of nights has no partial result, so a signal aborts it.
    likelihood = summed_likelihood(nights, readings, verbose)
    if arguments.command == "fit":
        from .._api.fit import fit_disk

        result = fit_disk(likelihood, samples=arguments.samples)
    else:
        result = likelihood.reconstruct(any("errors" in job.settings for job in jobs), verbose)
    with uninterrupted():
        return result, _save(result, jobs, readings, output)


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
        path = _save(result, [job], [reading], output)
        if is_finished(result) and unfinished_job(output.aside) == digest:
            output.aside.unlink()
    return result, path


def _save(result: Result, jobs: list[Job], readings: list[Reading], output: Output) -> Path:
    """Save a result under its first night's header and units, with what every night read."""
    first, history = readings[0], []
    for job, reading in zip(jobs, readings):
        if reading is not first:  # whose notes are in its header already
            history += [f"read {note}" for note in reading.notes]
        history += [f"{job.command} {name} = {value}" for name, value in job.each_setting()]
    history += [f"warning {text}" for text in warnings_so_far() if text not in first.doubts]
    for line in history:
        first.header.add_history(ascii(line)[1:-1])
    # The reader's warnings came before the call, which has kept only its own.
    doubts = [doubt for reading in readings for doubt in reading.doubts]
    warnings = tuple(dict.fromkeys([*doubts, *(result.details.warnings or ())]))
    details: Any = replace(result.details, warnings=warnings)
    if isinstance(result, FitResult):
        result = replace(result, details=details)
    else:
        result = result._replace(details=details)
    return output.save_result(
        result,
        lambda: _summary(result, first.pixel_scale),
        header=first.header,
        pixel_scale=first.pixel_scale,
        star_flux=first.star_flux,
        unit=first.unit,
    )


def _function(command: str) -> Callable[..., Any]:
    """Imported late, so that a faulty file is refused without waiting for numba."""
    name = FUNCTIONS[command]
    return getattr(import_module(f".._api.{name}", __package__), name)


def _summary(result: Result, pixel_scale: float | None) -> Any:
    from ..plots import summary

    return summary(result, pixel_scale=pixel_scale)


def _print_parameters(result: FitResult) -> None:
    for name, value, error, unit in result.parameters.iterrows("name", "value", "error", "unit"):
        # Two digits of the error, and the value to the same place.
        places = max(0, 1 - math.floor(math.log10(error))) if 0 < error < math.inf else 2
        print(f"{name:<15}{value:9.{places}f} +/- {error:.{places}f} {unit}".rstrip())
    verdict = "The model fits" if result.details.fits else "THE MODEL DOES NOT FIT"
    print(f"{verdict}: what it leaves is {result.details.misfit:.1f} times the noise.")
