"""The injection test: its injection, its measurements, and its prediction of the flux kept."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from methods_support import FIELD, SIZE, night, with_disk
from numpy.testing import assert_allclose
from scipy import ndimage

import vip_rexpaco
from vip_rexpaco import plots, recovery, rexpaco
from vip_rexpaco._inputs.prepare import Needs
from vip_rexpaco._recovery.measure import annuli, faintest, kept_by_annulus, limits, may_hold_haze
from vip_rexpaco._runtime.warn import warn
from vip_rexpaco.exceptions import BlindSpotWarning, InputWarning
from vip_rexpaco.simulate import disk_image, inject_disk, simulate
from vip_rexpaco.simulate._night import blurred, continued, read_night, sky_in_frames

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
    wide = continued(model, (16, 16), ((16, 16), (16, 16)))
    direct = ndimage.convolve(wide, NIGHT.psf.mean(axis=0))[16:-16, 16:-16]
    assert_allclose(truth, direct, atol=1e-3 * direct.max())


@pytest.mark.filterwarnings("error::vip_rexpaco.exceptions.BlindSpotWarning")
@pytest.mark.parametrize("holds_it", [True, False])
def test_predicts_the_flux_kept_of_a_disk_that_runs_out_of_the_field(holds_it):
    sequence, inside = night(channels=10), np.s_[..., 12:-12, 12:-12]
    wide = 3e-4 * disk_image("transition", SIZE + 24, 70.0)
    light = inject_disk(np.zeros((10, 16, *wide.shape)), sequence.angles, sequence.psf, wide)
    seen, rest = sequence.cube + light[inside], (sequence.angles, sequence.scale_list, sequence.psf)
    test = recovery(
        seen if holds_it else sequence.cube, *rest, verbose=False, model=wide[inside], levels=[]
    )
    frame, truth = rexpaco(seen, *rest, verbose=False), test.injected[0][FIELD].sum()
    assert test.recovered[0][FIELD].sum() / truth == pytest.approx(
        frame[FIELD].sum() / truth, abs=0.05
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("power", [0, 2, 3.5])
def test_light_at_the_edge_goes_on_fading_as_it_did(power, sign):
    y, x = np.ogrid[-9:50, -4:46]
    wide = sign * np.hypot(x - 17.4, 1.5 * (y - 20.2)) ** -float(power)
    found = continued(wide[9:-9, 4:-7], (17.4, 20.2), ((9, 9), (4, 7)))
    assert_allclose(found, wide, rtol=0.02)


def test_a_sky_with_a_dark_edge_is_continued_as_dark():
    ring = (np.abs(RADIUS - 13) < 2).astype(float)
    assert_allclose(continued(ring, (16, 16), ((3, 3), (3, 3))), np.pad(ring, 3))


def test_the_corners_of_every_frame_see_a_flat_sky():
    light = sky_in_frames(night_of(), np.ones((1, 33, 33)))
    assert_allclose(light / NIGHT.psf.sum(axis=(1, 2))[:, None, None, None], 1, atol=0.02)


@pytest.mark.parametrize(
    ("shape", "peak", "hazy"),
    [("transition", 1, True), ("debris", 1, False), ("transition", 50, False)],
)
def test_only_a_broad_disk_under_the_starlight_may_hold_haze(shape, peak, hazy):
    field = np.hypot(*np.ogrid[-40:41, -40:41]) < 40
    assert may_hold_haze(peak * disk_image(shape, 81)[field], starlight=1.0) == hazy


def test_a_cube_whose_faint_disk_fills_the_field_is_warned_of():
    truth = 5e-6 * disk_image("face_on_spiral", SIZE)
    seen = with_disk(night(channels=10), truth)
    with pytest.warns(BlindSpotWarning, match="faint disk that fills the field"):
        recovery(
            seen.cube, seen.angles, seen.scale_list, seen.psf, verbose=False, model=truth, levels=[]
        )


def test_so_is_a_faint_broad_model_in_a_cube_that_holds_a_thin_ring():
    seen = with_disk(night(channels=10), 5e-5 * disk_image("ellipse", SIZE))
    model = 5e-6 * disk_image("face_on_spiral", SIZE)
    with pytest.warns(BlindSpotWarning, match="injected model is a faint disk that fills"):
        recovery(
            seen.cube, seen.angles, seen.scale_list, seen.psf, verbose=False, model=model, levels=[]
        )


@pytest.mark.parametrize(("own", "reversed_"), [(0, False), (1, True)])
def test_only_a_cube_that_holds_a_disk_is_turned_the_other_way(monkeypatch, own, reversed_):
    directions = []

    def fixed_sky(cube, angle_list, **_):
        directions.append(angle_list[-1] < angle_list[0])
        sky = own * np.ones((2, 33, 33))
        details = SimpleNamespace(converged=True, background=None)
        return SimpleNamespace(reblurred=sky, deconvolved=0 * sky, details=details)

    monkeypatch.setattr(vip_rexpaco, "rexpaco", fixed_sky)
    recovery(*DATA, verbose=False, model=disk_image("debris", 33), levels=[])
    assert directions == [False, reversed_, reversed_]


@pytest.mark.parametrize("category", [InputWarning, BlindSpotWarning])
def test_only_the_cube_as_it_was_given_is_warned_of(monkeypatch, category):
    def complaining(*arguments, **keywords):
        warn(f"fault {next(calls)}", category)
        return keep_a_known_share(*arguments, **keywords)

    calls = iter(range(3))
    monkeypatch.setattr(vip_rexpaco, "rexpaco", complaining)
    with pytest.warns(category) as heard:
        recovery(*DATA, verbose=False, model=1e-3 * disk_image("debris", 33), levels=[])
    assert [str(each.message) for each in heard] == ["fault 0"]


def test_a_disk_in_a_cube_of_few_channels_is_warned_of(monkeypatch):
    monkeypatch.setattr(vip_rexpaco, "rexpaco", keep_a_known_share)
    with pytest.warns(BlindSpotWarning, match="meets other speckles"):
        recovery(*DATA, verbose=False, model=1e-7 * disk_image("debris", 33), levels=[])


def test_a_ghost_that_fades_does_not_count_against_the_injected_disk(monkeypatch):
    model = 1e-3 * (np.abs(RADIUS - 8) < 1)

    def haunted(cube, angle_list, **_):
        found = keep_a_known_share(cube, angle_list)
        if np.allclose(cube, NIGHT.cube):
            found.reblurred = found.reblurred + 5e-5 * (RADIUS > 14)
        return found

    monkeypatch.setattr(vip_rexpaco, "rexpaco", haunted)
    test = recovery(*DATA, verbose=False, model=model, levels=[])
    assert test.injections["kept"][0] == pytest.approx(0.8, abs=0.04)
    assert test.recovered.min() == 0


def keep_a_known_share(cube, angle_list, **_):
    """Stands for `rexpaco`: a fixed false sky, and 80 % of what was added to the night."""
    angles, added = -angle_list.value, np.asarray(cube) - NIGHT.cube
    turned = [ndimage.rotate(added[:, i], a, (1, 2), False) for i, a in enumerate(angles)]
    reblurred = 0.8 * np.mean(turned, axis=0) + 2e-6
    details = SimpleNamespace(converged=True, background=None)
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
