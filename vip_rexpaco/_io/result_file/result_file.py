"""One multi-extension FITS file for a whole result.

The layout follows the fields of the result's classes, so a new field needs no code here; its name
in `cards` gives it a unit and coordinates. A new class of result needs its line in `_KINDS`, a
``details.setup``, and an image as its ``frame`` or its ``reblurred``.
"""

import dataclasses
import gzip
import inspect
import itertools
import json
import typing
from collections.abc import Iterator, Mapping
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ..._inputs.sky import arcsec_per_pixel
from ..._runtime.warn import warn
from ..._version import __version__
from ...results import FitResult, PacoResult, RexpacoResult, UnmixResult
from ..images.fits_input import card_value, open_fits, read_data
from ..paths import PathLike, atomic_write
from . import extensions, headers
from .calibration import calibrated
from .cards import Meaning, sky_cards, spectral_axis, unit_text
from .limits import detection_limits, magnitudes

FORMAT = 3
Result = RexpacoResult | PacoResult | UnmixResult | FitResult
_KINDS: dict[str, type] = {
    "rexpaco": RexpacoResult,
    "paco": PacoResult,
    "unmix": UnmixResult,
    "fit_disk": FitResult,
}
_INDEX = "FIELDS"


def save(
    result: Result,
    path: PathLike,
    *,
    overwrite: bool = False,
    pixel_scale: Any = None,
    header: fits.Header | Mapping[str, Any] | None = None,
    star_flux: Any = None,
    unit: Any = None,
) -> None:
    """Write a result to one FITS file, which appears whole or not at all.

    Parameters
    ----------
    result : RexpacoResult, PacoResult, UnmixResult or FitResult
        As returned with ``full_output=True``. The primary image is its ``frame``, or a fit's
        ``reblurred``.
    path : str or path
        Compressed if it ends in ``.gz``.
    overwrite : bool
        Whether to replace an existing file.
    pixel_scale : float or astropy.units.Quantity, optional
        Arcseconds per pixel. Images then get a celestial WCS, with north up, and the extension
        ``DETECTION_LIMITS`` gets separations in arcseconds.
    header : astropy.io.fits.Header or dict, optional
        Cards for the primary header, such as the cube's. Those that describe the cube's array or
        WCS are left out, and so, with a warning, are malformed ones.
    star_flux : float, array of (channels,) or astropy.units.Quantity, optional
        Flux density in Jy of the star that ``psf`` shows, at the cube's exposure. With
        ``pixel_scale``, a disk then gets the extension ``SURFACE_BRIGHTNESS``, in mJy/arcsec²,
        and the same at the PSF's resolution, with its error after ``errors=True``.
        If ``psf`` was divided by some number, divide ``star_flux`` by it too. In a cube whose unit
        is like Jy or MJy/sr, a ``psf`` of any normalisation serves as it is.
    unit : str or astropy.units.Unit, optional
        The cube's unit, for the ``BUNIT`` of the images that share it. By default, ``header``'s.

    Raises
    ------
    ValueError
        If an argument is invalid, or ``path`` exists or cannot be written. If ``star_flux`` is
        given for a result that was made from ``fwhm``, without a ``psf``.

    Warns
    -----
    InputWarning
        If ``psf`` does not seem to show a star of ``star_flux``.
    """
    kind = next((name for name, cls in _KINDS.items() if isinstance(result, cls)), None)
    if kind is None:
        raise ValueError(
            f"result is a {type(result).__name__}; expected what rexpaco, paco or unmix returns "
            "with full_output=True, or a fit"
        )
    given, malformed = headers.sound_cards({} if header is None else header)
    setup = result.details.setup
    scale = arcsec_per_pixel(pixel_scale)
    if unit is None and isinstance(given.get("BUNIT"), str):
        unit = given["BUNIT"]
    sky = sky_cards(setup.cxy, scale, given)
    spectral, lookup = spectral_axis(setup)
    meaning = Meaning(sky, spectral, unit_text(unit), setup)
    derived = calibrated(result, setup, star_flux, scale, meaning.cube_unit)
    hdus = _build(result, kind, meaning, derived | _limits(result, scale))
    if lookup is not None:
        hdus.insert(len(hdus) - 1, lookup)
    headers.inherit(hdus[0].header, given)
    with atomic_write(path, overwrite) as stream:
        if str(path).lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", fileobj=stream) as compressed:
                hdus.writeto(compressed, output_verify="ignore", checksum=True)
        else:
            hdus.writeto(stream, output_verify="ignore", checksum=True)
    if malformed:
        warn(f"malformed header cards were not copied to the result: {', '.join(malformed)}")


def load(path: PathLike) -> Result:
    """Read back a result that `save` or the command line wrote.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    RexpacoResult, PacoResult, UnmixResult or FitResult
        Equal to the one saved, and wholly in memory. A field that the release which wrote the
        file did not have takes its default value, or None.

    Raises
    ------
    ValueError
        If the file is not a result, is truncated, or has a newer format than this release reads.
    """
    path = Path(path).expanduser()
    with open_fits(path) as hdus:
        kind = _check_header(hdus[0].header, path)
        values = {}
        for field, name, content in _verified_data(hdus, _INDEX, path):
            values[field] = json.loads(content)
            if name:
                values[field] = extensions.unpack(_verified_data(hdus, name, path), values[field])
    return _assemble(kind, values, "")


def read_header(path: PathLike) -> fits.Header:
    """The primary header of a result file, checked to be whole without reading its images."""
    path = Path(path).expanduser()
    with open_fits(path) as hdus:
        _check_header(hdus[0].header, path)
        read_data(_extension(hdus, _INDEX, path), path)
        return hdus[0].header.copy()


