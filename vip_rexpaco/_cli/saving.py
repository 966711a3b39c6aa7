"""The one way in which commands save, so that no finished work is lost."""

import io
import itertools
import os
import tempfile
import threading
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.table import Table

from .._io.paths import PathLike, atomic_write, check_writable, split_selector, stem
from .._io.result_file.result_file import Result, is_finished, read_header, save
from .._runtime.warn import warn
from ..exceptions import RexpacoWarning
from .console import describe
from .job import Job
from .stopping import uninterrupted

_TABLE_FORMATS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".fits": "fits"}
_PLOTTING = threading.Lock()  # matplotlib is not thread-safe.
ARCHIVE = "replaced"


@dataclass(frozen=True)
class Output:
    """Where a result or a table goes, with its picture beside it if ``png``.

    With ``archive``, the file that it replaces is moved to the folder `ARCHIVE` beside it.
    """

    path: Path
    overwrite: bool = False
    png: bool = True
    archive: bool = False

    @property
    def picture(self) -> Path:
        """Where the picture goes."""
        name = self.path.stem if self.path.suffix in _TABLE_FORMATS else stem(self.path)
        return self.path.with_name(f"{name}.png")

    @property
    def aside(self) -> Path:
        """Where an unfinished result goes if a finished one has the name."""
        return self.path.with_name(f"{stem(self.path)}.unfinished.fits")

    def check(self, *jobs: Job) -> None:
        """Refuse, before any long work, what could not be written, or is one of a job's inputs."""
        for job in jobs:
            _refuse_to_replace_inputs(job, self.path)
        for path in (self.path, self.picture) if self.png else (self.path,):
            check_writable(path, self.overwrite)

    def save_result(self, result: Result, draw: Callable[[], Any], **keywords: Any) -> Path:
        """Save a result with the ``keywords`` of `save`, and return its path."""
        output = self
        if not is_finished(result) and self.path.exists() and not unfinished_job(self.path):
            output = Output(self.aside, overwrite=bool(unfinished_job(self.aside)), png=False)
        output._save(partial(save, result, **keywords), draw)
        return output.path

    def save_table(self, table: Table, draw: Callable[[], Any]) -> None:
        """Save a table in the format that its name calls for."""
        self._save(partial(_write_table, table), draw)

    def _save(self, write: Callable[..., None], draw: Callable[[], Any]) -> None:
        with uninterrupted():
            try:
                if self.archive:
                    self._move_to_archive()
                write(self.path, overwrite=self.overwrite)
            except (OSError, ValueError) as error:  # The disk filled, or the name was taken.
                rescue = Path(tempfile.mkdtemp(prefix="vip_rexpaco-")) / self.path.name
                write(rescue, overwrite=False)
                message = f"{describe(error)}. The result was saved as {rescue} instead"
                raise OSError(message) from error
            if self.png:
                self._save_picture(draw)

    def _save_picture(self, draw: Callable[[], Any]) -> None:
        try:
            with _PLOTTING, atomic_write(self.picture, self.overwrite) as stream:
                draw().savefig(stream, format="png")
        except Exception as error:
            cause = f"{self.picture} could not be drawn: {describe(error)}"
            warn(f"the result is saved, but {cause}", RexpacoWarning)

    def _move_to_archive(self) -> None:
        folder = self.path.with_name(ARCHIVE)
        folder.mkdir(exist_ok=True)
        names = (folder / f"{stem(self.path)}.{number}.fits" for number in itertools.count(1))
        kept = next(name for name in names if not name.exists())
        self.path.rename(kept)
        if self.picture.exists():
            self.picture.replace(kept.with_suffix(".png"))


def checked_output(arguments: Namespace, default: str, *jobs: Job) -> Output:
    """Where the one result of these jobs goes; or their table, if the ``default`` name is one's."""
    path = Path(arguments.output or default).expanduser()
    if default.endswith(".ecsv") and path.suffix not in _TABLE_FORMATS:
        raise ValueError(f"output is {path}; expected a name ending in .ecsv, .csv or .fits")
    if path.suffix.lower() == ".png":
        raise ValueError(f"output is {path}; expected a FITS file, which gets a picture beside it")
    resumed = any(_same_file(job.settings.get("resume", ""), path) for job in jobs)
    overwrite = arguments.overwrite or bool(resumed and unfinished_job(path))
    output = Output(path, overwrite, arguments.png)
    output.check(*jobs)
    return output


def unfinished_job(path: Path) -> str | None:
    """If a file is an unfinished result, the digest of its job."""
    header = _result_header(path)
    return None if header is None or header["FINISHED"] else header.get("RXJOB", "unknown")


def _same_file(first: PathLike, second: PathLike) -> bool:
    return os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)


def _result_header(path: Path) -> fits.Header | None:
    try:
        return read_header(path) if path.is_file() else None
    except ValueError:
        return None


def _refuse_to_replace_inputs(job: Job, output: Path) -> None:
    """Even with ``overwrite``, the observer's data are never the output."""
    for name, value in job.each_setting():
        is_input = isinstance(value, Path) and name != "resume"
        if is_input and _same_file(split_selector(value)[0], output):
            raise ValueError(f"output {output} is also the {name}; expected another file")
    # A reader may take any file of a folder, or any beside the cube.
    first = job.cubes[0]
    folders = [first, first / "products"] if first.is_dir() else []
    folders += [first.parent] if not folders and "angles" not in job.settings else []
    among_them = output.is_file() and any(_same_file(folder, output.parent) for folder in folders)
    if among_them and _result_header(output) is None:
        raise ValueError(f"output {output} is one of the pipeline's files; expected another name")


def _write_table(table: Table, path: Path, overwrite: bool) -> None:
    with atomic_write(path, overwrite) as stream:
        if path.suffix == ".fits":
            fits.table_to_hdu(table).writeto(stream, checksum=True)
        else:
            table.write(text := io.StringIO(), format=_TABLE_FORMATS[path.suffix])
            stream.write(text.getvalue().encode())
