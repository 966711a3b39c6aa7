"""Arrays and tables to FITS extensions and back, exactly.

FITS forgets booleans, axes of length 0 or 1 in a column, masks and non-ASCII text. Each extension
therefore comes with a description, which the file keeps as JSON.
"""

import json
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table

from .headers import escape


def to_json(value: Any) -> str:
    """ASCII JSON. What JSON cannot hold is kept as its text, rather than lose a result."""
    return json.dumps(
        value, default=lambda x: np.asarray(x).tolist() if hasattr(x, "dtype") else str(x)
    )


def pack(value: np.ndarray | Table) -> tuple[Any, dict[str, Any]]:
    """An extension and its description."""
    if isinstance(value, Table):
        return _pack_table(value)
    array = np.asarray(value)
    stored = array.astype(np.uint8) if array.dtype == bool else array
    hdu = fits.ImageHDU(np.array(stored, ndmin=1, order="C") if array.size else None)
    return hdu, {"dtype": array.dtype.name, "shape": array.shape}


def _pack_table(table: Table) -> tuple[fits.BinTableHDU, dict[str, Any]]:
    stored, columns = Table(), []
    for column in Table(table).itercols():
        values = np.array(np.ma.getdata(column.data))
        masked = isinstance(column, MaskedColumn)
        columns.append(
            {
                "name": column.name,
                "dtype": values.dtype.newbyteorder("=").str.lstrip("<>"),
                "shape": values.shape,
                "unit": None if column.unit is None else str(column.unit),
                "format": column.format if isinstance(column.format, str) else None,
                "description": column.description,
                "masked": np.flatnonzero(column.mask) if masked else None,
            }
        )
        stored[escape(column.name)] = _storable(values)
    hdu = fits.table_to_hdu(stored) if columns else fits.BinTableHDU()
    for target, column in zip(hdu.columns, columns):
        if column["unit"]:
            target.unit = escape(column["unit"])
    indices = [[column.name for column in index.columns] for index in table.indices]
    return hdu, {"columns": columns, "meta": dict(table.meta), "indices": indices}


def unpack(data: Any, description: dict[str, Any]) -> np.ndarray | Table:
    """The array or table that was packed, from its extension's data."""
    if "columns" not in description:
        return _restore(data, description)
    table = Table(meta=description["meta"])
    for number, column in enumerate(description["columns"]):
        values = _restore(data.field(number) if column["shape"][0] else None, column)
        attributes = {key: column[key] for key in ("name", "unit", "format", "description")}
        if column["masked"] is None:
            table.add_column(Column(values, **attributes))
        else:
            mask = np.zeros(values.shape, bool)
            mask.flat[column["masked"]] = True
            table.add_column(MaskedColumn(values, mask=mask, **attributes))
    for names in description.get("indices", ()):
        table.add_index(names)
    return table


def _storable(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "USO":
        # FITS drops trailing spaces.
        texts = [json.dumps(text)[1:-1] for text in values.astype(str).ravel().tolist()]
        texts = [text[:-1] + "\\u0020" if text.endswith(" ") else text for text in texts]
        return np.array(texts, dtype="S").reshape(values.shape)
    # Unsigned and one-byte integers would need an offset, or turn into booleans.
    narrow = values.dtype.kind == "u" or values.dtype == np.int8
    return values.astype(np.int64) if narrow else values


def _restore(data: Any, description: dict[str, Any]) -> np.ndarray:
    dtype, shape = np.dtype(description["dtype"]), description["shape"]
    if 0 in shape:
        return np.empty(shape, dtype)
    if dtype.kind in "USO":
        data = [json.loads(f'"{text.rstrip()}"') for text in np.asarray(data, str).ravel()]
    return np.array(data, dtype).reshape(shape)
