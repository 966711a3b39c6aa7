"""The figure of an injection test."""

from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..regions import RecoveryResult
from ._canvas import CUBE_UNITS, PLAIN, legend, note, panels


def plot_recovery(result: RecoveryResult) -> Figure:
    """Plot the share of flux recovered against separation, and the detection limits.

    Parameters
    ----------
    result : RecoveryResult
        From `vip_rexpaco.recovery`.

    Returns
    -------
    matplotlib.figure.Figure
        One panel for each shape, with a line for each injection; the legend gives its peak, in the
        cube's units, and the share kept in all. The last panel has the faintest detectable surface
        brightness. A triangle that points down is an upper bound, and a cross on the top edge
        marks a separation where no injection was detected.
    """
    if not isinstance(result, RecoveryResult):
        raise ValueError(f"result must come from recovery, got {type(result).__name__}")
    shapes = list(dict.fromkeys(result.injections["shape"]))
    figure, (*each, last) = panels(len(shapes) + 1, 2, (5.0, 3.6))
    for axes, shape in zip(each, shapes):
        _draw_kept(axes, result, shape)
    _draw_limits(last, result.limits, shapes)
    for axes in (*each, last):
        axes.set(xlabel="separation (px)", xlim=(0, 1.1 * result.separation[-1]))
    return figure


def _draw_kept(axes: Axes, result: RecoveryResult, shape: str) -> None:
    table = result.injections
    rows = [row for row in np.argsort(table["peak"])[::-1] if table["shape"][row] == shape]
    lines, labels = [], []
    for row, colour in zip(rows, colormaps["viridis"](np.linspace(0, 0.85, len(rows)))):
        lines += axes.plot(result.separation, result.kept[row], "o-", color=colour)
        doubt = "" if table["converged"][row] else ", not converged"
        labels.append(f"{table['peak'][row]:.2g}: {round(100 * table['kept'][row])} %{doubt}")
    axes.axhline(1, color="grey", linestyle=":")
    low, high = axes.get_ylim()
    axes.set(ylabel="flux recovered / injected", ylim=(min(low, -0.05), max(high, 1.2)))
    axes.set_title(shape, **PLAIN)
    legend(axes, lines, labels)


def _draw_limits(axes: Axes, limits: Table, shapes: list[str]) -> None:
    lines = []
    for index, shape in enumerate(shapes):
        own, colour = limits[limits["shape"] == shape], f"C{index}"
        radius, brightness = np.array(own["separation"]), np.array(own["brightness"])
        missed, bound = np.isinf(brightness), np.array(own["upper_bound"])
        measured = np.flatnonzero(~bound).tolist()
        shown = np.where(missed, np.nan, brightness)
        lines += axes.plot(radius, shown, "o-", color=colour, markevery=measured)
        axes.plot(radius[bound], brightness[bound], "v", color=colour)
        edge: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        # An unclipped line with no point counts as lying in the figure's corner.
        edge["in_layout"] = False
        axes.plot(radius[missed], np.ones(missed.sum()), "x", c=colour, ms=11 - 3 * index, **edge)
    if np.isfinite(limits["brightness"]).any():
        axes.set_yscale("log")
        axes.margins(y=0.25)
    else:
        note(axes, "no injection was detected")
    axes.set(title="faintest detectable", ylabel=f"surface brightness ({CUBE_UNITS})")
    legend(axes, lines, shapes)
