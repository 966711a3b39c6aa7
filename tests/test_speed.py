"""The arithmetic of the report, on a clock that the tests set. No real time is asserted."""

from concurrent.futures import ThreadPoolExecutor
from itertools import count, product
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from engine_support import STRUCTURES, awkward_observation, learnt, model_of

from vip_rexpaco._cli import main
from vip_rexpaco._kernels.hessian import hessian_operations
from vip_rexpaco._kernels.lanes import WIDE
from vip_rexpaco._likelihood.hessian import Hessian
from vip_rexpaco._runtime.threads import Team
from vip_rexpaco.benchmark._speed import machine, run
from vip_rexpaco.benchmark._speed.hot_loop import HotLoop, work_of
from vip_rexpaco.benchmark._speed.run import added_memory, run_speed


@pytest.fixture(autouse=True)
def small_probes(monkeypatch):
    monkeypatch.setattr(machine, "_MATRIX_SIZE", 10)
    monkeypatch.setattr(machine, "_STREAM_BYTES", 800)


@pytest.fixture
def clock(monkeypatch):
    """Methods that compute nothing, and whose time and memory follow known laws."""
    clock = SimpleNamespace(now=0.0, calls=[], perf_counter=lambda: clock.now)

    def case(channels, frames, size, shape, seed):
        cube = np.broadcast_to(np.float32(0), (channels, frames, size, size))
        return run._Case(SimpleNamespace(cube=cube), np.ones((size, size)))

    def reduce(method, night, threads):
        channels, frames, size, _ = night.cube.shape
        cost = {"pca": 4, "ipca": 20, "rexpaco": 2 / threads, "paco": 1}[method]
        clock.now += cost * channels**2 * frames**0.5 * size**2
        clock.bytes = night.cube.nbytes * (6 if method == "pca" else 3)
        clock.calls.append(method)
        return np.full((size, size), 0.75)

    monkeypatch.setattr(run, "time", clock)
    monkeypatch.setattr(run, "_case", case)
    monkeypatch.setattr(run, "_reduce", reduce)
    monkeypatch.setattr(run, "added_memory", lambda action: (action(), clock.bytes)[1])
    monkeypatch.setattr(run, "measure_hot_loop", lambda *_: HotLoop(6 * 10**7, 10**6, 0.002))
    monkeypatch.setattr(run, "matrix_rate", lambda team: 50e9)
    monkeypatch.setattr(run, "bandwidth", lambda team: 10e9)
    return clock


def test_ratios_are_to_the_named_runs(clock):
    table = run_speed(2, 20, 33, threads=True, scaling=True, nproc=1, verbose=False)
    columns = "cube", "against", "time_ratio", "cubes", "memory_ratio"
    assert {row["run"]: tuple(row[name] for name in columns) for row in table} == {
        name: pytest.approx(values)
        for name, values in {
            "pca": ("2x20x33x33", "pca", 1, 6, 1),
            "ipca": ("2x20x33x33", "pca", 5, 3, 0.5),
            "rexpaco": ("2x20x33x33", "pca", 0.5, 3, 0.5),
            "paco": ("2x20x33x33", "pca", 0.25, 3, 0.5),
            "rexpaco, 1 thread": ("2x20x33x33", "pca", 0.5, 3, 0.5),
            "rexpaco, 2 threads": ("2x20x33x33", "rexpaco, 1 thread", 0.5, 3, 1),
            "rexpaco, 10x frames": ("2x200x33x33", "rexpaco", 10**0.5, 3, 10),
            "rexpaco, 10x pixels": ("2x20x104x104", "rexpaco", 104**2 / 33**2, 3, 104**2 / 33**2),
            "rexpaco, 10x channels": ("20x20x33x33", "rexpaco", 100, 3, 10),
        }.items()
    }
    assert table.meta["growth"] == pytest.approx({"frames": 0.5, "pixels": 1, "channels": 2})


def test_the_command_prints_each_figure(clock, capsys):
    assert (
        main(
            [
                "speed",
                "--size",
                "33",
                "--disk",
                "transition",
                "--threads",
                "--scaling",
                "--nproc",
                "1",
            ]
        )
        == 0
    )
    printed = capsys.readouterr().out
    for figure in (
        "'transition', at a contrast of 3e-05",
        "50 GFLOP/s",
        "10.0 GB/s",
        "0.50 times as long as PCA",
        "0.10 times as long as iterative PCA",
        "60 million operations on at least 1.0 MB in 2.00 ms",
        "60% of the arithmetic limit and 5% of the memory limit, so arithmetic is",
        "Two threads are 2.00 times as fast",
        "channels to the power 2.00",
    ):
        assert figure in printed


