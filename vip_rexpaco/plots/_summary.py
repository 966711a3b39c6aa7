"""One page about a result."""

from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._inputs.sky import disk_of, require_result
from ..regions._parts import disk_peak, live_channels, model_image
from ..results import FitResult, PacoResult, RexpacoResult, UnmixResult
from ._canvas import (
    CUBE_UNITS,
    FLUX_UNITS,
    PLAIN,
    annotate,
    bottom_of_scale,
    draw_spectrum,
    footer,
    note,
    panels,
    peak,
    ring_sources,
    show,
    signed,
    wrapped,
)
from ._diagnostics import (
    draw_convergence,
    draw_frame_weights,
    draw_residual,
    draw_snr_both_ways,
    draw_whitened,
)
from ._disk import DiskResult, draw_errors, draw_model
from ._sources import draw_contrast, draw_detections, draw_spectra, draw_unmixing

_MOST_PARAMETERS = 13
_LONGEST_NAME = 20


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
        figure = _fit_page(result)
        heading = "Disk fit" if result.details.fits else "Disk fit: THE MODEL DOES NOT FIT"
    elif isinstance(result, PacoResult):
        figure, heading = _detection_page(result, pixel_scale), _heading("PACO", result)
    else:
        method = "Unmixing" if isinstance(result, UnmixResult) else "REXPACO"
        figure, heading = _disk_page(result, pixel_scale), _heading(method, result)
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


def _disk_page(result: DiskResult, pixel_scale: Any) -> Figure:
    """Rows of three panels. Error maps, if any, fill the top of one more column."""
    disk = disk_of(result)
    searched = isinstance(result, UnmixResult) and result.details.snr is not None
    columns = 3 + (disk.details.sigma is not None)
    figure, cells = panels((3 + searched) * columns, columns, (4.5, 3.9))
    top, middle, free = cells[:columns], cells[columns : 2 * columns], cells[2 * columns :]
    if disk.details.sigma is not None:
        draw_errors(middle.pop(), top.pop(), disk)
    if isinstance(result, UnmixResult):
        draw_unmixing(top, result)
        draw_snr_both_ways(middle[:2], disk, "the data less the sources")
        if searched:
            draw_detections(free.pop(0), result)
            draw_contrast(free.pop(0), {"": result}, pixel_scale)
        draw_spectra(free.pop(0), result)
    else:
        _draw_reconstruction(top, disk)
        draw_snr_both_ways(middle[:2], disk, "the data")
    draw_residual(middle[2], disk)
    checks = draw_whitened, draw_frame_weights, draw_convergence
    for draw, axes in zip(checks, free):
        draw(axes, disk)
    for unused in free[len(checks) :]:
        unused.remove()
    return figure


def _draw_reconstruction(row: list[Axes], result: RexpacoResult) -> None:
    details, star = result.details, result.details.setup.cxy
    images = {"Frame: model and residual": result.frame, "Model, re-blurred": model_image(result)}
    highest = disk_peak(result, *images.values())
    lowest = bottom_of_scale(highest, result.frame)
    show(row[:2], images, CUBE_UNITS, star, vmin=lowest, vmax=highest)
    ring_sources(row[1], details.sources, details.setup)
    sharp = result.deconvolved.reshape(-1, *result.frame.shape)[live_channels(result)].mean(axis=0)
    show(row[2], {"Model, deconvolved": sharp}, FLUX_UNITS, star, vmax=disk_peak(result, sharp))


def _detection_page(result: PacoResult, pixel_scale: Any) -> Figure:
    setup = result.details.setup
    figure, (snr, flux, contrast, spectra) = panels(4, 2, (5.5, 4.3))
    draw_detections(snr, result)
    show(flux, {"Flux of a source on each pixel": result.flux}, FLUX_UNITS, setup.cxy)
    draw_contrast(contrast, {"": result}, pixel_scale)
    draw_spectra(spectra, result)
    return figure


def _fit_page(fit: FitResult) -> Figure:
    figure, (model, residual, parameters, profile, phase, spectrum) = panels(6, 3, (4.7, 3.9))
    setup = fit.details.setup
    draw_model(model, fit)
    top = max(peak(np.abs(fit.snr)), 5)  # so that noise looks faint where the model fits
    title = f"S/N of the data less the model\nmisfit {fit.details.misfit:.2f}"
    show(residual, {title: fit.snr}, "S/N", setup.cxy, **signed(top))
    _draw_parameters(parameters, fit.parameters)

    _draw_band(profile, fit.profile, "radius", "brightness", "Radial profile, at 90°")
    profile.set(xlabel="deprojected radius (px)", ylabel="flux of a pixel (1 = one PSF)")
    _draw_band(phase, fit.phase_function, "scattering_angle", "value", "Phase function")
    phase.set(xlabel="scattering angle (deg)", ylabel="over its value at 90°")

    draw_spectrum(spectrum, setup, fit.spectrum, "reflectance", level=1)
    gaussian = setup.options.get("psf") == "gaussian"
    title = "Spectrum, not a reflectance: no psf" if gaussian else "Reflectance"
    annotate(spectrum, title, ylabel="flux over its mean")
    return figure


def _draw_band(axes: Axes, table: Table | None, along: str, name: str, title: str) -> None:
    annotate(axes, title)
    if table is None:
        note(axes, "not known for this model")
        axes.set(xticks=[], yticks=[])
        return
    places, value, error = (np.array(table[key]) for key in (along, name, f"{name}_err"))
    axes.plot(places, value)
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.fill_between(places, value - error, value + error, alpha=0.3)
    # Where the data say nothing, the band must not flatten the curve.
    axes.set_ylim(*np.clip(axes.get_ylim(), -0.3 * peak(value), 1.5 * peak(value)))


def _draw_parameters(axes: Axes, parameters: Table) -> None:
    shown = parameters[:_MOST_PARAMETERS]
    width = min(max(map(len, shown["name"]), default=0), _LONGEST_NAME)
    lines = [
        f"{name:{width}}  {_with_error(value, error)} {unit}".rstrip()
        for name, value, error, unit in shown.iterrows("name", "value", "error", "unit")
    ]
    if len(parameters) > len(shown):
        lines.append(f"and {len(parameters) - len(shown)} more")
    style = {"family": "monospace", "size": 10, "linespacing": 1.5, "in_layout": False, **PLAIN}
    axes.text(0, 0.97, "\n".join(lines), va="top", transform=axes.transAxes, **style)
    annotate(axes, "Parameters, with 1σ errors")
    axes.set_axis_off()


def _with_error(value: float, error: float) -> str:
    """Both to the second digit of the error."""
    if not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.4g} ± {error:.2g}"
    last, first = np.floor(np.log10([error, max(abs(value), error)])).astype(int) - (1, 0)
    if -3 <= first < 5:
        return f"{value:.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
    return f"({_with_error(value / 10.0**first, error / 10.0**first)})e{first}"
