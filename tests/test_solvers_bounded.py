"""The solvers, on small problems whose bounds are active."""

import numpy as np
import pytest
from engine_support import ALONE, error, inner, noise
from scipy import linalg, optimize

from vip_rexpaco._solvers.adam import adam
from vip_rexpaco._solvers.conjugate import conjugate_gradients
from vip_rexpaco._solvers.cost import Cost
from vip_rexpaco._solvers.vmlmb import vmlmb


def cost_of(objective, start, precondition=np.copy, scale=None):
    """All of an objective, which gives a value and a gradient, as the likelihood."""
    return Cost(
        start=start,
        lower=np.zeros_like(start),
        gradient=objective(start)[1],
        change=lambda x, gradient, step: objective(x + step)[1] - gradient,
        prior=np.zeros_like,
        preconditioner=lambda x, free: precondition,
        scale=scale,
        team=ALONE,
    )


def prior_of(objective, start):
    """All of an objective as the prior, which need not be quadratic."""
    nothing = cost_of(lambda x: (0, np.zeros_like(x)), start)
    return nothing._replace(prior=lambda x: objective(x)[1])


def least_squares(seed=0, scales=1.0):
    random = np.random.default_rng(seed)
    matrix, data = random.normal(size=(60, 40)) * scales, random.normal(size=60)

    def objective(x):
        residual = matrix @ x - data
        return residual @ residual / 2, matrix.T @ residual

    return objective, np.ones(40) / scales


def deconvolution():
    """Ill conditioned, with a penalty that is not quadratic."""
    blur = linalg.toeplitz(np.exp(-0.5 * (np.arange(50) / 2) ** 2))
    data = blur @ (np.abs(np.arange(50) - 20) < 6) + 0.3 * noise(50)
    differences = np.diff(np.eye(50), axis=0)

    def objective(x):
        residual, steps = blur @ x - data, differences @ x
        norms = np.hypot(steps, 0.1)
        cost = residual @ residual / 2 + 0.1 * norms.sum() + x.sum()
        return cost, blur @ residual + 0.1 * differences.T @ (steps / norms) + 1

    return objective, np.zeros(50)


def valley():
    """Rosenbrock's, moved so that its minimum is out of bounds."""
    shift = np.array([-1.5, -1.5, 1.2, -1.5, -1.5])
    return lambda x: (optimize.rosen(x + shift), optimize.rosen_der(x + shift)), np.full(5, 3.0)


def scipys_solution(objective, start, lower=0):
    bounds, options = optimize.Bounds(lower, np.inf), {"ftol": 1e-15, "gtol": 1e-10}
    return optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )


@pytest.mark.parametrize(
    ("problem", "posed"),
    [
        (least_squares, cost_of),
        (least_squares, prior_of),
        (deconvolution, prior_of),
        (valley, prior_of),
    ],
)
def test_vmlmb_agrees_with_lbfgsb_where_bounds_are_active(problem, posed):
    objective, start = problem()
    expected = scipys_solution(objective, start)
    assert 0 < np.count_nonzero(expected.x) < len(start)
    found = vmlmb(posed(objective, start), 3 * expected.nfev)
    np.testing.assert_allclose(found, expected.x, atol=1e-5)
    np.testing.assert_array_equal(found == 0, expected.x == 0)


@pytest.mark.parametrize(("solver", "tolerance"), [(vmlmb, 1e-4), (adam, 0.005)])
def test_a_likelihood_and_a_prior_are_minimized_above_bounds_of_any_kind(solver, tolerance):
    (objective, start), lower = least_squares(), np.tile([-np.inf, -0.05, 0, 0.1], 10)

    def whole(x):
        value, gradient = objective(x)
        return value + 5 * x @ x + x.sum(), gradient + 10 * x + 1

    expected = scipys_solution(whole, start, lower).x
    assert all(np.any(expected == bound) for bound in lower[1:4])
    cost = cost_of(objective, start, scale=np.full(40, 0.05))
    found = solver(cost._replace(lower=lower, prior=lambda x: 10 * x + 1), 150)
    assert np.all(found >= lower) and error(found, expected) < tolerance


def test_every_step_is_feasible_and_lower():
    objective, start = deconvolution()
    path = [vmlmb(prior_of(objective, start), iterations) for iterations in range(26)]
    assert np.min(path) == 0 and not start.any()
    assert np.all(np.diff([objective(x)[0] for x in path]) < 0)


def test_a_preconditioner_undoes_bad_scaling():
    scales = np.geomspace(1e-2, 1e2, 40)
    objective, start = least_squares(scales=scales)
    expected = scipys_solution(*least_squares()).x
    found = vmlmb(cost_of(objective, start, lambda gradient: gradient / scales**2), 40)
    assert error(found * scales, expected) < 1e-4
    assert error(vmlmb(cost_of(objective, start), 40) * scales, expected) > 0.1


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_vmlmb_finds_the_scale_of_the_cost(unit):
    objective, start = least_squares()
    found = vmlmb(cost_of(lambda x: tuple(unit * part for part in objective(x)), start), 80)
    assert error(found, scipys_solution(objective, start).x) < 1e-4


def test_vmlmb_stops_at_a_corner():
    cost = cost_of(lambda x: (x.sum(), np.ones(3)), np.zeros(3))
    assert not vmlmb(cost._replace(change=lambda *_: pytest.fail("evaluated")), 50).any()


def test_vmlmb_stays_finite_in_float32_long_after_it_has_converged():
    curvatures = np.geomspace(1, 30, 20, dtype=np.float32)

    def objective(x):
        return inner(x, curvatures * x) / 2, curvatures * x

    found = vmlmb(cost_of(objective, np.ones(20, np.float32)), 1000)
    assert found.dtype == np.float32
    assert found.max() < 1e-10


@pytest.mark.parametrize(("jitter", "tolerance"), [(0, 0.005), (1, 0.1)])
def test_adam_approaches_the_bounded_solution(jitter, tolerance):
    (objective, start), random = least_squares(), np.random.default_rng(0)
    cost = cost_of(objective, start, scale=np.full(40, 0.05))
    found = adam(cost._replace(prior=lambda _: random.normal(0, jitter, 40)), 150)  # 600 steps
    assert found.min() == 0 and np.all(start == 1)
    assert error(found, scipys_solution(objective, start).x) < tolerance


def test_adams_first_step_is_its_rate_whatever_the_gradients_size():
    gradient, rate = np.array([1e-6, -1e6, 0, 5]), np.array([0.1, 0.2, 0.3, 2])
    cost, path = cost_of(lambda _: (0, gradient), np.ones(4), scale=rate), []
    adam(cost._replace(prior=lambda x: path.append(x) or 0), 1)
    np.testing.assert_allclose(path[1], [0.9, 1.2, 1, 0])


def test_conjugate_gradients_stop_at_their_tolerance_but_not_before_their_least():
    objective, start = least_squares()
    cost = cost_of(objective, start)
    values = [objective(conjugate_gradients(cost, 100, own))[0] for own in (np.inf, 1e-3, 0)]
    assert values[0] > values[1] > values[2] > values[1] - 1e-2
    np.testing.assert_array_equal(
        conjugate_gradients(cost, 100, np.inf, least=5), conjugate_gradients(cost, 5)
    )


@pytest.mark.parametrize("kind", [cost_of, prior_of])
def test_conjugate_gradients_find_the_minimum_without_bounds(kind):
    objective, start = least_squares()
    found = conjugate_gradients(kind(objective, start), 100)
    assert found.min() < 0
    assert np.abs(objective(found)[1]).max() < 1e-6
