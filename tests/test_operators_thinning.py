"""The cheaper Hessian of the solver's steps."""

from functools import cache

import numpy as np
import pytest
from engine_support import error, gram, inner, likelihood_of, noise, observe, sky_hessian, speckles
from scipy import ndimage

from vip_rexpaco._kernels.precision import thin_precision
from vip_rexpaco._operators.thinning import sky_correlation, thinning
from vip_rexpaco._tuning import TUNING

ARC = np.random.default_rng(0).permutation(np.linspace(-6, 6, 31))
GREY = np.ones((2, 1))


def thinned(precision, arc=ARC, seed=0):
    thin = thinning(arc, np.random.default_rng(seed))
    return thin, thin_precision(precision[None].astype(np.float32), *thin[1:])[0]


@cache
def term_for(first, last):
    return likelihood_of(observe(speckles((2, 40, 41, 41)), np.linspace(first, last, 40)))


def sky(term, seed):
    return ndimage.gaussian_filter(noise((1, *term.model.data.geometry.sky_shape), seed), 0.7)


def test_few_nodes_are_left_alone():
    assert thinning(ARC[: TUNING.thinned_nodes], np.random.default_rng(0)) is None
    term = term_for(0, 20)
    assert not any(term.model.data.thinnings)
    step = sky(term, 0)
    np.testing.assert_array_equal(
        sky_hessian(term, step, GREY, True), sky_hessian(term, step, GREY)
    )


def test_the_kernel_is_its_formula():
    precision = gram(noise((40, 31)))
    thin, found = thinned(precision)
    plain = thin.interpolation.T @ precision @ thin.interpolation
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
    pull = sky_hessian(term, a, GREY, subsampled=True)
    assert any(term.model.data.thinnings)
    assert abs(inner(b, pull) - inner(a, sky_hessian(term, b, GREY, True))) < 1e-5 * inner(a, pull)
    assert 0.01 < error(pull, sky_hessian(term, a, GREY)) < 0.3
