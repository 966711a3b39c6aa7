"""The commands that inject disks: ``demo``, ``recovery``, ``benchmark`` and ``speed``."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from .._api.rexpaco import rexpaco
from .._io.images.fits_input import science_image
from .._io.paths import locate
from .._io.read import Reading, warnings_so_far
from .._recovery.run import recovery
from .._runtime.vip import median_frame, pca_frame
from ..benchmark import plot_benchmark, run_benchmark, summarise_benchmark
from ..benchmark._scores import blur, nrmse, scored_field
from ..benchmark._speed import run_speed
from ..plots import images as plot_images
from ..plots import plot_recovery
from ..regions import RecoveryResult
from ..simulate import disk_image, inject_disk, simulate
from .console import DONE, print_table
from .job import Job, executor_at, make_job, parse_settings
from .parser import setting_texts
from .saving import Output, checked_output
from .settings import OPTIONS
from .stopping import uninterrupted

_DEMO_SHAPE = (8, 24, 81)  # channels, frames and width
_DEMO_CONTRAST = 1e-6
_say = partial(print, flush=True)


def demo(arguments: Namespace) -> int:
    """Print each method's N-RMSE, and write the result and a figure."""
    folder = arguments.output.expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    output = Output(folder / "rexpaco_demo.fits", arguments.overwrite)
    output.check()

    channels, frames, size = _DEMO_SHAPE
    _say(f"Simulating {channels} channels of {frames} frames, {size} pixels wide, with a disk...")
    night = simulate(channels, frames, size)
    disk = _DEMO_CONTRAST * disk_image("ellipse", size, orientation=25)
    cube = inject_disk(night.cube, night.angles, night.psf, disk)

    _say("Running VIP's median and PCA ASDI...")
    images = {
        "Median ASDI (VIP)": median_frame(cube, night.angles, night.scale_list),
        "PCA ASDI (VIP)": pca_frame(cube, night.angles, night.scale_list),
    }
    _say("Running REXPACO ASDI (the first run also compiles it)...")
    result = rexpaco(
        cube, night.angles, psf=night.psf, wavelengths=night.wavelengths, full_output=True
    )
    with uninterrupted():
        images["REXPACO ASDI"] = result.reblurred.mean(axis=0)  # The model, like the truth.
        truth = blur(disk, night.psf)
        field = scored_field(size, result.details.setup.fwhm.mean())
        errors = {name: nrmse(truth, image, field) for name, image in images.items()}
        panels = {"Injected disk, blurred\n(simulated speckles)": truth}
        panels |= {f"{name}\nN-RMSE {errors[name]:.2f}": images[name] for name in images}
        output.save_result(result, lambda: plot_images(panels, vmax=truth.max(), unit="contrast"))
    _say("\nN-RMSE against the blurred disk (0 is perfect, 1 is as bad as an empty image):")
    for name, error in errors.items():
        _say(f"  {name:18} {error:.3f}")
    _say(f"\nWrote {output.path} and {output.picture}")
    return DONE


def recover(arguments: Namespace) -> int:
    """Inject disks into a job's cube, and save how much of each comes back."""
    job, verbose = make_job("disk", setting_texts(arguments)), not arguments.quiet
    if arguments.model is not None:
        job.settings["model"] = locate(arguments.model)
    output = checked_output(arguments, f"{job.name}_recovery.ecsv", job)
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
    image = science_image(path)
    # Its frame has the right shape, but it is blurred already and in the cube's units.
    if "RXFORMAT" in image.header and not image.name.endswith("DECONVOLVED"):
        raise ValueError(
            f"model: {image} is part of a result; expected a disk before any blur, such as a "
            "physical model or a result's extension DECONVOLVED"
        )
    return image.read()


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


def benchmark(arguments: Namespace) -> int:
    """Score each method on synthetic disks."""
    texts, verbose = setting_texts(arguments), not arguments.quiet
    job = make_job("disk", texts) if "cube" in texts else None
    if job is None and (inputs := sorted(texts.keys() - OPTIONS.keys())):
        raise ValueError(f"{inputs[0]} describes a cube, but none was given")
    output = checked_output(arguments, "benchmark.ecsv", *filter(None, [job]))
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
