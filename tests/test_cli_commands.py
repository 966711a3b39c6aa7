import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from cli_support import answering
from files_support import made_up, write_night
from methods_support import may_be_blind
from numpy.testing import assert_allclose
from untidy_night import clean

import vip_rexpaco
from vip_rexpaco import __version__, load
from vip_rexpaco._cli import main
from vip_rexpaco.regions import RecoveryResult
from vip_rexpaco.simulate import disk_image

FILES = "cube.fits --angles angles.txt --wavelengths wavelengths.txt --psf psf.fits"
COMMANDS = ["demo", "disk", "detect", "unmix", "check", "recovery", "benchmark", "speed", "batch"]
COMMANDS += ["fit"]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    return folder, write_night(folder)


@pytest.fixture
def night(written, tmp_path, monkeypatch):
    """The arrays behind the files of the current folder."""
    shutil.copytree(written[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return written[1]


@pytest.fixture(scope="module")
def computed(written):
    """What the function gives with the option ``--regularization 1,0.1``."""
    options = {"regularization": (1, 0.1), "verbose": False, "full_output": True}
    return vip_rexpaco.rexpaco(**written[1], **options)


def run(line):
    return main(line.split())


def assert_close(found, expected):
    assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def at_each_round(monkeypatch, action):
    """Make the real `rexpaco` do something just before it calls its callback."""
    real = vip_rexpaco.rexpaco

    def rexpaco(*arguments, callback, **keywords):
        def act_first(progress):
            action()
            return callback(progress)

        return real(*arguments, callback=act_first, **keywords)

    monkeypatch.setattr("vip_rexpaco._cli.reduce._function", lambda command: rexpaco)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "vip_rexpaco", "disk", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--wavelengths" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "vip_rexpaco._cli" in imported
    assert not imported & {"numpy", "astropy", "numba", "matplotlib", "vip_hci", "distributed"}


@pytest.mark.parametrize("line", ["--version", *(f"{command} --help" for command in COMMANDS)])
def test_every_command_explains_itself(line, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(line)
    expected = __version__ if line == "--version" else f"usage: vip-rexpaco {line.split()[0]}"
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize(
    "line", ["", "disc", "disk", "detect cube.fits --errors", "recovery a --levels 0"]
)
def test_wrong_usage_is_one_line(line, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(line)
    (message,) = capsys.readouterr().err.splitlines()
    assert message.startswith("vip-rexpaco: error: ")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("disk cube.fits", "angles is missing"),
        ("disk angles.txt --angles angles.txt", "not a FITS file"),
        ("disk cube.fits --angles wavelengths.txt", "angles has 2 values; expected 12"),
        (f"disk {FILES} --strategy best", "expected one of hierarchical"),
        ("check absent.fits --solver adam", "needs forward='full'"),
        (f"disk {FILES} --resume psf.fits", "not a vip_rexpaco result"),
        (f"disk {FILES} --scheduler nonsense://", "--scheduler"),
        ("disk absent.fits --angles angles.txt -o no/x.fits", "there is no folder"),
        ("disk absent.fits --angles angles.txt -o psf.fits", "already exists"),
        (f"detect {FILES} -o cube.fits --overwrite", "is also the cube"),
        (f"recovery {FILES} -o test.xlsx", "ending in .ecsv"),
        (f"recovery {FILES} -o cube.fits --overwrite", "is also the cube"),
        (f"recovery {FILES} --model m.fits", "cannot read"),
        (f"recovery {FILES} --model psf.fits -q", "model must have shape (33, 33)"),
        (f"recovery {FILES} --levels none -q", "at least one without a model"),
        ("benchmark --crop 20", "crop describes a cube"),
        ("benchmark -o scores.xlsx", "ending in .ecsv"),
        ("batch angles.txt", "no header line"),
    ],
)
def test_errors_are_one_line_and_write_nothing(night, line, expected, capsys):
    before = sorted(os.listdir())
    assert run(line) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert message.startswith("vip-rexpaco: error: ") and expected in message
    assert sorted(os.listdir()) == before


def test_the_missing_dask_extra_is_named(night, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert run(f"disk {FILES} --scheduler tcp://127.0.0.1:0") == 1
    assert "pip install" in capsys.readouterr().err


def test_detect_finds_the_source_in_a_cropped_channel(night, capsys):
    assert run(f"detect {FILES} --crop 29 --channels 1: -o found.fits") == 0
    result = load("found.fits")
    best = result.details.candidates[0]
    assert result.frame.shape == (29, 29)
    assert_allclose([best["x"], best["y"]], [23, 14], atol=1)
    assert_allclose(result.details.setup.wavelengths, night["wavelengths"][1:])
    assert "Wrote found.fits" in capsys.readouterr().out
    assert os.path.exists("found.png")


def test_unmix_gets_the_source_and_prints_its_table(night, monkeypatch, capsys):
    mock = answering(monkeypatch, vip_rexpaco.unmix, clean(vip_rexpaco.unmix))
    assert run(f"unmix {FILES} --source 25.4 15.7 --no-png") == 0
    assert_allclose(mock.call_args.kwargs["sources"], [[25.4, 15.7]])
    assert all(np.array_equal(mock.call_args.kwargs[name], night[name]) for name in night)
    assert len(load("cube_unmix.fits").sources) == 1
    assert "position_angle" in capsys.readouterr().out


def test_warnings_are_one_line_and_a_plotting_failure_keeps_the_result(night, monkeypatch, capsys):
    monkeypatch.setattr("vip_rexpaco.plots.summary", lambda result, **_: 1 / 0)
    files = FILES.replace("--psf psf.fits", "--fwhm 4")
    assert run(f"detect {files} -q") == 0
    lines = capsys.readouterr().err.splitlines()
    assert all(line.startswith("vip-rexpaco: warning: ") for line in lines)
    assert "could not be drawn: ZeroDivisionError" in lines[-1]
    assert load("cube_detect.fits").frame.shape == (33, 33)
    assert not os.path.exists("cube_detect.png")


@may_be_blind
def test_disk_is_saved_at_ctrl_c_and_resumed_to_what_the_function_gives(
    night, computed, monkeypatch, capsys
):
    line = f"disk {FILES} --pixel-scale 12.25mas --regularization 1,0.1 --quiet"
    with monkeypatch.context() as patch:
        at_each_round(patch, lambda: signal.raise_signal(signal.SIGINT))
        assert run(line) == 130
    assert "--resume cube_disk.fits" in capsys.readouterr().err
    assert load("cube_disk.fits").details.interrupted
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with open("cube_disk.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"

    assert run(f"{line} --no-png --resume cube_disk.fits") == 0
    printed, warned = capsys.readouterr()
    assert not printed and all("around the star" in line for line in warned.splitlines())
    resumed, whole = load("cube_disk.fits"), computed.reblurred
    assert not resumed.details.interrupted
    assert np.linalg.norm(resumed.reblurred - whole) < 0.1 * np.linalg.norm(whole)
    assert resumed.details.regularization == (1, 0.1)
    assert_close(resumed.frame, computed.frame)
    header = fits.getheader("cube_disk.fits")
    assert (header["OBJECT"], header["CDELT2A"], header["FINISHED"]) == ("made up", 0.01225, True)
    assert header["CDELT2"] == pytest.approx(0.01225 / 3600)  # the celestial WCS is in degrees
    assert run(f"{line} --no-png --resume cube_disk.fits") == 1
    assert "already exists" in capsys.readouterr().err


def test_benchmark_scores_the_same_on_dask(night):
    trial = f"benchmark {FILES} -q --shapes ellipse --contrasts 1e-5 --orientations 1 --methods pca"
    assert run(trial) == 0
    # A worker in this process need not import VIP again. Over TCP, its tasks are still pickled.
    with pytest.importorskip("distributed").LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        assert run(f"{trial} -o dask.fits --no-png --scheduler {cluster.scheduler_address}") == 0
    here, there = Table.read("benchmark.ecsv"), Table.read("dask.fits")
    assert list(here["method"]) == ["pca"] and os.path.exists("benchmark.png")
    assert_allclose(there["reblurred"], here["reblurred"], rtol=1e-3)


def test_recovery_gives_back_a_bright_ring(night, capsys):
    fits.writeto("ring.fits", 3e-5 * disk_image("ellipse", 33))
    assert run(f"recovery {FILES} --model ring.fits --levels none --nproc 1") == 0
    table = Table.read("cube_recovery.ecsv")
    assert list(table["shape"]) == ["model"] * 2
    assert_allclose([table["kept"], table["kept_in_all"]], 1, atol=0.2)
    assert "Wrote cube_recovery.ecsv" in capsys.readouterr().out
    with open("cube_recovery.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"


@pytest.mark.parametrize("name", ["test.ecsv", "test.csv", "test.fits"])
def test_recovery_tabulates_each_disk_and_annulus(night, monkeypatch, name):
    injections = Table(
        rows=[("ring", 1.0, 2.0, 0.4, True), ("ring", 3.0, 6.0, 0.9, True)]
        + [("broad", 2.0, 2.0, 0.1, False)],
        names=("shape", "peak", "level", "kept", "converged"),
    )
    limits = Table(
        rows=[("ring", 12.0, 1.5, False), ("broad", 8.0, np.inf, False), ("broad", 12.0, 2, True)],
        names=("shape", "separation", "brightness", "upper_bound"),
    )
    kept, given = np.array([[np.nan, 0.45], [np.nan, 0.95], [0.05, 0.6]]), {}

    def recovery(**arguments):
        given.update(arguments)
        return RecoveryResult(injections, np.array([8.0, 12]), kept, limits, None, None)

    monkeypatch.setattr("vip_rexpaco._cli.trials.recovery", recovery)
    options = "--levels 2 6 --crop 29 --mode adi --pixel-scale 10mas --no-png -q"
    assert run(f"recovery {FILES} {options} -o {name}") == 0
    assert (given["levels"], given["mode"], given["cube"].shape[-1]) == ([2, 6], "adi", 29)
    table = Table.read(name)
    assert list(table["shape"]) == ["ring", "ring", "broad", "broad"]
    assert_allclose(table["kept"], [0.45, 0.95, 0.05, 0.6])
    assert_allclose(table["kept_in_all"], [0.4, 0.9, 0.1, 0.1])
    assert_allclose(table["separation_arcsec"], [0.12, 0.12, 0.08, 0.12])
    assert_allclose(table["limit"], [1.5, 1.5, np.inf, 2])
    assert name == "test.csv" or "option mode = adi" in table.meta["comments"]
    if name == "test.fits":
        with fits.open(name) as hdus:
            hdus.verify("exception")
            assert all(hdu.verify_checksum() == 1 for hdu in hdus)


def test_recovery_does_not_take_a_blurred_result_for_a_model_nor_replace_the_model(night, capsys):
    vip_rexpaco.save(made_up("rexpaco"), "disk.fits")
    assert run(f"recovery {FILES} --model disk.fits") == 1
    assert "expected a disk before any blur" in capsys.readouterr().err
    assert run(f"recovery {FILES} --model disk.fits[DECONVOLVED] -o disk.fits --overwrite") == 1
    assert "is also the model" in capsys.readouterr().err
