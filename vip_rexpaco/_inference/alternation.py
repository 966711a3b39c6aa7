"""Algorithm 1 of Flasseur et al. (2024): REXPACO and PACO, each on what the other leaves."""

from collections.abc import Generator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._likelihood.point_sources import no_sources
from .._tuning import TUNING
from .detection import Search, detect, found_in
from .paper import reconstruct_as_published
from .sources import flux_change
from .state import Rounds, State, Strategy, completed


class Iteration(NamedTuple):
    """What the paper keeps of an iteration."""

    disk: State
    search: Search  # its sources, and the S/N maps
    settled: bool


def alternate(first: State, start: np.ndarray | None) -> Generator[State | Iteration, None, None]:
    """Yields every round of the disk, and every iteration.

    If the state names no sources, the first detections stand for those that the paper's user names.
    The paper updates both halves at once, which interleaves two independent sequences. This is the
    one that starts from PACO's sources; in the other, the first disk has taken their flux.
    """
    alone = replace(first, sources=no_sources(first.sources.geometry))
    # Steps 1 and 2: both methods on the data themselves.
    disk = yield from _disk_half(alone, start)
    held = replace(first, plan=replace(first.plan, strategy=Strategy()))
    search = completed(detect(held, np.ones((1, len(first.spectrum)))))[0]
    settled = not search.state.sources.active.any()
    yield Iteration(disk, search, settled)
    # Step 3: each on the data less the other's newest estimate.
    # The first disk holds the sources, and its statistics would keep them there: start afresh.
    disk = replace(alone, history=disk.history)
    for _ in range(0 if settled else TUNING.most_rounds):
        before = search.state
        disk = yield from _disk_half(replace(disk, sources=before.sources), start)
        less_disk = replace(
            before.with_disk(disk.disk()), plan=replace(before.plan, searches=False)
        )
        search = found_in(replace(search, state=less_disk), named=len(before.sources))
        settled = flux_change(before, search.state) <= TUNING.source_tolerance
        yield Iteration(disk, search, settled)
        if settled:
            return


def _disk_half(disk: State, start: np.ndarray | None) -> Rounds:
    """It need not converge, as the next iteration goes on from it."""
    for last in islice(reconstruct_as_published(disk, start), TUNING.most_rounds):
        yield last
    return last
