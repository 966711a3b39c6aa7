"""The one set-up that every entry point shares."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._inference.glaring import fits_reversed_rotation
from .._inference.state import Plan, Problem, problem_of
from .._inputs.angles import LEAST_ROTATION
from .._inputs.observation import Observation
from .._inputs.options import flag, positive_int, thread_count
from .._inputs.prepare import Needs, prepare
from .._runtime.threads import Team, team_of
from .._runtime.warn import recording, warn
from .._tuning import TUNING
from ..exceptions import InputWarning
from ..results import Setup
from .alignment import geometry_of, make_model
from .units import Units


class Inputs(NamedTuple):
    """The arguments that all entry points take, as the caller gave them."""

    cube: Any
    angle_list: Any
    scale_list: Any
    psf: Any
    fwhm: Any
    wavelengths: Any
    transmission: Any
    mask: Any
    cxy: Any
    cube_ref: Any
    nproc: int | None
    patch_size: int | None
    radial_gradient: bool
    self_calibrate: bool


@dataclass(frozen=True)
class Session:
    """A checked observation, and the threads that work on it."""

    observation: Observation
    team: Team
    shared: dict[str, Any]  # the options that every result records

    @property
    def units(self) -> Units:
        return Units(self.observation, geometry_of(self.observation))

    def problem(self, plan: Plan) -> Problem:
        observation, structure = self.observation, plan.structure
        model = make_model(
            observation,
            structure,
            self.team,
            self.shared["patch_size"],
            self.shared["radial_gradient"],
        )
        channels, turns = (
            len(model.data.live_channels),
            np.ptp(observation.angles) >= LEAST_ROTATION,
        )
        if not (turns or observation.reference is not None or model.nuisances.size):
            raise ValueError(
                "angle_list spans no rotation: that needs cube_ref, or at least "
                f"{TUNING.many_channels} channels (got {channels}) with the default preset and "
                "covariance"
            )
        problem = problem_of(model, plan)
        if turns and fits_reversed_rotation(model, problem.annuli):
            warn(
                "angle_list may have the wrong sign: something bright in the field stands still "
                "only if the angles are negated. Try -angle_list.",
                InputWarning,
            )
        return problem

    def setup(self, **options: Any) -> Setup:
        """With every option as a plain value."""
        plain = {name: list(v) if isinstance(v, tuple) else v for name, v in options.items()}
        return replace(self.observation.setup, options=plain | self.shared)


@contextmanager
def session_of(inputs: Inputs, copies: int = 1, **needs: bool) -> Iterator[Session]:
    """Check the inputs before any long work, which will hold ``copies`` of the aligned data."""
    threads, patch_size = (
        thread_count(inputs.nproc),
        positive_int("patch_size", inputs.patch_size, 3),
    )
    radial_gradient = flag("radial_gradient", inputs.radial_gradient)
    memory = partial(memory_needed, threads=threads, copies=copies)
    with recording():
        observation = prepare(
            *inputs[:5], wavelengths=inputs.wavelengths, transmission=inputs.transmission,
            mask=inputs.mask, cxy=inputs.cxy, cube_ref=inputs.cube_ref,
            self_calibrate=inputs.self_calibrate,
            needs=Needs(patch_size=patch_size, memory=memory, **needs),
        )  # fmt: skip
        shared = _shared_options(inputs, observation, patch_size, radial_gradient)
        with team_of(threads) as team:
            yield Session(observation, team, shared)


def _shared_options(
    inputs: Inputs, observation: Observation, patch_size: int | None, radial_gradient: bool
) -> dict[str, Any]:
    return {
        "patch_size": patch_size,
        "radial_gradient": radial_gradient,
        "self_calibrate": observation.setup.conditions is not None,
        "reference_frames": 0 if observation.reference is None else observation.reference.shape[1],
        "transmission": bool(np.any(observation.transmission != 1)),
        "psf": "gaussian" if inputs.psf is None else "given",
        "psf_sum": observation.psf.sum(axis=(1, 2))[np.argsort(observation.channel_order)].tolist(),
    }


def memory_needed(
    shape: tuple[int, int, int, int], references: int, threads: int, copies: int = 1
) -> int:
    """A generous count of the bytes that a run adds, with ``copies`` of the aligned data."""
    channels, frames, height, width = shape
    rows = min(frames, TUNING.rows[1]) + min(references, TUNING.rows[0])
    pixels = height * width
    groups = min(channels, 5)
    # A patch has at most about as many nodes as rows, and a few matrices of that size besides.
    statistics = pixels / 60 * (groups * 2 * (rows**2 + 64**2) + (groups + 3) * rows**2)
    sky = 2.2 * pixels * (channels * (28 + 2 * threads) + 120)
    return int(4 * ((0.5 + copies) * channels * rows * pixels + statistics + sky)) + 2**27
