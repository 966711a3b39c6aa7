"""The settings of a job: each is both a flag of the command line and a column of a batch.

Nothing heavy is imported here, so that ``--help`` answers at once.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from .._inputs.options import DECLARED, Options
from . import values

FUNCTIONS = {"disk": "rexpaco", "detect": "paco", "unmix": "unmix"}  # what a batch can run
METHODS = FUNCTIONS | {"fit": "DiskLikelihood"}


class Setting(NamedTuple):
    """How a setting is written and read. A ``parse`` of `Path` marks an input file.

    One without a ``metavar`` is a switch. A value that equals ``default`` counts as not given.
    """

    name: str
    parse: Callable[[str], Any]
    metavar: str
    help: str
    commands: tuple[str, ...] = tuple(METHODS)
    default: Any = None


def _from_declaration(name: str, kind: Any) -> Setting:
    default, _, help, methods, metavar = DECLARED[name]
    one_of = partial(values.one_of, metavar.split("|"))
    parsers: dict[Any, Callable[[str], Any]] = {
        bool: values.flag,
        float: values.positive,
        int | None: values.count,
        float | None: values.finite,
        str: one_of,
        str | None: one_of,
        str | tuple[float, float]: values.regularization,
    }
    if default is True:
        metavar, help = "yes|no", f"{help} (default: yes)"
    elif default:
        help = f"{help} (default: {default})"
    commands = tuple(command for command, method in METHODS.items() if method in methods)
    return Setting(name, parsers[kind], metavar, help, commands, default)


_SOLVING, _MEASURING = ("disk", "unmix"), ("detect", "unmix", "fit")
INPUTS = (
    Setting(
        "cube", Path, "CUBE", "a pipeline's folder, or FITS: ([channels,] frames, y, x) or many"
    ),
    Setting("select", str, "LABELS", "one of a folder's sequences, such as F444W or 'HD 1160,K1'"),
    Setting(
        "angles", Path, "FILE|CARD", "derotation angles in degrees: FITS, text or a header card"
    ),
    Setting("angle_offset", values.finite, "DEGREES", "added to every angle, such as true north"),
    Setting("wavelengths", Path, "FILE", "one a channel in any unit, FITS or text"),
    Setting("scale_list", Path, "FILE", "VIP's scale factors, in place of the wavelengths"),
    Setting("psf", Path, "FILE", "off-axis PSF, FITS"),
    Setting("psf_factor", values.positive, "FACTOR", "scales the PSF to the star in the cube"),
    Setting("fwhm", values.positive, "PIXELS", "width of the PSF; without a PSF, that of a model"),
    Setting("transmission", Path, "FILE", "coronagraph throughput: a map or a radial table"),
    Setting("mask", Path, "FILE", "FITS image, not 0 where a pixel is to be ignored"),
    Setting("mask_bits", values.bits, "SUM", "of the mask's bits that mean bad, such as 513"),
    Setting("cube_ref", Path, "FILE", "FITS cube of a reference star"),
    Setting("spectrum", Path, "FILE", "prior spectra, FITS or text (default: flat)", ("detect",)),
    Setting("sources", Path, "FILE", "x and y of sources, FITS or text", _MEASURING),
    Setting("source", values.pairs, "X Y", "one source; may be repeated", _MEASURING),
    Setting("cxy", values.star, "X Y", "the star's pixel from 0, or two cards (default: n // 2)"),
    Setting("cxy_file", Path, "FILE", "the star's x and y in each frame, FITS or text"),
    Setting("pixel_scale", values.pixel_scale, "ARCSEC", "such as 0.01225 or 12.25mas; adds a WCS"),
    Setting("unit", str, "UNIT", "of the cube, such as adu or MJy/sr (default: its BUNIT)"),
    Setting("star_flux", values.fluxes, "JY", "one, or one a channel; adds mJy/arcsec2"),
    Setting("resume", Path, "RESULT", "start from a saved result", _SOLVING),
)
SELECTION = (
    Setting("crop", values.count, "PIXELS", "keep a square of this side about the star"),
    Setting("bin", values.count, "FRAMES", "average this many neighbouring frames"),
    Setting("channels", str, "START:STOP", "keep these, counted from 0; STOP is left out"),
)
OPTIONS = tuple(_from_declaration(f.name, f.type) for f in fields(Options) if f.name in DECLARED)
SETTINGS = {setting.name: setting for setting in INPUTS + SELECTION + OPTIONS}
