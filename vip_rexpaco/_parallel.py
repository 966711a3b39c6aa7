"""Many independent tasks on any `concurrent.futures.Executor`, Dask's included."""

import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor, as_completed
from contextlib import closing
from typing import Any, NamedTuple, TypeVar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Value = TypeVar("Value")

# A task is itself threaded, so a second one at a time pays only on a large machine.
CORES_PER_TASK = 8
# A task that kills every worker it meets must not keep the run alive for ever.
MAX_FRUITLESS_SCATTERS = 4


class Outcome(NamedTuple):
    """How the task of item number ``position`` ended: with a value, or with an error."""

    position: int
    value: Any
    error: Exception | None


def map_shared(
    function: Callable[[Shared, Item], Value],
    shared: Shared,
    items: Iterable[Item],
    executor: Executor | None = None,
) -> list[Value]:
    """Return ``[function(shared, item) for item in items]``, computed on an executor.

    ``shared`` travels to a Dask worker once; a process pool pickles it with each task. Without an
    executor the tasks run in this process. The first error is raised, and cancels the tasks that
    have not started.
    """
    values = {}
    with closing(outcomes(function, shared, items, executor)) as finished:
        for outcome in finished:
            if outcome.error is not None:
                raise outcome.error
            values[outcome.position] = outcome.value
    return [values[position] for position in range(len(values))]


def outcomes(
    function: Callable[[Shared, Item], Any],
    shared: Shared,
    items: Iterable[Item],
    executor: Executor | None = None,
) -> Generator[Outcome, None, None]:
    """As `map_shared`, but yield each task's outcome when it ends, and go on after errors."""
    items = list(items)
    if executor is None:
        yield from _in_this_process(function, shared, items)
    elif not callable(getattr(executor, "submit", None)):
        raise ValueError(f"executor is {executor!r}; expected a concurrent.futures.Executor")
    elif hasattr(executor, "scatter"):
        yield from _on_dask(function, shared, items, executor.get_executor())  # type: ignore[attr-defined]
    elif hasattr(getattr(executor, "_client", None), "scatter"):
        yield from _on_dask(function, shared, items, executor)
    else:
        yield from _on_executor(function, shared, items, executor)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _attempt(position: int, action: Callable[..., Any], *arguments: Any) -> Outcome:
    try:
        return Outcome(position, action(*arguments), None)
    except Exception as error:
        return Outcome(position, None, error)


def _in_this_process(function: Callable, shared: Any, items: list) -> Iterable[Outcome]:
    workers = min(len(items), _usable_cores() // CORES_PER_TASK)
    if workers > 1:
        with ThreadPoolExecutor(workers) as pool:
            yield from _on_executor(function, shared, items, pool)
    else:
        # The only worker is the calling thread, which Ctrl-C can reach.
        for position, item in enumerate(items):
            yield _attempt(position, function, shared, item)


def _on_executor(
    function: Callable, shared: Any, items: list, executor: Executor
) -> Iterable[Outcome]:
    positions = {executor.submit(function, shared, item): i for i, item in enumerate(items)}
    try:
        for future in as_completed(positions):
            yield _attempt(positions.pop(future), future.result)
    finally:
        for future in positions:
            future.cancel()


class _Opaque:
    """Hides a value from Dask, which takes containers apart and reads strings as keys."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _run_task(function: _Opaque, shared: _Opaque, item: _Opaque) -> Any:
    return function.value(shared.value, item.value)


def _on_dask(function: Callable, shared: Any, items: list, executor: Any) -> Iterable[Outcome]:
    """Dask blames a dead worker on every task that it held: try the accused again, each alone."""
    from distributed import KilledWorker

    accused = []
    for outcome in _resending(function, shared, dict(enumerate(items)), executor):
        if isinstance(outcome.error, KilledWorker) and len(items) > 1:
            accused.append(outcome.position)
        else:
            yield outcome
    for position in accused:
        yield from _resending(function, shared, {position: items[position]}, executor)


def _resending(
    function: Callable, shared: Any, remaining: dict[int, Any], executor: Any
) -> Iterable[Outcome]:
    """Scattered data die with their worker, and Dask then cancels their tasks: send them again."""
    fruitless = 0
    while remaining:
        if fruitless == MAX_FRUITLESS_SCATTERS:
            error = RuntimeError(
                f"Dask workers died {fruitless} times in a row before finishing a task; "
                "they may be short of memory"
            )
            yield from (Outcome(position, None, error) for position in remaining)
            return
        fruitless += 1
        for outcome in _dask_round(function, shared, dict(remaining), executor):
            del remaining[outcome.position]
            fruitless = 0
            yield outcome


def _dask_round(
    function: Callable, shared: Any, items: dict[int, Any], executor: Any
) -> Iterable[Outcome]:
    """Scatter once, and yield the outcomes of the tasks that were not lost."""
    import distributed

    client = executor._client
    options = {**executor._kwargs, "pure": False}
    sent = _Opaque(None)
    if shared is not None:
        # Scattering times out while workers are queued; a task waits, and wakes adaptive clusters.
        client.submit(int, **options).result()
        try:
            sent = client.scatter(_Opaque(shared), hash=False)
        except OSError:  # The receiving worker died.
            return
    positions = {
        client.submit(_run_task, _Opaque(function), sent, _Opaque(item), **options): position
        for position, item in items.items()
    }
    try:
        for future in distributed.as_completed(list(positions), loop=client.loop):
            outcome = _attempt(positions.pop(future), future.result)
            if not isinstance(outcome.error, CancelledError):
                yield outcome
    finally:
        if positions and client.status == "running":
            client.cancel(list(positions))