def is_finished(result: Result) -> bool:
    """False if a callback stopped the computation."""
    return not getattr(result.details, "interrupted", False)


def _limits(result: Result, pixel_scale: float | None) -> dict[str, Any]:
    """The detection limits, if there are any, in the units of a paper."""
    if not isinstance(result, PacoResult | UnmixResult) or result.details.contrast_curve is None:
        return {}
    limits = {"detection_limits": detection_limits(result, pixel_scale)}
    if "delta_mag" in limits["detection_limits"].colnames and result.details.contrast is not None:
        limits["delta_mag"] = magnitudes(result.details.contrast)
    return limits


def _field_names(cls: Any) -> list[str]:
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return list(getattr(cls, "_fields", ()))


def _leaves(record: Any, path: str = "", label: str = "") -> Iterator[tuple[str, str, Any]]:
    """Each innermost field's dotted path, its name as an extension, and its value."""
    for name in _field_names(type(record)):
        value = getattr(record, name)
        if _field_names(type(value)):
            inner = f"{label}{name}." if isinstance(value, tuple) else label
            yield from _leaves(value, f"{path}{name}.", inner)
        else:
            yield path + name, (label + name).upper(), value


def _build(result: Result, kind: str, meaning: Meaning, derived: dict[str, Any]) -> fits.HDUList:
    """``derived`` holds arrays and tables for other programs, which the index leaves out."""
    main = "frame" if hasattr(result, "frame") else "reblurred"
    hdus, index = fits.HDUList([_primary(result, kind, getattr(result, main))]), []
    meaning.label(hdus[0], main)
    for field, name, value in _leaves(result):
        if not isinstance(value, Table | np.ndarray):
            index.append((field, "", extensions.to_json(value)))
            continue
        hdu, description = extensions.pack(value)
        if field == main:
            name = "PRIMARY"
        else:
            hdu.name = name = field.upper() if name in hdus or name == _INDEX else name
            meaning.label(hdu, field)
            hdus.append(hdu)
        index.append((field, name, extensions.to_json(description)))
    for name, value in derived.items():
        hdu = fits.table_to_hdu(value) if isinstance(value, Table) else extensions.pack(value)[0]
        hdu.name = name.upper()
        meaning.label(hdu, name)
        hdus.append(hdu)
    table = Table(rows=index, names=("field", "extension", "value"))
    hdus.append(fits.BinTableHDU(table, name=_INDEX))  # Last, so that a truncated file lacks it.
    return hdus


def _primary(result: Result, kind: str, image: np.ndarray) -> fits.PrimaryHDU:
    hdu, now = fits.PrimaryHDU(np.array(image, order="C")), datetime.now(timezone.utc)
    hdu.header.extend(
        [
            ("CREATOR", "vip_rexpaco"),
            ("RXVERS", __version__, "version of vip_rexpaco"),
            ("RXFORMAT", FORMAT, "version of this file's layout"),
            ("RXKIND", kind, "function that gave this result"),
            ("FINISHED", is_finished(result), "F if the computation was interrupted"),
            ("DATE", f"{now:%Y-%m-%dT%H:%M:%S}", "UTC time of writing"),
        ]
    )
    for name, value in result.details.setup.options.items():
        hdu.header.add_history(headers.escape(f"option {name} = {extensions.to_json(value)}"))
    return hdu


def _check_header(header: fits.Header, path: Path) -> type:
    version, kind = card_value(header, "RXFORMAT"), card_value(header, "RXKIND")
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, from vip_rexpaco {card_value(header, 'RXVERS')}; this "
            f"release ({__version__}) reads formats up to {FORMAT}. Upgrade vip_rexpaco"
        )
    if not isinstance(version, int) or kind not in _KINDS:
        raise ValueError(f"{path} is not a vip_rexpaco result: it has no valid RXFORMAT and RXKIND")
    return _KINDS[kind]


def _extension(hdus: fits.HDUList, name: str, path: Path) -> Any:
    if name not in hdus:
        raise ValueError(f"{path} is truncated or was edited: it lacks the extension {name}")
    return hdus[name]


def _verified_data(hdus: fits.HDUList, name: str, path: Path) -> Any:
    hdu = _extension(hdus, name, path)
    data = read_data(hdu, path)
    if hdu.verify_datasum() == 0:
        warn(
            f"{path} was damaged or edited: the extension {name} no longer matches its checksum. "
            "Copy the file again, or compute it again."
        )
    return data


def _assemble(cls: Any, values: dict[str, Any], prefix: str) -> Any:
    hints = typing.get_type_hints(cls)
    arguments = {}
    for name, parameter in inspect.signature(cls).parameters.items():
        path = prefix + name
        alternatives = (hints[name], *typing.get_args(hints[name]))
        record = next((hint for hint in alternatives if _field_names(hint)), None)
        if path in values:
            arguments[name] = _with_tuples(values[path], hints[name])
        elif record is not None and any(key.startswith(f"{path}.") for key in values):
            arguments[name] = _assemble(record, values, f"{path}.")
        elif parameter.default is parameter.empty:
            arguments[name] = None
    return cls(**arguments)


def _with_tuples(value: Any, hint: Any) -> Any:
    """JSON has only lists: make tuples of those that the field's type says are."""
    for option in (hint, *typing.get_args(hint)):
        if typing.get_origin(option) is tuple and isinstance(value, list):
            hints = [item for item in typing.get_args(option) if item is not ...]
            return tuple(map(_with_tuples, value, itertools.cycle(hints or [Any])))
    return value
