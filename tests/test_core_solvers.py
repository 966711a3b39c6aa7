"""The solvers, their objectives and their preconditioner."""

from functools import cache

import numpy as np
import pytest
from core_support import ALONE, data_term, error, gaussian, inner, noise, observe, speckles
from scipy import linalg, optimize

from vip_rexpaco._core.adam import adam
from vip_rexpaco._core.annuli import Annuli
from vip_rexpaco._core.objectives import integrated_objective, quadratic_objective
from vip_rexpaco._core.penalties import Penalty
from vip_rexpaco._core.preconditioner import Preconditioner, pixel_curvature
from vip_rexpaco._core.vmlmb import Vmlmb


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


def scipys_solution(objective, start):
    bounds, options = optimize.Bounds(0, np.inf), {"ftol": 1e-15, "gtol": 1e-10}
    return optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )


@pytest.mark.parametrize("problem", [least_squares, deconvolution, valley])
def test_vmlmb_agrees_with_lbfgsb_where_bounds_are_active(problem):
    objective, start = problem()
    expected = scipys_solution(objective, start)
    assert 0 < np.count_nonzero(expected.x) < len(start)
    found = Vmlmb().minimize(objective, start, 3 * expected.nfev)
    np.testing.assert_allclose(found, expected.x, atol=1e-5)
    np.testing.assert_array_equal(found == 0, expected.x == 0)


def test_every_step_is_feasible_and_lower_and_memory_outlives_a_call():
    (objective, start), solver = deconvolution(), Vmlmb()
    path = [start]
    for _ in range(25):
        path.append(solver.minimize(objective, path[-1], 1))
    assert np.min(path) == 0 and not start.any()
    assert np.all(np.diff([objective(x)[0] for x in path]) < 0)
    assert solver.evaluations >= solver.iterations == 25
    np.testing.assert_array_equal(path[-1], Vmlmb().minimize(objective, start, 25))


def test_a_preconditioner_undoes_bad_scaling():
    scales = np.geomspace(1e-2, 1e2, 40)
    objective, start = least_squares(scales=scales)
    expected = scipys_solution(*least_squares()).x
    found = Vmlmb().minimize(objective, start, 40, lambda gradient: gradient / scales**2)
    assert error(found * scales, expected) < 1e-4
    assert error(Vmlmb().minimize(objective, start, 40) * scales, expected) > 0.1


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_vmlmb_finds_the_scale_of_the_cost(unit):
    objective, start = least_squares()
    found = Vmlmb().minimize(lambda x: tuple(unit * part for part in objective(x)), start, 80)
    assert error(found, scipys_solution(objective, start).x) < 1e-4


def test_vmlmb_recovers_when_the_objective_changes():
    solver, (objective, _) = Vmlmb(), least_squares(seed=1)
    start = solver.minimize(*least_squares(scales=30.0), 20)
    assert error(solver.minimize(objective, start, 80), scipys_solution(objective, start).x) < 1e-4


def test_vmlmb_stops_at_a_corner_and_at_its_tolerance():
    solver = Vmlmb()
    assert not solver.minimize(lambda x: (x.sum(), np.ones(3)), np.zeros(3), 50).any()
    assert solver.evaluations == 0
    objective, start = least_squares()
    found = solver.minimize(objective, start, 500, tolerance=1e-3)
    assert solver.iterations < 40
    assert 1e-6 < error(found, scipys_solution(objective, start).x) < 0.02


def test_vmlmb_stays_finite_in_float32_long_after_it_has_converged():
    curvatures = np.geomspace(1, 30, 20, dtype=np.float32)

    def objective(x):
        return inner(x, curvatures * x) / 2, curvatures * x

    found = Vmlmb().minimize(objective, np.ones(20, np.float32), 1000)
    assert found.dtype == np.float32
    assert found.max() < 1e-10


@pytest.mark.parametrize(("jitter", "tolerance"), [(0, 0.005), (1, 0.1)])
def test_adam_approaches_the_bounded_solution(jitter, tolerance):
    (objective, start), random = least_squares(), np.random.default_rng(0)
    found = adam(
        lambda x: objective(x)[1] + random.normal(0, jitter, 40), start, np.full(40, 0.05), 600
    )
    assert found.min() == 0 and np.all(start == 1)
    assert error(found, scipys_solution(objective, start).x) < tolerance


def test_adams_first_step_is_its_rate_whatever_the_gradients_size():
    gradient, rate = np.array([1e-6, -1e6, 0, 5]), np.array([0.1, 0.2, 0.3, 2])
    np.testing.assert_allclose(adam(lambda _: gradient, np.ones(4), rate, 1), [0.9, 1.2, 1, 0])


