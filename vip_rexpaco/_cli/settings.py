"""The settings of a job: each is both a flag of the command line and a column of a batch.

They follow from the options of `read` and of the methods. Nothing heavy is imported here.
"""

from dataclasses import fields
from typing import Any

from .._inputs.options import DECLARED, Options
from .._io.options import COUNT, FILE, POSITIVE, READ_SETTINGS, Setting, pairs

FUNCTIONS = {"disk": "rexpaco", "detect": "paco", "unmix": "unmix"}  # what a batch can run
METHODS = FUNCTIONS | {"fit": "DiskLikelihood"}
_YES = ("true", "t", "yes", "y", "1", "1.0")
_NO = ("false", "f", "no", "n", "0", "0.0")


def one_of(*names: str) -> Setting:
    """A choice, in any case."""
    return Setting(lambda text: names[names.index(text.lower())], f"one of {', '.join(names)}")


def _flag(text: str) -> bool:
    return one_of(*_YES, *_NO).convert(text) in _YES


def _weights(text: str) -> str | tuple[float, float]:
    if text.lower() in ("auto", "sure"):
        return text.lower()
    (weights,) = pairs(text)
    return weights


def _of_a_method(name: str, kind: Any) -> Setting:
    default, _, help, _, metavar = DECLARED[name]
    kinds: dict[Any, Any] = {
        bool: (_flag, "yes or no"),
        float: POSITIVE,
        int | None: COUNT,
        str | tuple[float, float]: (_weights, "auto, sure or two weights, such as 1.5,0.1"),
    }
    convert, expected, *_ = kinds.get(kind) or one_of(*metavar.split("|"))
    if default is True:
        return Setting(convert, expected, "yes|no", f"{help} (default: yes)")
    return Setting(convert, expected, metavar, f"{help} (default: {default})" if default else help)


INPUTS = {
    "cube": Setting(*FILE, "CUBE", "a pipeline's folder, or FITS of ([channels,] frames, y, x)"),
    **READ_SETTINGS,
    "source": Setting(pairs, "numbers in pairs, such as 51 49.5", "X Y", "may be repeated"),
    "resume": Setting(*FILE, "FILE", "start from a saved result"),
}
OPTIONS = {f.name: _of_a_method(f.name, f.type) for f in fields(Options) if f.name in DECLARED}
SETTINGS = INPUTS | OPTIONS
_METHODS_OF = {name: declared.methods for name, declared in DECLARED.items()}
_METHODS_OF |= dict.fromkeys(("sources", "source"), ("paco", "unmix", "DiskLikelihood"))
_METHODS_OF |= {"spectrum": ("paco",), "resume": ("rexpaco", "unmix")}


def commands_of(name: str) -> list[str]:
    """The commands that take a setting."""
    methods = _METHODS_OF.get(name, METHODS.values())
    return [command for command, method in METHODS.items() if method in methods]
