"""The one set-up that every entry point shares."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._inference.paper import PAPER, reconstruct_as_published
from .._inference.reconstruction import reconstruct
from .._inference.state import Plan, Problem, Rounds, State, Strategy, first_state, problem_of
from .._inputs.angles import LEAST_ROTATION
from .._inputs.observation import Observation
from .._inputs.options import Options, thread_count
from .._inputs.prepare import Needs, prepare
from .._inputs.sky import disk_of, source_positions
from .._operators.annuli import RingFilter
from .._runtime.threads import Team, team_of
from .._runtime.warn import recording
from .._solvers.adam import adam
from .._solvers.vmlmb import vmlmb
from .._tuning import TUNING
from ..results import RexpacoResult, Setup, UnmixResult
from .alignment import geometry_of, make_model
from .units import Units

_DATA = ("cube", "angle_list", "scale_list", "psf", "fwhm")
_ABOUT_THE_DATA = ("wavelengths", "transmission", "mask", "cxy", "cube_ref")
_SOLVERS = {"vmlmb": vmlmb, "adam": adam}
_SLOW_STRATEGIES = {
    "partial": Strategy(follow="temporal", iterations=TUNING.slow_iterations),
    "alternating": Strategy(hold_mean=True, iterations=TUNING.slow_iterations),
}


@dataclass(frozen=True)
class Session:
    """A checked observation, the options, and the threads that work on it."""

    observation: Observation
    options: Options
    team: Team
    psf_given: bool
    named: np.ndarray | None  # (n, 2) pixels of the only sources to fit, if the caller gave any
    repeated: int = 0  # iterations of an unfinished run, which this one repeats

    @cached_property
    def units(self) -> Units:
        return Units(self.observation, geometry_of(self.observation))

    @property
    def algorithm(self) -> Callable[[Problem, State, np.ndarray | None], Rounds]:
        return reconstruct_as_published if self.options.preset == "paper" else reconstruct

    def problem(self) -> Problem:
        seen, options, plan = self.observation, self.options, self._plan()
        model = make_model(
            seen, plan.structure, self.team, options.patch_size, options.radial_gradient
        )
        turns = np.ptp(seen.angles) >= LEAST_ROTATION
        if not (turns or seen.reference is not None or model.nuisances.has_still_light):
            raise ValueError(
                "angle_list spans no rotation: that needs cube_ref, or at least "
                f"{TUNING.many_channels} channels (got {len(model.data.live_channels)}) with the "
                "default preset and covariance, over a band in which the speckles move"
            )
        if options.method != "paco" and plan.structure.pooled and problem_of(model, plan).is_blind:
            model = replace(model, rings=RingFilter(model.data.geometry))
        return problem_of(model, plan)

    def first_state(self, problem: Problem) -> State:
        """An empty sky, with the named sources still dark."""
        state = first_state(problem.approximate)
        if self.named is None:
            return state
        places = self.named + self.units.geometry.sky_corner
        return replace(state, sources=state.sources.adding(places))

    def setup(self) -> Setup:
        """With every option as a plain value."""
        seen, options = self.observation, self.options.taken()
        options = {name: list(v) if isinstance(v, tuple) else v for name, v in options.items()}
        del options["nproc"]
        if self.options.method != "rexpaco":
            options["sources"] = None if self.named is None else self.named.tolist()
        options |= {
            "self_calibrate": seen.setup.conditions is not None,
            "reference_frames": 0 if seen.reference is None else seen.reference.shape[1],
            "transmission": bool(np.any(seen.transmission != 1)),
            "psf": "given" if self.psf_given else "gaussian",
            "psf_sum": self.units.by_channel(seen.psf.sum(axis=(1, 2))).tolist(),
        }
        return replace(seen.setup, options=options)

    def _plan(self) -> Plan:
        options, plan = self.options, PAPER if self.options.preset == "paper" else Plan()
        slow = 100_000 if options.strategy in _SLOW_STRATEGIES else None
        zooms = self.units.geometry.zooms
        # In a narrow band the speckles stand as still as the sky does.
        speckles_move = np.ptp(zooms) * self.observation.reach > self.units.geometry.fwhm
        given = None if isinstance(options.regularization, str) else options.regularization
        return replace(
            plan,
            structure=replace(
                plan.structure,
                spatial=options.covariance in ("full", "spatial"),
                spectral=options.covariance in ("full", "spectral"),
                mean_prior=bool(plan.structure.mean_prior and speckles_move),
            ),
            searches=self.named is None,
            thorough=options.method == "unmix",
            weights=given or plan.weights,
            strategy=_SLOW_STRATEGIES.get(options.strategy, plan.strategy),
            solver=_SOLVERS[options.solver],
            max_iter=self.repeated + (options.max_iter or slow or plan.max_iter),
        )


@contextmanager
def session_of(options: Options, arguments: Mapping[str, Any]) -> Iterator[Session]:
    """Check the data among a function's ``arguments``, before any long work."""
    threads, full = thread_count(options.nproc), options.forward == "full"
    unmixing = options.method == "unmix"
    copies = 3 if full or options.errors or (unmixing and options.preset) else 1 + unmixing
    needs = Needs(
        joint_channels=options.mode != "adi",
        frame_psf=full,
        patch_size=options.patch_size,
        memory=partial(memory_needed, threads=threads, copies=copies),
    )
    with recording():
        observation = prepare(
            *(arguments[name] for name in _DATA),
            **{name: arguments[name] for name in _ABOUT_THE_DATA},
            self_calibrate=options.calibrates,
            needs=needs,
        )
        places = arguments.get("sources")
        named = None if places is None else source_positions(places, observation)
        with team_of(threads) as team:
            repeated = 0 if options.preset else _iterations_of(arguments.get("initial"))
            yield Session(observation, options, team, arguments["psf"] is not None, named, repeated)


def _iterations_of(initial: Any) -> int:
    if not isinstance(initial, RexpacoResult | UnmixResult) or initial.details.converged:
        return 0
    return int(disk_of(initial).details.history["iterations"][-1])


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
