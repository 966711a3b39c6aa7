import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import psutil
import pytest
from files_support import local_dask

from vip_rexpaco._runtime import parallel as _parallel
from vip_rexpaco._runtime.parallel import DaskExecutor, Room, map_shared, outcomes


@pytest.fixture(scope="module")
def client():
    with local_dask() as client:
        yield client


@pytest.fixture(params=["default", "many cores", "threads", "processes", "dask", "dask client"])
def executor(request, monkeypatch):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    elif request.param == "processes":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool
    elif request.param.startswith("dask"):
        client = request.getfixturevalue("client")
        yield client.get_executor() if request.param == "dask" else client
    else:
        cores = 32 if request.param == "many cores" else 2
        monkeypatch.setattr(_parallel, "usable_cores", lambda: cores)
        yield None


def test_values_keep_their_order_and_errors_their_type(executor):
    assert map_shared(pow, 2, iter([5, 0, 3, 3]), executor, Room()) == [32, 1, 8, 8]
    assert map_shared(pow, 2, [], executor, Room()) == []
    with pytest.raises(ZeroDivisionError):
        map_shared(divmod, 7, [1, 0, 2], executor, Room())
    first, second, third = sorted(outcomes(divmod, 7, [1, 0, 2], executor, Room()))
    assert (first.value, third.value) == ((7, 0), (3, 1))
    assert isinstance(second.error, ZeroDivisionError)


@pytest.mark.parametrize(("cores", "here"), [(8, True), (32, False)])
def test_only_a_large_machine_runs_several_tasks_at_once(monkeypatch, cores, here):
    monkeypatch.setattr(_parallel, "usable_cores", lambda: cores)
    threads = map_shared(lambda shared, item: threading.get_ident(), None, range(3), room=Room())
    assert (threading.get_ident() in threads) == here


def test_something_that_is_no_executor_is_refused():
    with pytest.raises(ValueError, match="executor is 4; expected"):
        map_shared(pow, 2, [1], 4)


def test_the_command_s_executor_is_also_a_plain_one(client):
    executor = DaskExecutor(client)
    assert list(executor.map(abs, [-1, -2])) == map_shared(pow, 2, [0, 1], executor) == [1, 2]


def test_dask_leaves_containers_alone(client):
    class Pair(NamedTuple):
        left: int
        right: list

    items = [(len, "abc"), {"a": [1]}, "text"]
    echoed = map_shared(lambda pair, item: (pair.right, item), Pair(1, [2]), items, client)
    assert echoed == [([2], item) for item in items]


def test_shared_data_reach_each_dask_worker_once(client, tmp_path):
    def arrive(log, data):
        with open(log, "a") as stream:
            print(os.getpid(), file=stream)
        return Traveller(log, data)

    class Traveller:
        def __init__(self, log, data):
            self.log, self.data = log, data

        def __reduce__(self):
            return arrive, (self.log, self.data)

    log = tmp_path / "arrivals"
    shared = Traveller(log, np.arange(1000))
    values = map_shared(lambda s, i: s.data[i], shared, range(20), client.get_executor())
    assert values == list(range(20))
    workers = client.run(os.getpid).values()
    arrivals = [int(pid) for pid in log.read_text().split() if int(pid) in workers]
    assert 1 <= len(arrivals) == len(set(arrivals))


def test_a_run_survives_the_death_of_every_worker_that_holds_the_data(client, tmp_path):
    def task(shared, item):
        marker, workers, data = shared
        if item == 2 and not marker.exists():
            marker.touch()
            for pid in sorted(workers, key=lambda pid: pid == os.getpid()):
                psutil.Process(pid).kill()
        return data[item]

    shared = (tmp_path / "killed", list(client.run(os.getpid).values()), np.arange(6) ** 2)
    assert map_shared(task, shared, range(6), client.get_executor()) == [0, 1, 4, 9, 16, 25]
    assert (tmp_path / "killed").exists()


def test_a_task_that_kills_every_worker_fails_alone():
    def task(shared, item):
        return os._exit(1) if item == 0 else item

    dask = pytest.importorskip("dask")
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_dask(1) as client:
        killer, *others = sorted(outcomes(task, None, range(3), client.get_executor()))
        client.wait_for_workers(1)  # Dask cannot close a worker that it is still restarting
    assert type(killer.error).__name__ == "KilledWorker"
    assert [outcome.value for outcome in others] == [1, 2]
