"""The figure of detection limits."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._io.result_file.limits import detection_limits, magnitudes, promise
from ..results import PacoResult, UnmixResult
from ._canvas import FLUX_UNITS, chart, labelled, legend, wrapped

Detection = PacoResult | UnmixResult


def contrast_curve(results: Detection | Mapping[str, Detection], pixel_scale: Any = None) -> Figure:
    """Plot the detection limit against separation, with its false-alarm rate and completeness.

    The right axis gives magnitudes if every result was made with the star's ``psf``. Otherwise a
    note says why it does not.

    Parameters
    ----------
    results : PacoResult or UnmixResult, or a mapping of labels to them
    pixel_scale : float or astropy.units.Quantity, optional
        Arcseconds per pixel, or an angle, for all the results. Separations are then in arcseconds.
    """
    figure, axes = chart()
    draw_contrast(axes, labelled("results", results), pixel_scale)
    return figure


def draw_contrast(axes: Axes, results: Mapping[str, Detection], pixel_scale: Any) -> None:
    tables = [detection_limits(result, pixel_scale) for result in results.values()]
    column, unit = ("separation", "px") if pixel_scale is None else ("separation_arcsec", "arcsec")
    lines = []
    for table in tables:
        seen = np.isfinite(magnitudes(table["contrast"]))
        lines += axes.plot(table[column], np.where(seen, table["contrast"], np.nan))
        if seen.any():
            axes.set_yscale("log")
    axes.set(xlabel=f"separation ({unit})", ylabel=FLUX_UNITS)
    axes.grid(alpha=0.3, which="both")
    if lacking := [table for table in tables if "delta_mag" not in table.colnames]:
        reason = wrapped(lacking[0].meta["comments"][-1], 50)
        axes.text(0.02, 0.02, reason, color="grey", size="small", transform=axes.transAxes)
    elif axes.get_yscale() == "log":
        _magnitude_axis(axes)

    title, labels = "Detection limit", list(results)
    promises = [promise(result.details.setup) for result in results.values()]
    if len(set(promises)) == 1:
        title += f": {promises[0]}"
    else:
        labels = [f"{label}\n{own}" for label, own in zip(labels, promises)]
    axes.set_title(wrapped(title, 42), fontsize="medium")
    if any(labels):
        legend(axes, lines, labels)


def _magnitude_axis(axes: Axes) -> None:
    """A linear twin, since a secondary axis would inherit the logarithmic ticks."""
    twin = axes.twinx()
    twin.set_ylabel("magnitudes fainter than the PSF")
    axes.callbacks.connect("ylim_changed", follow := partial(_follow, twin))
    follow(axes)


def _follow(twin: Axes, axes: Axes) -> None:
    twin.set_ylim(*magnitudes(np.array(axes.get_ylim())))
