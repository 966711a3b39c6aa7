"""What the engine's structure promises: rounding, stopping, resuming, and pieces that swap."""

from dataclasses import replace

import numpy as np
import pytest
from methods_support import (
    SIZE,
    belt,
    blurred,
    call,
    may_be_blind,
    model,
    night,
    nrmse,
    with_disk,
    with_source,
)

from vip_rexpaco import paco, rexpaco, unmix
from vip_rexpaco._api.session import session_of
from vip_rexpaco._inference.descent import descend
from vip_rexpaco._inference.errors import mixed
from vip_rexpaco._inference.reconstruction import reconstruct
from vip_rexpaco._inference.regularization import uniform_regularization
from vip_rexpaco._inference.state import Plan, completed, first_state
from vip_rexpaco._inputs.options import Options
from vip_rexpaco._likelihood.source_fit import refitted
from vip_rexpaco.exceptions import InputWarning, MissingDataWarning
from vip_rexpaco.simulate import disk_image, simulate


def opened(sequence):
    names = "cube", "angle_list", "scale_list", "psf"
    given = dict(zip(names, (sequence.cube, sequence.angles, sequence.scale_list, sequence.psf)))
    absent = dict.fromkeys(("fwhm", "wavelengths", "transmission", "mask", "cxy", "cube_ref"))
    return session_of(Options(nproc=1), given | absent)


@pytest.mark.parametrize("method", [rexpaco, paco, unmix])
@may_be_blind
def test_one_thread_and_two_agree_on_a_tiny_cube(method):
    sequence = with_disk(simulate(2, 20, 33, seed=1), 2e-5 * disk_image("ellipse", 33, 35.0))
    one, two = (call(method, with_source(sequence, (8, 25), 3e-4), nproc=n).frame for n in (1, 2))
    assert 0 < np.linalg.norm(one - two) < 0.01 * np.linalg.norm(one)


@may_be_blind
def test_a_thin_belt_is_not_cut_into_planets():
    sequence = with_disk(simulate(2, 20, 33, seed=3), 1e-5 * disk_image("ellipse", 33, 30.0))
    assert not np.any(call(unmix, sequence).sources["flux"])


def test_sources_that_overlap_share_their_light_and_do_not_diverge():
    sequence = with_source(night(channels=2), (34, 22), 3e-4)
    with opened(sequence) as session:
        problem = session.problem()
        direct, state = problem.approximate, first_state(problem.approximate)
        statistics = next(reconstruct(problem, state)).statistics

        def total_flux(offsets):
            places = session.units.geometry.sky_corner + np.add((34.0, 22.0), offsets)
            sources = state.sources.adding(places)
            for _ in range(6):
                residuals = direct.residuals(sources.signal())
                gradient = direct.gradient(statistics, residuals).images
                sources = refitted(direct, statistics, sources, gradient)
            return sources.fluxes.sum()

        crowd = total_flux([(0, 0), (0.3, 0), (0, 0.3), (-0.3, 0)])
        assert crowd == pytest.approx(total_flux([(0, 0)]), rel=0.05)


def test_another_prior_is_one_more_function():
    def uniform(clues):
        noise = float(np.median(clues.noise))
        return uniform_regularization(0.3 / noise, noise, clues.noise)

    sequence, truth, default = belt()
    with opened(sequence) as session:
        problem = replace(session.problem(), plan=Plan(prior=uniform))
        state = completed(reconstruct(problem, first_state(problem.approximate)))
    frame = session.units.model(state.sky())
    assert nrmse(frame, model(default)) > 1e-3
    assert nrmse(frame, blurred(truth, sequence)) < 0.2


def test_a_start_keeps_its_colours():
    left = np.arange(SIZE) < SIZE // 2
    sky = belt()[1] * (1 + np.linspace(-0.4, 0.4, 6)[:, None, None] * np.where(left, 1, -1))
    with opened(night()) as session:
        state = (
            first_state(session.problem().approximate)
            .with_images(3)
            .with_disk(session.units.sky(sky))
        )
    np.testing.assert_allclose(session.units.deconvolved(state.sky()), sky, atol=0.01 * sky.max())


@pytest.mark.parametrize("options", [{"errors": True}, {"regularization": "sure"}])
def test_error_bars_and_sure_can_be_stopped(options):
    sequence, _, plain = belt()
    calls = []

    def stop_after_the_rounds(progress):
        calls.append(progress)
        return len(calls) > len(plain.details.history)

    found = call(rexpaco, sequence, callback=stop_after_the_rounds, **options)
    assert found.details.interrupted and found.details.sigma is None and found.details.sure is None
    np.testing.assert_array_equal(model(found), model(plain))


def test_unmix_without_sources_gives_the_disk_of_rexpaco():
    sequence, _, plain = belt()
    assert nrmse(model(call(unmix, sequence, sources=[]).disk), model(plain)) < 0.01


