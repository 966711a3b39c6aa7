"""The injection test: its injection, its measurements, and its prediction of the flux kept."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from vip_rexpaco import plots, recovery, rexpaco
from vip_rexpaco._inputs.prepare import Needs, prepare
from vip_rexpaco._recovery import run
from vip_rexpaco._recovery.measure import annuli, faintest, kept_by_annulus, limits
from vip_rexpaco._runtime.warn import warn
from vip_rexpaco.exceptions import BlindSpotWarning, InputWarning
from vip_rexpaco.simulate import disk_image, inject_disk, simulate

NIGHT = simulate(2, 12, 33, rotation=80)
DATA = NIGHT.cube, NIGHT.angles, NIGHT.scale_list, NIGHT.psf
RADIUS = np.hypot(*np.ogrid[-16:17, -16:17])


@pytest.mark.filterwarnings("ignore::vip_rexpaco.exceptions.BlindSpotWarning")
def test_predicts_the_flux_kept_of_the_disk_that_the_cube_holds(monkeypatch):
    def watched(**keywords):
        runs.append((keywords["cube"], rexpaco(**keywords)))
        return runs[-1][1]

    runs = []
    monkeypatch.setattr(run, "rexpaco", watched)
    model = 3e-5 * disk_image("face_on_spiral", 33, 30)
    data = inject_disk(NIGHT.cube, NIGHT.angles, NIGHT.psf, model), *DATA[1:]
    test = recovery(*data, verbose=False, model=model, levels=[], nproc=1)
    cube, own = runs[0]  # the reconstruction of the cube as it was given
    assert_allclose(cube, data[0], rtol=1e-6)
    found = own.reblurred.mean(axis=0)
    field = (RADIUS >= 6) & (RADIUS < 16)
    kept = found[field].sum() / test.injected[0][field].sum()
    assert kept > 0.1 and test.injections["kept"][0] == pytest.approx(kept, abs=0.1)


def keep_a_known_share(cube, angle_list, **_):
    """Stands for `rexpaco`: a fixed false sky, and 80 % of what was added to the night."""
    angles, added = -angle_list.value, np.asarray(cube) - NIGHT.cube
    turned = [ndimage.rotate(added[:, i], a, (1, 2), False) for i, a in enumerate(angles)]
    reblurred = 0.8 * np.mean(turned, axis=0) + 2e-6
    details = SimpleNamespace(converged=True)
    return SimpleNamespace(reblurred=reblurred, deconvolved=0 * reblurred, details=details)


@pytest.fixture
def calls(monkeypatch):
    """The keywords of each reconstruction, which `keep_a_known_share` replaces."""
    calls = []

    def stand_in(**keywords):
        calls.append(keywords)
        return keep_a_known_share(**keywords)

    monkeypatch.setattr(run, "rexpaco", stand_in)
    return calls


def test_disks_are_injected_with_the_rotation_reversed(calls):
    recovery(*DATA, verbose=False, model=disk_image("debris", 33), levels=[])
    angles = [call["angle_list"].value for call in calls]
    assert_allclose(angles, [NIGHT.angles, NIGHT.angles[::-1], NIGHT.angles[::-1]], atol=1e-9)


@pytest.mark.parametrize("radial_gradient", [True, False])
def test_the_coronagraph_has_one_model_in_injection_and_reconstruction(calls, radial_gradient):
    ring, throughput = 1e-4 * disk_image("ellipse", 33), np.minimum(RADIUS / 14, 1) ** 2
    about = {"transmission": throughput, "radial_gradient": radial_gradient}
    recovery(*DATA, verbose=False, model=ring, levels=[], **about)
    assert [call["radial_gradient"] for call in calls] == [radial_gradient] * 3
    before, after = (1, throughput) if radial_gradient else (throughput, 1)
    light = after * inject_disk(0 * NIGHT.cube, NIGHT.angles[::-1], NIGHT.psf, before * ring)
    assert_allclose(calls[-1]["cube"] - NIGHT.cube, light, atol=0.02 * light.max())


def test_a_models_channels_are_in_the_callers_order(calls):
    blue = 1e-4 * disk_image("ellipse", 33)
    red_first = NIGHT.cube[::-1], NIGHT.angles, NIGHT.scale_list[::-1], NIGHT.psf[::-1]
    test = recovery(*red_first, verbose=False, model=[0 * blue, blue], levels=[])
    truth = ndimage.convolve(blue, NIGHT.psf[0], mode="constant") / 2
    assert_allclose(test.injected[0], truth, atol=1e-3 * truth.max())


@pytest.mark.parametrize("category", [InputWarning, BlindSpotWarning])
def test_only_the_cube_as_it_was_given_is_warned_of(monkeypatch, category):
    def complaining(**keywords):
        warn(f"fault {next(numbers)}", category)
        return keep_a_known_share(**keywords)

    numbers = iter(range(3))
    monkeypatch.setattr(run, "rexpaco", complaining)
    with pytest.warns(category) as heard:
        recovery(*DATA, verbose=False, model=1e-3 * disk_image("debris", 33), levels=[])
    assert [str(each.message) for each in heard] == ["fault 0"]


@pytest.fixture(scope="module")
def standard():
    with pytest.MonkeyPatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(run, "rexpaco", keep_a_known_share)
        return recovery(*DATA, verbose=False, executor=pool)


def test_standard_set_measures_a_known_share(standard):
    table = standard.injections
    assert list(table["shape"][::4]) == ["thin ring", "broad disk", "face-on ring"]
    assert_allclose(table["peak"][:4] / table["peak"][0], [1, 5, 25, 125])
    assert_allclose(table["kept"], 0.8, atol=0.02)
    assert np.isfinite(standard.kept[:8]).all()  # a face-on ring need not cross every annulus
    assert_allclose(standard.kept[np.isfinite(standard.kept)], 0.8, atol=0.03)


def test_limit_is_five_times_the_false_light(standard):
    assert len(standard.limits) == np.isfinite(standard.kept[::4]).sum() >= 5
    assert_allclose(standard.limits["brightness"], 5 * 2e-6 / 0.8, rtol=0.1)
    assert not standard.limits["upper_bound"].any()


def test_a_disk_that_loses_half_its_light_is_not_detected_and_psf_wings_give_no_limit():
    separation, masks = annuli(prepare(*DATA, needs=Needs()))
    injected = np.array([1.0, 10.0])[:, None, None] * masks[0]
    with_wings = injected + 0.2 * injected.max(axis=(1, 2), keepdims=True) * masks[1]
    lit = np.isfinite(kept_by_annulus(injected, with_wings, with_wings, masks))
    shapes = np.array(["a", "a"])
    found = [
        limits(shapes, lit, with_wings, share * with_wings, 0 * RADIUS, separation, masks)
        for share in (0.45, 0.55)
    ]
    assert [[tuple(row)[2:] for row in table] for table in found] == [
        [(np.inf, False)],
        [(pytest.approx(1), True)],
    ]


def test_a_lucky_faint_injection_does_not_set_the_limit():
    assert faintest(np.array([1000.0, 1, 10]), np.array([0.5, 1, -0.5])) == (
        pytest.approx(505),
        False,
    )


def test_figure_shows_the_measurements(standard):
    figure = plots.plot_recovery(standard)
    figure.draw_without_rendering()
    assert min(axes.get_position().width for axes in figure.axes) > 0.35
    assert_allclose(figure.axes[1].lines[0].get_ydata(), standard.kept[7])
    assert_allclose(figure.axes[3].lines[0].get_ydata(), standard.limits["brightness"][:2])
    nothing = standard.limits.copy()
    nothing["brightness"] = np.inf
    figure = plots.plot_recovery(replace(standard, limits=nothing))
    figure.draw_without_rendering()
    assert figure.axes[3].texts[0].get_text() == "no injection was detected"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"model": np.ones((32, 32))}, "model must have shape"),
        ({"model": RADIUS - 5}, "model must not be negative"),
        ({"model": RADIUS < 3}, "model has no light"),
        ({"levels": []}, "levels must be positive"),
        ({"levels": [0, 1]}, "levels must be positive"),
        ({"errors": True}, "errors is about a single reconstruction"),
        ({"cxy": (9, 16)}, "cube must reach"),
        ({"covariance": "none"}, "covariance must be one of"),
        ({"executor": 2}, "executor is 2"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        recovery(*DATA, verbose=False, **keywords)
