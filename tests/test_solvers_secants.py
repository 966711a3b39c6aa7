"""The solver's direction, against L-BFGS written with dense matrices."""

import numpy as np
import pytest
from engine_support import error

from vip_rexpaco._runtime.threads import Team, team_of
from vip_rexpaco._solvers import secants as module
from vip_rexpaco._solvers.secants import Secants

SIZE, MEMORY = 1100, 4


def dense_direction(pairs, gradient, free, scales):
    pairs = [(step * free, change * free) for step, change in pairs[-MEMORY:]]
    pairs = [(step, change) for step, change in pairs if step @ change > 0]
    inverse = np.diag(scales)
    for step, change in pairs[-1:]:
        inverse *= (step @ change) / (change @ inverse @ change)
    for step, change in pairs:
        inverse -= np.outer(inverse @ change, step) / (step @ change)
        inverse -= np.outer(step, change @ inverse - step) / (step @ change)
    return free * (inverse @ (free * gradient))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("count", [0, 1, 3, 7])
def test_the_direction_is_that_of_bfgs_on_the_free_variables(monkeypatch, count, threads):
    monkeypatch.setattr(module, "_WORTH_SHARING", 0)
    random = np.random.default_rng(count)
    gradient, *steps = random.standard_normal((count + 1, SIZE), np.float32).cumsum(axis=0)
    scales, curvatures = random.uniform(0.1, 5, (2, SIZE)).astype(np.float32)
    free = (random.random(SIZE) < 0.7).astype(np.float32)
    # The second newest pair curves the wrong way, and must be passed over.
    pairs = [(s, (-1 if n == count - 2 else 1) * curvatures * s) for n, s in enumerate(steps)]
    with team_of(threads) as team:
        secants = Secants(MEMORY, team)
        for pair in pairs:
            secants.add(*pair)
        found = secants.direction(gradient, free, lambda vector: scales * vector)
    assert len(secants) == min(count, MEMORY)
    assert found.dtype == np.float32
    assert error(found, dense_direction(pairs, gradient, free, scales.astype(float))) < 1e-5


def test_a_gradient_of_another_size_is_refused():
    secants = Secants(MEMORY, Team())
    secants.add(np.ones(3), np.ones(3))
    with pytest.raises(ValueError, match="remembered steps"):
        secants.direction(np.ones(4), np.ones(4), np.copy)
