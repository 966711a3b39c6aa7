import io
import os
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from cli_support import replace_the_work, write_target
from files_support import local_dask, made_up

from vip_rexpaco import load, save
from vip_rexpaco._cli import main
from vip_rexpaco._runtime.warn import warn
from vip_rexpaco.batch import run_batch
from vip_rexpaco.exceptions import InputWarning


@pytest.fixture
def survey(tmp_path, monkeypatch):
    """The folders a and b, whose made-up results are 1 and 2."""
    monkeypatch.chdir(tmp_path)
    write_target(tmp_path / "a", level=1)
    write_target(tmp_path / "b", level=2)
    replace_the_work(monkeypatch)


def row(name, folder="a", **more):
    return {"name": name, "cube": f"{folder}/cube.fits", "angles": f"{folder}/angles.txt"} | more


def table(*rows):
    names = list(dict.fromkeys(name for each in rows for name in each))
    lines = [names, *([str(each.get(name, "")) for name in names] for each in rows)]
    Path("targets.csv").write_text("\n".join(map(",".join, lines)), encoding="utf-8")
    return "targets.csv"


def statuses(*rows, **options):
    return list(run_batch(table(*rows), "out", png=False, verbose=False, **options)["status"])


def level(name):
    return load(f"out/{name}.fits").frame[0, 0]


def stop_in_the_first_round():
    answers = iter([False])
    return lambda: next(answers, True)


def test_failures_are_reported_and_a_second_run_does_only_the_rest(survey, capsys):
    two = row("two", "b", command="detect")
    targets = table(row("lost", "c"), row("β Pic"), row("typo", crop="x"), two)
    assert main(["batch", targets, "-o", "out"]) == 1
    printed = capsys.readouterr()
    assert "2 done, 2 failed" in printed.out
    assert "error: lost: cube: cannot read" in printed.err
    assert "targets.csv, line 4: crop is 'x'" in printed.err
    assert sorted(os.listdir("out")) == ["two.fits", "two.png", "β_Pic.fits", "β_Pic.png"]
    assert type(load("out/two.fits")).__name__ == "PacoResult"

    written = os.stat("out/β_Pic.fits").st_mtime_ns
    assert statuses(row("lost", "b"), row("β Pic"), two) == ["done", "skipped", "skipped"]
    assert os.stat("out/β_Pic.fits").st_mtime_ns == written
    assert main(["batch", targets, "-o", "out", "-q"]) == 0


def test_a_target_without_angles_fails_with_the_cause(survey):
    (report,) = run_batch(Table({"cube": ["a/cube.fits"]}), "out", verbose=False)
    assert report["status"] == "failed" and "angles is missing" in report["message"]


def test_faulty_rows_are_told_before_any_target_runs(survey, capsys):
    rows = row("good"), row("range", channels="3:3"), row("clash", solver="adam")
    run_batch(table(*rows), "out", png=False)
    told = [line.split(": ")[:2] for line in capsys.readouterr().out.splitlines()]
    assert told == [["range", "failed"], ["clash", "failed"], ["good", "done"]]


def replace_the_cube_keeping_its_date():
    before = os.stat("a/cube.fits")
    shutil.copy("b/cube.fits", "a/cube.fits")
    os.utime("a/cube.fits", ns=(before.st_atime_ns, before.st_mtime_ns))


CHANGES = {
    "folder": (row("x", "b"), lambda: None, 2),
    "cube": (row("x"), replace_the_cube_keeping_its_date, 2),
    "angles": (row("x"), lambda: np.savetxt("a/angles.txt", [0, 10, 20, 31]), 1),
    "header": (row("x"), lambda: fits.setval("a/cube.fits", "OBJECT", value="other"), 1),
    "option": (row("x", radial_gradient="no"), lambda: None, 1),
    "label": (row("x", pixel_scale="12mas"), lambda: None, 1),
    "command": (row("x", command="unmix"), lambda: None, 1),
}


