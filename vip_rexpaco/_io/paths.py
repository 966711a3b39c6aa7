"""Finding input files, and writing output files whole or not at all."""

import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def split_selector(path: PathLike) -> tuple[Path, str | None]:
    """Split ``file[part]`` into the file and the extension or column that it selects."""
    whole = Path(path).expanduser()
    match = re.fullmatch(r"(.+)\[([^][]+)\]", whole.name)
    if match is None or whole.exists():
        return whole, None
    return whole.with_name(match[1]), match[2].strip()


def first_bytes(path: Path, count: int = 16) -> bytes:
    """The start of a file, or a ValueError that says why it cannot be read."""
    try:
        with open(path, "rb") as stream:
            start = stream.read(count)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if not start:
        raise ValueError(f"{path} is empty")
    return start


def stem(path: PathLike) -> str:
    """A file's name without its FITS and compression suffixes."""
    name = split_selector(path)[0].name
    return re.sub(r"(?i)(\.(fits?|fts))?(\.(gz|bz2|fz|Z))?$", "", name)


def natural_order(path: Path) -> list[int | str]:
    """A key that puts frame2 before frame10."""
    parts = re.split(r"(\d+)", str(path))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def check_writable(path: PathLike, overwrite: bool = False) -> None:
    """Raise ValueError now if ``path`` could not be written later."""
    path = Path(path).expanduser()
    try:
        if path.exists() and not path.is_file():
            raise ValueError(f"path {path} is a folder or a device; expected a file name")
        if path.exists() and not overwrite:
            raise _already_there(path)
        if not path.parent.is_dir():
            raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def atomic_write(path: PathLike, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A stream whose content appears at ``path`` only once it is complete."""
    check_writable(path, overwrite)
    path = Path(path).expanduser().resolve()
    draft = path.with_name(f".vip_rexpaco-{uuid.uuid4().hex}.part")
    try:
        with open(draft, "wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if overwrite:
            os.replace(draft, path)
        else:
            _publish_new(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _publish_new(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)  # Unlike a rename, fails if another run took the name meanwhile.
    except OSError:  # Also where the file system has no hard links.
        if path.exists():
            raise _already_there(path) from None
        os.replace(draft, path)


def _already_there(path: Path) -> ValueError:
    return ValueError(f"path {path} already exists; move it, or pass overwrite=True (--overwrite)")
