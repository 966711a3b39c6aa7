"""No command loses finished work, to a signal sent to its process or to a full disk."""

import errno
import os
import tempfile
from pathlib import Path
from signal import SIGINT, SIGTERM

import pytest
from astropy.table import Table
from cli_support import replace_the_work, signalled, write_target

from vip_rexpaco import load
from vip_rexpaco._cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="only POSIX sends these signals")

FILES = "a/cube.fits --angles a/angles.txt"
WRITERS = {
    "disk": (f"disk {FILES} -q -o out/x.fits", "x.fits"),
    "detect": (f"detect {FILES} -q -o out/x.fits", "x.fits"),
    "unmix": (f"unmix {FILES} -q -o out/x.fits", "x.fits"),
    "fit": (f"fit {FILES} -q -o out/x.fits", "x.fits"),
    "nights": ("disk nights.csv -q -o out/x.fits", "x.fits"),
    "batch": ("batch targets.csv -q -o out", "x.fits"),
    "recovery": (f"recovery {FILES} -q -o out/x.ecsv", "x.ecsv"),
    "benchmark": (f"benchmark {FILES} -q -o out/x.ecsv", "x.ecsv"),
    "demo": ("demo -o out", "rexpaco_demo.fits"),
}
RESUMABLE = ["disk", "unmix", "batch"]
# One handler takes both signals, so one command is enough for the second.
each_writer = pytest.mark.parametrize(
    ("command", "signal"), [*((command, SIGINT) for command in WRITERS), ("disk", SIGTERM)]
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_target(tmp_path / "a")
    Path("targets.csv").write_text("name,cube,angles\nx,a/cube.fits,a/angles.txt")
    write_target(tmp_path / "b", level=2)
    Path("nights.csv").write_text("cube,angles\na/cube.fits,a/angles.txt\nb/cube.fits,b/angles.txt")
    os.mkdir("out")
    replace_the_work(monkeypatch)


def contents():
    """Of every file among the outputs, hidden ones included."""
    return {path.name: path.read_bytes() for path in Path("out").iterdir() if path.is_file()}


def is_whole(path):
    if str(path).endswith(".ecsv"):
        return len(Table.read(path)) == 1
    return not getattr(load(path).details, "interrupted", False)


@each_writer
def test_no_signal_cuts_a_save_short(command, signal):
    line, name = WRITERS[command]
    assert signalled(line, "saving", signal, signal) == 0
    assert set(contents()) == {name, f"{Path(name).stem}.png"}
    assert is_whole(f"out/{name}")


@each_writer
def test_a_stopped_run_leaves_the_finished_result_as_it_was(command, signal):
    line, _ = WRITERS[command]
    assert main(line.split()) == 0
    before = contents()
    assert signalled(f"{line} --overwrite", "work", signal) == 130
    if command in RESUMABLE:
        assert not is_whole("out/x.unfinished.fits")
        os.remove("out/x.unfinished.fits")
    assert contents() == before


@pytest.mark.parametrize(("command", "signal"), list(zip(RESUMABLE, (SIGTERM, SIGINT, SIGTERM))))
def test_a_stopped_run_is_saved_and_resumed(command, signal):
    line, _ = WRITERS[command]
    assert signalled(line, "work", signal) == 130
    assert set(contents()) == {"x.fits", "x.png"} and not is_whole("out/x.fits")
    assert main((line if command == "batch" else f"{line} --resume out/x.fits").split()) == 0
    assert is_whole("out/x.fits") and load("out/x.fits").frame[0, 0] == 101


@pytest.mark.parametrize(("line", "signal"), [(f"check {FILES}", SIGINT), ("speed", SIGTERM)])
def test_a_command_that_saves_nothing_stops_at_once(line, signal):
    assert signalled(line, "work", signal) == 130


@pytest.mark.parametrize(("signal", "saved"), [(SIGINT, False), (SIGTERM, True)])
def test_only_a_second_ctrl_c_gives_up_the_estimate(signal, saved):
    assert signalled(WRITERS["disk"][0], "work", signal, signal) == 130
    assert set(contents()) == ({"x.fits", "x.png"} if saved else set())


def test_an_estimate_saved_aside_is_resumed_and_then_removed():
    line = f"{WRITERS['disk'][0]} --overwrite"
    assert main(line.split()) == 0
    assert signalled(line, "work", SIGINT) == 130
    assert main(f"{line} --resume out/x.unfinished.fits".split()) == 0
    assert set(contents()) == {"x.fits", "x.png"} and load("out/x.fits").frame[0, 0] == 101


def test_a_stopped_batch_keeps_the_result_of_the_earlier_data(tmp_path):
    line = WRITERS["batch"][0]
    assert main(line.split()) == 0
    write_target(tmp_path / "a", level=2)
    assert signalled(line, "work", SIGINT) == 130
    assert is_whole("out/x.fits") and load("out/x.fits").frame[0, 0] == 1
    assert main(line.split()) == 0
    assert set(contents()) == {"x.fits", "x.png"} and load("out/x.fits").frame[0, 0] == 102
    assert load("out/replaced/x.1.fits").frame[0, 0] == 1


def test_a_signal_while_a_batch_saves_starts_no_other_target():
    Path("targets.csv").write_text(
        "name,cube,angles\nx,a/cube.fits,a/angles.txt\ny,a/cube.fits,a/angles.txt"
    )
    assert signalled(WRITERS["batch"][0], "saving", SIGTERM) == 130
    assert set(contents()) == {"x.fits", "x.png"} and is_whole("out/x.fits")


@pytest.mark.parametrize("command", WRITERS)
def test_a_full_disk_sends_the_result_to_a_temporary_folder(command, tmp_path, monkeypatch, capsys):
    def fsync(descriptor):
        if os.listdir("out"):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    line, name = WRITERS[command]
    assert main(line.split()) == 1
    (rescued,) = tmp_path.glob(f"vip_rexpaco-*/{name}")
    assert f"No space left on device. The result was saved as {rescued}" in capsys.readouterr().err
    assert is_whole(rescued) and not contents()
