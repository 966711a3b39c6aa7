"""Many jobs from one table, of which any may fail, be skipped or be resumed."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from astropy.table import Table
from tqdm import tqdm

from .._io.paths import PathLike, locate, split_selector
from .._io.result_file.result_file import is_finished, read_header
from .._io.tables.text import printable
from .._runtime.parallel import outcomes
from .._runtime.warn import recording
from .console import DONE, FAILED, INTERRUPTED, complain, describe, one_line
from .job import Job, executor_at, make_job
from .reduce import run_job
from .saving import ARCHIVE, Output, unfinished_job
from .settings import FUNCTIONS, one_of
from .stopping import stop_requested, winding_up
from .targets import Target, read_targets

_COMMAND = one_of(*FUNCTIONS)
_Stop = Callable[[], bool] | None


class _Report(NamedTuple):
    status: str
    message: str = ""


def run_batch(
    table: PathLike | Table,
    folder: PathLike,
    executor: Executor | None = None,
    *,
    command: str = "disk",
    overwrite: bool = False,
    png: bool = True,
    verbose: bool = True,
    stop: Callable[[], bool] | None = None,
) -> Table:
    """Process each target of a table, and save its result as ``folder/NAME.fits``.

    A target that fails is reported and the others go on. A second run skips the finished results
    and resumes the unfinished ones, if their data and settings are the same. Otherwise it computes
    them again, and moves each finished one that it replaces to ``folder/replaced``.

    Parameters
    ----------
    table : path or astropy.table.Table
        CSV, ECSV or FITS, one row a target. The column ``cube`` is required, and so is ``angles``
        unless the cube is a pipeline's folder; ``name``, ``command`` and any option of the command
        line may follow. Paths are relative to the table's folder, or for a `~astropy.table.Table`
        to the current one.
    folder : path
        Made if need be.
    executor : concurrent.futures.Executor, optional
        Its workers must see the inputs and ``folder`` under the same paths as this process does.
        Without one, the targets run in turn.
    command : {"disk", "detect", "unmix"}
        For the rows that give none.
    overwrite : bool
        Compute finished results again.
    png : bool
        Draw a summary beside each result.
    verbose : bool
        Show a progress bar and a line for each target.
    stop : callable, optional
        Only without an executor. Once it returns True, the running target is saved unfinished,
        and no other starts.

    Returns
    -------
    astropy.table.Table
        In the table's order: ``name``; ``status``, one of ``"done"``, ``"skipped"``,
        ``"unfinished"`` and ``"failed"``; ``output``; and ``message``, the error and warnings.
    """
    _COMMAND.checked("command", command)
    if stop is not None and executor is not None:
        raise ValueError("stop cannot reach an executor's workers; expected one of them to be None")
    targets = read_targets(table)
    home = Path.cwd() if isinstance(table, Table) else split_selector(table)[0].parent
    folder = locate(folder)
    folder.mkdir(parents=True, exist_ok=True)
    outputs = [Output(folder / f"{target.name}.fits", overwrite, png) for target in targets]
    jobs = [_job_of(target, command, home) for target in targets]
    rows = {}
    with tqdm(total=len(targets), unit="target", disable=not verbose) as bar:
        for row, (status, message) in _reports(jobs, outputs, executor, stop):
            rows[row] = (targets[row].name, status, str(outputs[row].path), message)
            if verbose:
                bar.write(printable(": ".join(filter(None, [targets[row].name, status, message]))))
            bar.update()
    names = ("name", "status", "output", "message")
    return Table(rows=[rows[row] for row in sorted(rows)], names=names)


def run(arguments: Namespace) -> int:
    """The command ``batch``, which reports the targets that need attention."""
    here = arguments.scheduler is None  # A request to stop cannot reach other machines.
    with executor_at(arguments.scheduler) as executor, winding_up() if here else nullcontext():
        report = run_batch(
            arguments.table,
            arguments.output or "results",
            executor,
            command=arguments.default_command,
            overwrite=arguments.overwrite,
            png=arguments.png,
            verbose=not arguments.quiet,
            stop=stop_requested if here else None,
        )
    for name, status, message in report.iterrows("name", "status", "message"):
        if status == "failed":
            complain("error", f"{name}: {message}")
        elif message and arguments.quiet:
            complain("warning", f"{name}: {message.removeprefix('warning: ')}")
    counts = Counter(report["status"].tolist())
    if not arguments.quiet:
        print(", ".join(f"{count} {status}" for status, count in sorted(counts.items())))
    return FAILED if counts["failed"] else INTERRUPTED if counts["unfinished"] else DONE


def _job_of(target: Target, command: str, home: Path) -> Job | _Report:
    cells = dict(target.cells)
    try:
        command = _COMMAND.checked("command", cells.pop("command", command))
        return make_job(command, cells, home)
    except ValueError as error:
        return _Report("failed", f"{target.place}: {describe(error)}")


def _reports(
    jobs: list[Job | _Report], outputs: list[Output], executor: Executor | None, stop: _Stop
) -> Iterator[tuple[int, _Report]]:
    """Each row's number and report, as it ends. Faulty rows come before any long work."""
    yield from ((row, job) for row, job in enumerate(jobs) if isinstance(job, _Report))
    tasks = {row: (job, outputs[row]) for row, job in enumerate(jobs) if isinstance(job, Job)}
    rows, lost = list(tasks), []
    ending = outcomes(_run_task, stop, tasks.values(), executor, return_exceptions=True)
    with closing(ending):
        for position, report in ending:
            if isinstance(report, _Report):
                yield rows[position], report
            else:
                lost.append(rows[position])
    # A worker's death is blamed on every task that it held, so each is tried again alone.
    for row in lost:
        try:
            ((_, report),) = outcomes(_run_task, stop, [tasks[row]], executor)
        except Exception as error:
            report = _Report("failed", describe(error))
        yield row, report


def _run_task(stop: _Stop, task: tuple[Job, Output]) -> _Report:
    warnings: list[str] = []
    with recording(lambda message: warnings.append(f"warning: {one_line(message)}")):
        try:
            status, message = _advance(*task, stop)
        except Exception as error:
            status, message = "failed", describe(error)
    if status == "skipped":  # Its result has recorded them.
        warnings.clear()
    return _Report(status, " | ".join(filter(None, [message, *warnings])))


def _advance(job: Job, output: Output, stop: _Stop) -> _Report:
    """Decided on the worker, so that a task run again after a crash finds its own result."""
    if stop is not None and stop():
        return _Report("unfinished", "not started")
    afresh = output.overwrite
    try:
        earlier = read_header(output.path) if output.path.exists() and not afresh else {}
    except ValueError as error:
        return _Report("failed", f"{error}; move it away, or overwrite it")
    # The folder is the batch's: a picture without its result is a leftover, to be replaced.
    output = replace(output, overwrite=True, archive=earlier.get("FINISHED", False))
    output.check(job)
    reading = job.read()
    digest = job.digest(reading)
    if earlier.get("FINISHED") and earlier.get("RXJOB") == digest:
        return _Report("skipped")
    for path in (output.path, output.aside):
        if not afresh and unfinished_job(path) == digest:
            job = replace(job, settings=job.settings | {"resume": path})
    callback = None if stop is None else lambda progress: stop()
    result, path = run_job(job, reading, digest, output, callback=callback)
    if not is_finished(result):
        apart = f"saved as {path.name}; {output.path.name} is still the earlier result"
        return _Report("unfinished", "" if path == output.path else apart)
    changed = f"its data or settings changed; the earlier result is in the folder {ARCHIVE}"
    return _Report("done", changed if output.archive else "")
