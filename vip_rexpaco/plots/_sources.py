"""Figures of point sources, and of their detection limits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._inputs.sky import require_result
from .._io.result_file.limits import detection_limits, magnitudes, promise
from ..regions._parts import model_image, sources_of
from ..results import PacoResult, UnmixResult
from ._canvas import (
    CUBE_UNITS,
    FLUX_UNITS,
    annotate,
    bottom_of_scale,
    labelled,
    legend,
    note,
    panels,
    peak,
    ring,
    ring_sources,
    show,
    single,
    spectral_axis,
    whole_numbers,
    wrapped,
)

Detection = PacoResult | UnmixResult
_DETECTION = 5.0
_MOST_DRAWN = 10
_MOST_ITERATIONS = 4


def detections(result: Detection) -> Figure:
    """Show the S/N map, with the ten strongest candidates ringed: dashed under a S/N of 5.

    A negative source, as over-subtraction leaves, has a dotted ring. Bright spots without a ring,
    beside a strong source, are its side lobes.

    Parameters
    ----------
    result : PacoResult or UnmixResult
        The map of an unmixing is on top of its disk.
    """
    require_result(result, PacoResult, UnmixResult)
    if isinstance(result, UnmixResult) and result.details.snr is None:
        raise ValueError(
            "result holds no S/N map: it was stopped early, or saved by an earlier release. Run "
            "unmix again"
        )
    return single(draw_detections, result, size=(6, 5))


def draw_detections(axes: Axes, result: Any) -> None:
    setup, on_disk = result.details.setup, isinstance(result, UnmixResult)
    snr = result.details.snr if on_disk else result.snr
    title = "S/N and candidates" + "\non top of the disk" * on_disk
    show(axes, {title: snr}, "S/N", setup.cxy, **_snr_scale(snr))
    # Candidates have no status, and a source that was named need not be among them.
    negative = [row for row in sources_of(result) if row["status"] == "negative"][:_MOST_DRAWN]
    others = [
        row
        for row in result.details.candidates[:_MOST_DRAWN]
        if all(np.hypot(row["x"] - own["x"], row["y"] - own["y"]) > 1 for own in negative)
    ]
    for row in negative + others:
        if (value := row["snr"]) < 0:
            ring(axes, row, setup, f"{value:.1f}, negative", "negative")
        else:
            ring(axes, row, setup, f"{value:.1f}", "source" if value >= _DETECTION else "faint")


def _snr_scale(*maps: np.ndarray) -> dict[str, Any]:
    """A bright source must not push the faint ones into the dark."""
    return {"vmin": -3, "vmax": np.clip(peak(*maps), _DETECTION, 3 * _DETECTION)}


def source_spectra(result: Detection) -> Figure:
    """Plot the spectra of the first ten measured sources, with 1-sigma error bars.

    The line and its band are the smoothed spectrum. Candidates that faded into the disk are left
    out.

    Parameters
    ----------
    result : PacoResult or UnmixResult
    """
    require_result(result, PacoResult, UnmixResult)
    return single(draw_spectra, result)


def draw_spectra(axes: Axes, result: Detection) -> None:
    wavelengths, order = spectral_axis(axes, result.details.setup)
    kept = [(index, row) for index, row in enumerate(sources_of(result)) if row["status"] != "disk"]
    handles, labels = [], []
    for shade, (index, row) in enumerate(kept[:_MOST_DRAWN]):
        names = "flux", "flux_err", "flux_smooth", "flux_smooth_err"
        flux, error, smooth, band = (np.atleast_1d(row[name])[order] for name in names)
        colour = f"C{shade}"
        handles.append(axes.errorbar(wavelengths, flux, error, fmt=".", color=colour, capsize=2))
        axes.plot(wavelengths, smooth, color=colour, linewidth=1)
        axes.fill_between(wavelengths, smooth - band, smooth + band, color=colour, alpha=0.15)
        sign = ", negative" * (row["status"] == "negative")
        labels.append(f"{index}: ({row['x']:.1f}, {row['y']:.1f}), S/N {row['snr']:.1f}{sign}")
    if handles:
        axes.axhline(0, color="grey", linewidth=0.5)
        legend(axes, handles, labels)
    else:
        note(axes, "no source")
    shown = f" ({_MOST_DRAWN} of {len(kept)})" if len(kept) > _MOST_DRAWN else ""
    annotate(axes, f"Source spectra{shown}", ylabel=FLUX_UNITS)


def unmixing(result: UnmixResult) -> Figure:
    """Show the frame, the model of the disk and that of the sources, on one colour scale.

    Rings are numbered by row of the source table, and give any status but "source".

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
    show(row, images, CUBE_UNITS, setup.cxy, vmin=bottom_of_scale(top, result.frame), vmax=top)
    ring_sources(row[-1], result.sources, setup)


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
        show(cells[:count], shown, "S/N", setup.cxy, **_snr_scale(*shown.values()))
    # The scale is the last disk's, as the first may still hold a bright source.
    shown = {f"Disk, iteration {n}": disks[n - 1] for n in numbers}
    top = peak(disks[-1]) if disks[-1].any() else peak(disks)
    show(cells[-2 * count : -count], shown, CUBE_UNITS, setup.cxy, vmax=top)
    rows = [row for row in details.history if row["source"] < _MOST_DRAWN]
    for axes, number in zip(cells, numbers):
        for row in rows:
            if row["iteration"] == number:
                status = "source" if np.any(row["flux"]) else "disk"
                ring(axes, row, setup, f"{row['source']}", status)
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
    annotate(axes, "Flux of each source", xlabel="iteration", ylabel=FLUX_UNITS)
    whole_numbers(axes)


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
    return single(draw_contrast, labelled("results", results), pixel_scale)


def draw_contrast(axes: Axes, results: Mapping[str, Detection], pixel_scale: Any) -> None:
    tables = [detection_limits(result, pixel_scale) for result in results.values()]
    column, unit = ("separation", "px") if pixel_scale is None else ("separation_arcsec", "arcsec")
    lines = []
    for table in tables:
        seen = np.isfinite(magnitudes(table["contrast"]))
        lines += axes.plot(table[column], np.where(seen, table["contrast"], np.nan))
        if seen.any():
            axes.set_yscale("log")
    axes.grid(alpha=0.3, which="both")
    if lacking := [table for table in tables if "delta_mag" not in table.colnames]:
        reason = wrapped(lacking[0].meta["comments"][-1], 50)
        axes.text(0.02, 0.02, reason, color="grey", size="small", transform=axes.transAxes)
    elif axes.get_yscale() == "log":
        twin = axes.twinx()  # a secondary axis would inherit the logarithmic ticks
        twin.set_ylabel("magnitudes fainter than the PSF")

        def follow(axes: Axes) -> None:
            twin.set_ylim(*magnitudes(np.array(axes.get_ylim())))

        follow(axes)
        axes.callbacks.connect("ylim_changed", follow)

    title, labels = "Detection limit", list(results)
    promises = [promise(result.details.setup) for result in results.values()]
    if len(set(promises)) == 1:
        title += f": {promises[0]}"
    else:
        labels = [f"{label}\n{own}" for label, own in zip(labels, promises)]
    annotate(axes, wrapped(title, 42), xlabel=f"separation ({unit})", ylabel=FLUX_UNITS)
    if any(labels):
        legend(axes, lines, labels)
