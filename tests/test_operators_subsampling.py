"""The cheaper Hessian of the solver's steps, and the check that guards it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from engine_support import error, gram, inner, likelihood_of, noise, observe, speckles, tuned
from scipy import ndimage

from vip_rexpaco._inference.descent import descend
from vip_rexpaco._inference.learning import probed
from vip_rexpaco._inference.regularization import uniform_regularization
from vip_rexpaco._inference.state import Plan, first_state, problem_of
from vip_rexpaco._kernels.precision import thin_precision
from vip_rexpaco._operators.subsampling import sky_correlation, subsampling
from vip_rexpaco._tuning import TUNING

ARC = np.random.default_rng(0).permutation(np.linspace(-6, 6, 31))
GREY = np.ones((2, 1))


def subsampled(precision, arc=ARC, seed=0):
    thin = subsampling(arc, np.random.default_rng(seed))
    return thin, thin_precision(precision[None].astype(np.float32), *thin[1:])[0]


@cache
def term_for(first, last):
    return likelihood_of(observe(speckles((2, 40, 41, 41)), np.linspace(first, last, 40)))


def sky(term, seed):
    return ndimage.gaussian_filter(noise((1, *term.geometry.sky_shape), seed), 0.7)


def after_a_step(term, step):
    """The state after a round that takes this step, and the Hessians that its solver was given."""
    pulls = []

    def solver(cost, _):
        whole = np.pad(step.ravel(), (0, cost.start.size - step.size))  # the halo stays
        pulls.append(cost.change(cost.start, cost.gradient, whole)[: step.size])
        return cost.start + whole

    problem = problem_of(term.model, Plan(solver=solver))
    state = probed(problem, replace(first_state(term.model), statistics=term.statistics))
    prior = uniform_regularization(1.0, 1.0, state.probed.noise)
    return descend(problem, replace(state, regularization=prior), 1, 0.0), pulls


def test_few_nodes_are_left_alone():
    assert subsampling(ARC[: TUNING.subsampled_nodes], np.random.default_rng(0)) is None
    term = term_for(0, 20)
    assert not any(term.model.data.subsamplings)
    step = sky(term, 0)
    np.testing.assert_array_equal(term.hessian(step, GREY, True), term.hessian(step, GREY))


def test_the_kernel_is_its_formula():
    precision = gram(noise((40, 31)))
    thin, found = subsampled(precision)
    plain = thin.interpolation.T @ precision @ thin.interpolation
    assert len(thin.kept) == TUNING.subsampled_nodes
    assert error(found, plain + np.sum(precision * thin.missed) * thin.roughness) < 1e-6
    assert error(found, plain) > 0.05


@pytest.mark.parametrize("seed", range(3))
def test_a_sky_that_changes_steadily_keeps_its_chi_square(seed):
    precision, series = gram(noise((40, 31), seed)), 3 + ARC
    thin, found = subsampled(precision, seed=seed)
    at_kept = series[thin.kept]
    assert at_kept @ found @ at_kept == pytest.approx(series @ precision @ series, rel=1e-5)


def test_a_sharp_sky_keeps_its_chi_square_on_average_or_gains_a_little():
    precision, sharp = np.eye(31) - 1 / 31, sky_correlation(ARC - ARC[:, None])
    thin, found = subsampled(precision)
    ratio = np.sum(found * sharp[np.ix_(thin.kept, thin.kept)]) / np.sum(precision * sharp)
    assert 1 <= ratio < 1.2


def test_nodes_that_coincide_leave_it_finite():
    assert np.isfinite(subsampled(np.eye(45), np.repeat(np.arange(5.0), 9))[1]).all()


@pytest.mark.parametrize("angles", [(0, 90), (135, 225), (-400, -310)])
def test_the_subsampled_hessian_is_symmetric_and_about_right(angles):
    term = term_for(*angles)
    a, b = sky(term, 0), sky(term, 1)
    pull = term.hessian(a, GREY, subsampled=True)
    assert any(term.model.data.subsamplings)
    assert abs(inner(b, pull) - inner(a, term.hessian(b, GREY, True))) < 1e-5 * inner(a, pull)
    assert 0.01 < error(pull, term.hessian(a, GREY)) < 0.3
    assert after_a_step(term, a)[0].subsampled


@pytest.mark.parametrize("caution, rotation", [(0.0, 200), (20.0, 90)])
def test_a_subsampled_hessian_that_is_far_off_gives_way_to_the_exact_one(caution, rotation):
    with tuned(subsampled_nodes=3, subsampling_caution=caution):
        term = term_for.__wrapped__(0, rotation)
        step = sky(term, 0)
        state, pulls = after_a_step(term, step)
    assert not state.subsampled and len(pulls) == 2
    assert error(pulls[-1], term.hessian(step, GREY).ravel()) < 1e-6


def test_a_step_that_overshot_is_mended_with_the_exact_hessian():
    with tuned(subsampled_nodes=3, subsampling_caution=0.0):
        term = term_for.__wrapped__(0, 90)
        state, pulls = after_a_step(term, step := sky(term, 0))
    assert state.subsampled and len(pulls) == 2
    assert error(pulls[0], term.hessian(step, GREY, True).ravel()) < 1e-6
    assert error(pulls[1], term.hessian(step, GREY).ravel()) < 1e-6
