"""The package's warnings, as classes that can be filtered."""

__all__ = [
    "BlindSpotWarning",
    "ConvergenceWarning",
    "InputWarning",
    "MissingDataWarning",
    "RexpacoWarning",
]


class RexpacoWarning(UserWarning):
    """Base class of every warning that the package gives."""


class InputWarning(RexpacoWarning):
    """An input looks wrong, or was repaired or replaced."""


class MissingDataWarning(RexpacoWarning):
    """Some pixels, frames or channels were given no weight."""


class BlindSpotWarning(RexpacoWarning):
    """The disk probably has a part that these data cannot show, or cannot tell from starlight."""


class ConvergenceWarning(RexpacoWarning):
    """A fit stopped before it converged, or took part of a very bright sky for starlight."""
