"""Progress while an estimate runs, and its result when it has."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table
from tqdm import tqdm

from .._core.patches import Timeline
from .._inputs.observation import Observation
from .._inputs.warn import warn
from ..exceptions import ConvergenceWarning
from ..results import Progress, RexpacoDetails, RexpacoResult, Setup
from .diagnostics import diagnose
from .errors import error_samples, standard_deviation
from .estimate import Estimate
from .scene import Units

Callback = Callable[[Progress], Any]


class Watch:
    """Shows a progress bar if ``verbose``, and lets ``callback`` stop the work."""

    def __init__(self, verbose: bool, callback: Callback | None = None) -> None:
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function or None, got {type(callback).__name__}")
        self.verbose, self._callback = verbose, callback
        self.interrupted = False

    def follow(self, label: str, rounds: Iterable[None], estimate: Estimate, units: Units) -> None:
        """Run ``rounds`` to their end, unless stopped."""
        with tqdm(desc=label, unit=" rounds", disable=not self.verbose) as bar:
            for _ in rounds:
                iterations, _, change = estimate.history[-1]
                bar.set_postfix_str(f"change {change:.1%}", refresh=False)
                bar.update()
                if self._callback is not None:
                    frame = units.reblurred(estimate.sky()).mean(axis=0)
                    self.interrupted |= bool(self._callback(Progress(iterations, change, frame)))
                if self.interrupted:
                    return

    def say(self, message: str) -> None:
        if self.verbose:
            tqdm.write(message)

    def warn_unless_converged(self, estimate: Estimate) -> None:
        if estimate.converged or self.interrupted:
            return
        if estimate.solver.iterations >= estimate.plan.max_iter:
            message = (
                f"the solver had not converged after max_iter={estimate.plan.max_iter} iterations; "
                "raise max_iter, or pass this result as initial to go on"
            )
        else:
            message = (
                "the sky outshines the speckles so far that part of it was taken for starlight, "
                "and its flux may be too low; pass this result as initial to go on"
            )
        warn(message, ConvergenceWarning)


def checked_executor(executor: Any) -> Executor | None:
    if executor is not None and not isinstance(executor, Executor):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor or None, got {type(executor).__name__}"
            "; for a Dask client, pass client.get_executor()"
        )
    return executor


def setup_with(observation: Observation, **options: Any) -> Setup:
    """The observation's setup, with the options as plain values."""
    references = 0 if observation.reference is None else observation.reference.shape[1]
    options |= {
        "reference_frames": references,
        "transmission": bool(np.any(observation.transmission != 1)),
    }
    plain = {
        name: list(value) if isinstance(value, tuple) else value for name, value in options.items()
    }
    return replace(observation.setup, options=plain)


def disk_result(
    estimate: Estimate,
    timeline: Timeline,
    units: Units,
    watch: Watch,
    errors: bool,
    executor: Executor | None,
    setup: Setup,
    sure: Table | None = None,
) -> RexpacoResult:
    """Images and details of a finished, or interrupted, estimate."""
    sky = estimate.sky()
    reblurred = units.reblurred(sky)
    frame = reblurred.mean(axis=0)
    samples = sigma = significance = None
    if errors and not watch.interrupted:
        watch.say("Error bars: reconstructing the estimate again in its own residuals")
        samples = error_samples(estimate, units, executor)
        sigma = standard_deviation(samples, estimate, units)
        samples, significance = units.by_channel(samples, 1), frame / sigma
    details = RexpacoDetails(
        setup=setup,
        diagnostics=diagnose(estimate.term, estimate.final_residuals(), timeline, units),
        regularization=estimate.plan.weights,
        converged=estimate.converged and not watch.interrupted,
        interrupted=watch.interrupted,
        history=Table(rows=estimate.history, names=("iterations", "evaluations", "change")),
        sure=sure,
        sigma=sigma,
        significance=significance,
        error_samples=samples,
    )
    return RexpacoResult(frame, units.cube(units.deconvolved(sky)), units.cube(reblurred), details)
