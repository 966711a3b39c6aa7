"""The methods' options that are plain values, each declared once.

A new option is one field of `Options` and one parameter of each function that takes it. Its flag
on the command line and its column in a batch follow from the field. Only the standard library is
imported here, so that ``--help`` answers at once.
"""

import math
import reprlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

_ALL = ("rexpaco", "paco", "unmix", "DiskLikelihood")
_SOLVING = ("rexpaco", "unmix")
_DETECTING = ("paco", "unmix")
FIVE_SIGMA = 2.87e-7  # the probability that a normal variable exceeds it


def _plain(value: Any) -> Any:
    """A NumPy scalar as Python's own."""
    return value.item() if getattr(value, "shape", None) == () else value


def choice(name: str, value: Any, valid: Collection[Any]) -> Any:
    """`value`, if it is one of the `valid` strings (or None, if that is among them)."""
    if (value is None or isinstance(value, str)) and value in tuple(valid):
        return value if value is None else str(value)
    expected = ", ".join(map(repr, valid))
    raise ValueError(f"{name} must be one of {expected}; got {reprlib.repr(value)}")


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int of at least `least`."""
    number = _plain(value)
    if isinstance(number, bool) or not isinstance(number, int) or number < least:
        raise ValueError(
            f"{name} must be a whole number of at least {least}, got {reprlib.repr(number)}"
        )
    return number


def positive_int(name: str, value: Any, least: int = 1) -> int | None:
    """As `whole_number`, but None passes."""
    return None if value is None else whole_number(name, value, least)


def flag(name: str, value: Any) -> bool:
    """`value` as a bool. 0 and 1 pass, as VIP's own functions hand them on."""
    answer = _plain(value)
    if isinstance(answer, int) and answer in (0, 1):
        return bool(answer)
    raise ValueError(f"{name} must be True or False, got {reprlib.repr(answer)}")


def weights(name: str, value: Any) -> str | tuple[float, float]:
    """Either "auto", "sure" or the (smooth, sparse) weights."""
    refusal = ValueError(
        f"{name} must be 'auto', 'sure' or two finite weights (smooth, sparse) of at least 0; "
        f"got {reprlib.repr(value)}"
    )
    if isinstance(value, str):
        if value not in ("auto", "sure"):
            raise refusal
        return str(value)
    try:
        smooth, sparse = map(float, value)
    except (TypeError, ValueError):
        raise refusal from None
    if not (0 <= smooth < math.inf and 0 <= sparse < math.inf):
        raise refusal
    return smooth, sparse


def probability(name: str, value: Any) -> float:
    """`value` as a float between 0 and 1, both left out."""
    number = _plain(value)
    if not isinstance(number, float) or not 0 < number < 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {reprlib.repr(number)}")
    return number


def thread_count(nproc: Any) -> int:
    """The threads to use: for None, the cores that this process is allowed."""
    from .._runtime.threads import usable_cores

    return positive_int("nproc", nproc) or usable_cores()


class Declaration(NamedTuple):
    """What is known of an option. ``metavar`` shows its value in ``--help``."""

    default: Any
    check: Callable[[str, Any], Any]
    help: str
    methods: tuple[str, ...] = _ALL
    metavar: str = ""


def _option(*declared: Any, **more: Any) -> Any:
    declaration = Declaration(*declared, **more)
    return field(default=declaration.default, metadata={"declaration": declaration})


def _one_of(valid: tuple[Any, ...], help: str, methods: tuple[str, ...] = ("rexpaco",)) -> Any:
    """The first choice is the default."""
    metavar = "|".join(filter(None, valid))
    return _option(valid[0], partial(choice, valid=valid), help, methods, metavar)


