"""Threads and memory stay within what the machine, the scheduler and the caller allow."""

import os
import threading
import time

import pytest
from astropy.table import Table

from vip_rexpaco import batch
from vip_rexpaco._inputs import memory
from vip_rexpaco._inputs.options import thread_count
from vip_rexpaco._io import size as file_size
from vip_rexpaco._runtime import cores
from vip_rexpaco._runtime import parallel as _parallel
from vip_rexpaco._runtime.parallel import Room, map_shared, outcomes

GB = 10**9


@pytest.fixture
def server(monkeypatch):
    """64 cores and 32 GB."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(cores, "cgroup_quotas", list)
    for name in cores._VARIABLES:
        monkeypatch.delenv(name, raising=False)
    for module in (memory, _parallel):
        monkeypatch.setattr(module, "available_memory", lambda: 32 * GB)


class Load:
    """The most that overlapping tasks ever used."""

    def __init__(self):
        self.lock, self.now, self.peak = threading.Lock(), 0, 0

    def use(self, amount):
        with self.lock:
            self.now += amount
            self.peak = max(self.peak, self.now)
        time.sleep(0.03)
        with self.lock:
            self.now -= amount
        return amount


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 64),
        ({"OMP_NUM_THREADS": "4,2"}, 4),
        ({"SLURM_CPUS_PER_TASK": "6", "OMP_NUM_THREADS": "12"}, 6),
        ({"LSB_DJOB_NUMPROC": "5"}, 5),
        ({"PBS_NUM_PPN": "3"}, 3),
        ({"OMP_NUM_THREADS": "200"}, 64),
        ({"OMP_NUM_THREADS": "0", "SLURM_CPUS_PER_TASK": "many"}, 64),
    ],
)
def test_the_default_threads_follow_the_environment(server, monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert (thread_count(None), thread_count(9)) == (expected, 9)
    monkeypatch.setattr(cores, "cgroup_quotas", lambda: [3, 5])
    assert thread_count(None) == 3


def test_cpu_quotas_are_read_from_both_kinds_of_control_group(tmp_path):
    files = {
        "membership": "0::/job/step\n3:cpu,cpuacct:/box\n2:cpuset:/other\n",
        "job/step/cpu.max": "max 100000\n",
        "job/cpu.max": "250000 100000\n",
        "cpu/box/cpu.cfs_quota_us": "50000\n",
        "cpu/box/cpu.cfs_period_us": "100000\n",
        "cpu/cpu.cfs_quota_us": "-1\n",
        "cpu/cpu.cfs_period_us": "100000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores.cgroup_quotas(tmp_path / "membership", tmp_path) == [3, 1]
    assert cores.cgroup_quotas(tmp_path / "absent", tmp_path) == []


@pytest.mark.parametrize(
    ("room", "each", "most"),
    [
        (None, 64, 64),
        (Room(), 8, 64),
        (Room(cores=16), 8, 16),
        (Room(cores=3), 3, 3),
        (Room(memory=15 * GB), 32, 64),
    ],
)
def test_tasks_times_threads_fit_the_cores(server, room, each, most):
    load = Load()
    used = map_shared(lambda _, item: load.use(thread_count(None)), None, range(9), room=room)
    assert set(used) == {each}
    assert load.peak <= most
    assert thread_count(None) == 64


def test_tasks_wait_for_memory_to_read_their_files_too(server, monkeypatch):
    load = Load()
    monkeypatch.setattr(file_size, "available_memory", lambda: 32 * GB)

    def task(_, needed):
        file_size.require_room("cube", needed * GB, needed * GB, "crop")
        file_size.require_room("one of its files", 1, 1, "crop")
        return load.use(needed)

    assert map_shared(task, None, [20, 20, 20], room=Room()) == [20, 20, 20]
    assert load.peak == 20


def test_tasks_wait_for_memory_and_only_one_that_never_fits_is_refused(server):
    load = Load()

    def task(_, size):
        memory.require_memory(GB, (10, 100, 100))
        memory.require_memory(size * GB, (10, 100, 100))
        return load.use(size)

    sizes = [20, 20, 10, 40, 10, 20, 10, 30]
    ended = sorted(outcomes(task, None, sizes, room=Room()))
    assert [outcome.value for outcome in ended] == [20, 20, 10, None, 10, 20, 10, 30]
    assert "needs about 40.0 GB" in str(ended[3].error)
    assert load.peak <= 32


@pytest.mark.parametrize(("nproc", "each"), [("", 8), ("32", 32)])
def test_a_batch_divides_the_cores_among_its_targets(server, monkeypatch, tmp_path, nproc, each):
    load, used = Load(), []

    def advance(task):
        used.append(load.use(thread_count(task.job.settings.get("nproc"))))
        return batch._Report("done")

    monkeypatch.setattr(batch, "_advance", advance)
    rows = [(f"star{n}", "cube.fits", "angles.txt", "4", nproc) for n in range(8)]
    table = Table(rows=rows, names=("name", "cube", "angles", "fwhm", "nproc"))
    assert set(batch.run_batch(table, tmp_path, verbose=False)["status"]) == {"done"}
    assert used == [each] * 8
    assert load.peak <= 64
