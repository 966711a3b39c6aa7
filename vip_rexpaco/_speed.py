"""Time and memory beside VIP's PCA ASDI, on simulated cubes and in one run.

Memory is the peak that `tracemalloc` sees in a second, untimed run. It counts numpy's and numba's
arrays but not LAPACK's workspace, and so errs in favour of PCA.
"""

import platform
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from astropy.table import Table
from threadpoolctl import threadpool_limits

import vip_rexpaco

from ._arguments import require_count
from ._inputs.options import thread_count
from ._vip import has_opencv, pca_frame
from .benchmark._scene import blur, nrmse, scored_field
from .simulate import Sequence, disk_image, inject_disk, simulate

_CONTRAST = 5e-6
_SMALLEST = 33
_MATRIX_SIZE = 1536


class _Case(NamedTuple):
    """A simulated sequence that holds a disk."""

    night: Sequence
    blurred_disk: np.ndarray


class _Run(NamedTuple):
    name: str
    shape: tuple[int, ...]
    seconds: float
    memory: float  # bytes; NaN if not measured
    nrmse: float
    frame: np.ndarray


def run_speed(
    channels: int = 13,
    frames: int = 30,
    size: int = 112,
    *,
    threads: bool = False,
    scaling: bool = False,
    memory: bool = True,
    nproc: int | None = None,
    seed: int = 0,
    verbose: bool = True,
) -> Table:
    """Measure ``rexpaco`` and ``paco`` against VIP's PCA ASDI, and print a report if ``verbose``.

    ``threads`` adds two threads against one, and ``scaling`` ten times the frames and ten times
    the pixels. ``memory=False`` halves the time. PCA runs in one process, with ``nproc`` threads
    of linear algebra.

    The table has one row a ``run``: its ``cube`` shape, ``seconds``, added memory in ``cubes``,
    re-blurred ``nrmse``, and its ``time_ratio`` and ``memory_ratio`` to the run named in
    ``against``. Its ``meta`` has ``hardware``, ``gflops`` and, with ``threads``,
    ``thread_speed_up`` and ``thread_difference`` (relative, between the two frames).
    """
    require_count("channels", channels, 1)
    require_count("frames", frames, 4)
    require_count("size", size, _SMALLEST)
    count = thread_count(nproc)

    def measure(name: str, method: str, case: _Case, cores: int = count) -> _Run:
        if verbose:
            print(f"Measuring {name}...", flush=True)
        return _measure(name, method, case, cores, memory)

    if verbose:
        print("Warming up (imports and compilation are not timed)...", flush=True)
    small = _case(min(channels, 2), 12, _SMALLEST, seed)
    for method in ("pca", "rexpaco", "paco"):
        _reduce(method, small.night, count)

    case = _case(channels, frames, size, seed)
    pca, ours, paco = (measure(method, method, case) for method in ("pca", "rexpaco", "paco"))
    pairs = [(pca, pca), (ours, pca), (paco, pca)]
    meta: dict[str, Any] = {"hardware": _hardware(count), "gflops": _matrix_rate(count)}
    if threads:
        one = measure("rexpaco, 1 thread", "rexpaco", case, 1)
        two = measure("rexpaco, 2 threads", "rexpaco", case, 2)
        pairs += [(one, pca), (two, one)]
        meta["thread_speed_up"] = one.seconds / two.seconds
        meta["thread_difference"] = nrmse(one.frame, two.frame, np.ones(one.frame.shape, bool))
    if scaling:
        larger = {"frames": (10 * frames, size), "pixels": (frames, round(size * 10**0.5))}
        for axis, shape in larger.items():
            case = _case(channels, *shape, seed)
            pairs.append((measure(f"rexpaco, 10x {axis}", "rexpaco", case), ours))

    table = _table(pairs, meta)
    if verbose:
        print(f"\n{report(table)}")
    return table


def report(table: Table) -> str:
    """The table of `run_speed` and its metadata, as text."""
    meta = table.meta
    lines = [
        *table.pformat(max_lines=-1, max_width=-1),
        "",
        "Speckles are simulated.",
        f"Hardware: {meta['hardware']}",
        f"Matrix multiplication in float32: {meta['gflops']:.0f} GFLOP/s",
    ]
    if "thread_speed_up" in meta:
        lines.append(
            f"Two threads are {meta['thread_speed_up']:.2f} times as fast as one; their frames "
            f"differ by {meta['thread_difference']:.3%}"
        )
    return "\n".join(lines)


def _case(channels: int, frames: int, size: int, seed: int) -> _Case:
    night = simulate(channels, frames, size, rotation=30, seed=seed)
    disk = _CONTRAST * disk_image("ellipse", size, orientation=25)
    cube = inject_disk(night.cube, night.angles, night.psf, disk)
    return _Case(night._replace(cube=cube), blur(disk, night.psf))


def _reduce(method: str, night: Sequence, threads: int) -> np.ndarray:
    data = night.cube, night.angles, night.scale_list
    if method == "pca":
        with threadpool_limits(threads):
            return pca_frame(*data)
    return getattr(vip_rexpaco, method)(*data, night.psf, verbose=False, nproc=threads)


def _measure(name: str, method: str, case: _Case, threads: int, memory: bool) -> _Run:
    start = time.perf_counter()
    frame = _reduce(method, case.night, threads)
    seconds = time.perf_counter() - start
    added = added_memory(lambda: _reduce(method, case.night, threads)) if memory else np.nan
    error = nrmse(case.blurred_disk, frame, scored_field(len(frame), fwhm=4))
    return _Run(name, case.night.cube.shape, seconds, added, error, frame)


def added_memory(action: Callable[[], object]) -> int:
    """The most bytes that ``action`` holds at once, in any thread."""
    already_tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    try:
        tracemalloc.reset_peak()
        before = tracemalloc.get_traced_memory()[0]
        action()
        return tracemalloc.get_traced_memory()[1] - before
    finally:
        if not already_tracing:
            tracemalloc.stop()


def _table(pairs: list[tuple[_Run, _Run]], meta: dict[str, Any]) -> Table:
    rows = [
        {
            "run": run.name,
            "cube": "x".join(map(str, run.shape)),
            "seconds": run.seconds,
            "cubes": run.memory / (np.prod(run.shape) * np.float32().itemsize),
            "nrmse": run.nrmse,
            "time_ratio": run.seconds / against.seconds,
            "memory_ratio": run.memory / against.memory,
            "against": against.name,
        }
        for run, against in pairs
    ]
    table = Table(rows, meta=meta)
    for name in table.colnames[2:-1]:
        table[name].format = ".3f" if name == "nrmse" else ".2f"
    return table


def _matrix_rate(threads: int) -> float:
    """The best of a few float32 matrix products, in GFLOP/s."""
    left, right, product = np.ones((3, _MATRIX_SIZE, _MATRIX_SIZE), np.float32)
    times = []
    with threadpool_limits(threads):
        for _ in range(5):
            start = time.perf_counter()
            np.matmul(left, right, out=product)
            times.append(time.perf_counter() - start)
    return 2 * _MATRIX_SIZE**3 / min(times) / 1e9


def _hardware(threads: int) -> str:
    processor = platform.processor() or platform.machine()
    if (listing := Path("/proc/cpuinfo")).exists():
        names = [line for line in listing.read_text().splitlines() if "model name" in line]
        processor = names[0].partition(":")[2].strip() if names else processor
    return (
        f"{processor}, {threads} of {thread_count(None)} cores, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()}, "
        f"Python {platform.python_version()}, VIP {'with' if has_opencv() else 'without'} OpenCV"
    )
