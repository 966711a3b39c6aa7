"""One page about a result."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._arguments import require_result
from ..results import PacoResult, RexpacoResult, UnmixResult
from ._canvas import CUBE_UNITS, FLUX_UNITS, PLAIN, panels, show, wrapped
from ._diagnostics import draw_convergence, draw_frame_weights, draw_residual, draw_whitened
from ._disk import draw_errors
from ._sources import draw_contrast, draw_detections, draw_spectra, draw_unmixing


def summary(result: RexpacoResult | PacoResult | UnmixResult, title: str = "") -> Figure:
    """Draw a result's main images beside the checks on it.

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
    figure.suptitle(wrapped(f"{title}\n{heading}" if title else heading, 80), **PLAIN)
    return figure


def _grid(disk: RexpacoResult) -> tuple[Figure, list[Axes], list[Axes]]:
    """Two rows of three panels, and a fourth column for the error maps if there are any."""
    columns = 3 if disk.details.sigma is None else 4
    figure, grid = panels(2 * columns, columns, (4.5, 3.8))
    top, bottom = grid[:columns], grid[columns:]
    if disk.details.sigma is not None:
        draw_errors(bottom.pop(), top.pop(), disk)
    return figure, top, bottom


def _disk_page(result: RexpacoResult) -> Figure:
    details, star = result.details, result.details.setup.cxy
    figure, top, bottom = _grid(result)
    sharp = result.deconvolved.reshape(-1, *result.frame.shape).mean(axis=0)
    show(top[0], result.frame, "Re-blurred", CUBE_UNITS, star)
    show(top[1], sharp, "Deconvolved", FLUX_UNITS, star)
    draw_residual(top[2], details)
    draw_whitened(bottom[0], {"": details})
    draw_frame_weights(bottom[1], details)
    draw_convergence(bottom[2], {"": details})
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
    figure, top, bottom = _grid(result.disk)
    draw_unmixing(top, result)
    draw_spectra(bottom[0], result.sources, result.details.setup)
    draw_whitened(bottom[1], {"": result.disk.details})
    draw_residual(bottom[2], result.disk.details)
    return figure
