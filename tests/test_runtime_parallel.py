import multiprocessing
import os
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import NamedTuple

import pytest
from files_support import local_dask

from vip_rexpaco._runtime.parallel import outcomes


@pytest.fixture(scope="module")
def client():
    with local_dask(workers=1) as client:
        yield client


@pytest.fixture(params=["none", "threads", "processes", "dask"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    elif request.param == "processes":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        yield request.getfixturevalue("client").get_executor() if request.param == "dask" else None


def test_values_keep_their_positions_and_errors_their_type(executor):
    assert dict(outcomes(pow, 2, iter([5, 0, 3, 3]), executor)) == {0: 32, 1: 1, 2: 8, 3: 8}
    assert dict(outcomes(pow, 2, [], executor)) == {}
    with pytest.raises(ZeroDivisionError):
        dict(outcomes(divmod, 7, [1, 0, 2], executor))


def test_closing_cancels_what_has_not_started():
    futures = [Future(), Future()]
    futures[0].set_result("first")

    class Stalled(Executor):
        waiting = iter(futures)

        def submit(self, function):
            return next(self.waiting)

    ending = outcomes(pow, 2, [1, 2], Stalled())
    assert next(ending) == (0, "first")
    ending.close()
    assert futures[1].cancelled()


def test_something_that_is_no_executor_is_refused():
    with pytest.raises(ValueError, match="executor is 4; expected"):
        dict(outcomes(pow, 2, [1], 4))


def test_dask_leaves_containers_alone(client):
    class Pair(NamedTuple):
        left: int
        right: list

    items, executor = [(len, "abc"), {"a": [1]}, "text"], client.get_executor()
    echoed = dict(outcomes(lambda pair, item: (pair.right, item), Pair(1, [2]), items, executor))
    assert echoed == {position: ([2], item) for position, item in enumerate(items)}


def test_dask_does_not_reuse_the_result_of_an_equal_task(client):
    drawn = dict(outcomes(lambda _, size: os.urandom(size), None, [16, 16], client.get_executor()))
    assert drawn[0] != drawn[1]
