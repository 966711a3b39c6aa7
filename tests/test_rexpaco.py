import doctest
import pickle
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import numpy as np
import pytest
from methods_support import (
    FIELD,
    SIZE,
    belt,
    blurred,
    call,
    may_be_blind,
    model,
    night,
    nrmse,
    of_empty_night,
    with_disk,
)
from scipy import ndimage, stats
from scipy.signal import fftconvolve

from vip_rexpaco import DiskLikelihood, rexpaco
from vip_rexpaco._tuning import TUNING
from vip_rexpaco.exceptions import ConvergenceWarning
from vip_rexpaco.simulate import disk_image, inject_source, simulate


def test_a_disk_keeps_its_shape_and_flux():
    sequence, truth, result = belt()
    assert result.details.converged
    assert nrmse(result.deconvolved.mean(axis=0), truth) < 0.22
    assert nrmse(model(result), blurred(truth, sequence)) < 0.08
    assert result.deconvolved.min() >= 0


def test_reblurred_is_deconvolved_through_the_psf_as_given():
    sequence, _, result = belt()
    expected = np.array(
        [fftconvolve(*pair, "same") for pair in zip(result.deconvolved, sequence.psf)]
    )
    assert np.abs(result.reblurred - expected)[:, FIELD].max() < 2e-3 * expected.max()


def test_a_brighter_psf_lowers_the_flux_and_leaves_the_frame():
    sequence, _, result = belt()
    other = call(rexpaco, sequence._replace(psf=8 * sequence.psf))
    assert nrmse(model(other), model(result)) < 0.01
    assert nrmse(8 * other.deconvolved[2], result.deconvolved[2]) < 0.05


def test_the_same_call_repeats_exactly_and_threads_agree():
    sequence, _, result = belt()
    first, second = (call(rexpaco, sequence, nproc=2) for _ in range(2))
    np.testing.assert_array_equal(first.deconvolved, second.deconvolved)
    assert 0 < nrmse(model(first), model(result)) < 0.01


def test_each_channel_keeps_its_flux_when_it_triples():
    truth = np.linspace(0.5, 1.5, 6)[:, None, None] * belt()[1] / 4
    found = call(rexpaco, with_disk(night(), truth)).deconvolved
    np.testing.assert_allclose(found[:, FIELD].sum(1), truth[:, FIELD].sum(1), rtol=0.2)


def test_colour_may_change_across_the_disk():
    left = np.arange(SIZE) < SIZE // 2
    tilt = np.linspace(-0.4, 0.4, 6)[:, None, None]
    found = call(rexpaco, with_disk(night(), belt()[1] * (1 + np.where(left, tilt, -tilt))))
    reddening = [
        found.deconvolved[-1][FIELD & side].sum() / found.deconvolved[0][FIELD & side].sum()
        for side in (left, ~left)
    ]
    assert reddening == pytest.approx([1.4 / 0.6, 0.6 / 1.4], rel=0.12)


def test_an_empty_sky_stays_dark():
    empty = of_empty_night(rexpaco)
    faint = blurred(belt()[1] / 20, night())
    assert np.linalg.norm(model(empty)[FIELD]) < 0.15 * np.linalg.norm(faint[FIELD])


@pytest.mark.parametrize("seed", range(3))
def test_the_first_rounds_artefacts_do_not_pass_for_a_disks_brightness(seed):
    noise = 1e-6
    empty = call(rexpaco, simulate(6, 16, SIZE, seed=seed, noise=noise))
    assert np.linalg.norm(model(empty)) < noise


@may_be_blind
def test_fewer_nodes_in_the_solvers_steps_lead_to_the_same_disk(monkeypatch):
    sequence = with_disk(simulate(2, 40, SIZE, rotation=130, seed=4), belt()[1] / 4)
    frames = []
    for most in (TUNING.subsampled_nodes, 3, 1000):
        monkeypatch.setitem(vars(TUNING), "subsampled_nodes", most)
        frames.append(model(call(rexpaco, sequence)))
    assert all(0 < nrmse(frame, frames[-1]) < 0.02 for frame in frames[:-1])


def test_a_disk_that_far_outshines_the_speckles_keeps_its_flux():
    truth = 5e-4 * disk_image("circle", SIZE, 35.0)
    found = call(rexpaco, with_disk(night(), truth))
    assert nrmse(model(found), blurred(truth, night())) < 0.02


def test_a_disk_that_stays_in_the_statistics_is_reported(monkeypatch):
    monkeypatch.setitem(vars(TUNING), "most_sky_free_rounds", 2)
    truth = 5e-4 * disk_image("circle", SIZE, 35.0)
    with pytest.warns(ConvergenceWarning, match="taken for starlight"):
        found = call(rexpaco, with_disk(night(), truth))
    assert not found.details.converged


