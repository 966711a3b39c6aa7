"""Which column of a table holds the derotation angles."""

import re

import numpy as np

from ..._runtime.warn import warn
from ...exceptions import InputWarning
from ..paths import PathLike
from .grid import Grid
from .text import bare_key

_DEROTATION = tuple(
    f"{start}{middle}{end}"
    for start in ("derot", "derotation", "de_rot", "de_rotation")
    for middle in ("_angle", "_angles", "", "angle", "angles", "_ang", "ang")
    for end in ("", "_deg")
)
_PARALLACTIC = ("parang", "pa", "parallactic_angle", "para")
# In the order of trust: a parallactic angle lacks the instrument's offsets.
ANGLES = (*_DEROTATION, "angles", "angle", "angle_list", *_PARALLACTIC, "rotation")
_LIKE_AN_ANGLE = re.compile(r"rot|(?<!\br)(?<!_r)ang|(^|_)pa($|_)|north|roll|theta|orient")
_ANOTHER_THING = re.compile(r"hour|zenith|start|begin|end|stop|err|sigma|change|rate|offset")
_SAME_WITHIN = 0.05  # degrees
_PARALLEL_WITHIN = 0.05  # of the rotation


def doubt_the_choice(grid: Grid, path: PathLike) -> None:
    """Warn if the column that was taken is not plainly the only one that derotates."""
    chosen = grid.find(ANGLES)
    if chosen is None or grid.shape[0] < 2:
        return
    angles, name = _degrees(grid, chosen), grid.names[chosen]
    turn = np.ptp(_from_first(angles))
    for other in grid.empty:
        if bare_key(other) in _DEROTATION and bare_key(name) not in _DEROTATION:
            warn(
                f"{path} has no number under {other!r}, so {name!r} was used, which may lack the "
                f"instrument's offsets. Fill that column, or confirm by writing '{path}[{name}]'",
                InputWarning,
            )
    rivals = []
    for column, other in enumerate(grid.names):
        key, values = bare_key(other), _degrees(grid, column)
        if column == chosen or not np.isfinite(values).all() or _ANOTHER_THING.search(key):
            continue
        if np.abs(_wrapped(values - angles)).max() < _SAME_WITHIN:
            continue
        if bare_key(name) in _DEROTATION and key not in _DEROTATION:
            # Otherwise "derot" may be the derotator's own position, or have the other sign.
            parallel = (
                np.ptp(_from_first(values - angles)) <= _PARALLEL_WITHIN * turn + _SAME_WITHIN
            )
            if key in _PARALLACTIC and not parallel and turn > 0:
                rivals.append(other)
        elif _LIKE_AN_ANGLE.search(key) and np.ptp(values) > 0:
            rivals.append(other)
    if rivals:
        warn(
            f"{path} has angles under {name!r}, which were used, and others under "
            f"{', '.join(map(repr, rivals))}. Choose the derotation angles, which include the "
            f"instrument's offsets, by writing '{path}[{rivals[0]}]' or '{path}[{name}]'",
            InputWarning,
        )


def _degrees(grid: Grid, column: int) -> np.ndarray:
    values = grid.cells[:, column]
    return np.degrees(values) if grid.unit(column).lower().startswith("rad") else values


def _wrapped(degrees: np.ndarray) -> np.ndarray:
    return (degrees + 180) % 360 - 180


def _from_first(degrees: np.ndarray) -> np.ndarray:
    return _wrapped(degrees - degrees[0])
