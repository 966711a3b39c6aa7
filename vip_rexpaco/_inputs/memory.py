"""Refuse a job that will not fit in memory, before it starts."""

from collections.abc import Iterator
from pathlib import Path

import psutil

# For control groups v2 and v1: limit, usage, and the statistics that count file cache.
_V2 = ("memory.max", "memory.current", ("inactive_file", "active_file"))
_V1 = (
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_inactive_file", "total_active_file"),
)


def available_memory() -> int:
    """Bytes that this process can still take, under the machine's limits and its own."""
    limits = [psutil.virtual_memory().available, *cgroup_headroom(), *_address_space_headroom()]
    return max(0, min(limits))


def require_memory(needed: int, cube_shape: tuple[int, ...]) -> None:
    """Raise a ValueError that says what to crop or bin, if `needed` bytes are not there."""
    available = available_memory()
    if needed <= available:
        return
    share = 0.8 * available / needed
    side = int((share * cube_shape[-2] * cube_shape[-1]) ** 0.5)
    frames = int(share * cube_shape[-3])
    cures = [
        "crop the frames" + (f" to about {side} by {side} pixels" if side >= 16 else ""),
        "bin them in time" + (f" to about {frames} frames" if frames >= 4 else ""),
    ]
    if len(cube_shape) == 4 and cube_shape[0] > 1:
        cures.append("keep fewer channels")
    raise ValueError(
        f"cube of shape {cube_shape} needs about {_in_words(needed)} of memory, but only "
        f"{_in_words(available)} is available; {', or '.join(cures)}"
    )


def _in_words(size: int) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def cgroup_headroom(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """Bytes left in each control group above this process: containers and batch jobs use them."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, files = (root / "memory", _V1) if controllers else (root, _V2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            left = _left_in_group(mount / folder, *files)
            if left is not None:
                yield left


def _left_in_group(folder: Path, limit: str, usage: str, cache: tuple[str, ...]) -> int | None:
    try:
        left = int((folder / limit).read_text()) - int((folder / usage).read_text())
    except (OSError, ValueError):  # no such group, or "max"
        return None
    try:
        statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
    except (OSError, ValueError):
        return left
    # The kernel gives file cache back when memory runs short.
    return left + sum(int(statistics.get(name, 0)) for name in cache)


def _address_space_headroom() -> Iterator[int]:
    if hasattr(psutil, "RLIMIT_AS"):  # Linux and FreeBSD
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms
