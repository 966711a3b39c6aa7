from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from vip_rexpaco._speed import added_memory, run_speed


def test_ratios_are_to_the_named_runs(capsys):
    table = run_speed(2, 20, 33, threads=True, scaling=True, nproc=1)
    rows = {row["run"]: row for row in table}
    for row in table:
        assert row["time_ratio"] == pytest.approx(row["seconds"] / rows[row["against"]]["seconds"])
    assert rows["paco"]["memory_ratio"] == pytest.approx(
        rows["paco"]["cubes"] / rows["pca"]["cubes"]
    )
    assert rows["rexpaco, 10x frames"]["cube"] == "2x200x33x33"
    assert rows["rexpaco, 10x pixels"]["cube"] == "2x20x104x104"
    assert rows["rexpaco"]["nrmse"] < 0.45 * min(rows["pca"]["nrmse"], 1)  # 1 is an empty image
    assert table.meta["thread_difference"] < 0.01
    printed = capsys.readouterr().out
    assert table.meta["hardware"] in printed
    assert "GFLOP/s" in printed


@pytest.mark.parametrize("allocate", [np.ones, numba.njit(lambda size: np.ones(size), nogil=True)])
def test_memory_is_the_peak_of_any_thread(allocate):
    allocate(1)
    with ThreadPoolExecutor(1) as pool:
        added = added_memory(lambda: pool.submit(lambda: allocate(10**6).sum()).result())
    assert added == pytest.approx(8e6, rel=0.05)


def test_tiny_frames_are_refused():
    with pytest.raises(ValueError, match="size must be a whole number of at least 33"):
        run_speed(size=12)
