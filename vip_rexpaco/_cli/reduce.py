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
from .cluster import executor_at
from .console import DONE, INTERRUPTED, complain, print_table, warnings_so_far
from .job import Job, make_job
from .parser import setting_texts
from .saving import Output, same_file, unfinished_job
from .settings import FUNCTIONS
from .stopping import stop_requested, uninterrupted, winding_up

_SHOWN = ("x", "y", "separation", "position_angle", "snr", "status")


def run(arguments: Namespace) -> int:
    """Run the job that the command line describes."""
    job, verbose = make_job(arguments.command, setting_texts(arguments)), not arguments.quiet
    output = _checked_output(job, arguments)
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
        if sources := sources_of(result):
            print_table(sources[[name for name in _SHOWN if name in sources.colnames]], ".2f")
        elif job.command != "disk":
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
        # The reader's warnings came before the call, which has kept only its own.
        warnings = tuple(dict.fromkeys([*reading.doubts, *(result.details.warnings or ())]))
        result = result._replace(details=replace(result.details, warnings=warnings))
        path = output.save_result(
            result,
            lambda: _summary(result, reading.pixel_scale),
            header=_header(job, reading, digest),
            pixel_scale=reading.pixel_scale,
            star_flux=reading.star_flux,
            unit=reading.unit,
        )
        if is_finished(result) and unfinished_job(output.aside) == digest:
            output.aside.unlink()
    return result, path


def _checked_output(job: Job, arguments: Namespace) -> Output:
    path = Path(arguments.output or f"{job.name}_{job.command}.fits").expanduser()
    if path.suffix.lower() == ".png":
        raise ValueError(f"output is {path}; expected a FITS file, which gets a picture beside it")
    resumed = "resume" in job.settings and same_file(job.settings["resume"], path)
    overwrite = arguments.overwrite or bool(resumed and unfinished_job(path))
    output = Output(path, overwrite, arguments.png)
    output.check(job)
    return output


def _function(command: str) -> Callable[..., Any]:
    """Imported late, so that a faulty file is refused without waiting for numba."""
    name = FUNCTIONS[command]
    return getattr(import_module(f".._api.{name}", __package__), name)


def _summary(result: Result, pixel_scale: float | None) -> Any:
    from ..plots import summary

    return summary(result, pixel_scale=pixel_scale)


def _header(job: Job, reading: Reading, digest: str) -> fits.Header:
    header = reading.header
    header["RXJOB"] = (digest, "digest of the data and the settings")
    settings = [("cube", cube) for cube in job.cubes]
    settings += [item for item in job.settings.items() if item[0] != "cube"]
    lines = [f"{job.command} {name} = {value}" for name, value in settings]
    lines += [f"warning {text}" for text in warnings_so_far() if text not in reading.doubts]
    for line in lines:
        header.add_history(ascii(line)[1:-1])
    return header