# One digest serves both kinds of result, so two changes are enough for the unfinished one.
@pytest.mark.parametrize(
    ("change", "finished"),
    [*((name, True) for name in CHANGES), ("cube", False), ("option", False)],
)
def test_a_result_is_reused_only_for_the_same_data_and_settings(survey, change, finished):
    changed, change_the_files, expected = CHANGES[change]
    statuses(row("x"), stop=None if finished else stop_in_the_first_round())
    earlier = Path("out/x.fits").read_bytes()
    change_the_files()
    assert statuses(changed) == ["done"]
    assert level("x") == expected
    assert [path.read_bytes() for path in Path("out").glob("replaced/*")] == [earlier] * finished


def test_names_threads_and_defaults_do_not_make_it_another_job(survey):
    assert statuses(row("x")) == ["done"]
    shutil.move("a", "moved")
    assert statuses(row("x", "moved", nproc=2, radial_gradient="yes", mode="asdi")) == ["skipped"]


def test_every_replaced_result_is_kept(survey):
    assert [statuses(row("x", folder)) for folder in "aba"] == [["done"]] * 3
    assert [level(name) for name in ("replaced/x.1", "replaced/x.2", "x")] == [1, 2, 1]


def test_a_stopped_batch_is_resumed(survey):
    rows = row("one"), row("two", "b")
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="stop cannot reach"):
        statuses(*rows, executor=pool, stop=bool)
    assert statuses(*rows, stop=stop_in_the_first_round()) == ["unfinished", "unfinished"]
    assert os.listdir("out") == ["one.fits"] and load("out/one.fits").details.interrupted
    assert statuses(*rows) == ["done", "done"]
    assert (level("one"), level("two")) == (101, 2)
    assert statuses(*rows, overwrite=True) == ["done", "done"] and level("one") == 1


def test_other_files_in_the_folder_are_not_lost(survey):
    os.mkdir("out")
    Path("out/mine.fits").write_text("precious")
    save(made_up("paco"), "out/saved.fits")
    assert statuses(row("mine"), row("saved")) == ["failed", "done"]
    assert Path("out/mine.fits").read_text() == "precious"
    assert type(load("out/replaced/saved.1.fits")).__name__ == "PacoResult"


def test_targets_in_neighbouring_threads_keep_their_own_warnings(survey, monkeypatch):
    barrier, numbers = threading.Barrier(2, timeout=30), iter("12")

    def at_work():
        barrier.wait()
        warn(f"doubt {next(numbers)}", InputWarning)
        barrier.wait()

    replace_the_work(monkeypatch, at_work)
    with ThreadPoolExecutor(2) as pool:
        report = run_batch(Table([row("one"), row("two")]), "out", pool, png=False, verbose=False)
    assert sorted(report["message"]) == ["warning: doubt 1", "warning: doubt 2"]


@pytest.mark.parametrize(
    "run",
    [
        lambda: run_batch(table(row("η Tel", "η")), "out"),
        lambda: main(["batch", table(row("η Tel", "η"))]),
        lambda: main(["disk", "η/cube.fits", "--angles", "η/angles.txt", "-o", "η.fits"]),
    ],
    ids=["run_batch", "batch", "disk"],
)
def test_greek_names_reach_a_windows_log(survey, monkeypatch, run):
    shutil.move("a", "η")
    log = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", log)
    run()
    assert rb"\u03b7" in log.buffer.getvalue()


def test_on_dask_a_target_that_kills_its_workers_fails_alone(survey):
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")

    class QuickWork(distributed.WorkerPlugin):
        def setup(self, worker):
            from vip_rexpaco._cli import reduce

            def method(cube, **_):
                return os._exit(1) if cube.mean() == 2 else made_up("rexpaco")

            reduce._function = lambda command: method

    rows = row("killer", "b"), row("one"), row("lost", "c")
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_dask(1) as client:
        client.register_plugin(QuickWork())
        assert statuses(*rows, executor=client.get_executor()) == ["failed", "done", "failed"]
        client.wait_for_workers(1)  # Dask cannot close a worker that it is still restarting.
        scheduler = ["--scheduler", client.scheduler.address]
        assert main(["batch", table(rows[1]), "--no-png", *scheduler]) == 0
    assert os.listdir("out") == os.listdir("results") == ["one.fits"]
