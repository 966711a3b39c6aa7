"""The command ``batch``."""

from argparse import Namespace
from collections import Counter
from contextlib import nullcontext

from .batch import run_batch
from .cluster import executor_at
from .console import DONE, FAILED, INTERRUPTED, complain
from .stopping import stop_requested, winding_up


def run(arguments: Namespace) -> int:
    """Run a table of targets, and report those that need attention."""
    here = arguments.scheduler is None  # A request to stop cannot reach other machines.
    with executor_at(arguments.scheduler) as executor, winding_up() if here else nullcontext():
        report = run_batch(
            arguments.table,
            arguments.output or "results",
            executor,
            command=arguments.default_command,
            overwrite=arguments.overwrite,
            png=arguments.png,
            verbose=not arguments.quiet,
            stop=stop_requested if here else None,
        )
    for name, status, message in report.iterrows("name", "status", "message"):
        if status == "failed":
            complain("error", f"{name}: {message}")
        elif message and arguments.quiet:
            complain("warning", f"{name}: {message.removeprefix('warning: ')}")
    counts = Counter(report["status"].tolist())
    if not arguments.quiet:
        print(", ".join(f"{count} {status}" for status, count in sorted(counts.items())))
    return FAILED if counts["failed"] else INTERRUPTED if counts["unfinished"] else DONE
