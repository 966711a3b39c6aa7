"""One multi-extension FITS file for a whole result.

The layout follows the fields of the result's classes, so a new field needs no code here.
"""

import dataclasses
import gzip
import json
import typing
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from .._paths import PathLike, atomic_write, check_writable
from .._readers.fits_input import card_value, open_fits, read_data
from .._version import __version__
from ..results import PacoResult, RexpacoResult, UnmixResult
from . import extensions, headers

__all__ = ["check_writable", "load", "read_header", "save"]

FORMAT = 1
Result = RexpacoResult | PacoResult | UnmixResult
_KINDS: dict[str, type] = {"rexpaco": RexpacoResult, "paco": PacoResult, "unmix": UnmixResult}
_INDEX = "FIELDS"
# These can have a frame's shape without being derotated images of the sky.
_NOT_SKY = ("_shrinkage", "_correlation")


def save(
    result: Result,
    path: PathLike,
    *,
    overwrite: bool = False,
    pixel_scale: Any = None,
    header: fits.Header | Mapping[str, Any] | None = None,
) -> None:
    """Write a result to one FITS file, which appears whole or not at all.

    Parameters
    ----------
    result : RexpacoResult, PacoResult or UnmixResult
        As returned with ``full_output=True``. Its ``frame`` is the primary image.
    path : str or path
        Compressed if it ends in ``.gz``.
    overwrite : bool
        Whether to replace an existing file.
    pixel_scale : float or astropy.units.Quantity, optional
        Arcseconds per pixel. Images then get a WCS of offsets from the star.
    header : astropy.io.fits.Header or dict, optional
        Cards for the primary header, such as the cube's. Those that describe the cube's array or
        WCS are left out, and so, with a warning, are malformed ones.

    Raises
    ------
    ValueError
        If an argument is invalid, or ``path`` exists or cannot be written.
    """
    kind = next((name for name, cls in _KINDS.items() if isinstance(result, cls)), None)
    if kind is None:
        raise ValueError(
            f"result is a {type(result).__name__}; expected what rexpaco, paco or unmix returns "
            "with full_output=True"
        )
    if header is not None and not isinstance(header, fits.Header | Mapping):
        raise ValueError(f"header is a {type(header).__name__}; expected a FITS header or a dict")
    scale = headers.arcsec_per_pixel(pixel_scale)
    hdus = _build(result, kind, headers.geometry_cards(result.details.setup.cxy, scale))
    malformed = headers.inherit(hdus[0].header, header or {})
    with atomic_write(path, overwrite) as stream:
        if str(path).lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", fileobj=stream) as compressed:
                hdus.writeto(compressed, output_verify="ignore")
        else:
            hdus.writeto(stream, output_verify="ignore")
    headers.warn_of_malformed(malformed)


def load(path: PathLike) -> Result:
    """Read back a result that `save` or the command line wrote.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    RexpacoResult, PacoResult or UnmixResult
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
        for field, name, content in read_data(_extension(hdus, _INDEX, path), path):
            values[field] = json.loads(content)
            if name:
                data = read_data(_extension(hdus, name, path), path)
                values[field] = extensions.unpack(data, values[field])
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


def _build(result: Result, kind: str, geometry: list[tuple]) -> fits.HDUList:
    hdus = fits.HDUList([_primary(result, kind, geometry)])
    index = []
    for field, name, value in _leaves(result):
        if isinstance(value, Table):
            hdu, description = extensions.pack_table(value)
        elif isinstance(value, np.ndarray):
            hdu, description = extensions.pack_array(value)
            if value.shape[-2:] == result.frame.shape and not field.endswith(_NOT_SKY):
                hdu.header.extend(geometry)
            if field.endswith("setup.wavelengths") and result.details.setup.wavelength_unit:
                hdu.header["BUNIT"] = headers.escape(result.details.setup.wavelength_unit)
        else:
            index.append((field, "", extensions.to_json(value)))
            continue
        if field == "frame":
            name = "PRIMARY"
        else:
            hdu.name = name = field.upper() if name in hdus or name == _INDEX else name
            hdus.append(hdu)
        index.append((field, name, extensions.to_json(description)))
    table = Table(rows=index, names=("field", "extension", "value"))
    hdus.append(fits.BinTableHDU(table, name=_INDEX))  # Last, so that a truncated file lacks it.
    return hdus


def _primary(result: Result, kind: str, geometry: list[tuple]) -> fits.PrimaryHDU:
    hdu = fits.PrimaryHDU(np.array(result.frame, order="C"))
    hdu.header.extend(
        [
            ("CREATOR", "vip_rexpaco"),
            ("RXVERS", __version__, "version of vip_rexpaco"),
            ("RXFORMAT", FORMAT, "version of this file's layout"),
            ("RXKIND", kind, "function that gave this result"),
            ("FINISHED", is_finished(result), "F if the computation was interrupted"),
            ("DATE", datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "UTC time of writing"),
            *geometry,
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


def _assemble(cls: Any, values: dict[str, Any], prefix: str) -> Any:
    hints = typing.get_type_hints(cls)
    arguments = {}
    for name in _field_names(cls):
        path = prefix + name
        alternatives = (hints[name], *typing.get_args(hints[name]))
        record = next((hint for hint in alternatives if _field_names(hint)), None)
        if path in values:
            is_tuple = any(typing.get_origin(hint) is tuple for hint in alternatives)
            value = values[path]
            arguments[name] = tuple(value) if is_tuple and isinstance(value, list) else value
        elif record is not None and any(key.startswith(f"{path}.") for key in values):
            arguments[name] = _assemble(record, values, f"{path}.")
        elif not _has_default(cls, name):
            arguments[name] = None
    return cls(**arguments)


def _has_default(cls: Any, name: str) -> bool:
    if not dataclasses.is_dataclass(cls):
        return name in cls._field_defaults
    field = next(field for field in dataclasses.fields(cls) if field.name == name)
    return any(x is not dataclasses.MISSING for x in (field.default, field.default_factory))