@dataclass(frozen=True)
class Options:
    """The options of one call of ``method``, checked one by one and together.

    `vip_rexpaco.rexpaco` documents them. A faulty one raises a ValueError that names it.
    """

    method: str = "rexpaco"
    full_output: bool = True

    nproc: int | None = _option(None, positive_int, "threads (default: every core)", metavar="N")
    patch_size: int | None = _option(
        None,
        partial(positive_int, least=3),
        "size of the patches (default: from the FWHM)",
        metavar="PIXELS",
    )
    radial_gradient: bool = _option(
        True, flag, "whether the coronagraph dims after the blur, or before it as VIP injects"
    )
    self_calibrate: bool = _option(
        True, flag, "whether to correct a wrong centre, drift, cloud and hot pixels"
    )
    regularization: str | tuple[float, float] = _option(
        "auto", weights, "auto, sure or SMOOTH,SPARSE", _SOLVING, "WEIGHTS"
    )
    strategy: str = _one_of(
        ("hierarchical", "partial", "alternating"), "how the statistics are estimated"
    )
    covariance: str = _one_of(("full", "spatial", "spectral", "diagonal"), "model of the starlight")
    mode: str = _one_of(("asdi", "adi"), "adi treats each channel on its own")
    preset: str | None = _one_of((None, "paper"), "the published estimator", _SOLVING)
    forward: str = _one_of(
        ("approximate", "full"), "full blurs after rotating, and takes a PSF a frame"
    )
    solver: str = _one_of(("vmlmb", "adam"), "adam solves the full model on subsets of frames")
    errors: bool = _option(False, flag, "estimate error bars of the disk", _SOLVING)
    max_iter: int | None = _option(None, positive_int, "most iterations", _SOLVING, "N")
    false_alarm: float = _option(
        FIVE_SIGMA, probability, "of the detection limits, at one place", _DETECTING, "P"
    )
    completeness: float = _option(
        0.5, probability, "share of the sources that are found at the limit", _DETECTING, "SHARE"
    )

    @classmethod
    def of(cls, method: str, arguments: Mapping[str, Any]) -> "Options":
        """The options among a function's arguments, such as its ``locals()``."""
        names = ("full_output", *DECLARED)
        return cls(method, **{name: arguments[name] for name in names if name in arguments})

    def __post_init__(self) -> None:
        object.__setattr__(self, "full_output", flag("full_output", self.full_output))
        for name, declared in DECLARED.items():
            value = declared.check(name, getattr(self, name))
            if value != declared.default and self.method not in declared.methods:
                raise ValueError(
                    f"{name} is for {' and '.join(declared.methods)}, not for {self.method}"
                )
            object.__setattr__(self, name, value)
        self._require_compatible()

    @property
    def calibrates(self) -> bool:
        """The published estimator takes the frames as they are."""
        return self.self_calibrate and self.preset is None

    def taken(self) -> dict[str, Any]:
        """The options that the method takes, by name."""
        return {
            name: getattr(self, name)
            for name, declared in DECLARED.items()
            if self.method in declared.methods
        }

    def _require_compatible(self) -> None:
        full, sure = self.forward == "full", self.regularization == "sure"
        for clash, reason in (
            (
                self.errors and not self.full_output,
                "errors=True needs full_output=True, which returns the error bars",
            ),
            (
                self.solver == "adam" and not full,
                "solver='adam' needs forward='full': the approximate model does not visit frames "
                "one by one, so subsets of them save nothing",
            ),
            (
                full and self.strategy != "hierarchical",
                f"forward='full' needs strategy='hierarchical', got {self.strategy!r}: it refines "
                "the approximate model's solution in hierarchical rounds",
            ),
            (
                full and self.errors,
                "errors=True cannot be combined with forward='full': the errors are drawn under "
                "the approximate model",
            ),
            (
                self.mode == "adi" and sure,
                "regularization='sure' cannot be combined with mode='adi': each channel would get "
                "its own weights; pass the channels one by one",
            ),
            (
                self.mode == "adi" and self.covariance == "spectral",
                "covariance='spectral' cannot be combined with mode='adi', which treats each "
                "channel alone",
            ),
            (
                self.method == "unmix" and sure,
                "regularization must be 'auto' or (smooth, sparse) in unmix, got 'sure'; "
                "run rexpaco with 'sure', and pass its details.regularization",
            ),
        ):
            if clash:
                raise ValueError(reason)


DECLARED: dict[str, Declaration] = {
    each.name: each.metadata["declaration"] for each in fields(Options) if each.metadata
}
