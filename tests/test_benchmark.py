from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.table import Table
from methods_support import may_be_blind

from vip_rexpaco._inputs.prepare import Needs, prepare
from vip_rexpaco._runtime.vip import ipca_frames
from vip_rexpaco.benchmark import _run, plot_benchmark, run_benchmark, summarise_benchmark
from vip_rexpaco.benchmark._scores import blur, scores
from vip_rexpaco.exceptions import MissingDataWarning
from vip_rexpaco.simulate import disk_image, inject_disk, simulate

NIGHT = simulate(2, 12, 33, rotation=80)
DATA = NIGHT.cube, NIGHT.angles, NIGHT.scale_list, NIGHT.psf
ONE_DISK = {"shapes": "ellipse", "contrasts": 5e-6, "orientations": 1, "verbose": False}
GRID = {"shapes": ["spiral", "circle"], "orientations": 2, "methods": ["pca", "median"]}


@pytest.fixture(scope="module")
def baselines():
    return run_benchmark(*DATA, verbose=False, **GRID)


@pytest.mark.parametrize(
    ("data", "share"),
    [(DATA, 0.25), ((NIGHT.cube[0], NIGHT.angles, None, NIGHT.psf[0]), 0.45)],
    ids=["asdi", "adi"],
)
@may_be_blind
def test_rexpaco_has_a_fraction_of_the_baselines_error(data, share):
    ours, paco, pca, median = run_benchmark(*data, **ONE_DISK)
    # An empty image scores 1.
    assert ours["reblurred"] < share * min(pca["reblurred"], median["reblurred"], 1)
    assert ours["deconvolved"] < 1.5 * share * min(paco["deconvolved"], 1)


def test_iterative_pca_beats_pca_at_the_best_rank_of_each(capsys):
    data = NIGHT.cube[0, ::2], NIGHT.angles[::2], None, NIGHT.psf[0]
    disk = {**ONE_DISK, "shapes": "debris", "contrasts": 1e-4}
    pca, ipca = run_benchmark(*data, **disk, methods=["pca", "ipca"], ncomp="best")
    assert ipca["reblurred"] < 0.7 * pca["reblurred"]
    fixed = [run_benchmark(*data, **disk, methods="pca", ncomp=rank)[0] for rank in (1, 2, 3, 5)]
    best = min(fixed, key=lambda row: row["reblurred"])
    assert (pca["ncomp"], pca["reblurred"]) == (best["ncomp"], best["reblurred"])
    (again,) = run_benchmark(*data, **disk, methods="ipca", ncomp=int(ipca["ncomp"]))
    assert again["reblurred"] == pytest.approx(ipca["reblurred"])
    assert capsys.readouterr() == ("", "")


def test_iterative_pca_does_not_depend_on_the_unit():
    data = NIGHT.cube[:, ::2], NIGHT.angles[::2]
    in_contrast, in_counts = (ipca_frames(data[0] * unit, data[1], 2) for unit in (1, 2.0**30))
    assert in_contrast.shape == (2, 33, 33)
    np.testing.assert_allclose(in_counts / 2**30, in_contrast, atol=1e-3 * in_contrast.max())


def test_options_of_rexpaco_are_checked():
    with pytest.raises(ValueError, match="covariance must be one of"):
        run_benchmark(*DATA, **ONE_DISK, covariance="none")
    with pytest.raises(ValueError, match="unknown option 'covariances'.* covariance,"):
        run_benchmark(*DATA, **ONE_DISK, covariances="full")


def test_one_row_for_each_case(baselines):
    cases = {tuple(row) for row in baselines["shape", "contrast", "orientation", "method"]}
    assert len(cases) == len(baselines) == 2 * 3 * 2 * 2
    assert np.isnan(baselines["deconvolved"]).all()
    assert np.all((baselines["reblurred"] > 0.3) & (baselines["reblurred"] < 1.5))


