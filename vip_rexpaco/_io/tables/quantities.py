"""Angles, wavelengths, transmissions, spectra and positions, from FITS or text."""

import re

import numpy as np
from astropy import units as u

from ..._inputs.angles import wrapped
from ..._runtime.warn import warn
from ..images.cards import counts_from_one
from ..paths import PathLike
from .grid import Grid, read_grid
from .text import bare_key, column_key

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
WAVELENGTHS = ("wavelengths", "wavelength", "lambda", "lbda", "wave", "wl", "lam", "λ")
FACTORS = ("scale_list", "scale_factors", "scale_factor", "scales", "scale", "factors", "factor")
SEPARATIONS = ("separation", "sep", "radius", "r", "distance", "rho")
THROUGHPUTS = ("transmission", "throughput", "trans", "t")
X_NAMES = ("x", "xcentroid", "x_centroid", "x_peak")
Y_NAMES = ("y", "ycentroid", "y_centroid", "y_peak")
_STAR_X = ("x", "cx", "xc", "star_x", "starx", "x_star", "center_x", "x_center", "psfcentx")
_STAR_Y = tuple(name.replace("x", "y") for name in _STAR_X)
_COUNTERS = ("frame", "channel", "index", "id", "row")
_LIKE_X = re.compile(r"^[cd]?x|x$|(^|_)x_|^col")
_LIKE_Y = re.compile(r"^[cd]?y|y$|(^|_)y_|^line")
_NOT_PIXELS = re.compile(r"(?i)au|lod|fwhm|(l|lam|lambda|λ) *[_/]? *(over_)?d")
_UNIT_SPELLINGS = {"°": "deg", '"': "arcsec", "µm": "um", "px": "pix"}


def read_angles(path: PathLike) -> np.ndarray:
    """One angle a frame, in degrees; converted if the file states another unit."""
    grid = read_grid(path, ANGLES, one_column=True)
    values, unit = _vector(grid, ANGLES, path)
    if (chosen := grid.find(ANGLES)) is not None and grid.shape[0] > 1:
        _warn_of_rivals(grid, chosen, path)
    return (values * unit).to_value(u.deg) if unit.is_equivalent(u.deg) else values


def _warn_of_rivals(grid: Grid, chosen: int, path: PathLike) -> None:
    """Warn if the column that was taken is not plainly the only one that derotates."""
    factors = [np.degrees(1) if unit.lower().startswith("rad") else 1 for unit in grid.units]
    columns = np.where(np.isinf(grid.cells), np.nan, grid.cells * factors).T
    name, turn = grid.names[chosen], _spread(columns[chosen])
    derotates = bare_key(name) in _DEROTATION
    for other in grid.empty:
        if bare_key(other) in _DEROTATION and not derotates:
            warn(
                f"{path} has no number under {other!r}, so {name!r} was used, which may lack the "
                f"instrument's offsets. Fill that column, or confirm by writing '{path}[{name}]'"
            )
    rivals = []
    for other, values in zip(grid.names, columns):
        key, offsets = bare_key(other), wrapped(values - columns[chosen])
        if not np.abs(offsets).max() >= _SAME_WITHIN or _ANOTHER_THING.search(key):
            continue
        if derotates and key not in _DEROTATION:
            # Otherwise "derot" may be the derotator's own position, or have the other sign.
            parallel = _spread(offsets) <= _PARALLEL_WITHIN * turn + _SAME_WITHIN
            if key in _PARALLACTIC and not parallel and turn > 0:
                rivals.append(other)
        elif _LIKE_AN_ANGLE.search(key) and np.ptp(values) > 0:
            rivals.append(other)
    if rivals:
        warn(
            f"{path} has angles under {name!r}, which were used, and others under "
            f"{', '.join(map(repr, rivals))}. Choose the derotation angles, which include the "
            f"instrument's offsets, by writing '{path}[{rivals[0]}]' or '{path}[{name}]'"
        )


def _spread(degrees: np.ndarray) -> float:
    return np.ptp(wrapped(degrees - degrees[0]))