def test_a_source_injected_by_vip_keeps_its_flux_and_place():
    sequence = night()
    cube = inject_source(sequence.cube, sequence.angles, sequence.psf, (33.4, 16.7), 3e-4)
    result = call(rexpaco, sequence._replace(cube=cube))
    expected = (cube - sequence.cube)[:, 0].mean(axis=0)  # the first frame is not rotated
    core = expected > 0.3 * expected.max()
    assert model(result)[core].sum() == pytest.approx(expected[core].sum(), rel=0.08)
    assert model(result).sum() == pytest.approx(expected.sum(), rel=0.1)  # it has no wings
    image = result.deconvolved.mean(axis=0)[12:23, 28:39]
    assert ndimage.center_of_mass(image) == pytest.approx((4.7, 5.4), abs=0.2)


def test_a_face_on_ring_is_seen_thanks_to_the_spectrum():
    truth = 2e-5 * disk_image("ring", SIZE)
    sequence = with_disk(night(channels=10), truth)
    assert nrmse(model(call(rexpaco, sequence)), blurred(truth, sequence)) < 0.25
    ends = with_disk(night(channels=2), truth)
    assert nrmse(model(call(rexpaco, ends, mode="adi")), blurred(truth, ends)) > 0.8


@pytest.mark.parametrize("rotation", [0.0, 1.0])
def test_a_reference_star_shows_a_ring_in_one_channel(rotation):
    both, truth = night(channels=1, frames=32), 5e-6 * disk_image("ring", SIZE)
    target = with_disk(
        both._replace(cube=both.cube[:, ::2], angles=rotation * both.angles[::2]), truth
    )
    found = call(rexpaco, target, cube_ref=3.7 * both.cube[:, 1::2])
    assert nrmse(model(found), blurred(truth, both)) < 0.2


def test_an_unrelated_reference_is_refused():
    noise = np.random.default_rng(0).normal(1e-4, 1e-5, night().cube.shape)
    with pytest.raises(ValueError, match="cube_ref does not show the speckles"):
        call(rexpaco, night(), cube_ref=noise)


def test_no_rotation_with_few_channels_is_refused():
    still = night(channels=2)._replace(angles=np.zeros(16))
    with pytest.raises(ValueError, match="angle_list spans no rotation"):
        call(rexpaco, still)


@may_be_blind
def test_a_long_sequence_is_binned_and_its_bad_frame_found():
    truth = belt()[1]
    sequence = with_disk(simulate(1, 300, SIZE, rotation=60, seed=4, bad_fraction=0), truth)
    sequence.cube[:, 123] += np.random.default_rng(0).normal(0, 1e-3, (SIZE, SIZE))
    result = call(rexpaco, sequence)
    assert nrmse(model(result), blurred(truth, sequence)) < 0.2
    assert np.argmin(result.details.diagnostics.frame_weights) == 123


@may_be_blind
def test_full_covariance_beats_none_by_far():
    """The paper's central claim, on disks so faint that the speckles limit them."""
    errors = []
    for seed, shape in enumerate(("ellipse", "circle", "spiral")):
        truth = 1e-6 * disk_image(shape, SIZE, 35.0 + 50 * seed)
        sequence = with_disk(night(seed=seed), truth)
        found = [call(rexpaco, sequence, covariance=kind) for kind in ("full", "diagonal")]
        errors.append([nrmse(model(result), blurred(truth, sequence)) for result in found])
    full, diagonal = np.mean(errors, axis=0)
    assert full < 0.7 * diagonal


@may_be_blind
def test_full_covariance_beats_none_and_whitens_better():
    sequence, truth, full = belt()
    diagonal = call(rexpaco, sequence, covariance="diagonal")
    assert nrmse(full.deconvolved.mean(0), truth) < nrmse(diagonal.deconvolved.mean(0), truth)
    misfits = [
        np.abs(found.whitened_density - stats.norm.pdf(found.whitened_bins)).sum()
        for found in (full.details.diagnostics, diagonal.details.diagnostics)
    ]
    assert misfits[0] < misfits[1]


@pytest.mark.parametrize("strategy", ["partial", "alternating"])
def test_other_strategies_find_the_same_disk(strategy):
    sequence, _, result = belt()
    assert nrmse(model(call(rexpaco, sequence, strategy=strategy)), model(result)) < 0.1


@may_be_blind
def test_the_papers_estimator_finds_a_disk():
    truth = 2e-6 * disk_image("ellipse", SIZE, 35.0)
    sequence = with_disk(night(channels=3), truth)
    assert nrmse(model(call(rexpaco, sequence, preset="paper")), blurred(truth, sequence)) < 0.5


@may_be_blind
def test_the_papers_statistics_do_not_hide_a_step_that_overshoots():
    truth = 2e-5 * disk_image("ellipse", SIZE, 35.0)
    sequence = with_disk(night(seed=2), truth)
    with pytest.warns(ConvergenceWarning):
        frame = model(call(rexpaco, sequence, preset="paper", max_iter=40))
    assert frame.max() < 1.5 * blurred(truth, sequence).max()


def test_explicit_weights_are_honoured_and_reported():
    sequence, _, result = belt()
    same = call(rexpaco, sequence, regularization=result.details.regularization)
    np.testing.assert_array_equal(model(same), model(result))
    smoother = call(rexpaco, sequence, regularization=(5, 0.5))
    assert smoother.details.regularization == (5, 0.5)
    # Squared, as the steps across a ring add up to twice its height however smooth it is.
    assert np.sum(np.diff(smoother.deconvolved) ** 2) < np.sum(np.diff(result.deconvolved) ** 2)


