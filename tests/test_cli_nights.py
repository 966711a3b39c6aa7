"""The command ``fit``, and several nights for it and for ``disk``."""

import os
from pathlib import Path

import numpy as np
import pipeline_folders as made
import pytest
from astropy.io import fits
from cli_support import made_up_fit
from files_support import made_up

from vip_rexpaco import load
from vip_rexpaco._cli import main, reduce
from vip_rexpaco._runtime.warn import warn
from vip_rexpaco.simulate import inject_disk, simulate

FILES = "a/cube.fits --angles a/angles.txt --psf a/psf.fits"


def run(line):
    return main(line.split())


def write_table(names="ab", path="nights.csv", **columns):
    start = "../" * path.count("/")
    files = {"cube": "cube.fits", "angles": "angles.txt", "psf": "psf.fits"}
    cells = {key: [f"{start}{name}/{file}" for name in names] for key, file in files.items()}
    cells |= columns
    Path(path).write_text("\n".join(map(",".join, [cells, *zip(*cells.values())])))


def history(path):
    return "".join(fits.getheader(path)["HISTORY"])


@pytest.fixture(scope="module")
def nights():
    """Two nights of a ring of radius 12, inclined by 60 degrees."""
    y, x = np.indices((41, 41)) - 20
    ring = 3e-5 * np.exp(-((np.hypot(x, 2 * y) - 12) ** 2) / 6)
    empty = [simulate(channels=1, frames=12, size=41, rotation=80, seed=seed) for seed in (0, 1)]
    return [own._replace(cube=inject_disk(own.cube, own.angles, own.psf, ring)) for own in empty]


