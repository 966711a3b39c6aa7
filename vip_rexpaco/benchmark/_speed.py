"""The `speed` command: time and memory beside VIP's PCAs, on a simulated cube."""

import math
import platform
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table
from threadpoolctl import threadpool_limits

from .._inputs.options import choice, thread_count, whole_number
from .._runtime.vip import has_opencv
from ..simulate import disk_image, inject_disk, simulate
from ._run import reduced
from ._scores import blur, nrmse, scored_field

# A thin, faint ring, and a broad, bright disk.
_CONTRASTS = {"ellipse": 5e-6, "transition": 3e-5}
_SMALLEST = 33
_RANK = 2
_Shape = tuple[int, int, int]  # channels, frames, width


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
    """Measure ``rexpaco`` and ``paco`` against VIP's methods, and print the table if ``verbose``.

    ``threads`` adds two threads against one, and ``scaling`` ten times the frames, the pixels and
    the channels. Both PCAs run in one process, with ``nproc`` threads of linear algebra.

    The table has one row a ``run``: its ``cube`` shape, ``seconds``, added memory in ``cubes``,
    re-blurred ``nrmse``, and its ``time_ratio`` to the run named in ``against``.
    """
    whole_number("channels", channels, 1)
    whole_number("frames", frames, 4)
    whole_number("size", size, _SMALLEST)
    disk = choice("disk", disk, tuple(_CONTRASTS))
    cores, shape = thread_count(nproc), (channels, frames, size)
    say = print if verbose else lambda *_, **__: None
    rows: dict[str, dict[str, Any]] = {}

    def measure(name: str, against: str, shape: _Shape = shape, cores: int = cores) -> float:
        say(f"Measuring {name}...", flush=True)
        row = rows[name] = _measure(name, shape, disk, seed, cores, memory)
        row |= {"time_ratio": row["seconds"] / rows[against]["seconds"], "against": against}
        return row["time_ratio"]

    methods = ["pca", *["ipca"] * ipca, "rexpaco", "paco"]
    say("Warming up, so that imports and compilation are not timed...", flush=True)
    for method in methods:
        _measure(method, (min(channels, 6), 12, _SMALLEST), disk, seed, cores, memory=False)
    ratios = {method: measure(method, "pca") for method in methods}
    notes = [
        f"Speckles are simulated. The disk is {disk!r}, at a contrast of {_CONTRASTS[disk]:g}.",
        f"Hardware: {platform.machine()}, {cores} threads, {platform.system()}, "
        f"Python {platform.python_version()}, VIP {'with' if has_opencv() else 'without'} OpenCV",
        f"rexpaco takes {ratios['rexpaco']:.2f} times as long as PCA.",
    ]
    if ipca:
        ratio = ratios["rexpaco"] / ratios["ipca"]
        notes.append(f"rexpaco takes {ratio:.2f} times as long as iterative PCA.")
    if threads:
        measure("rexpaco, 1 thread", "pca", cores=1)
        ratio = measure("rexpaco, 2 threads", "rexpaco, 1 thread", cores=2)
        notes.append(f"Two threads are {1 / ratio:.2f} times as fast as one.")
    for axis, larger in _tenfold(*shape).items() if scaling else ():
        power = math.log10(measure(f"rexpaco, 10x {axis}", "rexpaco", larger))
        notes.append(f"Time grows as the number of {axis} to the power {power:.2f}.")

    table = Table(list(rows.values()))
    for name in table.colnames[2:-1]:
        table[name].format = ".3f" if name == "nrmse" else ".2f"
    say("", *table.pformat(max_lines=-1, max_width=-1), "", *notes, sep="\n")
    return table


def _tenfold(channels: int, frames: int, size: int) -> dict[str, _Shape]:
    return {
        "frames": (channels, 10 * frames, size),
        "pixels": (channels, frames, round(size * 10**0.5)),
        "channels": (10 * channels, frames, size),
    }


def _measure(name: str, shape: _Shape, disk: str, seed: int, threads: int, memory: bool) -> dict:
    """Run the method with which ``name`` begins: timed, and then again for its memory."""
    method, size = name.partition(",")[0], shape[-1]
    night = simulate(*shape, rotation=30, seed=seed)
    truth = _CONTRASTS[disk] * disk_image(disk, size, orientation=25)
    cube = inject_disk(night.cube, night.angles, night.psf, truth)
    given = dict(cube=cube, angle_list=night.angles, scale_list=night.scale_list, psf=night.psf)
    run = partial(reduced, method, given, [_RANK], {"nproc": threads})
    with threadpool_limits(threads):
        start = time.perf_counter()
        ((_, image),) = run().values()
        seconds = time.perf_counter() - start
        added = added_memory(run) if memory else np.nan
    return {
        "run": name,
        "cube": "x".join(map(str, cube.shape)),
        "seconds": seconds,
        "cubes": added / cube.nbytes,
        "nrmse": nrmse(blur(truth, night.psf), image, scored_field(size, fwhm=4)),
    }


def added_memory(action: Callable[[], object]) -> int:
    """The most bytes that ``action`` holds at once, in any thread.

    It counts numpy's and numba's arrays but not LAPACK's workspace, and so favours PCA.
    """
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
