"""Algorithm 1 of Flasseur et al. (2024): REXPACO and PACO, each on what the other leaves."""

from collections.abc import Generator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._likelihood.point_sources import no_sources
from .._tuning import TUNING
from .detection import detect, flux_change
from .paper import reconstruct_as_published
from .search import Search
from .state import Problem, Rounds, State, completed


class Iteration(NamedTuple):
    """What the paper keeps of an iteration."""

    disk: State
    search: Search  # its sources, and the S/N maps
    settled: bool


def alternate(problem: Problem, start: State) -> Generator[State | Iteration, None, None]:
    """Yields every round of the disk, and every iteration.

    If the plan searches, the first detections stand for the sources that the paper's user names.
    The paper updates both halves at once, which interleaves two independent sequences. This is the
    one that starts from PACO's sources; in the other, the first disk has taken their flux.
    """
    model, geometry = problem.approximate, start.sources.geometry
    flat, nothing = np.ones((1, len(geometry.zooms))), no_sources(geometry)
    named, start = start.sources, replace(start, sources=nothing)
    # Steps 1 and 2: both methods on the data themselves.
    disk = yield from _disk_half(problem, start)
    search = completed(detect(problem, flat, named, problem.plan.searches))
    settled = not search.sources.active.any()
    yield Iteration(disk, search, settled)
    # Step 3: each on the data less the other's newest estimate.
    # The first disk holds the sources, and its statistics would keep them there: start afresh.
    disk = replace(start, history=disk.history)
    for _ in range(0 if settled else TUNING.most_alternations):
        before = search.sources
        disk = yield from _disk_half(problem, replace(disk, sources=before))
        left = model.data.holding(replace(disk, sources=nothing).residuals(model))
        less_disk = replace(model, data=left)
        search = completed(
            detect(replace(problem, approximate=less_disk, model=less_disk), flat, before, False)
        )
        settled = flux_change(before, search.sources) <= TUNING.source_tolerance
        # A flux that stays at 0 has not settled: the disk took it, and more.
        lost = search.sources.active & ~search.sources.fluxes.any(axis=1)
        yield Iteration(disk, search, settled and not lost.any())
        if settled:
            return


def _disk_half(problem: Problem, disk: State) -> Rounds:
    """It need not converge, as the next iteration goes on from it."""
    for last in islice(reconstruct_as_published(problem, disk), TUNING.alternation_rounds):
        yield last
    return last
