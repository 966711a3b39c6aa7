"""Disks and nights like those that astronomers meet: broad, face-on, short, with sky left in."""

import re

import numpy as np
import pytest
from methods_support import (
    FIELD,
    RADIUS,
    SIZE,
    belt,
    blurred,
    call,
    may_be_blind,
    model,
    night,
    nrmse,
    with_disk,
)

from vip_rexpaco import rexpaco
from vip_rexpaco.exceptions import BlindSpotWarning, InputWarning
from vip_rexpaco.simulate import disk_image, inject_source, simulate


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", ["transition", "face_on_spiral"])
def test_a_broad_disk_keeps_its_flux(shape):
    truth = 1e-4 * disk_image(shape, SIZE, 70.0)
    sequence = with_disk(night(channels=10), truth)
    frame, expected = model(call(rexpaco, sequence)), blurred(truth, sequence)
    assert nrmse(frame, expected) < 0.15
    assert frame[FIELD].sum() == pytest.approx(expected[FIELD].sum(), rel=0.1)


def test_a_bright_ring_with_sharp_edges_gains_no_wings():
    y, x = np.indices((SIZE, SIZE)) - SIZE // 2
    truth = 1e-3 * (np.abs(np.hypot(x, y / 0.6) - 16.6) < 2)
    sequence = with_disk(night(channels=10), truth)
    assert nrmse(model(call(rexpaco, sequence)), blurred(truth, sequence)) < 0.045


def test_a_broad_red_disk_keeps_its_flux_and_its_colour():
    spectrum = np.linspace(0.6, 1.4, 6)
    grey = 1e-4 * disk_image("transition", SIZE, 70.0)
    found = call(rexpaco, with_disk(night(), grey * spectrum[:, None, None]))
    fluxes = found.deconvolved[:, FIELD].sum(axis=1) / grey[FIELD].sum()
    np.testing.assert_allclose(fluxes, spectrum, atol=0.05)


BAND = np.linspace(-1, 1, 10)


@pytest.mark.parametrize(
    "spectrum",
    [0.9 + 0.3 * BAND**2, 1 - 0.4 * np.exp(-(((BAND - 0.2) / 0.2) ** 2))],
    ids=["bent", "absorbed"],
)
def test_a_spectrum_that_is_no_straight_line_does_not_pass_for_light(spectrum):
    grey = 2e-5 * disk_image("ellipse", SIZE, 35.0)
    found = call(rexpaco, with_disk(night(channels=10), grey * spectrum[:, None, None]))
    fluxes = found.deconvolved[:, FIELD].sum(axis=1) / grey[FIELD].sum()
    np.testing.assert_allclose(fluxes, spectrum, rtol=0.08)


def test_nor_does_one_that_bends_on_one_side_of_the_disk():
    grey = 2e-5 * disk_image("ellipse", SIZE, 35.0)
    truth = grey * (1 + 0.2 * (BAND[:, None, None] ** 2 - 1 / 3) * np.linspace(0, 1, SIZE))
    sequence = with_disk(night(channels=10), truth)
    assert nrmse(model(call(rexpaco, sequence)), blurred(truth.mean(axis=0), sequence)) < 0.07


@may_be_blind
def test_strong_lobes_of_the_halo_are_no_disk_in_one_channel():
    sequence = night(channels=1)
    y, x = np.indices((SIZE, SIZE)) - SIZE // 2
    level = np.median(sequence.cube[..., np.abs(RADIUS - 12) < 1])
    halo = level * (x / (RADIUS + 1)) ** 2 * (np.hypot(RADIUS, 3.5) / 12) ** (-5 / 3)
    windy = with_disk(sequence, halo / sequence.psf.sum())
    assert model(call(rexpaco, windy))[FIELD].mean() < 0.1 * halo[FIELD].mean()


def test_a_broad_blue_disk_is_warned_of():
    truth = 1e-4 * disk_image("transition", SIZE, 70.0) * np.linspace(1.3, 0.7, 6)[:, None, None]
    with pytest.warns(BlindSpotWarning, match="broad and blue"):
        call(rexpaco, with_disk(night(), truth))


