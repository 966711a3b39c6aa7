"""Keywords that choose a model reach the functions from everything built on top of them."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.table import Table
from files_support import made_up, write_night
from numpy.testing import assert_allclose
from scipy.signal import fftconvolve

import vip_rexpaco
from vip_rexpaco import objects
from vip_rexpaco._cli import main
from vip_rexpaco._cli.job import FUNCTIONS, make_job
from vip_rexpaco._inputs.prepare import Needs, prepare
from vip_rexpaco._runtime.vip import vip_module
from vip_rexpaco.adapters import Algorithm, ApplefyReduction, negfc_frame, residual_cube
from vip_rexpaco.batch import run_batch
from vip_rexpaco.benchmark._scene import centred_scene
from vip_rexpaco.simulate import disk_image, inject_disk, simulate

NIGHT = simulate(2, 12, 33, rotation=80)
DATA = NIGHT.cube, NIGHT.angles, NIGHT.scale_list, NIGHT.psf
THROUGHPUT = np.minimum(np.hypot(*np.ogrid[-16:17, -16:17]) / 14, 1) ** 2
WATCHED = "radial_gradient", "preset", "self_calibrate"
FILES = "cube.fits --angles angles.txt --wavelengths wavelengths.txt --psf psf.fits -q --no-png"


@pytest.fixture
def calls(monkeypatch, tmp_path):
    """Those keywords, of each call of the three functions, which are replaced."""
    seen = []

    def stand_in(name):
        def function(*_, full_output, **keywords):
            seen.append({k: v for k, v in keywords.items() if k in WATCHED})
            return made_up(name) if full_output else made_up(name).frame

        return function

    for name in FUNCTIONS.values():
        monkeypatch.setattr(vip_rexpaco, name, stand_in(name))
    monkeypatch.setattr("vip_rexpaco._cli.run._function", lambda each: stand_in(FUNCTIONS[each]))
    write_night(tmp_path)
    monkeypatch.chdir(tmp_path)
    return seen


@pytest.mark.parametrize("command", FUNCTIONS)
def test_from_the_command_line(calls, command):
    for option in ("", "--radial-gradient yes", "--radial-gradient no", "--self-calibrate no"):
        assert main(f"{command} {FILES} --overwrite {option}".split()) == 0
    assert calls == [{}, {}, {"radial_gradient": False}, {"self_calibrate": False}]


def test_from_a_batch_table(calls):
    rows = [("a", "detect", "False", ""), ("b", "unmix", "", "paper"), ("c", "disk", "yes", "")]
    rows += [("d", "detect", "", "paper"), ("e", "disk", "maybe", "")]
    table = Table(rows=rows, names=("name", "command", "Radial gradient", "preset"))
    table["cube"], table["angles"] = "cube.fits", "angles.txt"
    report = run_batch(table, "results", png=False, verbose=False)
    assert sorted(calls, key=str) == [{"preset": "paper"}, {"radial_gradient": False}, {}]
    assert "preset is for disk and unmix" in report["message"][3]
    assert "radial_gradient is 'maybe'; expected yes or no" in report["message"][4]


def test_only_a_no_makes_it_another_job(tmp_path):
    usual, yes, no = (
        make_job("disk", {"cube": "a"} | texts, tmp_path).fingerprint
        for texts in ({}, {"radial_gradient": "yes"}, {"radial_gradient": "no"})
    )
    assert usual == yes != no


@pytest.mark.filterwarnings("ignore:Keyword name .postproc_")
@pytest.mark.parametrize("name", FUNCTIONS.values())
def test_from_the_objects_and_their_saved_sessions(calls, name):
    vip = vip_module("objects")
    data, results = vip.Dataset(NIGHT.cube[0], angles=NIGHT.angles), vip.PPResult()
    builder = getattr(objects, f"{name.title()}Builder")
    changed = {"radial_gradient": False} | ({} if name == "paco" else {"preset": "paper"})
    builder(dataset=data).build().run()
    builder(dataset=data, results=results, **changed).build().run()
    results.results_to_fits("sessions.fits")
    again = builder(dataset=data, results=vip.PPResult("sessions.fits")).build()
    again.get_params_from_results(0)
    again.run()
    assert calls == [{}, changed, changed]


def test_from_the_adapters(calls):
    one_channel = NIGHT.cube[0], np.radians(NIGHT.angles), NIGHT.psf[0]
    Algorithm(vip_rexpaco.unmix, radial_gradient=False, preset="paper")(*DATA[:2])
    ApplefyReduction(vip_rexpaco.paco, radial_gradient=False)(*one_channel, "0")
    negfc_frame(*DATA, radial_gradient=False)
    before = {"radial_gradient": False}
    as_given = before | {"self_calibrate": False}  # NEGFC injects about the stated centre
    assert calls == [before | {"preset": "paper"}, before, as_given, as_given]


def ring_in_frames(ring, radial_gradient):
    before, after = (1, THROUGHPUT) if radial_gradient else (THROUGHPUT, 1)
    return after * inject_disk(0 * NIGHT.cube, NIGHT.angles, NIGHT.psf, before * ring)


@pytest.mark.parametrize("radial_gradient", [True, False])
def test_residuals_follow_the_model_that_gave_the_result(radial_gradient):
    ring = 1e-4 * disk_image("ellipse", 33)
    light = ring_in_frames(ring, radial_gradient)
    setup = prepare(*DATA, needs=Needs()).setup
    setup.options["radial_gradient"] = radial_gradient
    sharp, result = np.array([ring, ring]), made_up("rexpaco")
    blurred = fftconvolve(sharp, NIGHT.psf, "same", axes=(1, 2))
    details = dataclasses.replace(result.details, setup=setup)
    result = type(result)(blurred.mean(axis=0), sharp, blurred, details)
    about = result, NIGHT.psf
    with_ring = residual_cube(NIGHT.cube + light, *about, transmission=THROUGHPUT)
    empty = type(result)(*(0 * image for image in result[:3]), details)
    without = residual_cube(NIGHT.cube, empty, NIGHT.psf, transmission=THROUGHPUT)
    assert_allclose(with_ring - without, light, atol=0.02 * light.max())


@pytest.mark.parametrize("radial_gradient", [True, False])
def test_recovery_and_the_benchmark_inject_with_the_chosen_model(radial_gradient, monkeypatch):
    ring, seen = 1e-4 * disk_image("ellipse", 33), []

    def rexpaco(cube, **keywords):
        seen.append((cube, keywords.get("radial_gradient", "not passed")))
        nothing, details = np.zeros((2, 33, 33)), SimpleNamespace(converged=True, background=None)
        return SimpleNamespace(reblurred=nothing, deconvolved=nothing, details=details)

    monkeypatch.setattr(vip_rexpaco, "rexpaco", rexpaco)
    about = {"transmission": THROUGHPUT, "radial_gradient": radial_gradient}
    vip_rexpaco.recovery(*DATA, verbose=False, model=ring, levels=[], **about)
    assert [value for _, value in seen] == ["not passed" if radial_gradient else False] * 3
    light = ring_in_frames(ring, radial_gradient)
    assert_allclose(seen[-1][0] - NIGHT.cube, light, atol=0.02 * light.max())
    scene = centred_scene(prepare(*DATA, transmission=THROUGHPUT, needs=Needs()))
    assert_allclose(
        scene.with_disk(ring, radial_gradient) - NIGHT.cube, light, atol=0.02 * light.max()
    )
    assert np.abs(ring_in_frames(ring, not radial_gradient) - light).max() > 0.06 * light.max()
