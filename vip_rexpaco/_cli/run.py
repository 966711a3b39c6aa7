"""Running a job: check the outputs, read, compute, save."""

import os
import tempfile
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._io.paths import atomic_write, check_writable, split_selector, stem
from .._io.result_file.result_file import Result, read_header, save
from ..exceptions import RexpacoWarning
from .arguments import Inputs, read_inputs
from .job import Job
from .messages import describe, warnings_so_far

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
    inputs = read_inputs(job)
    if verbose:
        print(*inputs.notes, sep="\n", flush=True)
    arguments = dict(inputs.arguments)
    if job.command != "detect":
        arguments |= {"callback": callback, "executor": executor}
    result = _function(job.command)(**arguments, verbose=verbose, full_output=True)
    result = _with_doubts(result, inputs.doubts)
    _record(job, inputs)
    _save_somewhere(result, output, overwrite, inputs)
    if png:
        draw(lambda: _summary(result), picture_path(output), overwrite)
    return result


def refuse_to_replace_inputs(job: Job, output: Path) -> None:
    """Even with ``overwrite``, the observer's data are never the output."""
    for name, path in [*job.files.items(), *(("cube", cube) for cube in job.cubes)]:
        if name != "resume" and _same_file(split_selector(path)[0], output):
            raise ValueError(f"output {output} is also the {name}; expected another file")
    # A reader may take any file of a folder, or any beside the cube.
    first = job.cubes[0]
    folders = [first, first / "products"] if first.is_dir() else []
    folders += [first.parent] if not folders and "angles" not in job.settings else []
    if output.is_file() and any(_same_file(folder, output.parent) for folder in folders):
        try:
            read_header(output)
        except ValueError:
            raise ValueError(
                f"output {output} is one of the pipeline's files; expected another name"
            ) from None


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
    from .._api.paco import paco
    from .._api.rexpaco import rexpaco
    from .._api.unmix import unmix

    functions: dict[str, Callable[..., Any]] = {"disk": rexpaco, "detect": paco, "unmix": unmix}
    return functions[command]


def _same_file(first: Path, second: Path) -> bool:
    return os.path.exists(first) and os.path.exists(second) and first.samefile(second)


def _with_doubts(result: Any, doubts: list[str]) -> Result:
    """The reader's warnings came before the call, which has kept only its own."""
    kept = tuple(dict.fromkeys([*doubts, *(result.details.warnings or ())]))
    return result._replace(details=replace(result.details, warnings=kept))


def _record(job: Job, inputs: Inputs) -> None:
    inputs.header["RXJOB"] = (job.fingerprint, "digest of the command and its settings")
    settings = [("cube", cube) for cube in job.cubes]
    settings += [item for item in job.settings.items() if item[0] != "cube"]
    lines = [f"{job.command} {name} = {value}" for name, value in settings]
    lines += [f"warning {text}" for text in warnings_so_far() if text not in inputs.doubts]
    for line in lines:
        inputs.header.add_history(ascii(line)[1:-1])


def _save_somewhere(result: Result, output: Path, overwrite: bool, inputs: Inputs) -> None:
    """If the disk filled or the name was taken during the run, keep the result elsewhere."""
    names = ("header", "pixel_scale", "star_flux", "unit")
    keywords = {name: getattr(inputs, name) for name in names}
    try:
        save(result, output, overwrite=overwrite, **keywords)
    except (OSError, ValueError) as error:
        rescue = Path(tempfile.mkdtemp(prefix="vip_rexpaco-")) / output.name
        save(result, rescue, **keywords)
        raise OSError(f"{describe(error)}. The result was saved as {rescue} instead") from error


def _summary(result: Result) -> Any:
    from ..plots import summary

    return summary(result)
