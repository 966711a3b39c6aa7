"""Whether to trust a reconstruction: the fit of the starlight's model, and the solver."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from .._inputs.sky import disk_of
from ._canvas import (
    CUBE_UNITS,
    annotate,
    colour_bar,
    labelled,
    legend,
    note,
    panels,
    peak,
    show,
    signed,
    single,
    whole_numbers,
)
from ._disk import DiskResult

_BAD_WEIGHT = 0.5  # of the median weight


def whitened_residuals(results: DiskResult | Mapping[str, DiskResult]) -> Figure:
    """Plot the histogram of whitened residuals against N(0, 1), which a perfect model gives.

    Parameters
    ----------
    results : RexpacoResult or UnmixResult, or a mapping of labels to them
    """
    return single(draw_whitened, results)


def draw_whitened(axes: Axes, results: DiskResult | Mapping[str, DiskResult]) -> None:
    lines, labels, top = [], [], 0.4
    for label, result in labelled("results", results).items():
        found = disk_of(result).details.diagnostics
        lines += axes.step(found.whitened_bins, found.whitened_density, where="mid")
        labels.append(label or "residuals")
        top = max(top, peak(found.whitened_density))
    values = np.linspace(-6, 6, 241)
    lines += axes.plot(values, np.exp(-(values**2) / 2) / np.sqrt(2 * np.pi), "k--", linewidth=1)
    annotate(axes, "Whitened residuals", xlabel="whitened residual", ylabel="density")
    axes.set(yscale="log", ylim=(1e-5, 2 * top))
    legend(axes, lines, [*labels, "N(0, 1)"])


def frame_weights(result: DiskResult) -> Figure:
    """Plot each frame's weight. Those under half of the median, the bad frames, are in red.

    Parameters
    ----------
    result : RexpacoResult or UnmixResult
    """
    return single(draw_frame_weights, result)


def draw_frame_weights(axes: Axes, result: DiskResult) -> None:
    weights = disk_of(result).details.diagnostics.frame_weights
    bad = np.flatnonzero(weights < _BAD_WEIGHT * np.median(weights))
    axes.plot(weights, ".-", linewidth=0.7)
    if bad.size:  # An unclipped line with no point would squeeze every panel of the figure.
        marks = axes.plot(bad, weights[bad], "o", color="tab:red", clip_on=False)
        legend(axes, marks, [f"{bad.size} under half of the median"])
    annotate(axes, "Frame weights", xlabel="frame", ylabel="weight", ylim=(0, 1.1 * peak(weights)))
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
        show(axes, {title: image}, "shrinkage", details.setup.cxy, cmap="viridis")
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
    figure, (spatial, spectral) = panels(2)
    for axes, matrix, title, label in (
        (spatial, found.spatial_correlation[patch], "Spatial", "pixel of the patch"),
        (spectral, found.spectral_correlation[patch], "Spectral", "channel"),
    ):
        # Speckles are so alike in all channels that the whole scale would show one colour.
        least = np.fmin.reduce(matrix, axis=None)
        style = {"cmap": "Reds", "vmin": least, "vmax": 1} if 0.8 < least < 1 - 1e-6 else signed(1)
        show(axes, {title: matrix}, "correlation", **style)
        axes.set(xlabel=label, ylabel=label)
        axes.invert_yaxis()
        whole_numbers(axes, "both")
    x, y = found.patch_positions[patch]
    figure.suptitle(f"Patch at x = {x:.0f}, y = {y:.0f}")
    return figure


def convergence(results: DiskResult | Mapping[str, DiskResult]) -> Figure:
    """Plot how much the re-blurred image changed in each round of the solver.

    Parameters
    ----------
    results : RexpacoResult or UnmixResult, or a mapping of labels to them
    """
    return single(draw_convergence, results)


def draw_convergence(axes: Axes, results: DiskResult | Mapping[str, DiskResult]) -> None:
    lines, labels = [], []
    for label, result in labelled("results", results).items():
        each = disk_of(result).details
        change = np.array(each.history["change"], float)
        change[~(np.isfinite(change) & (change > 0))] = np.nan
        lines += axes.plot(each.history["iterations"], change, ".-")
        state = "converged" if each.converged else "not converged"
        state = "interrupted" if each.interrupted else state
        labels.append(f"{label} ({state})" if label else state)
    if any(np.isfinite(line.get_ydata()).any() for line in lines):
        axes.set_yscale("log")
    else:
        note(axes, "the image never changed")
    annotate(axes, "Convergence", xlabel="iterations", ylabel="relative change in a round")
    whole_numbers(axes)
    legend(axes, lines, labels)


def residual(result: DiskResult) -> Figure:
    """Show the mean derotated residual: speckles that varied, and any disk that was missed.

    Parameters
    ----------
    result : RexpacoResult or UnmixResult
    """
    return single(draw_residual, result, size=(5.4, 4.4))


def draw_residual(axes: Axes, result: DiskResult) -> None:
    details = disk_of(result).details
    image = details.diagnostics.residual
    sizes = np.abs(image[np.isfinite(image) & (image != 0)])
    top = np.percentile(sizes, 99.5) if sizes.size else 1.0
    show(axes, {"Derotated residual": image}, CUBE_UNITS, details.setup.cxy, **signed(top))


def draw_snr_both_ways(pair: list[Axes], result: DiskResult, of: str) -> None:
    details = disk_of(result).details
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
    show(pair, maps, "S/N", details.setup.cxy, **signed(top))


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
    smooth, sparse, risk = (np.array(details.sure[name]) for name in ("smooth", "sparse", "risk"))
    excess = risk - np.nanmin(risk)
    # Linear near the minimum and logarithmic beyond, or the worst pairs would flatten the rest.
    linear = 10 ** np.floor(np.log10(np.nanmedian(excess) or 1))
    figure, (axes,) = panels(1, size=(5.6, 4.4))
    points = axes.scatter(smooth, sparse, c=excess, s=200, norm=SymLogNorm(linear))
    axes.plot(*details.regularization, "o", color="tab:red", fillstyle="none", markersize=22)
    for axis, set_scale, tried in (
        (axes.xaxis, axes.set_xscale, np.unique(smooth)),
        (axes.yaxis, axes.set_yscale, np.unique(sparse)),
    ):
        # A weight may be 0, which a logarithmic axis would hide.
        set_scale("symlog", linthresh=min(tried[tried > 0], default=1))
        axis.set_ticks(tried, [f"{value:.2g}" for value in tried])
    axes.set(xlabel="smooth weight", ylabel="sparse weight", xmargin=0.1, ymargin=0.1)
    colour_bar(points, axes, "risk above the least")
    figure.suptitle("SURE chose smooth = {:.3g}, sparse = {:.3g}".format(*details.regularization))
    return figure
