"""REXPACO ASDI disk reconstruction and PACO ASDI planet detection for VIP."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from ._api.fit import fit_disk
    from ._api.likelihood import DiskLikelihood
    from ._api.paco import paco
    from ._api.rexpaco import rexpaco
    from ._api.unmix import unmix
    from ._io.read import Reading, read
    from ._io.result_file.result_file import load, save
    from ._recovery.run import recovery

__all__ = [
    "DiskLikelihood",
    "Reading",
    "__version__",
    "fit_disk",
    "load",
    "paco",
    "read",
    "recovery",
    "rexpaco",
    "save",
    "unmix",
]

# Imported on first use, so that the command line answers without loading numba.
_HOMES = {
    "DiskLikelihood": "._api.likelihood",
    "Reading": "._io.read",
    "fit_disk": "._api.fit",
    "load": "._io.result_file.result_file",
    "paco": "._api.paco",
    "read": "._io.read",
    "recovery": "._recovery.run",
    "rexpaco": "._api.rexpaco",
    "save": "._io.result_file.result_file",
    "unmix": "._api.unmix",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