def test_a_faint_broad_disk_is_warned_of_with_the_error_of_its_flux():
    truth = 3e-6 * disk_image("transition", SIZE, 70.0)
    sequence = with_disk(night(channels=10), truth)
    with pytest.warns(BlindSpotWarning, match="faint and broad") as heard:
        flux = model(call(rexpaco, sequence))[FIELD].sum()
    stated = float(re.search(r"about (\d+) %", str(heard.pop(BlindSpotWarning).message))[1]) / 100
    assert stated < 0.6
    assert blurred(truth, sequence)[FIELD].sum() == pytest.approx(flux, rel=2 * stated)


@pytest.mark.filterwarnings("error")
def test_an_empty_sky_is_not_called_broad_and_blue():
    assert call(rexpaco, night(channels=10)).details.warnings == ()


def test_one_channel_says_that_it_cannot_see_the_axisymmetric_part():
    truth = 1e-4 * disk_image("face_on_spiral", SIZE)
    with pytest.warns(BlindSpotWarning, match="cube_ref"):
        call(rexpaco, with_disk(night(channels=1), truth))


def test_so_it_does_when_only_the_bright_side_of_a_faint_disk_is_left():
    truth = 8e-6 * disk_image("transition", SIZE, 70.0)
    with pytest.warns(BlindSpotWarning, match="lower limit"):
        call(rexpaco, with_disk(night(channels=1), truth))


@pytest.mark.filterwarnings("error")
def test_a_point_source_is_not_taken_for_that_bright_side():
    sequence = night(channels=1)
    cube = inject_source(sequence.cube, sequence.angles, sequence.psf, (34, 25), 1e-3)
    frame = model(call(rexpaco, sequence._replace(cube=cube)))
    assert frame[25, 34] == pytest.approx(1e-3 * sequence.psf.max(), rel=0.2)


@pytest.mark.filterwarnings("error")
def test_a_needle_has_no_blind_spot_to_warn_of():
    y, x = np.indices((SIZE, SIZE)) - SIZE // 2
    truth = 1e-4 * np.exp(-(y**2) - (x / 17.0) ** 8)
    sequence = with_disk(night(channels=1), truth)
    assert nrmse(model(call(rexpaco, sequence)), blurred(truth, sequence)) < 0.2


def test_a_background_is_left_out():
    sequence, truth, _ = belt()
    outer = np.median(sequence.cube[..., 0, :])
    levels = outer * np.array([0.2, 1.0, 0.3, 0.5, 1.5, 2.0])
    with pytest.warns(InputWarning, match="flat background"):
        found = call(rexpaco, sequence._replace(cube=sequence.cube + levels[:, None, None, None]))
    assert nrmse(model(found), blurred(truth, sequence)) < 0.08
    # Its smooth part cannot be told from the starlight.
    bends = np.diff(found.details.background, 2), np.diff(levels, 2)
    np.testing.assert_allclose(*bends, atol=0.1 * outer)


def with_sky_left(sequence, levels):
    """``levels`` count in the starlight at the frame's edge."""
    levels = np.median(sequence.cube[..., 0, :]) * np.broadcast_to(levels, len(sequence.cube))
    return sequence._replace(cube=sequence.cube + levels[:, None, None, None].astype(np.float32))


@pytest.mark.parametrize("levels", [1.0, -1.0, np.linspace(0.6, 1.2, 10) ** 4])
def test_sky_that_was_left_in_makes_no_false_disk(levels):
    clean = night(channels=10)
    spoilt = with_sky_left(clean, levels)
    with pytest.warns(InputWarning, match="flat background"):
        frame = model(call(rexpaco, spoilt))
    assert frame[FIELD].mean() < 0.02 * np.abs(spoilt.cube - clean.cube).mean()


def test_a_blue_sky_that_was_taken_out_too_often_does_not_let_in_the_halo():
    clean = simulate(10, 16, SIZE, rotation=40, seed=2)
    levels = 2 * np.median(clean.cube[..., RADIUS > 25], axis=-1)[..., None, None]
    with pytest.warns(InputWarning, match="background"):
        frame = model(call(rexpaco, clean._replace(cube=clean.cube - levels)))
    assert frame[FIELD].mean() < 0.002 * levels.mean()


@pytest.mark.parametrize("level", [0.2, 0.3, 0.4])
def test_nor_does_sky_that_is_too_faint_for_a_warning(level):
    spoilt = with_sky_left(clean := night(channels=10), level)
    assert model(call(rexpaco, spoilt))[FIELD].mean() < 0.02 * (spoilt.cube - clean.cube).mean()


