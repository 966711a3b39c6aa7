"""The command ``recovery``: the injection test on files, with its outcome as one table."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from .._io.images.fits_input import science_images, warn_of_unread
from .._io.read import Reading
from .._recovery.run import recovery
from ..plots import plot_recovery
from ..regions import RecoveryResult
from .cluster import executor_at
from .console import DONE, print_table, warnings_so_far
from .job import Job, make_job
from .parser import setting_texts
from .saving import table_output
from .stopping import uninterrupted


def run(arguments: Namespace) -> int:
    """Inject disks into a job's cube, and save how much of each comes back."""
    job, verbose = make_job("disk", setting_texts(arguments)), not arguments.quiet
    if arguments.model is not None:
        job.settings["model"] = arguments.model.expanduser().absolute()
    output = table_output(arguments, f"{job.name}_recovery.ecsv", job)
    trials: dict[str, Any] = {}
    if arguments.levels is not None:
        trials["levels"] = [level for level in arguments.levels if level is not None]
    if arguments.model is not None:
        trials["model"] = _read_model(job.settings["model"])
    reading = job.read(verbose)
    with executor_at(arguments.scheduler) as executor:
        test = recovery(**job.arguments(reading), **trials, verbose=verbose, executor=executor)
        with uninterrupted():
            output.save_table(_table(test, job, reading), lambda: plot_recovery(test))
    if verbose:
        print_table(test.injections, ".3g")
        print(f"Wrote {output.path}")
    return DONE


def _read_model(path: Path) -> np.ndarray:
    """The disk to inject, from ``file`` or ``file[extension]``."""
    first, *others = science_images(path)
    # Its frame has the right shape, but it is blurred already and in the cube's units.
    if "RXFORMAT" in first.header and not first.name.endswith("DECONVOLVED"):
        raise ValueError(
            f"model: {first} is part of a result; expected a disk before any blur, such as a "
            "physical model or a result's extension DECONVOLVED"
        )
    warn_of_unread(first, others)
    return first.read()


def _table(result: RecoveryResult, job: Job, reading: Reading) -> Table:
    """One row for each injected disk and each annulus where it has light.

    The table's comments record what was read, the options and the warnings.
    """
    injection, annulus = np.nonzero(np.isfinite(result.kept))
    table = result.injections[injection]
    table.rename_column("kept", "kept_in_all")
    table["separation"] = result.separation[annulus]
    if reading.pixel_scale is not None:
        table["separation_arcsec"] = table["separation"] * reading.pixel_scale
        table["separation_arcsec"].unit = "arcsec"
    table["separation"].unit = "pixel"
    table["kept"] = result.kept[injection, annulus]
    limits = {(row["shape"], row["separation"]): row for row in result.limits}
    rows = [limits[place] for place in table.iterrows("shape", "separation")]
    table["limit"] = np.array([row["brightness"] for row in rows], float)
    table["upper_bound"] = np.array([row["upper_bound"] for row in rows], bool)

    lines = [f"peak and limit are in the cube's unit ({reading.unit or 'not stated'}) per pixel"]
    lines += [f"read {note}" for note in reading.notes]
    lines += [f"option {name} = {value}" for name, value in job.keywords.items()]
    lines += [f"warning {text}" for text in warnings_so_far()]
    table.meta["comments"] = [ascii(line)[1:-1] for line in lines]
    return table
