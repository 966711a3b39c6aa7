"""One page about a result."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._inputs.sky import require_result
from ..regions._parts import disk_peak, model_image
from ..results import FitResult, PacoResult, RexpacoResult, UnmixResult
from ._canvas import (
    CUBE_UNITS,
    FLUX_UNITS,
    PLAIN,
    bottom_of_scale,
    footer,
    panels,
    ring_sources,
    show,
    show_row,
    wrapped,
)
from ._diagnostics import (
    draw_convergence,
    draw_frame_weights,
    draw_residual,
    draw_snr_both_ways,
    draw_whitened,
)
from ._disk import draw_errors
from ._fit import fit_page
from ._limits import draw_contrast
from ._sources import draw_detections, draw_spectra, draw_unmixing


def summary(
    result: RexpacoResult | PacoResult | UnmixResult | FitResult,
    title: str = "",
    pixel_scale: Any = None,
) -> Figure:
    """Draw a result's main images beside the checks on it, above every warning of its call.

    For a disk, the frame, which holds the noise, shares a colour scale with the model. So do the
    S/N of the data and that with the rotation reversed: distrust a feature unless it is far
    stronger than anything in the reversed map. The whitened residuals should follow N(0, 1), and
    bad frames have low weights. A result made with ``errors=True`` also shows its significance and
    standard deviation.

    A fit shows its model, its parameters, and its curves with their 1-sigma errors. Where the model
    describes the disk, the S/N map of what it leaves looks like noise.

    Parameters
    ----------
    result : RexpacoResult, PacoResult, UnmixResult or FitResult
    title : str
        Heading of the page, such as the target's name.
    pixel_scale : float or astropy.units.Quantity, optional
        Arcseconds per pixel, or an angle, for the detection limits.
    """
    require_result(result, RexpacoResult, PacoResult, UnmixResult, FitResult)
    if isinstance(result, FitResult):
        figure = fit_page(result)
        heading = "Disk fit" if result.details.fits else "Disk fit: THE MODEL DOES NOT FIT"
    elif isinstance(result, PacoResult):
        figure, heading = _detection_page(result, pixel_scale), _heading("PACO", result)
    elif isinstance(result, UnmixResult):
        figure, heading = _unmixing_page(result, pixel_scale), _heading("Unmixing", result)
    else:
        figure, heading = _disk_page(result), _heading("REXPACO", result)
    warnings = result.details.warnings
    if warnings:
        heading += f", {len(warnings)} warning{'s' * (len(warnings) > 1)} (below)"
        footer(figure, warnings, "darkred")
    else:
        footer(figure, ["Warnings were not kept." if warnings is None else "No warnings."], "grey")
    figure.suptitle(wrapped(f"{title}\n{heading}" if title else heading, 80), **PLAIN)
    return figure


def _heading(method: str, result: RexpacoResult | PacoResult | UnmixResult) -> str:
    setup, (height, width) = result.details.setup, result.frame.shape
    heading = f"{method}: {len(setup.scale_list)} × {len(setup.angles)} × {height} × {width} cube"
    if getattr(result.details, "interrupted", False):
        return f"{heading}, UNFINISHED (interrupted)"
    return heading if getattr(result.details, "converged", True) else f"{heading}, not converged"


def _grid(disk: RexpacoResult, rows: int = 3) -> tuple[Figure, list[list[Axes]]]:
    """Rows of three panels. Error maps, if any, fill the top of one more column."""
    columns = 3 + (disk.details.sigma is not None)
    figure, flat = panels(rows * columns, columns, (4.5, 3.9))
    grid = [flat[start : start + columns] for start in range(0, len(flat), columns)]
    if disk.details.sigma is not None:
        draw_errors(grid[1].pop(), grid[0].pop(), disk)
    return figure, grid


def _disk_page(result: RexpacoResult) -> Figure:
    details, star = result.details, result.details.setup.cxy
    figure, (top, middle, bottom) = _grid(result)
    images = {"Frame: model and residual": result.frame, "Model, re-blurred": model_image(result)}
    highest = disk_peak(result, *images.values())
    lowest = bottom_of_scale(highest, result.frame)
    show_row(top[:2], images, CUBE_UNITS, star, vmin=lowest, vmax=highest)
    ring_sources(top[1], details.sources, details.setup)
    sharp = result.deconvolved.reshape(-1, *result.frame.shape).mean(axis=0)
    show(top[2], sharp, "Model, deconvolved", FLUX_UNITS, star, vmax=disk_peak(result, sharp))
    draw_snr_both_ways(middle[:2], details)
    draw_residual(middle[2], details)
    draw_whitened(bottom[0], {"": details})
    draw_frame_weights(bottom[1], details)
    draw_convergence(bottom[2], {"": details})
    for unused in bottom[3:]:
        unused.remove()
    return figure


def _detection_page(result: PacoResult, pixel_scale: Any) -> Figure:
    setup = result.details.setup
    figure, (snr, flux, contrast, spectra) = panels(4, 2, (5.5, 4.3))
    draw_detections(snr, result)
    show(flux, result.flux, "Flux of a source on each pixel", FLUX_UNITS, setup.cxy)
    draw_contrast(contrast, {"": result}, pixel_scale)
    draw_spectra(spectra, result.details.sources, setup)
    return figure


def _unmixing_page(result: UnmixResult, pixel_scale: Any) -> Figure:
    details, searched = result.disk.details, result.details.snr is not None
    figure, (top, middle, *lower) = _grid(result.disk, 3 + searched)
    draw_unmixing(top, result)
    draw_snr_both_ways(middle[:2], details, "the data less the sources")
    draw_residual(middle[2], details)
    free = [axes for row in lower for axes in row]
    if searched:
        draw_detections(free.pop(0), result)
        draw_contrast(free.pop(0), {"": result}, pixel_scale)
    draw_spectra(free.pop(0), result.sources, result.details.setup)
    draw_whitened(free.pop(0), {"": details})
    draw_frame_weights(free.pop(0), details)
    if free:
        draw_convergence(free.pop(0), {"": details})
    for unused in free:
        unused.remove()
    return figure