@pytest.fixture(autouse=True)
def folder(nights, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, night in zip("ab", nights):
        os.mkdir(name)
        fits.writeto(f"{name}/cube.fits", night.cube[0])
        fits.writeto(f"{name}/psf.fits", night.psf[0])
        np.savetxt(f"{name}/angles.txt", night.angles)
    write_table()


@pytest.fixture
def calls(monkeypatch):
    """The keywords of each likelihood, and then of what is done with their sum."""
    seen = []

    class Likelihood:
        def __init__(self, **keywords):
            seen.append(keywords)
            warn("a doubt")

        def __add__(self, other):
            return self

        __radd__ = __add__

        def reconstruct(self, errors, verbose):
            seen.append({"errors": errors})
            return made_up("rexpaco")

    def fit_disk(likelihood, samples):
        seen.append({"samples": samples})
        return made_up_fit(misfit=7)

    monkeypatch.setattr("vip_rexpaco._api.likelihood.DiskLikelihood", Likelihood)
    monkeypatch.setattr("vip_rexpaco._api.fit.fit_disk", fit_disk)
    return seen


def test_two_nights_are_fitted_and_reconstructed(monkeypatch, capsys):
    summed_likelihood, sums = reduce.summed_likelihood, []

    def computed_once(*arguments):
        if not sums:
            sums.append(summed_likelihood(*arguments))
        return sums[0]

    monkeypatch.setattr(reduce, "summed_likelihood", computed_once)
    assert run("fit nights.csv --pixel-scale 10mas --star-flux 2 --nproc 1") == 0
    parameters, printed = load("nights_fit.fits").parameters, capsys.readouterr().out
    assert parameters.loc["radius"]["value"] == pytest.approx(12, abs=0.5)
    assert parameters.loc["inclination"]["value"] == pytest.approx(60, abs=2)
    assert printed.count("+/-") == len(parameters) and "The model fits" in printed
    assert "b/cube.fits" in history("nights_fit.fits") and os.path.exists("nights_fit.png")
    assert fits.getdata("nights_fit.fits", "SURFACE_BRIGHTNESS").any()

    assert run("disk nights.csv -q --no-png --nproc 1") == 0
    result = load("nights_disk.fits")
    assert result.details.setup.options["nights"] == 2
    assert result.reblurred[20, 32] > 5 * result.reblurred[34, 20]


def test_a_fit_of_one_night_gets_its_options_and_tells_of_a_misfit(calls, capsys):
    assert run(f"fit {FILES} --no-png --samples 30 --source 5 6 --patch-size 5") == 0
    assert calls[0]["sources"].tolist() == [[5, 6]] and calls[0]["patch_size"] == 5
    assert calls[1:] == [{"samples": 30}] and not load("cube_fit.fits").details.fits
    printed, warned = capsys.readouterr()
    assert "12.35 +/- 0.12 pix" in printed and "DOES NOT FIT" in printed
    assert warned == "vip-rexpaco: warning: a doubt\n"


def test_a_cell_goes_before_a_flag_and_each_path_starts_where_it_was_written(calls, capsys):
    os.mkdir("lists")
    write_table(path="lists/two.csv", psf=["", "../b/psf.fits"], self_calibrate=["", "yes"])
    assert run("disk lists/two.csv -q --no-png --errors --psf a/psf.fits --self-calibrate no") == 0
    assert [call.get("self_calibrate", True) for call in calls[:2]] == [False, True]
    assert calls[2] == {"errors": True} and os.path.exists("two_disk.fits")
    assert "warning: night 2 (b_cube): a doubt" in capsys.readouterr().err


def test_each_folder_is_a_night(calls, tmp_path):
    for name, write in (("march", made.vlt_sphere), ("april", made.gpi)):
        os.mkdir(name)
        write(tmp_path / name)
    assert run("disk march april --fwhm 4 -q --no-png") == 0
    assert len({call["pixel_scale"] for call in calls[:2]} - {None}) == 2
    assert "april" in history("march_2nights_disk.fits")


@pytest.mark.parametrize(
    ("cells", "passed"), [(["10mas", "20mas"], [0.01, 0.02]), (["10mas", ""], [None, None])]
)
def test_pixel_scales_are_passed_if_every_night_has_one(calls, cells, passed, capsys):
    write_table(pixel_scale=cells)
    assert run("fit nights.csv -q --no-png") == 0
    assert [call["pixel_scale"] for call in calls[:2]] == passed
    assert ("pixel_scale is missing for night 2" in capsys.readouterr().err) == (None in passed)


@pytest.mark.parametrize(
    ("line", "table", "expected"),
    [
        ("disk nights.csv --mode adi", {}, "mode is for one night"),
        ("disk a b --resume x.fits", {}, "resume is for one night"),
        ("disk a b --scheduler nonsense://", {}, "scheduler is for one night"),
        ("disk nights.csv", {"preset": ["", "paper"]}, "preset is for one night"),
        ("fit nights.csv", {"errors": ["", "yes"]}, "line 3: errors is for disk and unmix"),
        ("fit nights.csv", {"names": "ac"}, "night 2 (c_cube): cube: cannot read"),
        ("fit nights.csv", {"psf": ["a/psf.fits", ""]}, "night 2 (b_cube): "),
        ("fit nights.csv", {"source": ["", "90 90"]}, "night 2 (b_cube): sources"),
        ("fit nights.csv", {"names": "aa", "name": "xy"}, "night 2 (y) repeats the data"),
        ("fit nights.csv -o b/psf.fits --overwrite", {}, "is also the psf"),
        ("fit nights.csv -o nights.csv --overwrite", {}, "is also the table of nights"),
        ("batch nights.csv -o a", {"command": ["fit", "fit"]}, "expected one of disk, detect"),
    ],
)
def test_a_fault_is_refused_before_any_night_is_computed(calls, line, table, expected, capsys):
    write_table(**table)
    assert run(f"{line} -q") == 1
    assert expected in capsys.readouterr().err
    assert not calls and sorted(os.listdir()) == ["a", "b", "nights.csv"]


@pytest.mark.parametrize("option", ["--samples -1", "--samples many", "--errors", "--resume x"])
def test_fit_has_no_flag_that_it_cannot_honour(option):
    with pytest.raises(SystemExit, match="2"):
        run(f"fit {FILES} {option}")
