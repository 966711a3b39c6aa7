"""What each command does. Each imports what it alone needs, and returns the exit code."""

import os
import shlex
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from .._io.paths import stem
from .cluster import executor_at
from .console import DONE, FAILED, INTERRUPTED, complain, graceful_interrupt
from .job import FUNCTIONS, OPTIONS, SETTINGS, Job, make_job, parse_settings
from .messages import warnings_so_far
from .parser import setting_texts
from .tables import check_outputs, print_table, write_outputs

_SHOWN_COLUMNS = ("x", "y", "separation", "position_angle", "snr", "status")


def _given(options: Namespace, names: str) -> dict[str, Any]:
    values = {name: getattr(options, name) for name in names.split()}
    return {name: value for name, value in values.items() if value is not None}


def _reduce(options: Namespace) -> int:
    from .._io.result_file.result_file import is_finished
    from .run import run_job

    job = make_job(options.command, setting_texts(options), Path())
    output = (options.output or _named_after(job, f"{job.command}.fits")).expanduser()
    if output.suffix.lower() == ".png":
        raise ValueError(
            f"output is {output}; expected a FITS file, which gets a picture beside it"
        )
    with (
        executor_at(getattr(options, "scheduler", None)) as executor,
        nullcontext() if job.command == "detect" else graceful_interrupt() as stop,
    ):
        result = run_job(
            job,
            output,
            overwrite=options.overwrite,
            png=options.png,
            verbose=not options.quiet,
            callback=stop,
            executor=executor,
        )
    if not is_finished(result):
        again = f"--resume {shlex.quote(str(output))}"
        complain("warning", f"{output} is unfinished; to go on, repeat the command with {again}")
        return INTERRUPTED
    if not options.quiet:
        if job.command != "disk":
            _print_sources(result)
        print(f"Wrote {output}")
    return DONE


def _named_after(job: Job, ending: str) -> Path:
    first = job.cubes[0]
    name = Path(os.path.abspath(first)).name if first.is_dir() else stem(first)
    return Path(f"{name}_{ending}")


def _check(options: Namespace) -> int:
    from .arguments import read_inputs

    texts = setting_texts(options)
    fitting = (name for name in FUNCTIONS if all(name in SETTINGS[key].commands for key in texts))
    inputs = read_inputs(make_job(next(fitting, "disk"), texts, Path()))
    print(*inputs.notes, sep="\n", flush=True)

    from .check import check_inputs

    check_inputs(inputs)
    doubts = len(warnings_so_far())
    print(f"{doubts} doubt(s), given as warnings." if doubts else "No doubt.")
    return DONE


def _print_sources(result: Any) -> None:
    sources = result.sources if hasattr(result, "sources") else result.details.sources
    if not len(sources):
        print("No source.")
        return
    shown = sources[[name for name in _SHOWN_COLUMNS if name in sources.colnames]]
    print_table(shown, ".2f")


def _batch(options: Namespace) -> int:
    from ..batch import run_batch

    with (
        executor_at(options.scheduler) as executor,
        graceful_interrupt() if executor is None else nullcontext() as stop,
    ):
        report = run_batch(
            options.table,
            options.output,
            executor,
            command=options.default_command,
            overwrite=options.overwrite,
            png=options.png,
            verbose=not options.quiet,
            stop=stop,
        )
    for name, status, message in report.iterrows("name", "status", "message"):
        if status == "failed":
            complain("error", f"{name}: {message}")
        elif message and options.quiet:
            complain("warning", f"{name}: {message.removeprefix('warning: ')}")
    counts = Counter(report["status"].tolist())
    if not options.quiet:
        print(", ".join(f"{count} {status}" for status, count in sorted(counts.items())))
    return FAILED if counts["failed"] else INTERRUPTED if counts["unfinished"] else DONE


def _recovery(options: Namespace) -> int:
    from .arguments import read_inputs
    from .injection import read_model, recovery_table
    from .run import refuse_to_replace_inputs

    job = make_job("disk", setting_texts(options), Path())
    if options.model is not None:
        job.settings["model"] = options.model.expanduser().absolute()
    output = (options.output or _named_after(job, "recovery.ecsv")).expanduser()
    refuse_to_replace_inputs(job, output)
    check_outputs(output, options.png, options.overwrite)
    trials: dict[str, Any] = {}
    if options.levels is not None:
        trials["levels"] = [level for level in options.levels if level is not None]
    if options.model is not None:
        trials["model"] = read_model(job.files["model"])
    inputs = read_inputs(job)
    if not options.quiet:
        print(*inputs.notes, sep="\n", flush=True)

    from .. import recovery
    from ..plots import plot_recovery

    with executor_at(options.scheduler) as executor:
        test = recovery(**inputs.arguments, **trials, verbose=not options.quiet, executor=executor)
    table = recovery_table(test, job, inputs)
    write_outputs(table, lambda: plot_recovery(test), output, options.png, options.overwrite)
    if not options.quiet:
        print_table(test.injections, ".3g")
        print(f"Wrote {output}")
    return DONE


def _benchmark(options: Namespace) -> int:
    output = (options.output or Path("benchmark.ecsv")).expanduser()
    check_outputs(output, options.png, options.overwrite)
    arguments = _benchmark_arguments(setting_texts(options), output)
    arguments |= _given(options, "shapes contrasts orientations methods ncomp seed")

    from ..benchmark import plot_benchmark, run_benchmark, summarise_benchmark

    with executor_at(options.scheduler) as executor:
        table = run_benchmark(**arguments, verbose=not options.quiet, executor=executor)
    if not options.quiet:
        print_table(summarise_benchmark(table), ".3g")
    write_outputs(table, lambda: plot_benchmark(table), output, options.png, options.overwrite)
    if not options.quiet:
        print(f"Wrote {output}")
    return DONE


def _benchmark_arguments(texts: dict[str, str], output: Path) -> dict[str, Any]:
    from .arguments import read_arguments
    from .run import refuse_to_replace_inputs

    if "cube" in texts:
        job = make_job("disk", texts, Path())
        refuse_to_replace_inputs(job, output)
        return read_arguments(job)[0]
    for name in texts.keys() - {option.name for option in OPTIONS}:
        raise ValueError(f"{name} describes a cube, but none was given")
    return parse_settings("disk", texts, Path())


def _demo(options: Namespace) -> int:
    from .demo import run_demo

    options.output.mkdir(parents=True, exist_ok=True)
    run_demo(options.output, options.overwrite)
    return DONE


def _speed(options: Namespace) -> int:
    from ..benchmark._speed import run_speed

    run_speed(**_given(options, "channels frames size disk ipca threads scaling memory nproc seed"))
    return DONE


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "demo": _demo,
    "disk": _reduce,
    "detect": _reduce,
    "unmix": _reduce,
    "check": _check,
    "recovery": _recovery,
    "benchmark": _benchmark,
    "speed": _speed,
    "batch": _batch,
}
