"""The commands and their arguments."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from .._io.options import positive
from .._version import __version__
from .console import PROGRAM, USAGE
from .settings import FUNCTIONS, INPUTS, OPTIONS, SETTINGS, commands_of

_REDUCTIONS = {
    "disk": "reconstruct a disk with REXPACO ASDI",
    "detect": "detect and measure point sources with PACO ASDI",
    "unmix": "separate point sources from a disk",
    "fit": "fit a disk's geometry, profile and phase function",
}
_ABOUT_ONE_RESULT = ("resume", "errors", "star_flux")
_FILES = "FILE[NAME] selects a FITS extension or a column. Positions are in the cube's pixels."
_NIGHTS = (
    "For several nights of one target, CUBE is several folders, or a .csv or .ecsv table as for "
    "batch, one row a night. Options apply to every night that has no cell of its own for them."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(USAGE, f"{PROGRAM}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    description = "Disks and planets in angular and spectral differential imaging."
    parser = _Parser(prog=PROGRAM, description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    chooser = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, run: str, purpose: str) -> Any:
        """``run`` is "module:function" in this folder, and is imported only when it is chosen."""
        own = chooser.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        own.add_argument("--traceback", action="store_true", help="show where an error arose")
        own.set_defaults(run=run, scheduler=None)
        return own

    _add_demo(command("demo", "trials:demo", "reconstruct a simulated disk, beside VIP's methods"))
    for name, purpose in _REDUCTIONS.items():
        _add_reduction(command(name, "reduce:run", purpose), name)
    _add_settings(command("check", "reduce:check", "say what would be read, and every doubt"))
    _add_recovery(command("recovery", "trials:recover", "measure how much of a disk comes back"))
    _add_benchmark(command("benchmark", "trials:benchmark", "score methods on synthetic disks"))
    _add_speed(command("speed", "trials:speed", "time this package against VIP's PCAs"))
    _add_batch(command("batch", "batch:run", "run disk, detect or unmix on a table of targets"))
    return parser


def setting_texts(arguments: argparse.Namespace) -> dict[str, str]:
    """The settings that were given, each as the text of a batch table's cell."""
    given = {name: getattr(arguments, name, None) for name in SETTINGS}
    return {
        name: ("\n" if name == "cube" else " ").join(value) if isinstance(value, list) else value
        for name, value in given.items()
        if value is not None
    }


def _add_settings(parser: Any, command: str | None = None, without: Iterable[str] = ()) -> None:
    """Those of one command, or of all."""
    parser.epilog = _FILES
    for title, settings in (("inputs", INPUTS), ("method", OPTIONS)):
        group = parser.add_argument_group(title)
        for name, setting in settings.items():
            if command in (None, *commands_of(name)) and name not in without:
                flag = name if name == "cube" else "--" + name.replace("_", "-")
                group.add_argument(flag, help=setting.help, **_form(setting.metavar))


def _form(metavar: str) -> dict[str, Any]:
    if not metavar:
        return {"action": "store_const", "const": "yes"}
    if metavar == "X Y":
        return {"action": "extend", "nargs": 2, "metavar": ("X", "Y")}
    return {"metavar": metavar, "nargs": "+" if metavar in ("CUBE", "JY") else None}


def _add_output(parser: Any, text: str, metavar: str = "FILE", dask: bool = True) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar=metavar, help=text)
    add("--overwrite", action="store_true", help="replace existing outputs")
    add("--no-png", dest="png", action="store_false", help="draw no picture")
    add("-q", "--quiet", action="store_true", help="only warnings and errors")
    if dask:
        add("--scheduler", metavar="ADDRESS", help="use this Dask scheduler")


def _add_demo(parser: Any) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path(), metavar="FOLDER", help="(default: this one)")
    add("--overwrite", action="store_true", help="replace existing outputs")


def _add_reduction(parser: Any, command: str) -> None:
    _add_settings(parser, command)
    text = f"the result (default: CUBE_{command}.fits, in this folder)"
    _add_output(parser, text, dask=command in ("disk", "unmix"))
    if command in ("disk", "fit"):
        parser.epilog += f" {_NIGHTS}"
    if command == "fit":
        parser.add_argument("--samples", type=_count, default=0, help="to draw from the posterior")


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 0")
    return int(text)


def _add_recovery(parser: Any) -> None:
    _add_settings(parser, "disk", without=_ABOUT_ONE_RESULT)
    _add_output(parser, "table: .ecsv, .csv or .fits (default: CUBE_recovery.ecsv, in this folder)")
    add = parser.add_argument_group("injections").add_argument
    add(
        "--model",
        type=Path,
        metavar="FILE",
        help="FITS image of a disk before any blur, on the pixels and channels that are kept; a "
        "flux of 1 is one PSF (default: a thin ring, a broad disk and a face-on ring)",
    )
    add(
        "--levels",
        nargs="+",
        type=_level,
        metavar="LEVEL",
        help="peaks in units of the noise, or none for the model alone (default: 1 5 25 125)",
    )


def _level(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else positive(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number, or none") from None


def _add_benchmark(parser: Any) -> None:
    parser.add_argument("cube", nargs="?", metavar="CUBE", help="FITS cube (default: simulated)")
    _add_settings(parser, "disk", without=("cube", *_ABOUT_ONE_RESULT))
    _add_output(parser, "table of scores: .ecsv, .csv or .fits (default: benchmark.ecsv)")
    add = parser.add_argument_group("trials").add_argument
    add("--shapes", nargs="+", metavar="SHAPE", help="(default: ellipse circle spiral)")
    add("--contrasts", nargs="+", type=float, metavar="C", help="(default: 1e-6 5e-6 1e-5)")
    add("--orientations", type=int, metavar="N", help="of each disk (default: 3)")
    add("--methods", nargs="+", metavar="METHOD", help="(default: rexpaco paco pca median)")
    add("--ncomp", type=int, metavar="N", help="components that PCA subtracts (default: 2)")
    add("--seed", type=int, metavar="N", help="of the simulated cube")


def _add_speed(parser: Any) -> None:
    add = parser.add_argument
    add("--channels", type=int, metavar="N", help="of the simulated cube (default: 13)")
    add("--frames", type=int, metavar="N", help="(default: 30)")
    add("--size", type=int, metavar="PIXELS", help="(default: 112)")
    add("--disk", choices=("ellipse", "transition"), help="thin and faint (default), or broad")
    add("--no-ipca", dest="ipca", action="store_false", help="do not time iterative PCA")
    add("--threads", action="store_true", help="also time two threads against one")
    add("--scaling", action="store_true", help="also time tenfold frames, pixels and channels")
    add("--no-memory", dest="memory", action="store_false", help="do not measure memory")
    add("--nproc", type=int, metavar="N", help="threads (default: every core)")
    add("--seed", type=int, metavar="N", help="of the simulated cube")


def _add_batch(parser: Any) -> None:
    parser.epilog = (
        "The table needs the columns cube and, unless a cube is a folder, angles. It may have "
        "name, command, and one for any option of disk, detect or unmix. Its paths start from its "
        "own folder."
    )
    add = parser.add_argument
    add("table", metavar="TABLE", help="CSV, ECSV or FITS, one row a target")
    _add_output(parser, "(default: results)", "FOLDER")
    add(
        "--command",
        dest="default_command",
        choices=list(FUNCTIONS),
        default="disk",
        help="for rows that give none (default: disk)",
    )