def test_a_source_whose_flux_falls_to_nothing_is_kept_in_the_table():
    sequence = with_source(with_source(night(), (12, 30), 1e-4), (33, 17), 1e-4)
    dark = sequence._replace(
        cube=sequence.cube - 1.3 * (with_source(night(), (33, 17), 1e-4).cube - night().cube)
    )
    found = call(unmix, dark, sources=[(12, 30), (33, 17)]).sources
    assert found["status"][0] == "source" and found["status"][1] != "source"


def test_dead_channels_do_not_make_up_for_rotation():
    still = night()._replace(angles=np.zeros(16), cube=night().cube.copy())
    still.cube[1:4] = np.nan
    with pytest.warns(MissingDataWarning), pytest.raises(ValueError, match=r"\(got 3\)"):
        call(rexpaco, still)


@may_be_blind
def test_algorithm_1_finds_the_flux_and_keeps_every_iteration():
    truth = 2e-6 * disk_image("ellipse", 33, 35.0)
    sequence = with_source(with_disk(simulate(3, 12, 33, seed=4), truth), (8, 25), 1e-4)
    found = call(unmix, sequence, sources=[(8, 25)], preset="paper")
    details, count = found.details, len(found.details.history)
    assert details.converged and count >= 2
    assert found.sources["flux"].mean() == pytest.approx(1e-4, rel=0.1)
    assert details.snr_history.shape == (count, 33, 33) == details.disk_history[1:].shape
    assert np.unravel_index(details.snr_history[0].argmax(), (33, 33)) == (25, 8)


def test_angles_of_the_wrong_sign_are_named():
    sequence = with_source(night(), (36, 12), 3e-3)
    with pytest.warns(InputWarning, match="Try -angle_list"):
        call(paco, sequence._replace(angles=-sequence.angles), sources=[])


def test_six_frames_give_no_false_source():
    sequence = with_source(simulate(4, 6, SIZE, rotation=50, seed=3), (35, 14), 1e-4)
    (source,) = call(paco, sequence).details.sources
    assert (source["x"], source["y"]) == pytest.approx((35, 14), abs=0.3)


def test_a_field_star_on_the_edge_leaves_no_ghost():
    sequence = simulate(3, 12, SIZE, rotation=50, seed=3)
    y, x = np.indices(sequence.psf.shape[1:]) - sequence.psf.shape[-1] // 2
    spiders = 1e-3 * sequence.psf.max() * ((x == 0) | (y == 0))  # fixed while the sky turns
    sequence = sequence._replace(psf=sequence.psf + spiders)
    sequence = with_source(with_source(sequence, (22, 1), 0.1), (34, 33), 1e-4)
    found = call(paco, sequence).details.sources
    assert np.mean(found["flux"], axis=1) == pytest.approx([0.1, 1e-4], rel=0.1)


def test_a_source_that_vip_dims_before_the_blur_comes_back():
    from vip_hci.fm import cube_inject_companions

    sequence, table = night(channels=1), np.array([[0, 6, 12, 40], [0, 0.1, 1, 1.0]])
    cube = cube_inject_companions(
        sequence.cube[0], sequence.psf[0], sequence.angles, 1e-2, 8, theta=0, transmission=table
    )
    found = paco(
        cube, sequence.angles, psf=sequence.psf[0], transmission=table, radial_gradient=False,
        sources=[(30, 22)], verbose=False, full_output=True, nproc=1,
    ).details.sources[0]  # fmt: skip
    assert (found["x"], found["y"]) == pytest.approx((30, 22), abs=0.1)
    assert found["flux"][0] == pytest.approx(1e-2, rel=0.05)


def test_the_error_samples_hold_the_variance_of_every_error():
    errors = np.random.default_rng(0).normal(size=(11, 3, 5))
    variance = np.mean(mixed(list(errors)) ** 2, axis=0)
    np.testing.assert_allclose(variance, np.sum(errors**2, axis=0), rtol=1e-5)


def test_the_history_counts_the_evaluations_of_any_solver():
    def three_steps(cost, iterations):
        for _ in range(3):
            cost.change(cost.start, cost.gradient, 0 * cost.start)
        return cost.start

    with opened(simulate(1, 12, 33)) as session:
        problem = session.problem()
        first = next(reconstruct(problem, first_state(problem.approximate)))
        second = descend(replace(problem, plan=Plan(solver=three_steps)), first, 20, 0.0)
    assert second.history[-1].evaluations - first.history[-1].evaluations == 1 + 3


def test_drawn_noise_does_not_hang_on_the_basis_of_the_modes():
    with opened(night(channels=10)) as session:
        problem = session.problem()
        own = next(reconstruct(problem, first_state(problem.approximate))).statistics[0]
    other, last = -own.modes, own.groups()[-1]
    other[last] = own.modes[last][::-1]
    steady, size = own.steady_modes(), np.abs(own.modes).max()
    np.testing.assert_allclose(replace(own, modes=other).steady_modes(), steady, atol=1e-3 * size)
    np.testing.assert_allclose(steady.T @ steady, own.modes.T @ own.modes, atol=1e-4 * size**2)
