"""The injection test on files: its model, and its outcome as one table."""

from pathlib import Path

import numpy as np
from astropy.table import Table

from .._io.images.fits_input import science_images, warn_of_unread
from .._recovery.result import RecoveryResult
from .arguments import Inputs
from .job import OPTIONS, Job
from .messages import warnings_so_far


def read_model(path: Path) -> np.ndarray:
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


def recovery_table(result: RecoveryResult, job: Job, inputs: Inputs) -> Table:
    """One row for each injected disk and each annulus where it has light.

    The table's comments record what was read, the options and the warnings.
    """
    injection, annulus = np.nonzero(np.isfinite(result.kept))
    table = result.injections[injection]
    table.rename_column("kept", "kept_in_all")
    table["separation"] = result.separation[annulus]
    if inputs.pixel_scale is not None:
        table["separation_arcsec"] = table["separation"] * inputs.pixel_scale
        table["separation_arcsec"].unit = "arcsec"
    table["separation"].unit = "pixel"
    table["kept"] = result.kept[injection, annulus]
    limits = {(row["shape"], row["separation"]): row for row in result.limits}
    rows = [limits[place] for place in table.iterrows("shape", "separation")]
    table["limit"] = np.array([row["brightness"] for row in rows], float)
    table["upper_bound"] = np.array([row["upper_bound"] for row in rows], bool)

    names = [option.name for option in OPTIONS if option.name in job.settings]
    lines = [f"peak and limit are in the cube's unit ({inputs.unit or 'not stated'}) per pixel"]
    lines += [f"read {note}" for note in inputs.notes]
    lines += [f"option {name} = {job.settings[name]}" for name in names]
    lines += [f"warning {text}" for text in warnings_so_far()]
    table.meta["comments"] = [ascii(line)[1:-1] for line in lines]
    return table
