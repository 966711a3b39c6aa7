"""What this machine can do at best, measured on the same threads as the hot loop."""

import platform
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

from ..._inputs.options import thread_count
from ..._runtime.threads import Team
from ..._runtime.vip import has_opencv

_TRIALS = 5
_MATRIX_SIZE = 1536
_STREAM_BYTES = 2**29  # more than any processor's caches hold


def best_time(action: Callable[[], object], trials: int = _TRIALS) -> float:
    """The shortest of a few runs, in seconds: other programs can only lengthen one."""
    times = []
    for _ in range(trials):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def matrix_rate(team: Team) -> float:
    """Operations a second of float32 matrix products, one on each thread."""
    left, right = np.ones((2, _MATRIX_SIZE, _MATRIX_SIZE), np.float32)
    products = np.empty((team.size, *left.shape), np.float32)
    seconds = best_time(lambda: team.each(lambda m: np.matmul(left, right, out=products[m])))
    return team.size * 2 * _MATRIX_SIZE**3 / seconds


def bandwidth(team: Team) -> float:
    """Bytes a second that are read or written while one long array is added to another."""
    size = min(_STREAM_BYTES, psutil.virtual_memory().available // 4)
    total, term = np.ones((2, size // 8), np.float32)

    def add(start: int, stop: int) -> None:
        total[start:stop] += term[start:stop]

    return 3 * total.nbytes / best_time(lambda: team.spans(add, len(total)))


def hardware(threads: int) -> str:
    """One line that says where the figures were measured."""
    processor = platform.processor() or platform.machine()
    if (listing := Path("/proc/cpuinfo")).exists():
        names = [line for line in listing.read_text().splitlines() if "model name" in line]
        processor = names[0].partition(":")[2].strip() if names else processor
    return (
        f"{processor}, {threads} of {thread_count(None)} cores, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()}, "
        f"Python {platform.python_version()}, VIP {'with' if has_opencv() else 'without'} OpenCV"
    )
