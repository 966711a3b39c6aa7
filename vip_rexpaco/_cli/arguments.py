"""From a job's files to the arguments of its function."""

from dataclasses import dataclass, fields
from typing import Any

from astropy.io import fits

from .._io.read import read
from .._io.read.options import Options
from .._io.result_file.result_file import load
from ..results import RexpacoResult, UnmixResult
from .job import OPTIONS, Job

Arguments = dict[str, Any]


@dataclass(frozen=True)
class Inputs:
    """The function's keyword arguments, what `save` takes, and what was found and doubted."""

    arguments: Arguments
    header: fits.Header
    pixel_scale: float | None
    unit: str | None
    star_flux: tuple[float, ...] | None
    notes: list[str]
    doubts: list[str]


def read_arguments(job: Job) -> tuple[Arguments, fits.Header]:
    """The function's keyword arguments, cropped and binned, and the header for its result."""
    inputs = read_inputs(job)
    return inputs.arguments, inputs.header


def read_inputs(job: Job) -> Inputs:
    """Read a job's files: the cube last, and only the part of it that is wanted."""
    settings = job.settings
    options = {option.name: settings.get(option.name) for option in fields(Options)}
    options["sources"] = settings.get("source", options["sources"])
    data = read(job.cubes, verbose=False, **options)
    if data.star_flux and data.pixel_scale is None and job.command != "detect":
        raise ValueError("star_flux gives a surface brightness only with pixel_scale; give both")
    arguments = {name: data[name] for name in data.keys()}  # noqa: SIM118
    arguments |= {each.name: settings[each.name] for each in OPTIONS if each.name in settings}
    if "resume" in settings:
        arguments["initial"] = _read_initial(settings["resume"], job.command)
    notes, doubts = list(data.notes), list(data.doubts)
    return Inputs(
        arguments, data.header, data.pixel_scale, data.unit, data.star_flux, notes, doubts
    )


def _read_initial(path: Any, command: str) -> RexpacoResult | UnmixResult:
    try:
        result = load(path)
    except ValueError as error:
        raise ValueError(f"resume: {error}") from None
    if not isinstance(result, RexpacoResult | UnmixResult):
        raise ValueError(f"resume: {path} is a result of detect; expected one of disk or unmix")
    return result.disk if command == "disk" and isinstance(result, UnmixResult) else result
