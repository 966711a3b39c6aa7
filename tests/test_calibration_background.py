"""A background that changes or slopes is measured in the outer field, and subtracted."""

from dataclasses import replace

import numpy as np
import pytest
from made_results import paco_result
from numpy.testing import assert_allclose, assert_array_equal

from vip_rexpaco import load, save
from vip_rexpaco._inputs.observation import whole
from vip_rexpaco._inputs.prepare import Needs, prepare
from vip_rexpaco.exceptions import InputWarning
from vip_rexpaco.simulate import disk_image, inject_disk, simulate

SIZE = 61
NIGHT = simulate(6, 14, SIZE, rotation=50, seed=2)
Y, X = (np.indices((SIZE, SIZE)) - SIZE // 2) / (SIZE / 2)
OUTER = np.hypot(X, Y) > 0.8
# As thermal light does, it rises to the red, where it matches the outer starlight.
SKY = np.median(NIGHT.cube[..., OUTER]) * np.linspace(0.1, 1, 6)[:, None, None, None] ** 2
WANDERING = np.cos(np.arange(14) * 2 * np.pi / 7)[:, None, None]
LEFT = 1 / 3  # this small night's own speckles feign about a quarter of such a background
FAULTS = {
    "wandering": (0.5 * WANDERING, 0, "changes from frame to frame"),
    "slope along x": (X, 1, "is not flat"),
    "slope along y": (-Y, 2, "is not flat"),
    "saddle": (X**2 - Y**2, 3, "is not flat"),
    "turned saddle": (2 * X * Y, 4, "is not flat"),
}


def seen(cube, angles=NIGHT.angles, **keywords):
    return prepare(cube, angles, NIGHT.scale_list, NIGHT.psf, **keywords, needs=Needs())


def frames_of(observation, which="cube"):
    return observation.unit * whole(getattr(observation, which))


def unlike_starlight(cube):
    """Its size, without the part that the statistics absorb."""
    spectrum = NIGHT.scale_list[:, None] ** 2.0
    by_channel = np.nan_to_num(cube * np.ones_like(NIGHT.cube)).reshape(6, -1)
    return np.linalg.norm(by_channel - spectrum @ np.linalg.pinv(spectrum) @ by_channel)


@pytest.mark.parametrize("fault", FAULTS)
def test_an_uneven_background_is_named_reported_and_subtracted(fault):
    shape, index, words = FAULTS[fault]
    with pytest.warns(InputWarning, match=f"background {words}"):
        observation = seen(NIGHT.cube + SKY * shape)
    conditions = observation.setup.conditions
    assert conditions.corrected == ("uneven_background",)
    assert np.abs(conditions.uneven_background).mean(axis=(0, 1)).argmax() == index
    left = frames_of(observation) - NIGHT.cube
    assert unlike_starlight(left) < LEFT * unlike_starlight(SKY * shape)


@pytest.mark.parametrize("shape", ["debris", "transition", "spiral"])
@pytest.mark.parametrize("contrast", [0, 1e-5, 3e-4])
def test_neither_a_disk_nor_a_steady_flat_level_is_uneven(shape, contrast):
    disk = contrast * disk_image(shape, SIZE, 70.0)
    conditions = seen(inject_disk(NIGHT.cube + SKY, NIGHT.angles, NIGHT.psf, disk)).setup.conditions
    assert "uneven_background" not in conditions.corrected
    assert np.isfinite(conditions.uneven_background).all()


@pytest.mark.parametrize("shape", ["transition", "face_on_spiral", "spiral"])
def test_nor_is_a_disk_that_flickers(shape):
    disk = inject_disk(0 * NIGHT.cube, NIGHT.angles, NIGHT.psf, 3e-5 * disk_image(shape, SIZE, 70))
    assert seen(NIGHT.cube + disk * (1 + 0.15 * WANDERING)).setup.conditions.corrected == ()


def test_a_bright_lopsided_disk_is_not_subtracted_with_a_slope():
    disk = 1e-4 * disk_image("transition", SIZE, 70.0)
    clean = inject_disk(NIGHT.cube, NIGHT.angles, NIGHT.psf, disk)
    with pytest.warns(InputWarning, match="is not flat"):
        left = frames_of(seen(clean + 2 * SKY * X)) - clean
    assert unlike_starlight(left) < LEFT * unlike_starlight(2 * SKY * X)


def test_a_slope_is_found_without_rotation():
    with pytest.warns(InputWarning, match="is not flat"):
        left = frames_of(seen(NIGHT.cube + SKY * X, 0 * NIGHT.angles)) - NIGHT.cube
    assert unlike_starlight(left) < LEFT * unlike_starlight(SKY * X)


def test_a_frame_that_cannot_be_measured_loses_the_mean_slope_and_so_does_a_reference():
    cube, mask = NIGHT.cube + SKY * X, np.zeros(NIGHT.cube.shape, bool)
    mask[2, 5, :, :20] = True
    with pytest.warns(InputWarning, match="is not flat"):
        observation = seen(cube, mask=mask)
    assert np.isnan(observation.setup.conditions.uneven_background[:, 5]).all()
    left = frames_of(observation) - NIGHT.cube
    assert unlike_starlight(left[:, 5:6]) < LEFT * unlike_starlight(SKY * X)
    other = (NIGHT.cube[:, 1:] + NIGHT.cube[:, :-1]) / 2
    with pytest.warns(InputWarning, match="is not flat"):
        left = frames_of(seen(cube, cube_ref=other + SKY * X), "reference") - other
    assert unlike_starlight(left[:, :1]) < LEFT * unlike_starlight(SKY * X)


def test_it_is_reported_in_the_callers_order():
    cube, order = NIGHT.cube + SKY * WANDERING, np.roll(np.arange(14), 3)
    with pytest.warns(InputWarning, match="changes from frame to frame"):
        expected = seen(cube).setup.conditions.uneven_background
        shuffled = cube[::-1, order], NIGHT.angles[order], NIGHT.scale_list[::-1], NIGHT.psf[::-1]
        found = prepare(*shuffled, needs=Needs()).setup.conditions.uneven_background
    assert np.corrcoef(expected[5, :, 0], WANDERING.ravel())[0, 1] > 0.99
    assert_allclose(found, expected[::-1, order], atol=1e-3 * SKY.max())


def test_few_channels_need_no_measurement():
    arguments = (NIGHT.cube + SKY * X)[:3], NIGHT.angles, NIGHT.scale_list[:3], NIGHT.psf[:3]
    assert prepare(*arguments, needs=Needs()).setup.conditions.uneven_background is None


def test_a_background_that_both_changes_and_slopes_leaves_a_faint_ring_as_it_is():
    clean = inject_disk(NIGHT.cube, NIGHT.angles, NIGHT.psf, 3e-6 * disk_image("ellipse", SIZE, 20))
    background = SKY * (X + 0.5 * WANDERING)
    with pytest.warns(InputWarning, match="changes from frame to frame and is not flat"):
        left = frames_of(seen(clean + background)) - clean
    assert unlike_starlight(left) < LEFT * unlike_starlight(background)


def test_the_result_file_keeps_the_conditions(tmp_path):
    with pytest.warns(InputWarning, match="is not flat"):
        conditions = seen(NIGHT.cube + SKY * X).setup.conditions
    made = paco_result()
    details = replace(made.details, setup=replace(made.details.setup, conditions=conditions))
    save(made._replace(details=details), tmp_path / "result.fits")
    kept = load(tmp_path / "result.fits").details.setup.conditions
    assert kept.corrected == ("uneven_background",)
    assert kept.star_offset_error == pytest.approx(conditions.star_offset_error)
    for name in "transparency", "drift", "star_offset", "uneven_background":
        assert_array_equal(getattr(kept, name), getattr(conditions, name))
