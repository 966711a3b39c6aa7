"""Many independent tasks, in this thread or on any `concurrent.futures.Executor`."""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, as_completed
from contextlib import closing
from functools import partial
from typing import Any
from uuid import UUID, uuid4


def outcomes(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Iterable[Any],
    executor: Executor | None = None,
    *,
    return_exceptions: bool = False,
) -> Generator[tuple[int, Any], None, None]:
    """Yield each item's position and ``function(shared, item)``, as each ends.

    The first error is raised, unless it arose on the executor and ``return_exceptions`` makes it
    the task's value. Closing the generator cancels the tasks that have not started.
    """
    if executor is None:
        yield from enumerate(function(shared, item) for item in items)
        return
    if not isinstance(executor, Executor):
        raise ValueError(
            f"executor is {executor!r}; expected a concurrent.futures.Executor, such as a Dask "
            "client's get_executor()"
        )
    # Dask would take containers among the arguments apart, but leaves a partial alone.
    positions = {
        executor.submit(partial(_run, function, shared, item, uuid4())): position
        for position, item in enumerate(items)
    }
    try:
        for future in as_completed(positions):
            error = future.exception() if return_exceptions else None
            yield positions.pop(future), error or future.result()
    finally:
        for future in positions:
            future.cancel()


def in_order(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Iterable[Any],
    executor: Executor | None,
    tick: Callable[[], object],
) -> list[Any]:
    """The values of `outcomes` in the items' order, with a ``tick`` as each ends."""
    values = {}
    with closing(outcomes(function, shared, items, executor)) as finished:
        for position, value in finished:
            values[position] = value
            tick()
    return [values[position] for position in sorted(values)]


def _run(function: Callable[[Any, Any], Any], shared: Any, item: Any, _: UUID) -> Any:
    """The last argument keeps Dask from answering with an earlier result: files may change."""
    return function(shared, item)
