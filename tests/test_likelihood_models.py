"""The chi-square as a function of the sky: its gradient, its Hessian and its noise."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial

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
    gram,
    inner,
    likelihood_of,
    noise,
    observe,
    sky_gradient,
    sky_hessian,
    sky_spot,
    speckles,
)

from vip_rexpaco._covariance.covariances import Structure
from vip_rexpaco._covariance.learning import sky_free_statistics
from vip_rexpaco._likelihood.approximate_model import Signal
from vip_rexpaco._likelihood.full_model import FullModel
from vip_rexpaco._likelihood.hessian import channel_products
from vip_rexpaco._likelihood.likelihood import Likelihood
from vip_rexpaco._operators.frame_imaging import FrameImaging
from vip_rexpaco._runtime.threads import Team, team_of

DEFAULT, FREE_MEAN = STRUCTURES["default"], Structure(mean_prior=False)
COLOURS = np.column_stack([np.linspace(1, 2, 6), np.linspace(1, -1, 6)])

frames = pytest.mark.parametrize("frame", FRAMES)
models = pytest.mark.parametrize("model", ["approximate", "full"])
colourings = pytest.mark.parametrize("colours", [None, COLOURS], ids=["channels", "colours"])
structures = pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)


def in_full(term, psf):
    frames = FrameImaging(term.model.data.geometry, term.model.data.timeline.angles, psf)
    return replace(term, full=FullModel(term.model, frames))


def build(frame, structure, model="approximate", team=ALONE):
    term = likelihood_of(awkward_observation(frame), structure, team)
    psf = np.array([gaussian((9, 9), (4.3, 4), (3, 2 + t / 4)) for t in range(10)])
    return term if model == "approximate" else in_full(term, np.array([psf] * 6))


shared = cache(build)


def random_sky(term, colours=None, seed=0):
    return noise((6 if colours is None else 2, *term.model.data.geometry.sky_shape), seed)


def half_chi_square(term, *signal):
    residuals = term.direct.residuals(Signal(*signal))
    return sum(chi_square(own, residuals(n)) for n, own in enumerate(term.statistics)) / 2


def products(term, skies, among=None):
    model = term.model
    grids = [model.grid(Signal(sky)) for sky in skies]
    return channel_products(model.data, term.statistics, grids, model.team, among)


def noise_draws(term, count, seed):
    return (term.model.adjoint(grid).images for grid in term.noise_gradients(count, seed))


def reversed_gradient(term, images):
    model = term.model
    residuals = model.residuals(Signal(images))
    return model.gradient(term.statistics, residuals, reversed_rotation=True).images


@frames
@models
@colourings
def test_gradient_and_hessian_are_finite_differences_of_the_chi_square(frame, model, colours):
    term = shared(frame, DEFAULT, model)
    images, step = (0.1 * random_sky(term, colours, seed) for seed in (0, 1))
    gradient = sky_gradient(term, images, colours)
    assert any(own.mean_precision.any() for own in term.statistics)
    step += gradient * (np.linalg.norm(step) / np.linalg.norm(gradient))
    less, here, more = (half_chi_square(term, images + k * step, colours) for k in (-1, 0, 1))
    assert inner(gradient, step) == pytest.approx((more - less) / 2, rel=1e-4)
    second = inner(sky_hessian(term, step, colours), step)
    assert second == pytest.approx(more - 2 * here + less, rel=1e-4)


def with_nuisance_prior(term):
    """About as strong as the data, so that neither hides the other."""
    step = Signal(0 * random_sky(term), None, noise(term.model.nuisances.size))
    of_data = inner(step.amplitudes, term.direct.hessian(term.statistics)(step).amplitudes)
    shape = gram(noise((50, len(step.amplitudes)), 1))
    precision = shape * of_data / (step.amplitudes @ shape @ step.amplitudes)
    return replace(term, nuisance_precision=precision)


@models
def test_so_they_are_for_the_halo_and_the_background_under_their_prior(model):
    term = with_nuisance_prior(shared("odd", DEFAULT, model))
    images, (amplitudes, step) = 0.1 * random_sky(term), noise((2, term.model.nuisances.size), 2)
    gradient = term.gradient(Signal(images, None, amplitudes))
    step, sky_step = np.abs(step) * np.sign(gradient.amplitudes).astype("f4"), images[::-1]

    def cost(k):
        at = amplitudes + k * step
        of_prior = at @ term.nuisance_precision @ at / 2
        return half_chi_square(term, images + k * sky_step, None, at) + of_prior

    def along_step(signal):
        return inner(signal.images, sky_step) + inner(signal.amplitudes, step)

    less, here, more = map(cost, (-1, 0, 1))
    assert along_step(gradient) == pytest.approx((more - less) / 2, rel=1e-4)
    second = along_step(term.hessian(Signal(sky_step, None, step)))
    assert second == pytest.approx(more - 2 * here + less, rel=1e-4)


@models
def test_the_gradient_by_channel_adds_up_to_that_of_the_images(model):
    term = shared("odd", DEFAULT, model)
    signal = Signal(random_sky(term, COLOURS), COLOURS)
    by_channel = term.gradient(signal, by_channel=True).images
    assert error(np.tensordot(COLOURS.T, by_channel, 1), term.gradient(signal).images) < 1e-5


@models
def test_twice_the_noise_quarters_the_datas_weight_and_leaves_the_nuisance_prior(model):
    term = with_nuisance_prior(shared("odd", DEFAULT, model))
    signal = Signal(random_sky(term), None, noise(term.model.nuisances.size, 2))
    of_prior = term.nuisance_precision @ signal.amplitudes
    for query in (Likelihood.gradient, Likelihood.hessian):
        before, after = query(term, signal), query(term.noisier(2.0), signal)
        assert error(4 * after.images, before.images) < 1e-5
        assert error(4 * (after.amplitudes - of_prior), before.amplitudes - of_prior) < 1e-5
    assert (
        error(2 * next(noise_draws(term.noisier(2.0), 1, 0)), next(noise_draws(term, 1, 0))) < 1e-5
    )
    assert term.noisier(2.0).noisier(1.5).excess == 3 * term.excess


def test_each_patch_takes_its_own_factor_of_noise():
    term = shared("odd", DEFAULT)
    factors, residuals = np.linspace(1, 3, len(term.statistics)), term.model.residuals(None)
    before, after = (
        np.array([chi_square(own, residuals(n)) for n, own in enumerate(each.statistics)])
        for each in (term, term.noisier(factors))
    )
    np.testing.assert_allclose(after * factors**2, before, rtol=1e-4)


@frames
@models
@colourings
def test_the_hessian_is_symmetric_and_positive(frame, model, colours):
    term = shared(frame, DEFAULT, model)
    a, b = (random_sky(term, colours, seed) for seed in (0, 1))
    of_a, of_b = sky_hessian(term, a, colours), sky_hessian(term, b, colours)
    assert of_a.dtype == np.float32
    assert inner(a, of_a) > 0 and inner(b, of_b) > 0
    assert abs(inner(a, of_b) - inner(b, of_a)) < 1e-5 * inner(a, of_a)


@pytest.mark.parametrize("structure", [PAPER, FREE_MEAN, DEFAULT])
@models
@colourings
def test_the_hessian_is_a_difference_of_gradients(structure, model, colours):
    term = shared("oblong, star between pixels", structure, model)
    images = random_sky(term, colours)
    there, here = (sky_gradient(term, k * images, colours) for k in (1, 0))
    assert error(sky_hessian(term, images, colours), there - here) < 1e-4


@models
def test_the_halo_and_the_background_are_subtracted_beside_the_sky(model):
    term = shared("even", DEFAULT, model)
    images, amplitudes = random_sky(term), 0.1 * noise(term.model.nuisances.size)
    both, sky = (term.direct.residuals(Signal(images, None, own)) for own in (amplitudes, None))
    smooth = term.model.residuals(Signal(0 * images, None, amplitudes))
    for n, patch in enumerate(term.model.data.patches):
        assert np.any(smooth(n) != patch.data)
        np.testing.assert_allclose(both(n), sky(n) + smooth(n) - patch.data, atol=1e-4)


@pytest.mark.parametrize("radial_gradient", [True, False])
@pytest.mark.parametrize("channels", [1, 6])
def test_the_two_models_agree_for_a_round_psf(channels, radial_gradient):
    observation = awkward_observation("odd", channels)
    term = likelihood_of(observation, radial_gradient=radial_gradient)
    full, geometry = in_full(term, observation.psf[:, None]), term.model.data.geometry
    spot = sky_spot(geometry, (6, -2), 4)
    colours = COLOURS[:channels, :1]
    assert error(sky_hessian(full, spot, colours), sky_hessian(term, spot, colours)) < 0.02
    assert (
        error(sky_gradient(full, 10 * spot, colours), sky_gradient(term, 10 * spot, colours)) < 0.02
    )


def test_the_reversed_gradient_is_that_of_a_sky_that_turns_the_other_way():
    cube, angles = speckles((2, 10, 25, 25)), np.linspace(-10, 40, 10)
    forwards, backwards = (likelihood_of(observe(cube, a), PAPER) for a in (angles, 30 - angles))
    empty = [
        np.zeros((2, *own.model.data.geometry.sky_shape), np.float32)
        for own in (forwards, backwards)
    ]
    null = forwards.model.data.geometry.crop(reversed_gradient(forwards, empty[0]))
    assert error(null, backwards.model.data.geometry.crop(sky_gradient(backwards, empty[1]))) < 1e-3


def test_a_flat_sky_shows_only_while_the_mean_is_held():
    observation = observe(speckles((1, 10, 25, 25)))
    term = likelihood_of(observation, PAPER)
    flat = np.ones((1, *term.model.data.geometry.sky_shape), np.float32)
    before = sky_hessian(term, flat)
    held = inner(flat, term.direct.hessian(term.statistics, hold_mean=True)(Signal(flat)).images)
    expected = 0
    for own in term.statistics:
        in_space = np.sum(own.spatial[0].sum(axis=1) ** 2)
        expected += np.sum(1 / own.variances) * in_space * own.modes.item() ** 2
    assert held == pytest.approx(expected * observation.psf.sum() ** 2, rel=0.01)
    assert abs(inner(flat, before)) < 1e-4 * held
    np.testing.assert_array_equal(sky_hessian(term, flat), before)


def test_a_reference_star_shows_what_rotation_cannot():
    cube, reference = speckles((1, 10, 25, 25)), speckles((1, 10, 25, 25), seed=2)
    alone, beside = (likelihood_of(observe(cube, reference=r)) for r in (None, reference))
    halo = sky_spot(alone.model.data.geometry, 0, 10)
    assert abs(inner(halo, sky_hessian(alone, halo))) < 1e-4 * inner(
        halo, sky_hessian(beside, halo)
    )


@structures
def test_channel_products_are_the_hessian_between_single_channels(structure):
    term = shared("even", structure)
    skies = [random_sky(term, seed=seed) for seed in (0, 1)]
    singles = [sky * row[:, None, None] for sky in skies for row in np.eye(6, dtype=np.float32)]
    expected = np.tensordot([sky_hessian(term, s) for s in singles], singles, [(1, 2, 3)] * 2)
    assert error(products(term, skies), expected) < 1e-4
    halves = [products(term, skies, range(k, len(term.statistics), 2)) for k in (0, 1)]
    assert error(sum(halves), expected) < 1e-4 < error(halves[0], expected)
    assert not products(term, skies, []).any()


@structures
def test_noise_draws_have_the_hessian_as_their_covariance(structure):
    term, draws = likelihood_of(observe(speckles((5, 8, 13, 13)), band=1.1), structure), 300
    shape = term.model.data.geometry.sky_shape
    probes = np.concatenate([noise((6, 5, *shape)), noise((6, 1, *shape), 1).repeat(5, 1)])
    flat = probes.reshape(len(probes), -1)
    hessian = flat @ np.array([sky_hessian(term, probe).ravel() for probe in probes]).T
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
    geometry, hessian = (
        term.model.data.geometry,
        replace(term.direct, batch=5).hessian(term.statistics),
    )
    spot = sky_spot(geometry, (6, -2), 4)
    draws, exact = (
        [hessian(Signal(spot, grey), True).images for _ in range(8)],
        sky_hessian(term, spot, grey),
    )
    assert 0 < error(np.mean(draws, axis=0), exact) < 0.5
    np.testing.assert_array_equal(hessian(Signal(spot, grey)).images, exact)


def outputs(term):
    images = random_sky(term)
    return [
        sky_gradient(term, images),
        reversed_gradient(term, images),
        sky_hessian(term, images),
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


@models
@pytest.mark.parametrize("members", [1, 2])
def test_four_threads_that_share_a_likelihood_get_the_values_of_one(model, members):
    term = with_nuisance_prior(shared("odd", DEFAULT, model))
    size = term.model.nuisances.size
    signals = [Signal(random_sky(term, COLOURS, n), COLOURS, noise(size, n)) for n in range(12)]

    def values(own, signal):
        answers = own.hessian(signal), own.hessian(signal, True), own.gradient(signal)
        return np.concatenate([np.append(one.images, one.amplitudes) for one in answers])

    with team_of(members) as team, ThreadPoolExecutor(4) as pool:
        found = list(pool.map(partial(values, term.on(team)), signals))
        expected = list(map(partial(values, term.on(Team(members))), signals))
    np.testing.assert_array_equal(found, expected)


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
    assert (
        error(
            sky_hessian(term, images), sky_gradient(term, images) - sky_gradient(term, 0 * images)
        )
        < 1e-4
    )


@models
@structures
def test_no_query_changes_the_statistics_or_the_data(model, structure):
    term = build("odd", structure, model)
    values = term.statistics, [patch.data for patch in term.model.data.patches]
    before = pickle.dumps(values)
    outputs(term)
    term.model.hessian(term.statistics, hold_mean=True)
    assert pickle.dumps(values) == before
