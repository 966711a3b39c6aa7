"""How every kernel is compiled, and cached so that the cache can never end a run."""

import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event, serialize
from tqdm import tqdm

# Reordered sums let loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and cache wherever a folder is writable."""
    compiled: Any = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    # Neither the install nor the user's cache folder may be writable.
    with suppress(RuntimeError, OSError):
        compiled._cache = _ForgivingCache(function)  # where cache=True puts numba's own
    _NOTICE.kernels.add(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into the kernels that call it."""
    return numba.njit(forceinline=True, fastmath=_FAST_MATH, error_model="numpy")(function)


class _Checksummed(caching.CompileResultCacheImpl):
    """Damaged machine code would crash the process, or compute something else."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return super().get_filename_base(fullname, abiflags) + ".crc"

    def reduce(self, cres: Any) -> tuple[int, bytes]:
        content = serialize.dumps(super().reduce(cres))
        return zlib.crc32(content), content

    def rebuild(self, target_context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, content = payload
        if zlib.crc32(content) != checksum:
            raise ValueError("the cached code does not match its checksum")
        return super().rebuild(target_context, pickle.loads(content))


class _ForgivingCache(caching.FunctionCache):
    """What cannot be loaded is compiled again, and what cannot be saved stays in memory."""

    _impl_class = _Checksummed  # type: ignore[assignment]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # The index is written first, and may now point at an older release's code.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            Path(self.cache_path, f"{self._impl.filename_base}.nbi").unlink()


class _Notice(event.Listener):
    """Explains the first compilation's wait to a person. Logs and pipes get nothing."""

    def __init__(self) -> None:
        self.kernels: set[Callable[..., Any]] = set()
        self.given = False

    def on_start(self, event: Any) -> None:
        if self.given or event.data["dispatcher"].py_func not in self.kernels:
            return
        self.given = True
        with suppress(AttributeError, OSError, ValueError):  # stderr is absent or closed
            if sys.stderr.isatty():
                tqdm.write("vip_rexpaco: compiling for this machine, once; please wait", sys.stderr)

    def on_end(self, event: Any) -> None:
        """Numba requires it; the run's own progress shows that the wait is over."""


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)
