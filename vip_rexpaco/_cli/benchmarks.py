"""The commands ``benchmark`` and ``speed``."""

from argparse import Namespace
from typing import Any

from .._inputs.options import DECLARED
from ..benchmark import plot_benchmark, run_benchmark, summarise_benchmark
from ..benchmark._speed import run_speed
from .cluster import executor_at
from .console import DONE, print_table
from .job import make_job, parse_settings
from .parser import setting_texts
from .saving import table_output


def scores(arguments: Namespace) -> int:
    """Score each method on synthetic disks."""
    texts, verbose = setting_texts(arguments), not arguments.quiet
    job = make_job("disk", texts) if "cube" in texts else None
    if job is None and (inputs := sorted(texts.keys() - DECLARED.keys())):
        raise ValueError(f"{inputs[0]} describes a cube, but none was given")
    output = table_output(arguments, "benchmark.ecsv", job)
    given = parse_settings("disk", texts) if job is None else job.arguments(job.read())
    given |= _given(arguments, "shapes contrasts orientations methods ncomp seed")
    with executor_at(arguments.scheduler) as executor:
        table = run_benchmark(**given, verbose=verbose, executor=executor)
        output.save_table(table, lambda: plot_benchmark(table))
    if verbose:
        print_table(summarise_benchmark(table), ".3g")
        print(f"Wrote {output.path}")
    return DONE


def speed(arguments: Namespace) -> int:
    """Time this package against VIP."""
    names = "channels frames size disk ipca threads scaling memory nproc seed"
    run_speed(**_given(arguments, names))
    return DONE


def _given(arguments: Namespace, names: str) -> dict[str, Any]:
    values = {name: getattr(arguments, name) for name in names.split()}
    return {name: value for name, value in values.items() if value is not None}
