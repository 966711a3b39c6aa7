"""The cost that a round hands to its solver."""

from dataclasses import replace

import numpy as np
import pytest
from engine_support import (
    ALONE,
    error,
    likelihood_of,
    noise,
    observe,
    random_regularization,
    speckles,
)

from vip_rexpaco._inference.descent import Unknowns, cost_of, descend
from vip_rexpaco._inference.learning import probed
from vip_rexpaco._inference.state import Plan, empty_state
from vip_rexpaco._solvers.cost import Solution


@pytest.fixture(scope="module")
def state():
    likelihood = likelihood_of(observe(speckles((3, 10, 25, 25))))
    shape, size = (2, *likelihood.model.data.geometry.sky_shape), likelihood.model.nuisances.size
    start = empty_state(Plan(), replace(likelihood, nuisance_precision=100 * np.eye(size)))
    prior = random_regularization(shape)
    return probed(replace(start, images=noise(shape), amplitudes=noise(size), regularization=prior))


def test_a_rounds_cost_has_the_gradient_of_the_whole_cost(state):
    unknowns = Unknowns(state)
    cost = cost_of(state, unknowns)
    for x in (cost.start, noise(cost.start.shape, 3)):
        images, amplitudes, _ = unknowns.split(x)
        moved = replace(state, images=images, amplitudes=amplitudes)
        expected = state.likelihood.gradient(moved.signal())
        state.prior.add_gradient(images, expected.images, ALONE)
        found = unknowns.split(cost.gradient + cost.hessian(x - cost.start, False) + cost.prior(x))
        assert error(found[0], expected.images) < 1e-4
        assert error(found[1], expected.amplitudes) < 1e-4


@pytest.mark.parametrize("overshot", [False, True])
def test_a_cheaper_hessian_that_overshot_gives_way_to_the_exact_one(state, overshot):
    after = descend(state, 1, solver=lambda cost, _: Solution(cost.start, 1, 1, overshot))
    assert cost_of(state, Unknowns(state)).subsampled
    assert cost_of(after, Unknowns(after)).subsampled != overshot
