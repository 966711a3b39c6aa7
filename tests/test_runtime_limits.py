"""Threads and memory stay within what the machine and the caller allow."""

import joblib
import pytest

from vip_rexpaco._inputs import memory
from vip_rexpaco._runtime.threads import usable_cores


@pytest.mark.parametrize(
    ("cap", "expected"), [("", 64), ("4,2", 4), ("200", 64), ("0", 64), ("many", 64)]
)
def test_omp_num_threads_caps_the_cores(monkeypatch, cap, expected):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 64)
    monkeypatch.setenv("OMP_NUM_THREADS", cap)
    assert usable_cores() == expected


def test_a_refusal_suggests_a_size_that_fits(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2 * 10**9)
    memory.require_memory(2 * 10**9, (4, 100, 200, 200))
    with pytest.raises(ValueError, match="8.0 GB.*2.0 GB.*89 by 89.*20 frames.*fewer channels"):
        memory.require_memory(8 * 10**9, (4, 100, 200, 200))
