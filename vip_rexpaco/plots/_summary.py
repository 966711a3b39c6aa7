"""One page about a result."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._inputs.sky import require_result
from ..results import PacoResult, RexpacoResult, UnmixResult
from ._canvas import (
    CUBE_UNITS,
    FLUX_UNITS,
    PLAIN,
    bottom_of_scale,
    footer,
    model_image,
    panels,
    peak,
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
from ._sources import draw_contrast, draw_detections, draw_spectra, draw_unmixing


def summary(result: RexpacoResult | PacoResult | UnmixResult, title: str = "") -> Figure:
    """Draw a result's main images beside the checks on it, above every warning of its call.

    For a disk, the frame, which holds the noise, shares a colour scale with the model. So do the
    S/N of the data and that with the rotation reversed: distrust a feature unless it is far
    stronger than anything in the reversed map. The whitened residuals should follow N(0, 1), and
    bad frames have low weights. A result made with ``errors=True`` also shows its significance and
    standard deviation.

    Parameters
    ----------
    result : RexpacoResult, PacoResult or UnmixResult
    title : str
        Heading of the page, such as the target's name.
    """
    require_result(result, RexpacoResult, PacoResult, UnmixResult)
    if isinstance(result, PacoResult):
        figure, method = _detection_page(result), "PACO"
    elif isinstance(result, UnmixResult):
        figure, method = _unmixing_page(result), "Unmixing"
    else:
        figure, method = _disk_page(result), "REXPACO"
    setup = result.details.setup
    height, width = result.frame.shape
    heading = f"{method}: {len(setup.scale_list)} × {len(setup.angles)} × {height} × {width} cube"
    if getattr(result.details, "interrupted", False):
        heading += ", UNFINISHED (interrupted)"
    elif not getattr(result.details, "converged", True):
        heading += ", not converged"
    warnings = result.details.warnings
    if warnings:
        heading += f", {len(warnings)} warning{'s' * (len(warnings) > 1)} (below)"
        footer(figure, warnings, "darkred")
    else:
        footer(figure, ["Warnings were not kept." if warnings is None else "No warnings."], "grey")
    figure.suptitle(wrapped(f"{title}\n{heading}" if title else heading, 80), **PLAIN)
    return figure


def _grid(disk: RexpacoResult) -> tuple[Figure, list[list[Axes]]]:
    """Three rows of three panels. Error maps, if any, fill the top of one more column."""
    columns = 3 + (disk.details.sigma is not None)
    figure, flat = panels(3 * columns, columns, (4.5, 3.9))
    grid = [flat[start : start + columns] for start in range(0, len(flat), columns)]
    if disk.details.sigma is not None:
        draw_errors(grid[1].pop(), grid[0].pop(), disk)
    return figure, grid


def _disk_page(result: RexpacoResult) -> Figure:
    details, star = result.details, result.details.setup.cxy
    figure, (top, middle, bottom) = _grid(result)
    images = {"Frame: model and residual": result.frame, "Model, re-blurred": model_image(result)}
    highest = peak(*images.values())
    show_row(top[:2], images, CUBE_UNITS, star, vmin=bottom_of_scale(highest, result.frame))
    sharp = result.deconvolved.reshape(-1, *result.frame.shape).mean(axis=0)
    show(top[2], sharp, "Model, deconvolved", FLUX_UNITS, star)
    draw_snr_both_ways(middle[:2], details)
    draw_residual(middle[2], details)
    draw_whitened(bottom[0], {"": details})
    draw_frame_weights(bottom[1], details)
    draw_convergence(bottom[2], {"": details})
    for unused in bottom[3:]:
        unused.remove()
    return figure


def _detection_page(result: PacoResult) -> Figure:
    setup = result.details.setup
    figure, (snr, flux, contrast, spectra) = panels(4, 2, (5.5, 4.3))
    draw_detections(snr, result)
    show(flux, result.flux, "Flux of a source on each pixel", FLUX_UNITS, setup.cxy)
    draw_contrast(contrast, {"": result})
    draw_spectra(spectra, result.details.sources, setup)
    return figure


def _unmixing_page(result: UnmixResult) -> Figure:
    details = result.disk.details
    figure, (top, middle, bottom) = _grid(result.disk)
    draw_unmixing(top, result)
    draw_snr_both_ways(middle[:2], details, "the data less the sources")
    draw_residual(middle[2], details)
    draw_spectra(bottom[0], result.sources, result.details.setup)
    draw_whitened(bottom[1], {"": details})
    draw_frame_weights(bottom[2], details)
    if details.sigma is not None:
        draw_convergence(bottom[3], {"": details})
    return figure
