"""Running a job: check the outputs, read, compute, save."""

import os
import tempfile
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from astropy.io import fits

from .._paths import atomic_write, check_writable, split_selector, stem
from .._result_file.result_file import Result, read_header, save
from ..exceptions import RexpacoWarning
from .arguments import read_arguments
from .job import Job
from .messages import describe

_PLOTTING = threading.Lock()  # matplotlib is not thread-safe.


def picture_path(output: Path) -> Path:
    """Where the summary of a result goes."""
    return output.with_name(f"{stem(output)}.png")


def run_job(
    job: Job,
    output: Path,
    *,
    overwrite: bool = False,
    png: bool = True,
    verbose: bool = False,
    callback: Callable[[Any], bool] | None = None,
    executor: Executor | None = None,
) -> Result:
    """Compute a job's result, and save it with its summary picture.

    An unfinished result that the job resumes may be replaced without ``overwrite``.
    """
    refuse_to_replace_inputs(job, output)
    if "resume" in job.files and _same_file(job.files["resume"], output):
        overwrite = overwrite or not read_header(output)["FINISHED"]
    check_writable(output, overwrite)
    if png:
        check_writable(picture_path(output), overwrite)
    arguments, header = read_arguments(job)
    if job.command != "detect":
        arguments |= {"callback": callback, "executor": executor}
    result = _function(job.command)(**arguments, verbose=verbose, full_output=True)
    _record(job, header)
    _save_somewhere(result, output, overwrite, job.settings.get("pixel_scale"), header)
    if png:
        draw(lambda: _summary(result), picture_path(output), overwrite)
    return result


def refuse_to_replace_inputs(job: Job, output: Path) -> None:
    """Even with ``overwrite``, the observer's data are never the output."""
    for name, path in job.files.items():
        if name != "resume" and _same_file(split_selector(path)[0], output):
            raise ValueError(f"output {output} is also the {name}; expected another file")


def draw(make_figure: Callable[[], Any], path: Path, overwrite: bool) -> None:
    """Save a picture of a result that is already safe. A failure is only a warning."""
    try:
        with _PLOTTING, atomic_write(path, overwrite) as stream:
            make_figure().savefig(stream, format="png")
    except Exception as error:
        message = f"the result is saved, but {path} could not be drawn: {describe(error)}"
        warnings.warn(message, RexpacoWarning, stacklevel=2)


def _function(command: str) -> Callable[..., Result]:
    # Imported late, so that a faulty file is refused without waiting for numba.
    from .._methods.paco import paco
    from .._methods.rexpaco import rexpaco
    from .._methods.unmix import unmix

    functions: dict[str, Callable[..., Any]] = {"disk": rexpaco, "detect": paco, "unmix": unmix}
    return functions[command]


def _same_file(first: Path, second: Path) -> bool:
    return os.path.exists(first) and os.path.exists(second) and first.samefile(second)


def _record(job: Job, header: fits.Header) -> None:
    header["RXJOB"] = (job.fingerprint, "digest of the command and its settings")
    for name, value in job.settings.items():
        header.add_history(f"{job.command} {name} = {ascii(str(value))[1:-1]}")


def _save_somewhere(
    result: Result, output: Path, overwrite: bool, pixel_scale: float | None, header: fits.Header
) -> None:
    """If the disk filled or the name was taken during the run, keep the result elsewhere."""
    try:
        save(result, output, overwrite=overwrite, pixel_scale=pixel_scale, header=header)
    except (OSError, ValueError) as error:
        rescue = Path(tempfile.mkdtemp(prefix="vip_rexpaco-")) / output.name
        save(result, rescue, pixel_scale=pixel_scale, header=header)
        raise OSError(f"{describe(error)}. The result was saved as {rescue} instead") from error


def _summary(result: Result) -> Any:
    from ..plots import summary

    return summary(result)