def test_an_executor_gives_the_same_scores(baselines, capsys):
    with ThreadPoolExecutor(3) as pool:
        table = run_benchmark(*DATA, verbose=False, **GRID, executor=pool)
    np.testing.assert_allclose(table["reblurred"], baselines["reblurred"], rtol=1e-4)
    assert capsys.readouterr() == ("", "")


def test_default_speckles_are_simulated():
    assert run_benchmark(**ONE_DISK, methods="pca").meta["speckles"] == "simulated"


def test_scores_of_known_errors():
    observation, truth = prepare(*DATA, needs=Needs()), disk_image("circle", 33)
    found = scores(observation, truth, 0.8 * truth + (truth == 0), 0.5 * blur(truth, NIGHT.psf))
    assert found["on_disk"] == pytest.approx(0.2)
    assert found["deconvolved"] > 1
    assert found["reblurred"] == pytest.approx(0.5, rel=1e-3)


def test_an_off_centre_star_gives_the_same_scores():
    wider = np.pad(NIGHT.cube, [(0, 0), (0, 0), (1, 4), (7, 0)], "reflect")
    options = ONE_DISK | {"methods": "pca", "self_calibrate": False}
    (moved,) = run_benchmark(wider, *DATA[1:], cxy=(23, 17), **options)
    (middle,) = run_benchmark(*DATA, **options)
    assert moved["reblurred"] == pytest.approx(middle["reblurred"], rel=1e-3)


@pytest.mark.parametrize("radial_gradient", [True, False])
def test_the_disk_is_dimmed_by_the_chosen_model(monkeypatch, radial_gradient):
    def keep(method, given, *_):
        cubes.append(given["cube"])
        return {0: (None, np.zeros((33, 33)))}

    cubes, throughput = [], np.minimum(np.hypot(*np.ogrid[-16:17, -16:17]) / 14, 1) ** 2
    monkeypatch.setattr(_run, "reduced", keep)
    run_benchmark(*DATA, **ONE_DISK, transmission=throughput, radial_gradient=radial_gradient)
    before, after = (1, throughput) if radial_gradient else (throughput, 1)
    ring = 5e-6 * before * disk_image("ellipse", 33)
    light = after * inject_disk(0 * NIGHT.cube, NIGHT.angles, NIGHT.psf, ring)
    np.testing.assert_allclose(cubes[0] - NIGHT.cube, light, atol=0.02 * light.max())


def test_missing_pixels_leave_finite_scores():
    cube = NIGHT.cube.copy()
    cube[..., :2] = np.nan
    with pytest.warns(MissingDataWarning):
        table = run_benchmark(cube, *DATA[1:], **ONE_DISK, methods=["pca", "median"])
    assert np.isfinite(table["reblurred"]).all()


def test_summary_and_figure_of_a_saved_table(baselines, tmp_path):
    baselines.write(tmp_path / "scores.ecsv")
    table = Table.read(tmp_path / "scores.ecsv")
    summary = summarise_benchmark(table)
    first = baselines["reblurred"][[0, 2]]
    assert len(summary) == len(table) / 2
    assert summary["reblurred"][0] == pytest.approx(first.mean())
    assert summary["reblurred_std"][0] == pytest.approx(first.std())
    figure = plot_benchmark(table)
    figure.draw_without_rendering()
    spiral_pca = figure.axes[4].containers[0].lines[0]
    np.testing.assert_allclose(spiral_pca.get_ydata().astype(float), summary["reblurred"][:6:2])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shapes": ["square"]}, "shapes must be one of 'ellipse'"),
        ({"methods": []}, "methods must hold at least one"),
        ({"contrasts": [0]}, "contrasts must be"),
        ({"orientations": 0}, "orientations must be"),
        ({"ncomp": 24}, "ncomp must be less"),
        ({"ncomp": 12, "methods": "ipca"}, "less than the cube's 12 frames"),
        ({"ncomp": "all"}, 'ncomp, unless "best", must be a whole number'),
        ({"cxy": (3, 16)}, "cube must reach 3 FWHM"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        run_benchmark(*DATA, **keywords)
