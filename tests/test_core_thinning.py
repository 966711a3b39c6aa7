"""The cheaper Hessian of the solver's steps, and the check that guards it."""

from functools import cache

import numpy as np
import pytest
from core_support import data_term, error, gram, inner, noise, observe, speckles
from scipy import ndimage

from vip_rexpaco._core import thinning as module
from vip_rexpaco._core.patches import sky_correlation
from vip_rexpaco._core.step_curvature import StepCurvature
from vip_rexpaco._core.thinning import MOST_NODES, thinning
from vip_rexpaco._kernels.precision import thin_precision

ARC = np.random.default_rng(0).permutation(np.linspace(-6, 6, 31))
GREY = np.ones((2, 1))


def thinned(precision, arc=ARC, seed=0):
    thin = thinning(arc, np.random.default_rng(seed))
    out = np.empty((1, len(thin.kept), len(thin.kept)), np.float32)
    thin_precision(precision[None].astype(np.float32), *thin[1:], out)
    return thin, out[0]


@cache
def term_for(first, last):
    return data_term(observe(speckles((2, 40, 41, 41)), np.linspace(first, last, 40)))


def sky(term, seed):
    return ndimage.gaussian_filter(noise((1, *term.imaging.geometry.sky_shape), seed), 0.7)


def test_few_nodes_are_left_alone():
    assert thinning(ARC[:MOST_NODES], np.random.default_rng(0)) is None
    term = term_for(0, 20)
    assert not term.can_thin
    step = sky(term, 0)
    np.testing.assert_array_equal(term.curvature(step, GREY, True), term.curvature(step, GREY))


def test_the_kernel_is_its_formula():
    precision = gram(noise((40, 31)))
    thin, found = thinned(precision)
    plain = thin.interpolation.T @ precision @ thin.interpolation
    assert len(thin.kept) == MOST_NODES
    assert error(found, plain + np.sum(precision * thin.missed) * thin.roughness) < 1e-6
    assert error(found, plain) > 0.05


@pytest.mark.parametrize("seed", range(3))
def test_a_sky_that_changes_steadily_keeps_its_chi_square(seed):
    precision, series = gram(noise((40, 31), seed)), 3 + ARC
    thin, found = thinned(precision, seed=seed)
    at_kept = series[thin.kept]
    assert at_kept @ found @ at_kept == pytest.approx(series @ precision @ series, rel=1e-5)


def test_a_sharp_sky_keeps_its_chi_square_on_average_or_gains_a_little():
    precision, sharp = np.eye(31) - 1 / 31, sky_correlation(ARC - ARC[:, None])
    thin, found = thinned(precision)
    ratio = np.sum(found * sharp[np.ix_(thin.kept, thin.kept)]) / np.sum(precision * sharp)
    assert 1 <= ratio < 1.2


def test_nodes_that_coincide_leave_it_finite():
    assert np.isfinite(thinned(np.eye(45), np.repeat(np.arange(5.0), 9))[1]).all()


@pytest.mark.parametrize("angles", [(0, 90), (135, 225), (-400, -310)])
def test_the_thinned_hessian_is_symmetric_and_about_right(angles):
    term = term_for(*angles)
    a, b = sky(term, 0), sky(term, 1)
    pull = term.curvature(a, GREY, thinned=True)
    assert term.can_thin
    assert abs(inner(b, pull) - inner(a, term.curvature(b, GREY, True))) < 1e-5 * inner(a, pull)
    assert 0.01 < error(pull, term.curvature(a, GREY)) < 0.3
    curvature = StepCurvature(term)
    curvature(a, GREY)
    assert curvature.check() and curvature.thinned


@pytest.mark.parametrize("caution", [0.0, 20.0])
def test_a_thinned_hessian_that_is_far_off_gives_way_to_the_exact_one(monkeypatch, caution):
    monkeypatch.setattr(module, "MOST_NODES", 3)
    monkeypatch.setattr(module, "_CAUTION", caution)
    term = term_for.__wrapped__(0, 90)
    curvature, step = StepCurvature(term), sky(term, 0)
    curvature(step, GREY)
    assert not curvature.check()
    np.testing.assert_array_equal(curvature(step, GREY), term.curvature(step, GREY))
    assert curvature.check()
