"""Whether to trust a reconstruction: the fit of the starlight's model, and the solver."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._inputs.sky import disk_of
from ..results import RexpacoDetails
from ._canvas import (
    CUBE_UNITS,
    chart,
    colour_bar,
    labelled,
    legend,
    note,
    panels,
    peak,
    show,
    show_row,
    show_signed,
    whole_numbers,
)
from ._disk import DiskResult

_BAD_WEIGHT = 0.5  # of the median weight
_SIGNED: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -1}


def whitened_residuals(results: DiskResult | Mapping[str, DiskResult]) -> Figure:
    """Plot the histogram of whitened residuals against N(0, 1), which a perfect model gives.

    Parameters
    ----------
    results : RexpacoResult or UnmixResult, or a mapping of labels to them
    """
    details = {label: disk_of(each).details for label, each in labelled("results", results).items()}
    figure, axes = chart()
    draw_whitened(axes, details)
    return figure


def draw_whitened(axes: Axes, details: Mapping[str, RexpacoDetails]) -> None:
    lines = []
    for each in details.values():
        found = each.diagnostics
        lines += axes.step(found.whitened_bins, found.whitened_density, where="mid")
    values = np.linspace(-6, 6, 241)
    lines += axes.plot(values, np.exp(-(values**2) / 2) / np.sqrt(2 * np.pi), "k--", linewidth=1)
    top = 2 * max(0.4, peak(*(each.diagnostics.whitened_density for each in details.values())))
    axes.set(yscale="log", ylim=(1e-5, top), xlabel="whitened residual", ylabel="density")
    axes.set_title("Whitened residuals", fontsize="medium")
    legend(axes, lines, [*(label or "residuals" for label in details), "N(0, 1)"])


def frame_weights(result: DiskResult) -> Figure:
    """Plot each frame's weight. Those under half of the median, the bad frames, are in red.

    Parameters
    ----------
    result : RexpacoResult or UnmixResult
    """
    figure, axes = chart()
    draw_frame_weights(axes, disk_of(result).details)
    return figure


def draw_frame_weights(axes: Axes, details: RexpacoDetails) -> None:
    weights = details.diagnostics.frame_weights
    bad = np.flatnonzero(weights < _BAD_WEIGHT * np.median(weights))
    axes.plot(weights, ".-", linewidth=0.7)
    if bad.size:  # An unclipped line with no point would squeeze every panel of the figure.
        marks = axes.plot(bad, weights[bad], "o", color="tab:red", clip_on=False)
        legend(axes, marks, [f"{bad.size} under half of the median"])
    axes.set(xlabel="frame", ylabel="weight", ylim=(0, 1.1 * peak(weights)))
    axes.set_title("Frame weights", fontsize="medium")
    whole_numbers(axes)


def shrinkage(result: DiskResult) -> Figure:
    """Map the shrinkage of the covariances: 0 trusts the data's correlations, 1 drops them.

    Parameters
    ----------
    result : RexpacoResult or UnmixResult
    """
    details = disk_of(result).details
    maps = {
        "Spatial covariance": details.diagnostics.spatial_shrinkage,
        "Spectral covariance": details.diagnostics.spectral_shrinkage,
    }
    figure, row = panels(2)
    for axes, (title, image) in zip(row, maps.items()):
        title += "" if np.any(image > 0) else ": not shrunk"
        show(axes, image, title, "shrinkage", details.setup.cxy, cmap="viridis")
    return figure


def correlations(result: DiskResult, patch: int = 0) -> Figure:
    """Show the spatial and spectral correlation matrices of one patch.

    Parameters
    ----------
    result : RexpacoResult or UnmixResult
    patch : int
        Row of ``details.diagnostics.patch_positions``, which runs from the star outwards.
    """
    found = disk_of(result).details.diagnostics
    count = len(found.patch_positions)
    if not isinstance(patch, int | np.integer) or not -count <= patch < count:
        raise ValueError(f"patch must be a whole number from 0 to {count - 1}, got {patch!r}")
    matrices = {
        "Spatial": found.spatial_correlation[patch],
        "Spectral": found.spectral_correlation[patch],
    }
    figure, row = panels(2)
    for axes, title, label in zip(row, matrices, ("pixel of the patch", "channel")):
        # Speckles are so alike in all channels that the whole scale would show one colour.
        least = np.fmin.reduce(matrices[title], axis=None)
        style = {"cmap": "Reds", "vmin": least} if 0.8 < least < 1 - 1e-6 else _SIGNED
        show(axes, matrices[title], title, "correlation", vmax=1, **style)
        axes.set(xlabel=label, ylabel=label)
        axes.invert_yaxis()
        whole_numbers(axes)
        axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    x, y = found.patch_positions[patch]
    figure.suptitle(f"Patch at x = {x:.0f}, y = {y:.0f}")
    return figure


def convergence(results: DiskResult | Mapping[str, DiskResult]) -> Figure:
    """Plot how much the re-blurred image changed in each round of the solver.

    Parameters
    ----------
    results : RexpacoResult or UnmixResult, or a mapping of labels to them
    """
    details = {label: disk_of(each).details for label, each in labelled("results", results).items()}
    figure, axes = chart()
    draw_convergence(axes, details)
    return figure


def draw_convergence(axes: Axes, details: Mapping[str, RexpacoDetails]) -> None:
    lines, labels, drawn = [], [], False
    for label, each in details.items():
        change = np.array(each.history["change"], float)
        change[~(np.isfinite(change) & (change > 0))] = np.nan
        drawn |= bool(np.isfinite(change).any())
        lines += axes.plot(each.history["iterations"], change, ".-")
        state = "converged" if each.converged else "not converged"
        state = "interrupted" if each.interrupted else state
        labels.append(f"{label} ({state})" if label else state)
    if drawn:
        axes.set_yscale("log")
    else:
        note(axes, "the image never changed")
    axes.set(xlabel="iterations", ylabel="relative change in a round")
    axes.set_title("Convergence", fontsize="medium")
    whole_numbers(axes)
    legend(axes, lines, labels)


def residual(result: DiskResult) -> Figure:
    """Show the mean derotated residual: speckles that varied, and any disk that was missed.

    Parameters
    ----------
    result : RexpacoResult or UnmixResult
    """
    figure, (axes,) = panels(1, size=(5.4, 4.4))
    draw_residual(axes, disk_of(result).details)
    return figure


def draw_residual(axes: Axes, details: RexpacoDetails) -> None:
    image = details.diagnostics.residual
    sizes = np.abs(image[np.isfinite(image) & (image != 0)])
    top = np.percentile(sizes, 99.5) if sizes.size else 1.0
    show_signed(axes, image, "Derotated residual", CUBE_UNITS, details.setup.cxy, top)


def draw_snr_both_ways(pair: list[Axes], details: RexpacoDetails, of: str = "the data") -> None:
    found = details.diagnostics
    if found.snr is None or found.reversed_snr is None:
        for axes, name in zip(pair, ("S/N map", "reversed rotation")):
            note(axes, f"this result holds no {name}")
            axes.set_axis_off()
        return
    maps = {
        f"S/N of {of}\npeak {found.snr.max():.1f}": found.snr,
        f"Residuals, rotation reversed\npeak {found.reversed_snr.max():.1f}": found.reversed_snr,
    }
    top = max(peak(*maps.values()), 5)  # so that noise looks faint on an empty night
    show_row(pair, maps, "S/N", details.setup.cxy, cmap="RdBu_r", vmin=-top, vmax=top)


def sure_curve(result: DiskResult) -> Figure:
    """Plot the risk that SURE estimated for each pair of weights, and ring the pair chosen.

    Parameters
    ----------
    result : RexpacoResult
        From ``regularization="sure"``.
    """
    details = disk_of(result).details
    if details.sure is None:
        raise ValueError('result has no SURE curve; expected one made with regularization="sure"')
    tried = {name: np.asarray(details.sure[name], float) for name in ("smooth", "sparse")}
    risk = np.asarray(details.sure["risk"], float)
    excess = risk - np.nanmin(risk)
    # Linear near the minimum and logarithmic beyond, or the worst pairs would flatten the rest.
    linear = 10 ** np.floor(np.log10(np.nanmedian(excess) or 1))
    figure, (*curves, plane) = panels(3)
    for axes, name, other in zip(curves, tried, reversed(tried)):
        # One line for each value of the other weight.
        for value in np.unique(tried[other]):
            rows = np.flatnonzero(tried[other] == value)
            rows = rows[np.argsort(tried[name][rows])]
            axes.plot(tried[name][rows], excess[rows], ".-", label=f"{value:.3g}")
        axes.set(xlabel=f"{name} weight", ylabel="risk above the least")
        axes.set_xscale(**_weight_scale(tried[name]))
        axes.set_yscale("symlog", linthresh=linear)
        axes.set_ylim(-0.1 * linear, 2 * peak(excess))
        _mark(axes.xaxis, tried[name])
        axes.legend(title=other, fontsize="x-small", ncols=2)
    points = plane.scatter(
        tried["smooth"], tried["sparse"], c=excess, s=60, norm=SymLogNorm(linear)
    )
    plane.plot(*details.regularization, "o", color="tab:red", fillstyle="none", markersize=15)
    plane.set(xlabel="smooth weight", ylabel="sparse weight")
    plane.set_xscale(**_weight_scale(tried["smooth"]))
    plane.set_yscale(**_weight_scale(tried["sparse"]))
    _mark(plane.xaxis, tried["smooth"])
    _mark(plane.yaxis, tried["sparse"])
    plane.margins(0.1)
    colour_bar(points, plane, "risk above the least")
    figure.suptitle("SURE chose smooth = {:.3g}, sparse = {:.3g}".format(*details.regularization))
    return figure


def _mark(axis: Axis, weights: np.ndarray) -> None:
    """Put the ticks at the weights tried."""
    values = np.unique(weights)
    axis.set_ticks(values, [f"{value:.2g}" for value in values])
    axis.set_ticks([], minor=True)


def _weight_scale(weights: np.ndarray) -> dict:
    if weights.min() > 0:
        return {"value": "log"}
    return {"value": "symlog", "linthresh": np.min(weights, where=weights > 0, initial=1.0)}
