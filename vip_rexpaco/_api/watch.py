"""Progress while an algorithm runs, and the caller's means to stop it."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

from tqdm import tqdm

from .._inference.state import Rounds, State, completed
from .._inputs.options import flag
from .._runtime.parallel import outcomes
from .._runtime.warn import warn
from ..exceptions import ConvergenceWarning
from ..results import Progress
from .units import Units

Callback = Callable[[Progress], Any]


class Watch:
    """Shows a progress bar if ``verbose``, and lets ``callback`` stop the work."""

    def __init__(
        self, verbose: bool, callback: Callback | None = None, executor: Any = None
    ) -> None:
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function or None, got {type(callback).__name__}")
        if executor is not None and not isinstance(executor, Executor):
            raise ValueError(
                f"executor must be a concurrent.futures.Executor or None, got "
                f"{type(executor).__name__}; for a Dask client, pass client.get_executor()"
            )
        self.verbose, self._callback, self._executor = flag("verbose", verbose), callback, executor
        self.interrupted = False

    def poll(self, state: State, units: Units) -> bool:
        """Show the state to the callback; returns whether to stop."""
        if self._callback is not None and not self.interrupted:
            progress = Progress(
                state.iterations, state.history[-1].change, units.model(state.sky())
            )
            self.interrupted = bool(self._callback(progress))
        return self.interrupted

    def follow(self, label: str, rounds: Rounds, units: Units, max_iter: int) -> tuple[State, bool]:
        """The last state, and whether it converged; if not, a warning says why."""
        with tqdm(desc=label, unit=" rounds", disable=not self.verbose) as bar:

            def stop(state: State) -> bool:
                bar.set_postfix_str(f"change {state.history[-1].change:.1%}", refresh=False)
                bar.update()
                return self.poll(state, units) or state.iterations >= max_iter

            state = completed(rounds, stop)
        if self.interrupted:
            return state, False
        if state.iterations >= max_iter:
            warn(
                f"the solver had not converged after max_iter={max_iter} iterations; raise "
                "max_iter, or pass this result as initial to go on",
                ConvergenceWarning,
            )
        elif state.leaking:
            warn(
                "the sky outshines the speckles so far that part of it was taken for starlight, "
                "and its flux may be too low",
                ConvergenceWarning,
            )
        return state, state.iterations < max_iter and not state.leaking

    def gather(
        self, label: str, task: Callable, shared: Any, items: Iterable, state: State, units: Units
    ) -> list | None:
        """``task(shared, item)`` for every item, on the executor; None if stopped between two."""
        items, values = list(items), {}
        with closing(outcomes(task, shared, items, self._executor)) as ended:
            for position, value in tqdm(ended, label, len(items), disable=not self.verbose):
                values[position] = value
                if self.poll(state, units):
                    return None
        return [values[position] for position in range(len(items))]
