import os
import shutil
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.table import Table
from files_support import local_dask, made_up, write_night
from numpy.testing import assert_allclose

from vip_rexpaco import load, save
from vip_rexpaco._cli import main
from vip_rexpaco._cli.messages import warnings_to
from vip_rexpaco.batch import run_batch
from vip_rexpaco.exceptions import InputWarning

HEADER = "name,command,cube,angles,wavelengths,psf,crop"


def row(name, folder="a", command="", crop=""):
    files = ("cube.fits", "angles.txt", "wavelengths.txt", "psf.fits")
    return ",".join([name, command, *(f"{folder}/{file}" for file in files), crop])


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nights")
    write_night(folder / "a", seed=0)
    write_night(folder / "b", seed=1)
    return folder


@pytest.fixture
def survey(nights, tmp_path):
    folder = shutil.copytree(nights, tmp_path / "survey")

    def write(*rows):
        (folder / "targets.csv").write_text("\n".join([HEADER, *rows]), encoding="utf-8")
        return folder / "targets.csv"

    return write


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results"


def statuses(table, out, executor=None, **options):
    return list(run_batch(table, out, executor, png=False, verbose=False, **options)["status"])


def test_failures_are_reported_and_a_second_run_does_only_the_rest(survey, out, capsys):
    table = survey(row("lost", "c"), row("β Pic"), row("typo", crop="x"), row("two", "b", "detect"))
    assert main(["batch", str(table), "-o", str(out)]) == 1
    printed = capsys.readouterr()
    assert "2 done, 2 failed" in printed.out
    assert "error: lost: cube: cannot read" in printed.err
    assert "targets.csv, line 4: crop is 'x'" in printed.err
    assert sorted(os.listdir(out)) == ["two.fits", "two.png", "β_Pic.fits", "β_Pic.png"]
    assert type(load(out / "two.fits")).__name__ == "PacoResult"

    written = (out / "β_Pic.fits").stat().st_mtime_ns
    table = survey(row("lost", "b", "detect"), row("β Pic"), row("two", "b", "detect", crop="29"))
    report = run_batch(table, out, png=False, verbose=False)
    assert list(report["status"]) == ["done", "skipped", "skipped"]
    assert report["message"][1] == "" and "other settings" in report["message"][2]
    assert (out / "β_Pic.fits").stat().st_mtime_ns == written
    assert main(["batch", str(table), "-o", str(out), "-q"]) == 0


def test_a_stopped_batch_is_resumed(survey, out):
    table, answers = survey(row("one"), row("two", "b", "detect")), iter([False])
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="stop cannot reach"):
        run_batch(table, out, pool, stop=bool)
    assert statuses(survey(row("one")), out, stop=lambda: next(answers, True)) == ["unfinished"]
    assert load(out / "one.fits").details.interrupted
    table = survey(row("one"), row("two", "b", "detect"))
    assert statuses(table, out, stop=lambda: True) == ["unfinished", "unfinished"]
    assert os.listdir(out) == ["one.fits"]
    assert statuses(table, out) == ["done", "done"]
    assert not load(out / "one.fits").details.interrupted


def test_other_files_in_the_folder_are_not_replaced(survey, out):
    out.mkdir()
    (out / "mine.fits").write_text("precious")
    save(made_up("paco"), out / "saved.fits")
    assert statuses(survey(row("mine"), row("saved")), out) == ["failed", "skipped"]
    assert (out / "mine.fits").read_text() == "precious"


def test_overwrite_computes_again_and_warnings_reach_the_report(survey, out, monkeypatch):
    table = Table.read(survey(row("one")))
    del table["psf"]
    table["fwhm"] = 3.5
    monkeypatch.chdir(out.parent / "survey")
    out.mkdir()
    save(made_up("paco"), out / "one.fits")
    (line,) = run_batch(table, out, command="detect", overwrite=True, png=False, verbose=False)
    assert line["status"] == "done" and "warning: " in line["message"]
    assert load(line["output"]).frame.shape == (33, 33)


def test_neighbouring_threads_keep_their_warnings_apart():
    barrier = threading.Barrier(2)

    def work(name):
        heard = []
        with warnings_to(heard.append):
            barrier.wait()
            warnings.warn(name, InputWarning, stacklevel=1)
            barrier.wait()
        return heard

    usual = warnings.showwarning
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, "ab")) == [["a"], ["b"]]
    assert warnings.showwarning is usual


def test_dask_gives_the_same_results_though_a_worker_is_killed(survey, out, tmp_path):
    def die_at_the_first_save(marker):
        from vip_rexpaco._cli import run

        real = run.save

        def save_or_die(*arguments, **keywords):
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return real(*arguments, **keywords)
            os._exit(1)

        run.save = save_or_die

    table = survey(row("one"), row("lost", "c"), row("two", "b"))
    assert statuses(table, tmp_path / "here") == ["done", "failed", "done"]
    with local_dask() as client:
        client.run(die_at_the_first_save, tmp_path / "killed")
        assert statuses(table, out, client.get_executor()) == ["done", "failed", "done"]
        assert (tmp_path / "killed").exists()
        assert statuses(table, out, client.get_executor()) == ["skipped", "failed", "skipped"]
        command = ["batch", str(table), "-o", str(out), "--scheduler", client.scheduler.address]
        assert main(command) == 1
    for name in ("one.fits", "two.fits"):
        expected = load(tmp_path / "here" / name).reblurred
        assert_allclose(load(out / name).reblurred, expected, atol=0.01 * np.abs(expected).max())
