"""The chi-square as a function of the sky: its gradient, its Hessian and its noise."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from engine_support import (
    ALONE,
    FRAMES,
    PAPER,
    STRUCTURES,
    awkward_observation,
    chi_square,
    error,
    gaussian,
    inner,
    likelihood_of,
    noise,
    observe,
    speckles,
)

from vip_rexpaco._covariance.covariances import Structure
from vip_rexpaco._covariance.learning import sky_free_statistics
from vip_rexpaco._likelihood.approximate_model import Signal
from vip_rexpaco._likelihood.full_model import FullModel
from vip_rexpaco._likelihood.hessian import channel_products, noise_gradients
from vip_rexpaco._operators.frame_imaging import FrameImaging
from vip_rexpaco._runtime.threads import Team, team_of

DEFAULT, FREE_MEAN = STRUCTURES["default"], Structure(mean_prior=False)
COLOURS = np.column_stack([np.linspace(1, 2, 6), np.linspace(1, -1, 6)])

frames = pytest.mark.parametrize("frame", FRAMES)
models = pytest.mark.parametrize("model", ["approximate", "full"])
colourings = pytest.mark.parametrize("colours", [None, COLOURS], ids=["channels", "colours"])
structures = pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)


def in_full(term, psf):
    frames = FrameImaging(term.geometry, term.approximate.data.timeline.angles, psf)
    return replace(term, model=FullModel(term.approximate, frames))


def build(frame, structure, model="approximate", team=ALONE):
    term = likelihood_of(awkward_observation(frame), structure, team)
    psf = np.array([gaussian((9, 9), (4.3, 4), (3, 2 + t / 4)) for t in range(10)])
    return term if model == "approximate" else in_full(term, np.array([psf] * 6))


shared = cache(build)


def random_sky(term, colours=None, seed=0):
    return noise((6 if colours is None else 2, *term.geometry.sky_shape), seed)


def half_chi_square(term, *signal):
    residuals = term.model.residuals(Signal(*signal))
    return sum(chi_square(own, residuals(n)) for n, own in enumerate(term.statistics)) / 2


def products(term, skies, among=None):
    model = term.approximate
    grids = [model.grid(Signal(sky)) for sky in skies]
    return channel_products(model.data, term.statistics, grids, model.team, among)


def noise_draws(term, count, seed):
    model = term.approximate
    grids = noise_gradients(model.data, term.statistics, model.team, count, seed)
    return (model.adjoint(grid).images for grid in grids)


def reversed_gradient(term, images):
    model = term.approximate
    residuals = model.residuals(Signal(images))
    return model.gradient(term.statistics, residuals, reversed_rotation=True).images


@frames
@models
@colourings
def test_gradient_and_hessian_are_finite_differences_of_the_chi_square(frame, model, colours):
    term = shared(frame, DEFAULT, model)
    images, step = (0.1 * random_sky(term, colours, seed) for seed in (0, 1))
    gradient = term.gradient(images, colours)
    assert any(own.mean_precision.any() for own in term.statistics)
    step += gradient * (np.linalg.norm(step) / np.linalg.norm(gradient))
    less, here, more = (half_chi_square(term, images + k * step, colours) for k in (-1, 0, 1))
    assert inner(gradient, step) == pytest.approx((more - less) / 2, rel=1e-4)
    second = inner(term.hessian(step, colours), step)
    assert second == pytest.approx(more - 2 * here + less, rel=1e-4)


@models
def test_so_they_are_for_the_halo_and_the_background(model):
    term = shared("odd", DEFAULT, model)
    images, step = 0.1 * random_sky(term), noise(term.approximate.nuisances.size)
    residuals = term.model.residuals(Signal(images))
    gradient = term.model.gradient(term.statistics, residuals, None).amplitudes
    step = np.abs(step) * np.sign(gradient)
    less, here, more = (half_chi_square(term, images, None, k * step) for k in (-1, 0, 1))
    assert inner(gradient, step) == pytest.approx((more - less) / 2, rel=1e-4)
    pull = term.model.hessian(term.statistics)(Signal(0 * images, None, step)).amplitudes
    assert inner(pull, step) == pytest.approx(more - 2 * here + less, rel=1e-4)


@frames
@models
@colourings
def test_the_hessian_is_symmetric_and_positive(frame, model, colours):
    term = shared(frame, DEFAULT, model)
    a, b = (random_sky(term, colours, seed) for seed in (0, 1))
    of_a, of_b = term.hessian(a, colours), term.hessian(b, colours)
    assert of_a.dtype == np.float32
    assert inner(a, of_a) > 0 and inner(b, of_b) > 0
    assert abs(inner(a, of_b) - inner(b, of_a)) < 1e-5 * inner(a, of_a)


@pytest.mark.parametrize("structure", [PAPER, FREE_MEAN, DEFAULT])
@models
@colourings
def test_the_hessian_is_a_difference_of_gradients(structure, model, colours):
    term = shared("oblong, star between pixels", structure, model)
    images = random_sky(term, colours)
    there, here = (term.gradient(k * images, colours) for k in (1, 0))
    assert error(term.hessian(images, colours), there - here) < 1e-4


@models
def test_the_halo_and_the_background_are_subtracted_beside_the_sky(model):
    term = shared("even", DEFAULT, model)
    images, amplitudes = random_sky(term), 0.1 * noise(term.approximate.nuisances.size)
    both, sky = (term.model.residuals(Signal(images, None, own)) for own in (amplitudes, None))
    smooth = term.approximate.residuals(Signal(0 * images, None, amplitudes))
    for n, patch in enumerate(term.approximate.data.patches):
        assert np.any(smooth(n) != patch.data)
        np.testing.assert_allclose(both(n), sky(n) + smooth(n) - patch.data, atol=1e-4)


@pytest.mark.parametrize("radial_gradient", [True, False])
@pytest.mark.parametrize("channels", [1, 6])
def test_the_two_models_agree_for_a_round_psf(channels, radial_gradient):
    observation = awkward_observation("odd", channels)
    term = likelihood_of(observation, radial_gradient=radial_gradient)
    full, geometry = in_full(term, observation.psf[:, None]), term.geometry
    spot = gaussian(geometry.sky_shape, geometry.sky_star + (6, -2), 4)[None].astype(np.float32)
    colours = COLOURS[:channels, :1]
    assert error(full.hessian(spot, colours), term.hessian(spot, colours)) < 0.02
    assert error(full.gradient(10 * spot, colours), term.gradient(10 * spot, colours)) < 0.02


def test_the_reversed_gradient_is_that_of_a_sky_that_turns_the_other_way():
    cube, angles = speckles((2, 10, 25, 25)), np.linspace(-10, 40, 10)
    forwards, backwards = (likelihood_of(observe(cube, a), PAPER) for a in (angles, 30 - angles))
    empty = [np.zeros((2, *own.geometry.sky_shape), np.float32) for own in (forwards, backwards)]
    null = forwards.geometry.crop(reversed_gradient(forwards, empty[0]))
    assert error(null, backwards.geometry.crop(backwards.gradient(empty[1]))) < 1e-3


def test_a_flat_sky_shows_only_while_the_mean_is_held():
    observation = observe(speckles((1, 10, 25, 25)))
    term = likelihood_of(observation, PAPER)
    flat = np.ones((1, *term.geometry.sky_shape), np.float32)
    before = term.hessian(flat)
    held = inner(flat, term.model.hessian(term.statistics, hold_mean=True)(Signal(flat)).images)
    expected = 0
    for own in term.statistics:
        in_space = np.sum(own.spatial[0].sum(axis=1) ** 2)
        expected += np.sum(1 / own.variances) * in_space * own.modes.item() ** 2
    assert held == pytest.approx(expected * observation.psf.sum() ** 2, rel=0.01)
    assert abs(inner(flat, before)) < 1e-4 * held
    np.testing.assert_array_equal(term.hessian(flat), before)


def test_a_reference_star_shows_what_rotation_cannot():
    cube, reference = speckles((1, 10, 25, 25)), speckles((1, 10, 25, 25), seed=2)
    alone, beside = (likelihood_of(observe(cube, reference=r)) for r in (None, reference))
    halo = gaussian(alone.geometry.sky_shape, alone.geometry.sky_star, 10)[None].astype(np.float32)
    assert abs(inner(halo, alone.hessian(halo))) < 1e-4 * inner(halo, beside.hessian(halo))


@structures
def test_channel_products_are_the_hessian_between_single_channels(structure):
    term = shared("even", structure)
    skies = [random_sky(term, seed=seed) for seed in (0, 1)]
    singles = [sky * row[:, None, None] for sky in skies for row in np.eye(6, dtype=np.float32)]
    expected = np.tensordot([term.hessian(s) for s in singles], singles, [(1, 2, 3)] * 2)
    assert error(products(term, skies), expected) < 1e-4
    halves = [products(term, skies, range(k, len(term.statistics), 2)) for k in (0, 1)]
    assert error(sum(halves), expected) < 1e-4 < error(halves[0], expected)
    assert not products(term, skies, []).any()


@structures
def test_noise_draws_have_the_hessian_as_their_covariance(structure):
    term, draws = likelihood_of(observe(speckles((5, 8, 13, 13)), band=1.1), structure), 300
    shape = term.geometry.sky_shape
    probes = np.concatenate([noise((6, 5, *shape)), noise((6, 1, *shape), 1).repeat(5, 1)])
    flat = probes.reshape(len(probes), -1)
    hessian = flat @ np.array([term.hessian(probe).ravel() for probe in probes]).T
    seen = flat @ np.array([draw.ravel() for draw in noise_draws(term, draws, seed=0)]).T
    white = np.linalg.solve(np.linalg.cholesky(hessian), seen)
    np.testing.assert_allclose(white @ white.T / draws, np.eye(12), atol=4 * np.sqrt(2 / draws))
    assert np.mean(white**2) == pytest.approx(1, abs=3 * np.sqrt(2 / white.size))


def test_noise_draws_follow_their_seed():
    term = shared("odd", PAPER)
    first, again, other = (next(noise_draws(term, 1, seed)) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first, again)
    assert error(other, first) > 1


@structures
def test_subsets_of_exposures_estimate_the_hessian(structure):
    term, grey = shared("odd", structure, "full"), np.ones((6, 1))
    geometry, hessian = term.geometry, replace(term.model, batch=5).hessian(term.statistics)
    spot = gaussian(geometry.sky_shape, geometry.sky_star + (6, -2), 4)[None].astype(np.float32)
    draws = [hessian(Signal(spot, grey), True).images for _ in range(8)]
    exact = term.hessian(spot, grey)
    assert 0 < error(np.mean(draws, axis=0), exact) < 0.5
    np.testing.assert_array_equal(hessian(Signal(spot, grey)).images, exact)


def outputs(term):
    images = random_sky(term)
    return [
        term.gradient(images),
        reversed_gradient(term, images),
        term.hessian(images),
        products(term, [images]),
        next(noise_draws(term, 1, seed=0)),
    ]


@models
def test_threads_give_exactly_what_their_members_give_in_turn(model):
    with team_of(3) as team:
        found = outputs(build("even", DEFAULT, model, team))
        expected = outputs(build("even", DEFAULT, model, Team(3)))
    for pair in zip(found, expected):
        np.testing.assert_array_equal(*pair)


@pytest.mark.parametrize("members", [2, 40])  # the second has more members than patches
def test_the_size_of_the_team_changes_only_rounding(members):
    terms = [build("even", DEFAULT, team=Team(size)) for size in (members, 1)]
    for pair in zip(*map(outputs, terms)):
        assert error(*pair) < 1e-5


def test_first_statistics_are_usable_without_a_sweep():
    model = shared("odd", PAPER).model
    statistics = sky_free_statistics(model.data, DEFAULT, model.residuals(None), ALONE)
    term = replace(shared("odd", PAPER), statistics=statistics)
    images = random_sky(term)
    assert error(term.hessian(images), term.gradient(images) - term.gradient(0 * images)) < 1e-4


@models
@structures
def test_no_query_changes_the_statistics_or_the_data(model, structure):
    term = build("odd", structure, model)
    values = term.statistics, [patch.data for patch in term.approximate.data.patches]
    before = pickle.dumps(values)
    outputs(term)
    term.approximate.hessian(term.statistics, hold_mean=True)
    assert pickle.dumps(values) == before
