"""What each command does. Each imports what it alone needs, and returns the exit code."""

import io
import os
import shlex
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from .._jobs.job import FUNCTIONS, OPTIONS, SETTINGS, Job, make_job, parse_settings
from .._jobs.messages import warnings_so_far
from .._paths import atomic_write, check_writable, stem
from .cluster import executor_at
from .console import DONE, FAILED, INTERRUPTED, complain, graceful_interrupt
from .parser import setting_texts

_TABLE_FORMATS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".fits": "fits"}
_SHOWN_COLUMNS = ("x", "y", "separation", "position_angle", "snr", "status")


def _given(options: Namespace, names: str) -> dict[str, Any]:
    values = {name: getattr(options, name) for name in names.split()}
    return {name: value for name, value in values.items() if value is not None}


def _reduce(options: Namespace) -> int:
    from .._jobs.run import run_job
    from .._result_file.result_file import is_finished

    job = make_job(options.command, setting_texts(options), Path())
    output = (options.output or _default_output(job)).expanduser()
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


def _default_output(job: Job) -> Path:
    first = job.cubes[0]
    name = Path(os.path.abspath(first)).name if first.is_dir() else stem(first)
    return Path(f"{name}_{job.command}.fits")


def _check(options: Namespace) -> int:
    from .._jobs.arguments import read_inputs

    texts = setting_texts(options)
    fitting = (name for name in FUNCTIONS if all(name in SETTINGS[key].commands for key in texts))
    inputs = read_inputs(make_job(next(fitting, "disk"), texts, Path()))
    print(*inputs.notes, sep="\n", flush=True)

    from .._jobs.check import check_inputs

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
    _print_table(shown, ".2f")


def _print_table(table: Any, number_format: str) -> None:
    table = table.copy()
    for column in table.itercols():
        if column.dtype.kind == "f":
            column.format = number_format
    table.pprint_all()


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


def _benchmark(options: Namespace) -> int:
    output = (options.output or Path("benchmark.ecsv")).expanduser()
    if output.suffix not in _TABLE_FORMATS:
        raise ValueError(f"output is {output}; expected a name ending in .ecsv, .csv or .fits")
    picture = output.with_suffix(".png")
    for path in (output, picture) if options.png else (output,):
        check_writable(path, options.overwrite)
    arguments = _benchmark_arguments(setting_texts(options), output)
    arguments |= _given(options, "shapes contrasts orientations methods ncomp seed")

    from .._jobs.run import draw
    from ..benchmark import plot_benchmark, run_benchmark, summarise_benchmark

    with executor_at(options.scheduler) as executor:
        table = run_benchmark(**arguments, verbose=not options.quiet, executor=executor)
    if not options.quiet:
        _print_table(summarise_benchmark(table), ".3g")
    buffer = io.BytesIO() if output.suffix == ".fits" else io.StringIO()
    table.write(buffer, format=_TABLE_FORMATS[output.suffix])
    content = buffer.getvalue()
    with atomic_write(output, options.overwrite) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)
    if options.png:
        draw(lambda: plot_benchmark(table), picture, options.overwrite)
    if not options.quiet:
        print(f"Wrote {output}")
    return DONE


def _benchmark_arguments(texts: dict[str, str], output: Path) -> dict[str, Any]:
    from .._jobs.arguments import read_arguments
    from .._jobs.run import refuse_to_replace_inputs

    if "cube" in texts:
        job = make_job("disk", texts, Path())
        refuse_to_replace_inputs(job, output)
        return read_arguments(job)[0]
    for name in texts.keys() - {option.name for option in OPTIONS}:
        raise ValueError(f"{name} describes a cube, but none was given")
    return parse_settings("disk", texts, Path())


def _demo(options: Namespace) -> int:
    from .._demo import run_demo

    options.output.mkdir(parents=True, exist_ok=True)
    run_demo(options.output, options.overwrite)
    return DONE


def _speed(options: Namespace) -> int:
    from .._speed import run_speed

    run_speed(**_given(options, "channels frames size threads scaling memory nproc seed"))
    return DONE


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "demo": _demo,
    "disk": _reduce,
    "detect": _reduce,
    "unmix": _reduce,
    "check": _check,
    "benchmark": _benchmark,
    "speed": _speed,
    "batch": _batch,
}
