"""The injection test: its injection, its measurements, and its prediction of the flux kept."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import vip_rexpaco
from vip_rexpaco import plots, recovery, rexpaco
from vip_rexpaco._inputs.prepare import Needs
from vip_rexpaco._night import blurred, read_night, sky_in_frames
from vip_rexpaco._recovery.measure import annuli, faintest, fills_field, kept_by_annulus, limits
from vip_rexpaco.exceptions import BlindSpotWarning, InputWarning
from vip_rexpaco.simulate import disk_image, inject_disk, simulate

NIGHT = simulate(2, 12, 33, rotation=80)
DATA = NIGHT.cube, NIGHT.angles, NIGHT.scale_list, NIGHT.psf
RADIUS = np.hypot(*np.ogrid[-16:17, -16:17])


def night_of(**about):
    return read_night(*DATA, None, Needs(), **about)


@pytest.mark.filterwarnings("ignore::vip_rexpaco.exceptions.RexpacoWarning")
@pytest.mark.parametrize(("shape", "contrast"), [("debris", 1e-5), ("face_on_spiral", 3e-5)])
def test_predicts_the_flux_kept_of_the_disk_that_the_cube_holds(shape, contrast):
    model = contrast * disk_image(shape, 33, 30)
    data = inject_disk(NIGHT.cube, NIGHT.angles, NIGHT.psf, model), *DATA[1:]
    test = recovery(*data, verbose=False, model=model, levels=[], nproc=1)
    frame, truth = rexpaco(*data, verbose=False, nproc=1), test.injected[0]
    field = (RADIUS >= 6) & (RADIUS < 16)
    kept = frame[field].sum() / truth[field].sum()
    assert kept > 0.1 and test.injections["kept"][0] == pytest.approx(kept, abs=0.1)
    direct = ndimage.convolve(model, NIGHT.psf.mean(axis=0), mode="constant")
    assert_allclose(truth, direct, atol=1e-3 * direct.max())


@pytest.mark.parametrize(
    ("shape", "peak", "filled"),
    [("transition", 50, True), ("debris", 50, False), ("transition", 0.01, False)],
)
def test_only_a_broad_disk_above_the_noise_fills_the_field(shape, peak, filled):
    masks = (np.hypot(*np.ogrid[-40:41, -40:41]) < 40)[None]
    assert fills_field(peak * disk_image(shape, 81), np.array([np.nan, 1.0]), masks) == filled


def test_a_cube_whose_disk_fills_the_field_is_warned_of(monkeypatch):
    def flat_sky(cube, **_):
        sky = np.ones((2, 33, 33))
        return SimpleNamespace(
            reblurred=sky, deconvolved=0 * sky, details=SimpleNamespace(converged=True)
        )

    monkeypatch.setattr(vip_rexpaco, "rexpaco", flat_sky)
    with pytest.warns(BlindSpotWarning, match="fills the field"):
        recovery(*DATA, verbose=False, model=disk_image("debris", 33), levels=[])


def keep_a_known_share(cube, angle_list, **_):
    """Stands for `rexpaco`: a fixed false sky, and 80 % of what was added to the night."""
    angles, added = -angle_list.value, np.asarray(cube) - NIGHT.cube
    turned = [ndimage.rotate(added[:, i], a, (1, 2), False) for i, a in enumerate(angles)]
    reblurred = 0.8 * np.mean(turned, axis=0) + 2e-6
    details = SimpleNamespace(converged=True)
    return SimpleNamespace(reblurred=reblurred, deconvolved=0 * reblurred, details=details)


@pytest.fixture(scope="module")
def standard():
    with pytest.MonkeyPatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(vip_rexpaco, "rexpaco", keep_a_known_share)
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
    separation, masks = annuli(night_of())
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
    assert_allclose(figure.axes[1].lines[0].get_ydata(), standard.kept[7])
    assert_allclose(figure.axes[3].lines[0].get_ydata(), standard.limits["brightness"][:2])
    nothing = standard.limits.copy()
    nothing["brightness"] = np.inf
    figure = plots.plot_recovery(replace(standard, limits=nothing))
    figure.draw_without_rendering()
    assert figure.axes[3].texts[0].get_text() == "no injection was detected"


def test_panels_keep_their_width_when_no_limit_is_missed(standard):
    figure = plots.plot_recovery(standard)
    figure.draw_without_rendering()
    assert min(axes.get_position().width for axes in figure.axes) > 0.35


def test_injection_turns_about_a_star_between_pixels():
    night, sky = night_of(cxy=(14.6, 17.3)), np.zeros((2, 33, 33))
    sky[:, 19, 18] = 1, 3
    sky = ndimage.gaussian_filter(sky, (0, 1, 1))
    light = sky_in_frames(night, sky)
    assert_allclose(light[:, 0], blurred(night, sky), atol=1e-3 * light.max())
    for frame, angle in zip(light[1], np.radians(NIGHT.angles)):
        offset = complex(18 - 14.6, 19 - 17.3) * np.exp(-1j * angle)
        expected = 17.3 + offset.imag, 14.6 + offset.real
        assert ndimage.center_of_mass(frame) == pytest.approx(expected, abs=0.05)
        assert frame.sum() == pytest.approx(3 * NIGHT.psf[1].sum(), rel=0.01)


def test_coronagraph_dims_after_the_blur_or_before_it():
    throughput = np.minimum(RADIUS / 12, 1)
    night, clear = night_of(transmission=throughput), night_of()
    sky = disk_image("ellipse", 33)[None]
    assert_allclose(sky_in_frames(night, sky), throughput * sky_in_frames(clear, sky), atol=1e-5)
    before = sky_in_frames(clear, throughput * sky)
    assert_allclose(sky_in_frames(night, sky, False), before, atol=0.01 * before.max())


def test_little_rotation_is_warned_of():
    with pytest.raises(InputWarning, match="turns by only 10 degrees"):
        recovery(NIGHT.cube, NIGHT.angles / 8, *DATA[2:])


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
