"""The chi-square as a function of the sky: its slope, its curvature and its noise."""

from functools import cache

import numpy as np
import pytest
from core_support import (
    ALONE,
    FRAMES,
    PAPER,
    STRUCTURES,
    awkward_observation,
    data_term,
    error,
    gaussian,
    inner,
    learnt,
    noise,
    observe,
    speckles,
)

from vip_rexpaco._core.data_term import DataTerm
from vip_rexpaco._core.full_model import FullDataTerm
from vip_rexpaco._core.nuisance import Structure
from vip_rexpaco._core.threads import Team, team_of
from vip_rexpaco._methods.scene import make_scene

FREE_MEAN = Structure(mean_prior=False)  # `slope` then learns nothing
COLOURS = np.column_stack([np.linspace(1, 2, 6), np.linspace(1, -1, 6)])

frames = pytest.mark.parametrize("frame", FRAMES)
models = pytest.mark.parametrize("model", ["approximate", "full"])
colourings = pytest.mark.parametrize("colours", [None, COLOURS], ids=["channels", "colours"])


def build(frame, structure, model="approximate", team=ALONE):
    observation = awkward_observation(frame)
    if model == "approximate":
        return data_term(observation, structure, team)
    scene, timeline = make_scene(observation, 6, team)
    psf = np.array([gaussian((9, 9), (4.3, 4), (3, 2 + t / 4)) for t in range(10)])
    term = FullDataTerm(scene, structure, team, timeline, np.array([psf] * 6))
    term.exact = True
    return learnt(term)


shared = cache(build)  # for tests that leave the statistics as they are


def random_sky(term, colours=None, seed=0):
    return noise((6 if colours is None else 2, *term.imaging.geometry.sky_shape), seed)


def half_chi_square(term, images, colours=None):
    residuals = term.residuals(images, colours)
    white = [own.whiten(residuals(n)) for n, own in enumerate(term.nuisance.patches)]
    return sum(inner(own, own) for own in white) / 2


@frames
@models
@colourings
def test_slope_and_curvature_are_finite_differences_of_the_chi_square(frame, model, colours):
    term = build(frame, STRUCTURES["default"], model)
    images, step = (0.1 * random_sky(term, colours, seed) for seed in (0, 1))
    slope = term.slope(term.residuals(images, colours), colours)
    assert any(own.mean_precision.any() for own in term.nuisance.patches)
    step += slope * (np.linalg.norm(step) / np.linalg.norm(slope))
    less, here, more = (half_chi_square(term, images + k * step, colours) for k in (-1, 0, 1))
    assert inner(slope, step) == pytest.approx((more - less) / 2, rel=1e-4)
    curvature = inner(term.curvature(step, colours), step)
    assert curvature == pytest.approx(more - 2 * here + less, rel=1e-4)


@frames
@models
@colourings
def test_the_curvature_is_symmetric_and_positive(frame, model, colours):
    term = shared(frame, STRUCTURES["default"], model)
    a, b = (random_sky(term, colours, seed) for seed in (0, 1))
    of_a, of_b = term.curvature(a, colours), term.curvature(b, colours)
    assert inner(a, of_a) > 0 and inner(b, of_b) > 0
    assert abs(inner(a, of_b) - inner(b, of_a)) < 1e-5 * inner(a, of_a)


@pytest.mark.parametrize("structure", [PAPER, FREE_MEAN])
@models
@colourings
def test_the_curvature_is_a_difference_of_slopes(structure, model, colours):
    term = shared("oblong, star between pixels", structure, model)
    images = random_sky(term, colours)
    there, here = (term.slope(term.residuals(k * images, colours), colours) for k in (1, 0))
    assert error(term.curvature(images, colours), there - here) < 1e-4


@models
def test_an_extra_image_is_subtracted_beside_the_sky(model):
    term, approximate = shared("even", PAPER, model), shared("even", PAPER)
    images, other = random_sky(term), random_sky(term, seed=1)
    both = term.residuals(images, extra=term.imaging.forward(other, ALONE))
    each = term.residuals(images), approximate.residuals(other)
    for n, patch in enumerate(term.patches):
        np.testing.assert_allclose(both(n), each[0](n) + each[1](n) - patch.data, atol=1e-4)


def test_the_null_slope_is_that_of_a_sky_that_turns_the_other_way():
    cube, angles = speckles((2, 10, 25, 25)), np.linspace(-10, 40, 10)
    forwards, backwards = (data_term(observe(cube, a), PAPER) for a in (angles, 30 - angles))
    null = forwards.imaging.geometry.crop(forwards.slope_and_null(forwards.residuals())[1])
    expected = backwards.imaging.geometry.crop(backwards.slope(backwards.residuals()))
    assert error(null, expected) < 1e-3


