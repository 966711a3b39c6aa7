"""How many cores this process, or one task in it, may use."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from .control_groups import MEMBERSHIP, ROOT, group_folders

# OpenMP's limit, then the allocations of SLURM, Grid Engine, PBS, Torque and LSF.
_VARIABLES: tuple[str, ...] = ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "NSLOTS", "NCPUS")
_VARIABLES += ("PBS_NUM_PPN", "LSB_DJOB_NUMPROC")
_share: ContextVar[int | None] = ContextVar("share", default=None)


def usable_cores() -> int:
    """The least of every limit: affinity, environment, CPU quota and this task's share."""
    if hasattr(os, "sched_getaffinity"):
        machine = len(os.sched_getaffinity(0))
    else:
        machine = os.cpu_count() or 1
    return min([machine, _share.get() or machine, *_from_environment(), *cgroup_quotas()])


@contextmanager
def share_of_cores(cores: int) -> Iterator[None]:
    """Lower `usable_cores` in this thread, which runs one of several tasks."""
    token = _share.set(cores)
    try:
        yield
    finally:
        _share.reset(token)


def _from_environment() -> Iterator[int]:
    for name in _VARIABLES:
        first = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP's may be a list
        if first.isdecimal() and int(first) > 0:
            yield int(first)


def cgroup_quotas(membership: Path = MEMBERSHIP, root: Path = ROOT) -> list[int]:
    """The CPU quota, rounded up to whole cores, of each control group above this process."""
    quotas = []
    for version, folder in group_folders("cpu", membership, root):
        names = ("cpu.max",) if version == 2 else ("cpu.cfs_quota_us", "cpu.cfs_period_us")
        with suppress(OSError, ValueError):  # no such group, or "max"
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if quota > 0 and period > 0:
                quotas.append(math.ceil(quota / period))
    return quotas
