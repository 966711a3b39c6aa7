"""A team's results do not depend on which thread finishes first."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations

import numpy as np
import pytest
from engine_support import noise
from threadpoolctl import threadpool_info, threadpool_limits

from vip_rexpaco._runtime.threads import Team, team_of

PATIENCE = 60  # seconds; only a deadlock lasts as long


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_sums_are_identical_in_every_order_of_finishing():
    parts = noise((3, 5, 70)) * np.array([1, 1e3, 1e-3], np.float32)[:, None, None]
    assert np.any(parts[0] + parts[1] + parts[2] != parts[2] + parts[1] + parts[0])

    def total(team, order):
        turns = [threading.Event() for _ in range(4)]
        turns[0].set()

        def add(member, image):
            assert turns[order[member]].wait(PATIENCE)
            image += parts[member]
            turns[order[member] + 1].set()

        return team.accumulate(add, parts.shape[1:])

    with team_of(3) as team:
        for order in permutations(range(3)):
            np.testing.assert_array_equal(total(team, order), parts[0] + parts[1] + parts[2])


def test_map_keeps_the_order_and_does_each_item_once():
    last_done, done = threading.Event(), []

    def square(item):
        if item == 0:
            assert last_done.wait(PATIENCE)
        done.append(item)
        if item == 199:
            last_done.set()
        return item**2

    with team_of(3) as team:
        assert team.map(square, range(200)) == [item**2 for item in range(200)]
        assert team.map(square, []) == []
    assert sorted(done) == list(range(200)) != done


@pytest.mark.parametrize("size", [1, 3, 8])
@pytest.mark.parametrize("length", [0, 2, 17])
def test_spans_share_a_range_evenly(size, length):
    spans = Team(size).spans(range, length)
    assert [index for span in spans for index in span] == list(range(length))
    assert np.ptp([len(span) for span in spans]) <= 1


@pytest.mark.parametrize("failing", [0, 2])
def test_a_members_error_reaches_the_caller(failing):
    with pytest.raises(ZeroDivisionError), team_of(3) as team:
        team.each(lambda member: 1 / (member - failing))


def test_a_team_travels_without_its_threads():
    with team_of(3) as team:
        copy = pickle.loads(pickle.dumps(team))
    assert copy.each(lambda _: threading.get_ident()) == [threading.get_ident()] * 3


def test_blas_is_serial_until_the_last_of_two_overlapping_teams_ends():
    with threadpool_limits(2, user_api="blas"):
        before, first = blas_threads(), team_of(2)
        first.__enter__()
        with team_of(1):
            first.__exit__(None, None, None)
            assert blas_threads() <= {1}
        assert blas_threads() == before


def test_any_thread_can_make_blas_serial_and_any_other_can_restore_it():
    with team_of(1):
        pass
    before, team = blas_threads(), team_of(1)
    with ThreadPoolExecutor(1) as other:
        other.submit(team.__enter__).result()
        during = blas_threads()
        team.__exit__(None, None, None)
        assert during <= {1} and blas_threads() == before