def test_sure_takes_the_least_risk():
    sequence, truth, default = belt()
    with ThreadPoolExecutor(2) as executor:
        chosen = call(rexpaco, sequence, regularization="sure", executor=executor)
    best = chosen.details.sure[np.argmin(chosen.details.sure["risk"])]
    assert chosen.details.regularization == (best["smooth"], best["sparse"])
    errors = [nrmse(result.deconvolved.mean(axis=0), truth) for result in (chosen, default)]
    assert errors[0] < 1.25 * errors[1]


@may_be_blind
def test_the_full_model_follows_a_changing_psf():
    sequence, truth = night(channels=1), belt()[1] * 2.5
    widths = np.linspace(1, 3, 16)
    psf = np.stack([ndimage.gaussian_filter1d(sequence.psf, w, axis=-1) for w in widths], axis=1)
    turned = [ndimage.rotate(truth, angle, reshape=False) for angle in sequence.angles]
    cube = sequence.cube + [fftconvolve(*pair, "same") for pair in zip(turned, psf[0])]
    approximate, exact, adam = (
        call(rexpaco, sequence._replace(cube=cube, psf=psf), **options)
        for options in ({}, {"forward": "full"}, {"forward": "full", "solver": "adam"})
    )
    assert nrmse(exact.deconvolved[0], truth) < 0.8 * nrmse(approximate.deconvolved[0], truth)
    assert nrmse(model(adam), model(exact)) < 0.05


def test_error_bars_hold_most_of_the_disk_and_their_two_parts_add_up():
    sequence, truth, plain = belt()
    result, expected = call(rexpaco, sequence, errors=True), blurred(truth, sequence)
    np.testing.assert_array_equal(model(result), model(plain))
    disk = FIELD & (truth > 0.1 * truth.max())
    assert np.mean((np.abs(model(result) - expected) < result.details.sigma)[disk]) > 0.55
    assert np.median((result.details.sigma / expected)[disk]) < 0.1
    details = result.details
    assert not details.blind.any() and details.significance.max() > 20
    parts = np.hypot(details.sigma_statistical, details.sigma_unseen)
    np.testing.assert_allclose(parts, details.sigma, rtol=1e-5)


def test_a_stopped_run_says_so_and_can_go_on():
    sequence, _, result = belt()
    stopped = call(rexpaco, sequence, callback=lambda progress: progress.iterations >= 20)
    assert stopped.details.interrupted and not stopped.details.converged
    assert nrmse(model(call(rexpaco, sequence, initial=stopped)), model(result)) < 0.05
    with pytest.warns(ConvergenceWarning, match="max_iter=15"):
        assert call(rexpaco, sequence, max_iter=15).details.history["iterations"][-1] == 15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "adam"}, "needs forward='full'"),
        ({"forward": "full", "strategy": "partial"}, "needs strategy='hierarchical'"),
        ({"forward": "full", "errors": True}, "errors=True cannot"),
        ({"mode": "adi", "regularization": "sure"}, "'sure' cannot"),
        ({"mode": "adi", "covariance": "spectral"}, "'spectral' cannot"),
        ({"errors": True, "full_output": False}, "needs full_output"),
        ({"callback": 3}, "callback must be"),
        ({"executor": "dask"}, "executor must be"),
    ],
)
def test_options_that_clash_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        call(rexpaco, night(), **options)


def test_the_likelihood_peaks_at_the_true_disk():
    sequence, truth, _ = belt()
    arguments = sequence.cube, sequence.angles, sequence.scale_list, sequence.psf
    likelihood = pickle.loads(pickle.dumps(DiskLikelihood(*arguments, verbose=False, nproc=1)))
    assert likelihood(likelihood.deconvolved) == pytest.approx(0, abs=0.01)
    rivals = (
        0.96 * truth,
        1.04 * truth,
        np.roll(truth, 1, 0),
        2e-5 * disk_image("ellipse", SIZE, 37.0),
    )
    assert likelihood(truth) > max(map(likelihood, rivals))
    with pytest.raises(ValueError, match="model must be finite, of shape"):
        likelihood(truth[1:])


def test_the_likelihood_gives_the_same_values_from_several_threads():
    sequence, truth, _ = belt()
    arguments = sequence.cube, sequence.angles, sequence.scale_list, sequence.psf
    likelihood = DiskLikelihood(*arguments, verbose=False, nproc=1)
    models = [np.roll(truth, shift, axis) for shift in range(-20, 20) for axis in (0, 1)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(likelihood, models)) == list(map(likelihood, models))


@pytest.mark.parametrize("name", ["rexpaco", "paco", "unmix", "likelihood", "fit"])
def test_the_docstrings_examples_run(name):
    outcome = doctest.testmod(import_module(f"vip_rexpaco._api.{name}"))
    assert outcome.attempted and not outcome.failed
