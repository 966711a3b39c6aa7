"""Figures of point sources."""

from collections.abc import Mapping

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from .._inputs.sky import require_result
from ..results import PacoResult, Setup, UnmixResult
from ._canvas import (
    CUBE_UNITS,
    FLUX_UNITS,
    bottom_of_scale,
    chart,
    labelled,
    legend,
    model_image,
    note,
    panels,
    peak,
    show,
    show_row,
    spectral_axis,
    whole_numbers,
)

_DETECTION = 5.0
_MOST_DRAWN = 10
_MOST_ITERATIONS = 4


def detections(result: PacoResult) -> Figure:
    """Show the S/N map, with the ten strongest candidates ringed: dashed under a S/N of 5.

    Bright spots without a ring, beside a strong source, are its side lobes.

    Parameters
    ----------
    result : PacoResult
    """
    require_result(result, PacoResult)
    figure, (axes,) = panels(1, size=(6, 5))
    draw_detections(axes, result)
    return figure


def draw_detections(axes: Axes, result: PacoResult) -> None:
    setup = result.details.setup
    # A bright source must not push the faint ones into the dark.
    top = np.clip(peak(result.snr), _DETECTION, 3 * _DETECTION)
    show(axes, result.snr, "S/N and candidates", "S/N", setup.cxy, vmin=-3, vmax=top)
    for row in result.details.candidates[:_MOST_DRAWN]:
        _ring(axes, row, setup, f"{row['snr']:.1f}", row["snr"] >= _DETECTION)


def _ring(axes: Axes, row: Mapping, setup: Setup, text: str, firm: bool) -> None:
    x, y, radius = row["x"], row["y"], float(np.mean(setup.fwhm))
    style = "-" if firm else "--"
    axes.add_artist(Circle((x, y), radius, fill=False, color="white", linestyle=style))
    # Near an edge of the image, the label goes on the inner side.
    across, up = axes.transLimits.transform((x, y + radius))
    align = "left" if across < 0.1 else "right" if across > 0.9 else "center"
    height, anchor = (y + radius, "bottom") if up < 0.93 else (y - 1.1 * radius, "top")
    axes.text(x, height, text, color="white", ha=align, va=anchor, clip_on=True)


def contrast_curve(results: PacoResult | Mapping[str, PacoResult]) -> Figure:
    """Plot the flux detected at 5 sigma against the separation.

    Parameters
    ----------
    results : PacoResult, or a mapping of labels to them
    """
    results = labelled("results", results)
    for result in results.values():
        require_result(result, PacoResult)
    figure, axes = chart()
    draw_contrast(axes, results)
    return figure


def draw_contrast(axes: Axes, results: Mapping[str, PacoResult]) -> None:
    lines = []
    for result in results.values():
        curve = result.details.contrast_curve
        seen = np.isfinite(curve["contrast"]) & (curve["contrast"] > 0)
        lines += axes.plot(curve["separation"], np.where(seen, curve["contrast"], np.nan))
        if seen.any():
            axes.set_yscale("log")
    axes.set(xlabel="separation (px)", ylabel=FLUX_UNITS)
    axes.set_title("5σ detection limit", fontsize="medium")
    axes.grid(alpha=0.3, which="both")
    if any(results):
        legend(axes, lines, results)


def source_spectra(result: PacoResult | UnmixResult) -> Figure:
    """Plot the spectra of the first ten measured sources, with 1-sigma error bars.

    The line and its band are the smoothed spectrum. Candidates that faded into the disk are left
    out.

    Parameters
    ----------
    result : PacoResult or UnmixResult
    """
    require_result(result, PacoResult, UnmixResult)
    figure, axes = chart()
    sources = result.sources if isinstance(result, UnmixResult) else result.details.sources
    draw_spectra(axes, sources, result.details.setup)
    return figure


def draw_spectra(axes: Axes, sources: Table, setup: Setup) -> None:
    wavelengths, order = spectral_axis(axes, setup)
    kept = [(index, row) for index, row in enumerate(sources) if row["status"] != "disk"]
    handles, labels = [], []
    for shade, (index, row) in enumerate(kept[:_MOST_DRAWN]):
        flux, error, smooth, band = (
            np.atleast_1d(row[name])[order]
            for name in ("flux", "flux_err", "flux_smooth", "flux_smooth_err")
        )
        colour = f"C{shade}"
        handles.append(axes.errorbar(wavelengths, flux, error, fmt=".", color=colour, capsize=2))
        axes.plot(wavelengths, smooth, color=colour, linewidth=1)
        axes.fill_between(wavelengths, smooth - band, smooth + band, color=colour, alpha=0.15)
        labels.append(f"{index}: ({row['x']:.1f}, {row['y']:.1f}), S/N {row['snr']:.1f}")
    if handles:
        axes.axhline(0, color="grey", linewidth=0.5)
        legend(axes, handles, labels)
    else:
        note(axes, "no source")
    axes.set_ylabel(FLUX_UNITS)
    shown = f" ({_MOST_DRAWN} of {len(kept)})" if len(kept) > _MOST_DRAWN else ""
    axes.set_title(f"Source spectra{shown}", fontsize="medium")