def test_what_is_left_out_is_not_run(clock, capsys):
    assert main(["speed", "--size", "33", "--no-ipca", "--no-memory"]) == 0
    assert clock.calls == 2 * ["pca", "rexpaco", "paco"]  # to warm up, then timed
    assert "iterative" not in capsys.readouterr().out


def test_a_run_that_compiled_is_timed_again(clock, monkeypatch):
    monkeypatch.setattr(run, "versions_in_memory", lambda: min(clock.calls.count("rexpaco"), 2))
    run_speed(size=33, ipca=False, memory=False, verbose=False)
    assert clock.calls[3:] == ["pca", "rexpaco", "rexpaco", "paco"]


def test_the_methods_run_on_the_injected_disk(capsys):
    table = run_speed(2, 20, 33, threads=True, memory=False, nproc=1)
    errors = dict(zip(table["run"], table["nrmse"]))
    assert errors["rexpaco"] < 0.45 * min(errors["pca"], 1)  # 1 is an empty image
    assert errors["ipca"] != errors["pca"]
    assert table.meta["thread_difference"] < 0.01
    # Each pixel of each channel is rotated there and back at least once, with nine taps.
    assert table.meta["loop_operations"] > 2 * 33**2 * 2 * 18
    assert table.meta["hardware"] in capsys.readouterr().out


def test_the_broad_disk_is_wider_and_brighter():
    ring, broad = (run._case(1, 4, 65, disk, 0).blurred_disk for disk in ("ellipse", "transition"))
    assert broad.max() > 3 * ring.max()
    assert broad.sum() / broad.max() > ring.sum() / ring.max()


def counted_one_by_one(nodes, pixels, channels, modes, *ends):
    def matrix_product(*lengths):
        return sum(2 for _ in product(*map(range, lengths)))

    total = 0
    for _ in product(("there", "back"), range(nodes), range(pixels), range(channels)):
        total += sum(2 for _ in product(range(3), range(3))) + 1
    total += matrix_product(modes, channels, nodes * pixels)
    for start, stop in zip((0, *ends), ends):
        for _ in range(start, stop):
            total += matrix_product(nodes, pixels, pixels) + matrix_product(nodes, nodes, pixels)
    return total + matrix_product(nodes * pixels, modes, channels)


def test_operations_match_a_count_one_by_one():
    patches = [[3, 5, 4, 3, 1, 2, 3], [2, 7, 6, 6, 2, 6, 6], [1, 1, 1, 1, 1, 1, 1]]
    sizes = [[nodes, pixels, 16, depth, *ends] for nodes, pixels, depth, _, *ends in patches]
    assert hessian_operations(np.array(sizes)) == sum(counted_one_by_one(*row) for row in patches)


@pytest.mark.parametrize("threads", [1, 2])
def test_work_is_that_of_every_patch(threads):
    data = model_of(awkward_observation(channels=3)).data
    statistics, grid = learnt(data, STRUCTURES["default"]), np.zeros(data.grid_shape, np.float32)
    operations, floats, others = 0, 2 * grid.size, 0
    for patch, own in zip(data.patches, statistics):
        nodes, (pixels, channels) = len(patch.turns), patch.transmission.shape
        operations += counted_one_by_one(nodes, pixels, channels, len(own.modes), *own.ends)
        floats += (pixels + 2 * WIDE) * WIDE + len(own.ends) * (pixels**2 + nodes**2)
        others += 2 * pixels + 2 * nodes  # positions and angles, in float64
    found = work_of(Hessian(data, statistics, Team(threads)), grid, thinned=False)
    assert found == (operations, 4 * floats + 8 * others)


def test_the_limits_count_every_thread_and_every_stream(monkeypatch):
    monkeypatch.setattr(machine, "time", SimpleNamespace(perf_counter=count(step=0.5).__next__))
    assert machine.matrix_rate(Team(2)) == 2 * 2 * 10**3 / 0.5
    assert machine.bandwidth(Team(2)) == 3 * 400 / 0.5  # two arrays read, and one written


@pytest.mark.parametrize("allocate", [np.ones, numba.njit(lambda size: np.ones(size), nogil=True)])
def test_memory_is_the_peak_of_any_thread(allocate):
    allocate(1)
    with ThreadPoolExecutor(1) as pool:
        added = added_memory(lambda: pool.submit(lambda: allocate(10**6).sum()).result())
    assert added == pytest.approx(8e6, rel=0.05)


def test_tiny_frames_are_refused():
    with pytest.raises(ValueError, match="size must be a whole number of at least 33"):
        run_speed(size=12)


def test_an_unknown_disk_is_refused():
    with pytest.raises(ValueError, match="disk must be .*transition"):
        run_speed(disk="square")
