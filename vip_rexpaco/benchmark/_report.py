"""A benchmark's table, averaged and drawn."""

from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ..plots._canvas import PLAIN, note, panels
from ._scores import SCORES

_KEYS = ("shape", "contrast", "method")
_LABELS = {
    "rexpaco": "REXPACO",
    "paco": "PACO",
    "pca": "PCA (VIP)",
    "median": "median (VIP)",
    "ipca": "iterative PCA (VIP)",
}
_MARKERS = "os^xD"
_DRAWN = {"deconvolved": "deconvolved", "on_disk": "on the disk", "reblurred": "re-blurred"}


def summarise_benchmark(table: Table) -> Table:
    """Average a benchmark over its orientations.

    Parameters
    ----------
    table : astropy.table.Table
        From `run_benchmark`.

    Returns
    -------
    astropy.table.Table
        One row for each ``shape``, ``contrast`` and ``method``, with the mean of each score and,
        in a column that ends in ``_std``, its standard deviation over the orientations.
    """
    needed = [*_KEYS, *SCORES]
    if not isinstance(table, Table) or not len(table) or set(needed) - set(table.colnames):
        raise ValueError(
            f"table must come from run_benchmark, with rows of {', '.join(needed)}; "
            f"got {getattr(table, 'colnames', type(table).__name__)}"
        )
    groups: dict[tuple, list[int]] = {}
    for index, row in enumerate(table):
        key = str(row["shape"]), float(row["contrast"]), str(row["method"])
        groups.setdefault(key, []).append(index)
    summary = Table(rows=list(groups), names=_KEYS, meta=table.meta)
    for suffix, statistic in (("", np.mean), ("_std", np.std)):
        for name in SCORES:
            # Reading a table back from a file masks its NaN.
            scores = np.array(np.ma.filled(table[name], np.nan), float)
            summary[name + suffix] = [statistic(scores[rows]) for rows in groups.values()]
            summary[name + suffix].format = ".3f"
    return summary


def plot_benchmark(table: Table) -> Figure:
    """Plot each score against the contrast, one column a shape and one line a method.

    Parameters
    ----------
    table : astropy.table.Table
        From `run_benchmark`. Error bars are the standard deviation over its orientations.
    """
    summary = summarise_benchmark(table)
    shapes = list(dict.fromkeys(summary["shape"]))
    methods = list(dict.fromkeys(summary["method"]))
    size = (max(3.6, 6 / len(shapes)), 2.7)
    figure, grid = panels(len(_DRAWN) * len(shapes), len(shapes), size)
    lines: dict[str, Any] = {}
    for index, (score, label) in enumerate(_DRAWN.items()):
        row = grid[index * len(shapes) :][: len(shapes)]
        for axes, shape in zip(row, shapes):
            lines |= _draw(axes, summary[summary["shape"] == shape], methods, score)
            if axes is not row[0]:
                axes.sharey(row[0])
        row[0].autoscale(axis="y")
        row[0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        row[0].yaxis.set_major_formatter("{x:g}")
        row[0].yaxis.set_minor_formatter(NullFormatter())
        row[0].set_ylabel(f"N-RMSE, {label}")
    for top, bottom, shape in zip(grid, grid[-len(shapes) :], shapes):
        top.set_title(shape, **PLAIN)
        bottom.set_xlabel("contrast")
    labels = [_LABELS.get(method, method) for method in lines]
    box = figure.legend(lines.values(), labels, loc="outside lower center", ncols=3)
    for text in box.get_texts():
        text.set(**PLAIN)
    speckles = "simulated speckles" if table.meta.get("speckles") == "simulated" else "the cube"
    figure.suptitle(f"Synthetic disks in {speckles} (dotted: an empty image)")
    return figure


def _draw(axes: Axes, rows: Table, methods: list[str], score: str) -> dict[str, Any]:
    rows.sort("contrast")
    lines = {}
    for shade, method in enumerate(methods):
        own = rows[(rows["method"] == method) & np.isfinite(rows[score])]
        if len(own):
            # Open markers of different shapes, as the baselines often lie on one another.
            style = f"{_MARKERS[shade % len(_MARKERS)]}-C{shade}"
            lines[method] = axes.errorbar(
                own["contrast"], own[score], own[score + "_std"], fmt=style, capsize=2, mfc="none"
            )
    if not lines:
        note(axes, "no method deconvolves")
    axes.axhline(1, color="grey", linestyle=":")
    contrasts = np.unique(rows["contrast"])
    axes.set(xscale="log", yscale="log", xlim=(contrasts[0] / 1.4, contrasts[-1] * 1.4))
    axes.set_xticks(contrasts, [f"{contrast:.3g}" for contrast in contrasts])
    axes.set_xticks([], minor=True)
    return lines
