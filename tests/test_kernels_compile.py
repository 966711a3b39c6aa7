"""The cache of compiled code never ends a run, and a first compilation is explained."""

import errno
import sys

import numba
import pytest
from numba.core import caching

from vip_rexpaco._kernels import compile as compiling


def double(x):
    return 2 * x


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def was_cached():
    """Use the kernel as a new process would."""
    fresh = compiling.kernel(double)
    assert fresh(21) == 42
    return bool(fresh.stats.cache_hits)


def flip_a_bit_of_machine_code(content):
    at = content.index(b"double") + 400
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda content: b""),
        ("nbi", lambda content: content[:40]),
        ("nbc", lambda content: content[: len(content) // 2]),
        ("nbc", flip_a_bit_of_machine_code),
    ],
)
def test_a_damaged_cache_is_compiled_again_and_mended(folder, suffix, damage):
    assert not was_cached()
    (path,) = folder.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [was_cached(), was_cached()] == [False, True]


def test_a_full_disk_leaves_no_index_and_the_run_goes_on(folder, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", full)
    assert not was_cached()
    assert not list(folder.rglob("*.nbi"))


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_and_only_of_a_compilation(monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(compiling._NOTICE, "given", False)
    assert numba.njit(lambda: 1)() == 1
    assert capsys.readouterr().err == ""
    fresh = compiling.kernel(double)
    assert (fresh(1), fresh(1.5)) == (2, 3.0)
    assert capsys.readouterr().err.count("compiling") == terminal
    compiling._NOTICE.given = False
    assert was_cached()
    assert capsys.readouterr().err == ""