def unmixing(result: UnmixResult) -> Figure:
    """Show the frame, the model of the disk and that of the sources, on one colour scale.

    Rings are numbered by row of the source table, and dashed unless the status is "source".

    Parameters
    ----------
    result : UnmixResult
    """
    require_result(result, UnmixResult)
    figure, row = panels(3, size=(4, 3.7))
    draw_unmixing(row, result)
    return figure


def draw_unmixing(row: list[Axes], result: UnmixResult) -> None:
    setup, disk = result.details.setup, model_image(result.disk)
    images = {
        "Frame: disk, sources and residual": result.frame,
        "Model of the disk": disk,
        "Model of the sources": result.frame - result.disk.frame,  # both hold the same residual
    }
    # The scale is the disk's, which a bright source would otherwise hide.
    top = peak(disk) if disk.any() else peak(result.frame)
    show_row(row, images, CUBE_UNITS, setup.cxy, vmin=bottom_of_scale(top, result.frame), vmax=top)
    for index, source in enumerate(result.sources):
        firm = source["status"] == "source"
        _ring(row[-1], source, setup, f"{index}" if firm else f"{index}: {source['status']}", firm)


def iterations(result: UnmixResult) -> Figure:
    """Show how the disk and the sources came apart, from the first iteration to the last.

    The rows are the S/N map and the disk at up to four iterations, then the channel-mean flux of
    the first ten sources at every iteration. Only ``preset="paper"`` keeps S/N maps, so the joint
    fit has no such row. Rings are numbered by row of the source table, and dashed where the flux
    is 0.

    Parameters
    ----------
    result : UnmixResult
    """
    require_result(result, UnmixResult)
    details, setup = result.details, result.details.setup
    disks, maps = details.disk_history[1:], details.snr_history
    if not len(disks):
        raise ValueError("result holds no iteration: it was stopped before the first one ended")
    # Most of the change comes early.
    count = min(len(disks), _MOST_ITERATIONS)
    numbers = np.maximum(np.geomspace(1, len(disks), count).round(), 1 + np.arange(count))
    numbers = numbers.astype(int)
    figure, cells = panels(count * (2 if maps is None else 3), count, (3 + 1.4 / count, 3))
    for cell in cells[-count:]:
        cell.remove()
    if maps is not None:
        shown = {f"S/N, iteration {n}": maps[n - 1] for n in numbers}
        top = np.clip(peak(*shown.values()), _DETECTION, 3 * _DETECTION)
        show_row(cells[:count], shown, "S/N", setup.cxy, vmin=-3, vmax=top)
    # The scale is the last disk's, as the first may still hold a bright source.
    shown = {f"Disk, iteration {n}": disks[n - 1] for n in numbers}
    top = peak(disks[-1]) if disks[-1].any() else peak(disks)
    show_row(cells[-2 * count : -count], shown, CUBE_UNITS, setup.cxy, vmax=top)
    rows = [row for row in details.history if row["source"] < _MOST_DRAWN]
    for axes, number in zip(cells, numbers):
        for row in rows:
            if row["iteration"] == number:
                _ring(axes, row, setup, f"{row['source']}", bool(np.any(row["flux"])))
    axes = figure.add_subplot(cells[0].get_gridspec()[-1, :])  # type: ignore[index]
    _draw_fluxes(axes, rows)
    axes.set_xlim(0.5, len(disks) + 0.5)
    return figure


def _draw_fluxes(axes: Axes, rows: list[Mapping]) -> None:
    sources, lines = sorted({int(row["source"]) for row in rows}), []
    for source in sources:
        own = [(row["iteration"], np.mean(row["flux"])) for row in rows if row["source"] == source]
        lines += axes.plot(*zip(*own), ".-", color=f"C{source}")
    if lines:
        axes.axhline(0, color="grey", linewidth=0.5)
        legend(axes, lines, (f"source {source}" for source in sources))
    else:
        note(axes, "no source")
    axes.set(xlabel="iteration", ylabel=FLUX_UNITS)
    axes.set_title("Flux of each source", fontsize="medium")
    whole_numbers(axes)