def flat_penalty(shape, smooth, sparse, colour):
    ones = np.ones(shape, np.float32)
    metric = np.array([ones, 0 * ones, ones])
    return Penalty(smooth * ones, 0.05 * ones, metric, sparse * ones, colour * ones)


@pytest.mark.parametrize("kind", ["quadratic", "integrated"])
def test_objectives_give_differences_of_the_whole_cost(kind):
    shape = (2, 4, 5)
    weights, target, origin = 1 + noise(shape) ** 2, noise(shape, 1), noise(shape, 2)
    penalty = flat_penalty(shape[1:], 1.0, 0.5, 2.0)

    def slope_at(x):
        return weights * (x - target)

    def whole(x):
        gradient = slope_at(x)
        cost = inner(gradient, x - target) / 2
        return cost + penalty.add(x, np.zeros_like(x), gradient, ALONE), gradient

    if kind == "quadratic":
        objective = quadratic_objective(weights.__mul__, origin, slope_at(origin), penalty, ALONE)
    else:
        objective = integrated_objective(slope_at, origin, slope_at(origin), penalty, ALONE)
    offset = whole(origin)[0] - objective(origin)[0]
    for x in (noise(shape, 3), noise(shape, 4), origin):
        cost, gradient = objective(x)
        assert cost + offset == pytest.approx(whole(x)[0], rel=1e-5)
        assert error(gradient, whole(x)[1]) < 1e-5


@cache
def measured():
    """A data term whose noise rises towards the star, its diagonal and its preconditioner."""
    shape, star = (33, 36), (17.4, 16.0)
    cube = speckles((1, 12, *shape)) * (0.2 + 5 * gaussian(shape, star, 14))
    term = data_term(observe(cube, star=star))
    geometry, random = term.imaging.geometry, np.random.default_rng(0)

    def curvature(image):
        return term.curvature(image[None])[0]

    diagonal = pixel_curvature(curvature, Annuli(geometry, term.scene.coverage), random)
    preconditioner = Preconditioner(geometry)
    preconditioner.measure(curvature, diagonal, random)
    return term, diagonal, preconditioner


def test_pixel_curvature_estimates_the_hessians_diagonal():
    term, diagonal, _ = measured()
    ratios = []
    for place in 11 * np.exp(2j * np.pi * np.arange(8) / 8):
        x, y = np.round(term.imaging.geometry.sky_star + (place.real, place.imag)).astype(int)
        impulse = np.zeros((1, *diagonal.shape), np.float32)
        impulse[0, y, x] = 1
        ratios.append(diagonal[y, x] / term.curvature(impulse)[0, y, x])
    assert 0.5 < np.median(ratios) < 2
    assert diagonal.min() > 0


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_the_preconditioner_is_symmetric_and_positive(count):
    _, diagonal, preconditioner = measured()
    shape = (count, *diagonal.shape)
    apply = preconditioner.including(flat_penalty(shape[1:], 0.1, 0.1, 3.0), noise(shape) ** 2)
    probes = np.concatenate([noise((8, *shape), 1), noise((count, count, 1, 1), 2) + 0 * diagonal])
    answers = np.array([apply(probe.copy()) for probe in probes])
    assert answers.dtype == np.float32
    products = np.tensordot(probes.astype(float), answers, [(1, 2, 3)] * 2)
    products /= np.sqrt(np.outer(np.diag(products), np.diag(products)))
    np.testing.assert_allclose(products, products.T, atol=1e-5)
    assert np.linalg.eigvalsh(products).min() > 0


def test_a_sky_is_found_as_lbfgsb_finds_it_and_sooner_when_preconditioned():
    term, diagonal, preconditioner = measured()
    geometry = term.imaging.geometry
    truth = gaussian(geometry.sky_shape, geometry.sky_star + (8, 2), (14, 4))[None].astype("f4")
    origin, penalty = np.zeros_like(truth), flat_penalty(diagonal.shape, 0.3, 0.1, 0.0)
    objective = quadratic_objective(term.curvature, origin, -term.curvature(truth), penalty, ALONE)

    def flattened(x):
        cost, gradient = objective(x.reshape(origin.shape).astype(np.float32))
        return cost, gradient.ravel().astype(float)

    expected = scipys_solution(flattened, origin.ravel().astype(float))
    precondition = preconditioner.including(penalty, origin)
    found = Vmlmb().minimize(objective, origin, 300, precondition)
    assert np.mean(expected.x == 0) > 0.2
    # Both stop where float32 no longer resolves the cost.
    assert objective(found)[0] == pytest.approx(expected.fun, rel=2e-5)
    assert error(found.ravel(), expected.x) < 0.05
    early = [Vmlmb().minimize(objective, origin, 30, p) for p in (precondition, np.copy)]
    assert objective(early[0])[0] < objective(early[1])[0]