def test_a_broad_disk_keeps_its_flux_on_sky_that_was_left_in():
    truth = 1e-4 * disk_image("transition", SIZE, 70.0)
    sequence = with_disk(with_sky_left(night(channels=10), np.linspace(1, 2, 10) ** 3), truth)
    with pytest.warns(InputWarning, match="flat background"):
        frame = model(call(rexpaco, sequence))
    assert frame[FIELD].sum() == pytest.approx(blurred(truth, sequence)[FIELD].sum(), rel=0.1)


def test_sky_that_is_faint_beside_a_bright_disk_is_found_by_its_spectrum():
    truth = 4e-4 * disk_image("transition", SIZE, 70.0)
    sequence = with_disk(with_sky_left(night(channels=10), np.linspace(0, 1.3, 10) ** 4), truth)
    with pytest.warns(InputWarning, match="flat background"):
        frame = model(call(rexpaco, sequence))
    assert nrmse(frame, blurred(truth, sequence)) < 0.05


@pytest.mark.parametrize("peak", [3e-6, 1e-4])
@may_be_blind
def test_error_bars_cover_the_part_that_one_channel_cannot_see(peak):
    truth = peak * disk_image("face_on_spiral", SIZE)
    sequence = with_disk(night(channels=1), truth)
    result, expected = call(rexpaco, sequence, errors=True), blurred(truth, sequence)
    disk = FIELD & (expected > 0.1 * expected.max())
    assert model(result)[disk].sum() < 0.7 * expected[disk].sum()
    assert np.mean((np.abs(model(result) - expected) < 3 * result.details.sigma)[disk]) >= 0.95
    assert result.details.blind[disk].mean() > 0.8


def test_a_needle_in_one_channel_has_tight_error_bars_and_no_flag():
    y, x = np.indices((SIZE, SIZE)) - SIZE // 2
    truth = 1e-4 * np.exp(-(y**2) - (x / 17.0) ** 8)
    sequence = with_disk(night(channels=1), truth)
    result, expected = call(rexpaco, sequence, errors=True), blurred(truth, sequence)
    frame, details = model(result), result.details
    disk = FIELD & (expected > 0.1 * expected.max())
    assert not details.blind[disk].any()
    assert np.median((details.sigma / expected)[disk]) < 0.15
    assert np.mean((np.abs(frame - expected) < 3 * details.sigma)[disk]) >= 0.95


def test_error_bars_cover_what_a_coronagraph_hides_of_an_edge_on_disk():
    y, x = np.indices((SIZE, SIZE)) - SIZE // 2
    truth, clean = 1e-4 * np.exp(-((y / 2) ** 2) - np.abs(x) / 12), night()
    transmission = np.interp(RADIUS, [7, 10], [0, 1])
    cube = clean.cube + transmission * (with_disk(clean, truth).cube - clean.cube)
    result = call(rexpaco, clean._replace(cube=cube), transmission=transmission, errors=True)
    miss = np.abs(model(result) - blurred(truth, clean)) / result.details.sigma
    assert miss[RADIUS < 7].max() < 3
    assert result.details.blind[RADIUS < 7].all() and not result.details.blind[RADIUS > 8].any()


@may_be_blind
def test_that_part_does_not_lower_the_significance_of_what_is_seen():
    sequence = with_disk(night(channels=1), 1e-4 * disk_image("face_on_spiral", SIZE))
    result = call(rexpaco, sequence, errors=True)
    frame, details = model(result), result.details
    assert details.significance.max() > 5 > (frame / details.sigma).max()


@pytest.mark.parametrize("frames", [2, 3, 9])
def test_a_planet_outshines_the_artefacts_of_a_short_sequence(frames):
    sequence = simulate(1, frames, SIZE, rotation=60, seed=5, bad_fraction=0)
    cube = inject_source(sequence.cube, sequence.angles, sequence.psf, (35, 14), 2e-4)
    frame = model(call(rexpaco, sequence._replace(cube=cube)))
    y, x = np.indices(frame.shape)
    assert frame[np.hypot(x - 35, y - 14) > 6].max() < 0.5 * frame[14, 35]
