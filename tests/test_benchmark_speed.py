"""The report's arithmetic, on a clock that the tests set. No real time is asserted."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from methods_support import may_be_blind

from vip_rexpaco._cli import main
from vip_rexpaco.benchmark import _speed
from vip_rexpaco.benchmark._speed import added_memory, run_speed


@pytest.fixture
def calls(monkeypatch):
    """Methods that compute nothing, and whose time follows a known law."""
    calls = []

    def measure(name, shape, disk, seed, threads, memory):
        channels, frames, size = shape
        cost = {"pca": 4, "ipca": 20, "paco": 1}.get(name, 2 / threads)
        calls.append((name, memory))
        return {"run": name, "seconds": cost * channels**2 * frames**0.5 * size**2}

    monkeypatch.setattr(_speed, "_measure", measure)
    return calls


def test_the_command_prints_each_ratio(calls, capsys):
    command = "speed --size 33 --disk transition --threads --scaling --nproc 1"
    assert main(command.split()) == 0
    printed = capsys.readouterr().out
    for figure in (
        "'transition', at a contrast of 3e-05",
        "0.50 times as long as PCA",
        "0.10 times as long as iterative PCA",
        "Two threads are 2.00 times as fast",
        "frames to the power 0.50",
        "pixels to the power 1.00",
        "channels to the power 2.00",
    ):
        assert figure in printed


def test_what_is_left_out_is_not_run(calls):
    assert main(["speed", "--size", "33", "--no-ipca", "--no-memory"]) == 0
    assert calls == 2 * [("pca", False), ("rexpaco", False), ("paco", False)]  # warm, then timed


@may_be_blind
def test_the_methods_run_on_the_injected_disk(monkeypatch):
    def without_warming_up(name, shape, *others, **more):
        return measure(name, shape, *others, **more) if shape == (2, 20, 33) else None

    measure = _speed._measure
    monkeypatch.setattr(_speed, "_measure", without_warming_up)
    table = run_speed(2, 20, 33, ipca=False, memory=False, nproc=1, verbose=False)
    errors = dict(zip(table["run"], table["nrmse"]))
    assert errors["rexpaco"] < min(errors["pca"], 1)  # 1 is an empty image


def test_memory_is_the_peak_of_any_thread():
    with ThreadPoolExecutor(1) as pool:
        added = added_memory(lambda: pool.submit(lambda: np.ones(10**6).sum()).result())
    assert added == pytest.approx(8e6, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"size": 12}, "size must be .* at least 33"), ({"disk": "square"}, "disk must .*transition")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run_speed(**options)
