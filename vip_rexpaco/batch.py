"""A survey: many targets from one table, in this process or on a cluster."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from astropy.table import Table
from tqdm import tqdm

from ._cli.job import FUNCTIONS, Job, make_job
from ._cli.messages import describe, warnings_to
from ._cli.run import run_job
from ._cli.targets import Target, read_targets
from ._io.paths import PathLike, check_writable, split_selector
from ._io.result_file.result_file import is_finished, read_header
from ._runtime.parallel import outcomes

__all__ = ["run_batch"]


class _Report(NamedTuple):
    status: str
    message: str = ""


@dataclass(frozen=True)
class _Task:
    job: Job
    output: Path
    overwrite: bool
    png: bool
    stop: Callable[[], bool] | None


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
    and resumes the unfinished ones.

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
    command : {"disk", "detect", "unmix"}
        For the rows that give none.
    overwrite : bool
        Compute finished results again.
    png : bool
        Draw a summary beside each result.
    verbose : bool
        Show a progress bar and a line for each target.
    stop : callable, optional
        Only without an executor. Once it returns True, running targets are saved unfinished, and
        no other starts.

    Returns
    -------
    astropy.table.Table
        In the table's order: ``name``; ``status``, one of ``"done"``, ``"skipped"``,
        ``"unfinished"`` and ``"failed"``; ``output``; and ``message``, the error and warnings.
    """
    if command not in FUNCTIONS:
        raise ValueError(f"command is {command!r}; expected one of {', '.join(FUNCTIONS)}")
    if stop is not None and executor is not None:
        raise ValueError("stop cannot reach an executor's workers; expected one of them to be None")
    targets = read_targets(table)
    home = Path.cwd() if isinstance(table, Table) else split_selector(table)[0].parent
    folder = _make_folder(folder)
    outputs = [folder / f"{target.name}.fits" for target in targets]

    def plan(target: Target, output: Path) -> _Task | _Report:
        cells = dict(target.cells)
        try:
            job = make_job(cells.pop("command", command).lower(), cells, home)
        except ValueError as error:
            return _Report("failed", f"{target.place}: {describe(error)}")
        return _Task(job, output, overwrite, png, stop)

    rows = {}
    with tqdm(total=len(targets), unit="target", disable=not verbose) as bar:
        for row, (status, message) in _reports(list(map(plan, targets, outputs)), executor):
            rows[row] = (targets[row].name, status, str(outputs[row]), message)
            if verbose:
                bar.write(f"{targets[row].name}: {status}" + (f": {message}" if message else ""))
            bar.update()
    names = ("name", "status", "output", "message")
    return Table(rows=[rows[row] for row in sorted(rows)], names=names)


def _make_folder(folder: PathLike) -> Path:
    folder = Path(folder).expanduser().absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"cannot make the folder {folder}: {error.strerror}") from None
    check_writable(folder / "result.fits", overwrite=True)
    return folder


def _reports(
    plans: list[_Task | _Report], executor: Executor | None
) -> Iterator[tuple[int, _Report]]:
    yield from ((row, plan) for row, plan in enumerate(plans) if isinstance(plan, _Report))
    tasks = {row: plan for row, plan in enumerate(plans) if isinstance(plan, _Task)}
    rows = list(tasks)
    ending = outcomes(_run_task, None, tasks.values(), executor, return_exceptions=True)
    with closing(ending):
        for position, report in ending:
            failed = isinstance(report, BaseException)
            yield rows[position], _Report("failed", describe(report)) if failed else report


def _run_task(_: Any, task: _Task) -> _Report:
    messages: list[str] = []
    with warnings_to(lambda message: messages.append(f"warning: {message}")):
        try:
            status, message = _advance(task)
        except Exception as error:
            status, message = "failed", describe(error)
    return _Report(status, " | ".join(filter(None, [message, *messages])))


def _advance(task: _Task) -> _Report:
    """Decided on the worker, so that a task run again after a crash finds its own result."""
    job, stop = task.job, task.stop
    exists = os.path.exists(task.output)
    if exists and not task.overwrite:
        try:
            header = read_header(task.output)
        except ValueError as error:
            return _Report("failed", f"{error}; move it away, or overwrite it")
        same_job = header.get("RXJOB") == job.fingerprint
        if header["FINISHED"]:
            note = "" if same_job else "its result has other settings; delete it to compute again"
            return _Report("skipped", note)
        if same_job:
            job = replace(job, settings=job.settings | {"resume": task.output})
    if stop is not None and stop():
        return _Report("unfinished", "not started")
    callback = None if stop is None else lambda progress: stop()
    # The folder is the batch's: a picture without its result is a leftover, to be replaced.
    result = run_job(job, task.output, overwrite=True, png=task.png, callback=callback)
    return _Report("done" if is_finished(result) else "unfinished")