def read_wavelengths(path: PathLike) -> np.ndarray:
    """One wavelength a channel; a quantity if the file states their unit."""
    values, unit = _vector(read_grid(path, WAVELENGTHS, one_column=True), WAVELENGTHS, path)
    return values * unit if unit.is_equivalent(u.m) else values


def read_factors(path: PathLike) -> np.ndarray:
    """One scale factor a channel."""
    return _vector(read_grid(path, FACTORS, one_column=True), FACTORS, path)[0]


def read_transmission(path: PathLike, pixel_scale: float | None = None) -> np.ndarray:
    """A map, or a table of separations in pixels and throughputs. ``pixel_scale`` is in arcsec."""
    grid = read_grid(path, THROUGHPUTS, max_axes=3)
    if not grid.names or (grid.shape[0] == 2 and grid.shape[1] > 3):  # Or titled rows.
        return grid.values
    pair = _two_columns(grid, SEPARATIONS, THROUGHPUTS, path)
    separation, throughput = pair.values.T
    unit = parse_unit(spelling := pair.units[0])
    if _NOT_PIXELS.fullmatch(spelling):
        raise ValueError(f"{path} has separations in {spelling}; expected pixels, or an angle")
    if unit.is_equivalent(u.arcsec):
        if pixel_scale is None:
            raise ValueError(f"{path} has separations in {unit}; give the pixel scale, or pixels")
        separation = (separation * unit).to_value(u.arcsec) / pixel_scale
    if parse_unit(pair.units[1]) == u.percent:
        throughput = throughput / 100
    return np.array([separation, throughput])


def read_positions(path: PathLike) -> np.ndarray:
    """(sources, 2) positions as (x, y). Those of a cropped result return to the cube's pixels."""
    grid = read_grid(path, ("sources", *X_NAMES))
    if not grid.names and grid.shape[1] != 2 and grid.shape[0] == 2:
        return grid.values.T
    return _pixels(_two_columns(grid, X_NAMES, Y_NAMES, path), path) + grid.crop_origin


def _pixels(pair: Grid, path: PathLike) -> np.ndarray:
    """Two columns as (x, y), counted from 0."""
    if pair.find(SEPARATIONS) is not None or any(
        parse_unit(unit).is_equivalent(u.deg) or _NOT_PIXELS.fullmatch(unit) for unit in pair.units
    ):
        raise ValueError(f"{path} holds separations or angles; expected x and y in pixels")
    # Source Extractor's columns, and those named after such cards, count from 1.
    from_one = [counts_from_one(name) or name.upper().endswith("_IMAGE") for name in pair.names]
    return pair.values - np.array(from_one or 0, float)


def read_stars(path: PathLike, shape: tuple[int, ...]) -> np.ndarray:
    """The star's (x, y) in a cube of this shape: (frames, 2) or (channels, frames, 2)."""
    grid = read_grid(path, _STAR_X, max_axes=3)
    if grid.names or (not grid.is_image and grid.shape[0] != 2):
        stars = _pixels(_two_columns(grid, _STAR_X, _STAR_Y, path), path)
    else:
        stars = grid.values if grid.shape[-1] == 2 else grid.values.T
    expected = dict.fromkeys([(shape[-3], 2), (*shape[:-2], 2)])
    if stars.shape not in expected or not np.isfinite(stars).all():
        raise ValueError(
            f"{path} has shape {stars.shape}; expected {' or '.join(map(str, expected))} finite "
            "numbers: the star's x and y in each frame"
        )
    return stars


