"""Finding input files, and writing output files whole or not at all."""

import glob
import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def locate(path: PathLike, folder: Path = Path()) -> Path:
    """The absolute path, starting from ``folder``."""
    found = folder / os.path.expanduser(path)
    if isinstance(path, str) and "\\" in path and not os.path.exists(found):  # Written on Windows.
        found = folder / path.replace("\\", "/")
    return found.absolute()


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


def cube_paths(path: PathLike | Sequence[PathLike], folder: Path = Path()) -> list[Path]:
    """The cube's folder or files, with each pattern's matches sorted by number."""
    given = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not given or not all(isinstance(each, str | os.PathLike) for each in given):
        raise ValueError("path holds no file name; expected a folder, a file or a list of files")
    paths = [match for each in given for match in _matches(locate(each, folder))]
    if len({os.path.realpath(each) for each in paths}) < len(paths):
        raise ValueError("cube names a file twice; expected each file once")
    return paths


def _matches(path: Path) -> list[Path]:
    file, selector = split_selector(path)
    if file.exists() or not re.search(r"[*?]", str(file)):
        return [path]
    pattern = glob.escape(str(file)).replace("[*]", "*").replace("[?]", "?")
    found = sorted(map(Path, glob.glob(pattern)), key=natural_order)
    if not found:
        raise ValueError(f"cube is {str(path)!r}; expected a pattern that matches a file")
    return [Path(f"{match}[{selector}]") if selector else match for match in found]


def files_in(folder: Path) -> list[Path]:
    """A folder's files by number, without the hidden ones."""
    paths = sorted(folder.iterdir(), key=natural_order) if folder.is_dir() else ()
    return [path for path in paths if not path.name.startswith(".") and not path.is_dir()]


def fits_files(files: Iterable[Path]) -> list[Path]:
    """Those named as FITS. Of one that is there unpacked and then packed, the former."""
    found: dict[str, Path] = {}
    for path in files:
        if re.search(r"(?i)\.(fits?|fts)(\.(gz|bz2|fz|Z))?$", path.name):
            found.setdefault(stem(path), path)
    return list(found.values())


def named(files: Iterable[Path], ending: str) -> list[Path]:
    """The files whose name, without its suffixes, ends as this pattern says."""
    return [file for file in files if re.search(f"(?i)(?:{ending})$", stem(file))]


def check_writable(path: PathLike, overwrite: bool = False) -> None:
    """Raise ValueError now if ``path`` could not be written later."""
    path = Path(path).expanduser()
    try:
        if path.exists() and not path.is_file():
            raise ValueError(f"path {path} is a folder or a device; expected a file name")
        if path.exists() and not overwrite:
            raise ValueError(
                f"path {path} already exists; move it, or pass overwrite=True (--overwrite)"
            )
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
        check_writable(path, overwrite)  # Another run may have taken the name meanwhile.
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
