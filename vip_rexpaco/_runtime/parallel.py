"""Many independent tasks on any `concurrent.futures.Executor`, Dask's included."""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor, as_completed
from contextlib import closing, nullcontext
from typing import Any, NamedTuple, TypeVar

from .._inputs.memory import available_memory
from .cores import share_of_cores, usable_cores

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Value = TypeVar("Value")

# A task is itself threaded, so a second one at a time pays only on a large machine.
CORES_PER_TASK = 8
# A task that kills every worker it meets must not keep the run alive for ever.
MAX_FRUITLESS_SCATTERS = 4


class Room(NamedTuple):
    """Lets tasks run side by side in this process. Their threads must be ``thread_count(None)``.

    Attributes
    ----------
    cores : int or None
        For all the tasks together: the caller's ``nproc``. None is every usable core.
    threads : int
        The most that a task takes if it ignores its share.
    memory : int
        Bytes that a task adds, if known. One that calls ``require_memory`` also waits for room.
    """

    cores: int | None = None
    threads: int = 1
    memory: int = 0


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
    room: Room | None = None,
) -> list[Value]:
    """Return ``[function(shared, item) for item in items]``, computed on an executor.

    ``shared`` travels to a Dask worker once; a process pool pickles it with each task. Without an
    executor the tasks run in this process: one at a time, as each may use every core, unless
    ``room`` is given. The first error is raised, and cancels the tasks that have not started.
    """
    values = {}
    with closing(outcomes(function, shared, items, executor, room)) as finished:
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
    room: Room | None = None,
) -> Generator[Outcome, None, None]:
    """As `map_shared`, but yield each task's outcome when it ends, and go on after errors."""
    items = list(items)
    if executor is None:
        yield from _in_this_process(function, shared, items, room)
    elif not callable(getattr(executor, "submit", None)):
        raise ValueError(f"executor is {executor!r}; expected a concurrent.futures.Executor")
    elif (cluster := _cluster_behind(executor)) is not None:
        yield from _on_dask(function, shared, items, cluster)
    else:
        yield from _on_executor(function, shared, items, executor)


class DaskExecutor(Executor):
    """An executor that shows its Dask client, through which shared data are sent only once."""

    def __init__(self, client: Any, **options: Any) -> None:
        self.client, self.options = client, options | {"pure": False}
        self._plain = client.get_executor(**self.options)

    def submit(self, function: Callable, /, *arguments: Any, **keywords: Any) -> Any:
        """As `concurrent.futures.Executor.submit`."""
        return self._plain.submit(function, *arguments, **keywords)


def _cluster_behind(executor: Any) -> DaskExecutor | None:
    if isinstance(executor, DaskExecutor):
        return executor
    if hasattr(executor, "scatter"):
        return DaskExecutor(executor)
    # Dask has no public way from get_executor() back to the client. Should these names change,
    # the executor serves as a plain one, and shared data travel with every task.
    client, options = getattr(executor, "_client", None), getattr(executor, "_kwargs", None)
    if hasattr(client, "scatter") and isinstance(options, dict):
        return DaskExecutor(client, **options)
    return None


def _attempt(position: int, action: Callable[..., Any], *arguments: Any) -> Outcome:
    try:
        return Outcome(position, action(*arguments), None)
    except Exception as error:
        return Outcome(position, None, error)


def _in_this_process(
    function: Callable, shared: Any, items: list, room: Room | None
) -> Iterable[Outcome]:
    workers, threads = (1, 0) if room is None else _division(room, len(items))
    if workers == 1:
        # The only worker is the calling thread, which Ctrl-C can reach.
        for position, item in enumerate(items):
            with share_of_cores(threads) if threads else nullcontext():
                outcome = _attempt(position, function, shared, item)
            yield outcome
        return

    def within_its_share(shared: Any, item: Any) -> Any:
        with share_of_cores(threads):
            return function(shared, item)

    with ThreadPoolExecutor(workers) as pool:
        yield from _on_executor(within_its_share, shared, items, pool)


def _division(room: Room, tasks: int) -> tuple[int, int]:
    """How many tasks run at once, and the threads of each."""
    cores = room.cores or usable_cores()
    workers = min(tasks, cores // max(CORES_PER_TASK, room.threads))
    if room.memory:
        workers = min(workers, available_memory() // room.memory)
    workers = max(workers, 1)
    return workers, cores // workers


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


def _on_dask(
    function: Callable, shared: Any, items: list, executor: DaskExecutor
) -> Iterable[Outcome]:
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
    function: Callable, shared: Any, remaining: dict[int, Any], executor: DaskExecutor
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
    function: Callable, shared: Any, items: dict[int, Any], executor: DaskExecutor
) -> Iterable[Outcome]:
    """Scatter once, and yield the outcomes of the tasks that were not lost."""
    import distributed

    client, options = executor.client, executor.options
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
