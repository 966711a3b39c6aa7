"""The panels of a fitted disk model."""

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..results import FitResult
from ._canvas import (
    PLAIN,
    note,
    panels,
    peak,
    show_signed,
    spectral_axis,
)
from ._disk import draw_model

_MOST_PARAMETERS = 13
_LONGEST_NAME = 20


def fit_page(fit: FitResult) -> Figure:
    figure, (model, residual, parameters, profile, phase, spectrum) = panels(6, 3, (4.7, 3.9))
    setup = fit.details.setup
    draw_model(model, fit)
    top = max(peak(np.abs(fit.snr)), 5)  # so that noise looks faint where the model fits
    title = f"S/N of the data less the model\nmisfit {fit.details.misfit:.2f}"
    show_signed(residual, fit.snr, title, "S/N", setup.cxy, top)
    _draw_parameters(parameters, fit.parameters)

    _draw_band(profile, fit.profile, "radius", "brightness", "Radial profile, at 90°")
    profile.set(xlabel="deprojected radius (px)", ylabel="flux of a pixel (1 = one PSF)")
    _draw_band(phase, fit.phase_function, "scattering_angle", "value", "Phase function")
    phase.set(xlabel="scattering angle (deg)", ylabel="over its value at 90°")

    wavelengths, order = spectral_axis(spectrum, setup)
    values, errors = (fit.spectrum[name][order] for name in ("reflectance", "reflectance_err"))
    spectrum.errorbar(wavelengths, values, errors, fmt=".-", capsize=2)
    spectrum.axhline(1, color="grey", linewidth=0.5)
    spectrum.set_ylabel("flux over its mean")
    gaussian = setup.options.get("psf") == "gaussian"
    title = "Spectrum, not a reflectance: no psf" if gaussian else "Reflectance"
    spectrum.set_title(title, fontsize="medium")
    return figure


def _draw_band(axes: Axes, table: Table | None, along: str, name: str, title: str) -> None:
    axes.set_title(title, fontsize="medium")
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
    axes.set_title("Parameters, with 1σ errors", fontsize="medium")
    axes.set_axis_off()


def _with_error(value: float, error: float) -> str:
    """Both to the second digit of the error."""
    if not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.4g} ± {error:.2g}"
    last, first = np.floor(np.log10([error, max(abs(value), error)])).astype(int) - (1, 0)
    if -3 <= first < 5:
        return f"{value:.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
    return f"({_with_error(value / 10.0**first, error / 10.0**first)})e{first}"
