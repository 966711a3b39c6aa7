"""The parts of a result that measurements and figures share."""

from typing import Any

import numpy as np
from astropy.table import Table

from ..results import FitResult, RexpacoResult

_SOURCE_RADIUS = 2.0  # in FWHM: beyond the first Airy ring


def sources_of(result: Any) -> Table:
    """The table of point sources of any result. That of a disk may be None."""
    return result.sources if hasattr(result, "sources") else result.details.sources


def live_channels(disk: RexpacoResult | FitResult) -> np.ndarray:
    """(channels,) of bool. A dead channel is all 0 in ``reblurred``, unless all of them are."""
    lit = np.atleast_1d(disk.reblurred.any(axis=(-2, -1)))
    return lit | ~lit.any()


def model_image(disk: RexpacoResult | FitResult) -> np.ndarray:
    """(y, x): the mean of ``reblurred`` over the live channels."""
    return disk.reblurred.reshape(-1, *disk.reblurred.shape[-2:])[live_channels(disk)].mean(axis=0)


def model_and_errors(disk: RexpacoResult) -> np.ndarray:
    """(1 + samples, y, x): `model_image`, then its error samples, to be measured alike."""
    model, samples = model_image(disk), disk.details.error_samples
    if samples is None:
        return model[None]
    by_channel = samples.reshape(len(samples), -1, *model.shape)[:, live_channels(disk)]
    return np.array([model, *by_channel.mean(axis=1)])


def value_and_error(measured: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """From one linear measurement on each image of `model_and_errors`."""
    value, errors = measured[0], measured[1:]
    return value, np.sqrt(np.mean(errors**2, axis=0)) if len(errors) else None


def around_sources(disk: RexpacoResult | FitResult) -> np.ndarray:
    """(y, x) of bool: where a point source in the model outshines or spoils the disk."""
    rows, columns = np.indices(disk.reblurred.shape[-2:])
    near, radius = np.zeros(rows.shape, bool), _SOURCE_RADIUS * np.max(disk.details.setup.fwhm)
    for source in sources_of(disk) or ():
        if source["status"] != "disk":
            near |= np.hypot(columns - source["x"], rows - source["y"]) < radius
    return near


def disk_peak(disk: RexpacoResult | FitResult, *images: np.ndarray) -> float:
    """The top of a colour scale for (y, x, ...) images: a point source must not hide the disk."""
    away = ~around_sources(disk)
    tops = [np.nanmax([each[part] for each in images], initial=0) for part in (away, ...)]
    return float(tops[0] or tops[1] or 1)
