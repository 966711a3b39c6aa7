"""Time and memory beside VIP's PCA ASDI and iterative PCA, on simulated cubes and in one run.

Memory is the peak that `tracemalloc` sees in a second, untimed run. It counts numpy's and numba's
arrays but not LAPACK's workspace, and so errs in favour of PCA.
"""

import math
import time
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from threadpoolctl import threadpool_limits

import vip_rexpaco

from ..._inputs.options import choice, thread_count, whole_number
from ..._kernels.compile import versions_in_memory
from ..._runtime.threads import team_of
from ..._runtime.vip import ipca_frames, pca_frame
from ...simulate import Sequence, disk_image, inject_disk, simulate
from .._scene import blur, nrmse, scored_field
from .hot_loop import measure_hot_loop
from .machine import bandwidth, hardware, matrix_rate
from .report import report

# A thin, faint ring, and a broad, bright disk, which takes more rounds.
_CONTRASTS = {"ellipse": 5e-6, "transition": 3e-5}
_SMALLEST = 33
_RANK = 2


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
    disk: str = "ellipse",
    ipca: bool = True,
    threads: bool = False,
    scaling: bool = False,
    memory: bool = True,
    nproc: int | None = None,
    seed: int = 0,
    verbose: bool = True,
) -> Table:
    """Measure ``rexpaco`` and ``paco`` against VIP's methods, and print a report if ``verbose``.

    ``disk`` is "ellipse" or "transition". ``threads`` adds two threads against one, and
    ``scaling`` ten times the frames, the pixels and the channels. ``memory=False`` halves the
    time. Both PCAs run in one process, with ``nproc`` threads of linear algebra.

    The table has one row a ``run``: its ``cube`` shape, ``seconds``, added memory in ``cubes``,
    re-blurred ``nrmse``, and its ``time_ratio`` and ``memory_ratio`` to the run named in
    ``against``. Its ``meta`` has ``hardware``, ``disk``, ``contrast``, ``ratio_to_pca`` and the
    figures of `_limits`. The options add ``ratio_to_ipca``; ``thread_speed_up`` and
    ``thread_difference`` (relative, between the two frames); and ``growth``, the power of each
    axis's length by which the time grows.
    """
    whole_number("channels", channels, 1)
    whole_number("frames", frames, 4)
    whole_number("size", size, _SMALLEST)
    disk = choice("disk", disk, tuple(_CONTRASTS))
    count = thread_count(nproc)
    methods = ["pca", *["ipca"] * ipca, "rexpaco", "paco"]

    def say(text: str) -> None:
        if verbose:
            print(text, flush=True)

    def measure(name: str, method: str, case: _Case, cores: int = count) -> _Run:
        say(f"Measuring {name}...")
        return _measure(name, method, case, cores, memory)

    say("Warming up (imports and compilation are not timed)...")
    small = _case(min(channels, 2), 12, _SMALLEST, disk, seed)
    for method in methods:
        _reduce(method, small.night, count)

    case = _case(channels, frames, size, disk, seed)
    runs = {method: measure(method, method, case) for method in methods}
    pca, ours = runs["pca"], runs["rexpaco"]
    pairs = [(run, pca) for run in runs.values()]
    say("Measuring the hot loop and the machine's limits...")
    meta: dict[str, Any] = {"hardware": hardware(count), "disk": disk, "contrast": _CONTRASTS[disk]}
    meta |= _limits(case.night, count) | {"ratio_to_pca": ours.seconds / pca.seconds}
    if ipca:
        meta["ratio_to_ipca"] = ours.seconds / runs["ipca"].seconds
    if threads:
        one, two = (
            ours._replace(name=name) if cores == count else measure(name, "rexpaco", case, cores)
            for cores, name in ((1, "rexpaco, 1 thread"), (2, "rexpaco, 2 threads"))
        )
        pairs += [(one, pca), (two, one)]
        meta["thread_speed_up"] = one.seconds / two.seconds
        meta["thread_difference"] = nrmse(one.frame, two.frame, np.ones(one.frame.shape, bool))
    if scaling:
        larger = {
            axis: measure(f"rexpaco, 10x {axis}", "rexpaco", _case(*shape, disk, seed))
            for axis, shape in _tenfold(channels, frames, size).items()
        }
        pairs += [(run, ours) for run in larger.values()]
        meta["growth"] = {axis: _power(run, ours) for axis, run in larger.items()}

    table = _table(pairs, meta)
    say(f"\n{report(table)}")
    return table


def _limits(night: Sequence, threads: int) -> dict[str, Any]:
    """The machine's ``gflops`` and ``bandwidth`` (GB/s), and the hot loop's share of each."""
    loop = measure_hot_loop(night, threads)
    with team_of(threads) as team:
        operations, traffic = matrix_rate(team), bandwidth(team)
    return {
        "gflops": operations / 1e9,
        "bandwidth": traffic / 1e9,
        "loop_operations": loop.operations,
        "loop_bytes": loop.traffic,
        "loop_seconds": loop.seconds,
        "arithmetic_share": loop.operations / loop.seconds / operations,
        "memory_share": loop.traffic / loop.seconds / traffic,
    }


def _tenfold(channels: int, frames: int, size: int) -> dict[str, tuple[int, int, int]]:
    return {
        "frames": (channels, 10 * frames, size),
        "pixels": (channels, frames, round(size * 10**0.5)),
        "channels": (10 * channels, frames, size),
    }


def _power(large: _Run, small: _Run) -> float:
    """The power of the cube's size by which the time grows: 1 is in proportion."""
    sizes = math.prod(large.shape) / math.prod(small.shape)
    return math.log(large.seconds / small.seconds, sizes)


def _case(channels: int, frames: int, size: int, shape: str, seed: int) -> _Case:
    night = simulate(channels, frames, size, rotation=30, seed=seed)
    disk = _CONTRASTS[shape] * disk_image(shape, size, orientation=25)
    cube = inject_disk(night.cube, night.angles, night.psf, disk)
    return _Case(night._replace(cube=cube), blur(disk, night.psf))


def _reduce(method: str, night: Sequence, threads: int) -> np.ndarray:
    data = night.cube, night.angles, night.scale_list
    if method == "pca":
        with threadpool_limits(threads):
            return pca_frame(*data, _RANK)
    if method == "ipca":
        with threadpool_limits(threads):
            return ipca_frames(night.cube, night.angles, _RANK)[-1]
    return getattr(vip_rexpaco, method)(*data, night.psf, verbose=False, nproc=threads)


def _measure(name: str, method: str, case: _Case, threads: int, memory: bool) -> _Run:
    versions, start = versions_in_memory(), time.perf_counter()
    frame = _reduce(method, case.night, threads)
    seconds = time.perf_counter() - start
    if versions_in_memory() > versions:  # a larger cube can need a kernel that the warm-up did not
        return _measure(name, method, case, threads, memory)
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