def test_a_flat_sky_shows_only_while_the_mean_is_held():
    observation = observe(speckles((1, 10, 25, 25)))
    term = data_term(observation, PAPER)
    flat = np.ones((1, *term.imaging.geometry.sky_shape), np.float32)
    before = term.curvature(flat)
    with term.mean_held():
        held = inner(flat, term.curvature(flat))
    expected = 0
    for own in term.nuisance.patches:
        in_space = np.sum(own.spatial[0].sum(axis=1) ** 2)
        expected += np.sum(1 / own.variances) * in_space * own.modes.item() ** 2
    assert held == pytest.approx(expected * observation.psf.sum() ** 2, rel=0.01)
    assert abs(inner(flat, before)) < 1e-4 * held
    np.testing.assert_array_equal(term.curvature(flat), before)


def test_a_reference_star_shows_what_rotation_cannot():
    cube, reference = speckles((1, 10, 25, 25)), speckles((1, 10, 25, 25), seed=2)
    alone, beside = (data_term(observe(cube, reference=r)) for r in (None, reference))
    geometry = alone.imaging.geometry
    halo = gaussian(geometry.sky_shape, geometry.sky_star, 10)[None].astype(np.float32)
    assert abs(inner(halo, alone.curvature(halo))) < 1e-4 * inner(halo, beside.curvature(halo))


@pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)
def test_channel_products_are_the_curvature_between_single_channels(structure):
    term = shared("even", structure)
    skies = [random_sky(term, seed=seed) for seed in (0, 1)]
    singles = [sky * row[:, None, None] for sky in skies for row in np.eye(6, dtype=np.float32)]
    expected = np.tensordot([term.curvature(s) for s in singles], singles, [(1, 2, 3)] * 2)
    images = [term.imaging.forward(sky, ALONE) for sky in skies]
    assert error(term.channel_products(images), expected) < 1e-4
    halves = [term.channel_products(images, range(k, len(term.patches), 2)) for k in (0, 1)]
    assert error(sum(halves), expected) < 1e-4 < error(halves[0], expected)
    assert not term.channel_products(images, []).any()


@pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)
def test_noise_draws_have_the_hessian_as_their_covariance(structure):
    term, draws = data_term(observe(speckles((5, 8, 13, 13)), band=1.1), structure), 300
    shape = term.imaging.geometry.sky_shape
    probes = np.concatenate([noise((6, 5, *shape)), noise((6, 1, *shape), 1).repeat(5, 1)])
    flat = probes.reshape(len(probes), -1)
    hessian = flat @ np.array([term.curvature(probe).ravel() for probe in probes]).T
    seen = flat @ np.array([draw.ravel() for draw in term.noise_draws(draws, seed=0)]).T
    white = np.linalg.solve(np.linalg.cholesky(hessian), seen)
    np.testing.assert_allclose(white @ white.T / draws, np.eye(12), atol=4 * np.sqrt(2 / draws))
    assert np.mean(white**2) == pytest.approx(1, abs=3 * np.sqrt(2 / white.size))


def test_noise_draws_follow_their_seed():
    term = shared("odd", PAPER)
    first, again, other = (next(term.noise_draws(1, seed)) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first, again)
    assert error(other, first) > 1


@pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)
def test_subsets_of_exposures_estimate_the_curvature(structure):
    term, random = shared("odd", structure, "full"), np.random.default_rng(0)
    geometry, grey = term.imaging.geometry, np.ones((6, 1))
    spot = gaussian(geometry.sky_shape, geometry.sky_star + (6, -2), 4)[None].astype(np.float32)
    subsets = [np.sort(half) for _ in range(4) for half in np.split(random.permutation(10), 2)]
    found = np.mean([term.partial_curvature(spot, grey, some) for some in subsets], axis=0)
    assert error(found, term.curvature(spot, grey)) < 0.5


def outputs(term):
    images = random_sky(term)
    return [
        *term.slope_and_null(term.residuals(images)),
        term.curvature(images),
        term.channel_products([term.imaging.forward(images, term.team)]),
        next(term.noise_draws(1, seed=0)),
    ]


@models
def test_threads_give_exactly_what_their_members_give_in_turn(model):
    with team_of(3) as team:
        found = outputs(build("even", STRUCTURES["default"], model, team))
        expected = outputs(build("even", STRUCTURES["default"], model, Team(3)))
    for pair in zip(found, expected):
        np.testing.assert_array_equal(*pair)


@pytest.mark.parametrize("members", [2, 40])  # the second has more members than patches
def test_the_size_of_the_team_changes_only_rounding(members):
    terms = [build("even", STRUCTURES["default"], team=Team(size)) for size in (members, 1)]
    for pair in zip(*map(outputs, terms)):
        assert error(*pair) < 1e-5


def test_first_statistics_are_usable_without_a_sweep():
    term = DataTerm(shared("odd", PAPER).scene, STRUCTURES["default"], ALONE)
    term.start(term.residuals(), sky_free=True)
    images = random_sky(term)
    there, here = (term.slope(term.residuals(k * images)) for k in (1, 0))
    assert error(term.curvature(images), there - here) < 1e-4