def read_spectra(path: PathLike, channels: int, wavelengths: np.ndarray | None) -> np.ndarray:
    """(priors, channels) spectra. Of the cube's ``wavelengths``, only the ratios matter."""
    grid = _without_counter(read_grid(path, ("spectra", "spectrum", "flux")), keep=1)
    rows, columns = grid.shape
    if channels not in (rows, columns):
        raise ValueError(f"{path} holds {rows} by {columns} values; expected {channels} a spectrum")
    if rows == columns > 1 and not grid.names and not grid.is_image:
        raise ValueError(f"{path}: a spectrum may be a line or a column; add a header line")
    if not grid.names or rows != channels:
        spectra = grid.values if columns == channels else grid.values.T
        has_axis = not grid.is_image and len(spectra) > 1 and _proportional(spectra[0], wavelengths)
        return spectra[1:] if has_axis else spectra
    axis = grid.find(WAVELENGTHS)
    if axis is None and columns > 1 and _proportional(grid.cells[:, 0], wavelengths):
        axis = 0
    own = None if axis is None else grid.columns([axis]).values[:, 0]
    if own is not None and wavelengths is not None and not _proportional(own, wavelengths):
        raise ValueError(f"{path} has other wavelengths than the cube, or in another order")
    errors = [re.search(r"(^|_)(err|error|sigma)($|_)", column_key(name)) for name in grid.names]
    return grid.columns([n for n in range(columns) if n != axis and not errors[n]]).values.T


def _proportional(values: np.ndarray, wavelengths: np.ndarray | None) -> bool:
    if wavelengths is None or len(wavelengths) != len(values) or not np.all(values > 0):
        return False
    ratios = np.asarray(wavelengths) / values
    return bool(np.allclose(ratios, ratios[0], rtol=5e-3, atol=0))


def _vector(grid: Grid, aliases: tuple[str, ...], path: PathLike) -> tuple[np.ndarray, u.UnitBase]:
    usual = "angles" if aliases is ANGLES else aliases[0]
    if grid.shape[0] > 1:
        column = grid.find(aliases)
        grid = _without_counter(grid, keep=1) if column is None else grid.columns([column])
    if len(grid.names) == 1 and grid.find(_COUNTERS) is not None:
        raise ValueError(f"{path} has numbers only under {grid.names[0]!r}; expected {usual}")
    if min(grid.shape) > 1:
        rows, columns = grid.shape
        raise ValueError(
            f"{path} holds {rows} rows of {columns} numbers; expected one row or one column. Name "
            f"a column {usual!r}, or choose one with {path}[name or number from 0]"
        )
    return grid.values.ravel(), parse_unit(grid.units[0])


def _without_counter(grid: Grid, keep: int) -> Grid:
    """Drop a first column that only numbers the rows, if ``keep`` others remain."""
    rows, columns = grid.shape
    if grid.is_image or columns <= keep or (rows < 3 and not grid.names):
        return grid
    if any(np.array_equal(grid.cells[:, 0], np.arange(rows) + start) for start in (0, 1)):
        return grid.columns(range(1, columns))
    return grid


def _two_columns(
    grid: Grid, first_names: tuple[str, ...], second_names: tuple[str, ...], path: PathLike
) -> Grid:
    first, second = grid.find(first_names), grid.find(second_names)
    if first is not None and second is not None:
        return grid.columns([first, second])
    width = grid.shape[1]
    if _without_counter(grid, keep=2).shape[1] != 2 or grid.find(_COUNTERS) == width - 2:
        raise ValueError(
            f"{path} has {width} column(s) of numbers; expected two, or a header line that names "
            f"both {first_names[0]} and {second_names[0]}"
        )
    left, right = width - 2, width - 1
    keys = [bare_key(name) for name in grid.names[-2:]]
    y_first = bool(keys and _LIKE_Y.search(keys[0]) and _LIKE_X.search(keys[1]))
    # One name alone may be a word of a title, such as "Transmission curve".
    swapped = y_first or first == right or (second == left and grid.units[right])
    return grid.columns([right, left] if swapped else [left, right])


def parse_unit(spelling: str) -> u.UnitBase:
    """The unit that a table spells; dimensionless if it is blank or unknown."""
    singular = re.sub(r"(?<=\w{5})s$", "", spelling.strip().lower())  # as of degrees or microns
    for candidate in (spelling.strip(), singular):
        unit = u.Unit(_UNIT_SPELLINGS.get(candidate, candidate), parse_strict="silent")
        if not isinstance(unit, u.UnrecognizedUnit):
            return unit
    return u.dimensionless_unscaled
