"""Error bars, by observing the estimate again in its own residuals.

Each replica lets the sky turn the other way, from another starting angle, so that it meets other
speckles. The whole estimation is then repeated from nothing: its errors hold the penalties' bias.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from .._core.annuli import smooth
from .._core.data_term import DataTerm, Scene
from .._core.geometry import mirrored
from .._core.patches import Patch, along_time
from .._core.threads import team_of
from .._parallel import map_shared
from .estimate import Estimate, Plan
from .scene import Units, coverage_of
from .variants import new_estimate

REPLICAS = 6
# A replica lacks what the first estimate lost and the noise that it absorbed. With these two
# terms, measured on injected disks, about two thirds of their pixels lie within one sigma.
_INFLATION = 2.2
_PHOTOMETRIC_ERROR = 0.02


@dataclass(frozen=True)
class _Replay:
    empty: Scene  # the residuals
    sky: np.ndarray
    plan: Plan
    threads: int


def error_samples(estimate: Estimate, units: Units, executor: Executor | None) -> np.ndarray:
    """(replicas, channels, y, x): errors of the re-blurred sky, in the cube's units."""
    scene, residuals = estimate.term.scene, estimate.final_residuals()
    empty = [replace(patch, data=residuals(n)) for n, patch in enumerate(scene.patches)]
    replay = _Replay(
        replace(scene, patches=empty), estimate.sky(), estimate.plan, estimate.term.team.size
    )
    errors = map_shared(_replica_error, replay, range(REPLICAS), executor)
    samples = [
        units.reblurred(_INFLATION * error + (-1) ** number * _PHOTOMETRIC_ERROR * replay.sky)
        for number, error in enumerate(errors)
    ]
    return np.array(samples, np.float32)


def _replica_error(replay: _Replay, number: int) -> np.ndarray:
    empty, geometry = replay.empty, replay.empty.imaging.geometry
    offset = 180 * (number + 0.5) / REPLICAS  # disks are often symmetric under half a turn
    with team_of(replay.threads) as team:
        model = empty.imaging.forward(replay.sky, team)

        def observe(patch: Patch) -> Patch:
            turned = replace(patch, turns=mirrored(patch.turns, empty.middle_angle + offset / 2))
            seen = along_time(patch.blend, turned.sample(model, geometry.model_star))
            return replace(turned, data=patch.data + seen)

        patches = team.map(observe, empty.patches)
        scene = replace(
            empty,
            patches=patches,
            middle_angle=empty.middle_angle + offset,
            coverage=coverage_of(patches, geometry, team),
        )
        replica = new_estimate(DataTerm(scene, replay.plan.structure, team), replay.plan)
        for _ in replica.rounds():
            pass
        return replica.sky() - replay.sky


def standard_deviation(samples: np.ndarray, estimate: Estimate, units: Units) -> np.ndarray:
    """(y, x): of the channel mean. Where the penalties zero the sky, so much could lie unseen."""
    variance = np.mean(samples.mean(axis=1, dtype=float) ** 2, axis=0)
    sigma = estimate.geometry.fwhm / 2
    variance = smooth(variance, sigma) / smooth(np.ones_like(variance), sigma)
    point = units.geometry.crop(estimate.noise.flux) * units.observation.unit
    return np.maximum(np.sqrt(variance), point)
