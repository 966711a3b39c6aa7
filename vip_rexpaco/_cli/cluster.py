"""The executor behind ``--scheduler``."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from .console import complain

# Dask would otherwise give a worker of one thread one core, and one core's share of the memory.
_WORKER = "OMP_NUM_THREADS=CORES dask worker {} --nthreads 1 --memory-limit SIZE"


@contextmanager
def executor_at(address: str | None) -> Iterator[Executor | None]:
    """An executor on the Dask scheduler at ``address``; None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs Dask, the extra [dask]: pip install "dask[distributed]"'
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--scheduler: no Dask scheduler answers at {address!r} ({error}); expected the "
            "address that `dask scheduler` prints"
        ) from None
    with client:
        if not client.nthreads():
            complain("warning", f"waiting for a worker; start one with: {_WORKER.format(address)}")
        yield client.get_executor()
