"""Figures of a disk."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .. import regions
from .._inputs.sky import disk_of
from ..regions._parts import disk_peak, model_image, sources_of
from ..results import FitResult, RexpacoResult, UnmixResult
from ._canvas import (
    CUBE_UNITS,
    FLUX_UNITS,
    annotate,
    bottom_of_scale,
    draw_spectrum,
    labelled,
    legend,
    panels,
    peak,
    ring_sources,
    show,
)

DiskResult = RexpacoResult | UnmixResult


def images(
    frames: ArrayLike | Mapping[str, ArrayLike],
    *,
    vmin: float | None = None,
    vmax: float | None = None,
    unit: str = CUBE_UNITS,
) -> Figure:
    """Show images side by side, on one colour scale.

    Parameters
    ----------
    frames : array, or a mapping of titles to arrays
        Each (y, x), or (channels, y, x) to show the channel mean.
    vmin, vmax : float, optional
        Ends of the scale. By default it reaches the largest value, and starts a little below 0
        if there are negative values.
    unit : str
        Label of the colour bar.
    """
    planes = _planes(frames)
    vmax = peak(*planes.values()) if vmax is None else vmax
    vmin = bottom_of_scale(vmax, *planes.values()) if vmin is None else vmin
    if not vmin < vmax:
        raise ValueError(f"vmin must be less than vmax, got {vmin} and {vmax}")
    figure, row = panels(len(planes), size=(3.7 + 0.8 / len(planes), 3.7))
    show(row, planes, unit, vmin=vmin, vmax=vmax)
    return figure


def _planes(frames: Any) -> dict[str, np.ndarray]:
    planes = {}
    for title, frame in labelled("frames", frames).items():
        if hasattr(frame, "details"):
            raise ValueError(f"frames must hold images, got {type(frame).__name__}: use its frame")
        image = np.asarray(frame, float)
        if image.ndim not in (2, 3):
            raise ValueError(f"frames must hold 2D or 3D images, got shape {image.shape}")
        planes[title] = image if image.ndim == 2 else image.mean(axis=0)
    return planes


def profiles(
    frames: ArrayLike | Mapping[str, ArrayLike], start: ArrayLike, end: ArrayLike
) -> Figure:
    """Plot a cut through images, beside the first image with the line drawn on it.

    Parameters
    ----------
    frames : array, or a mapping of labels to arrays
        Each (y, x), or (channels, y, x) to cut the channel mean.
    start, end : pair of float
        The line's ends as (x, y).
    """
    planes = _planes(frames)
    cuts = [regions.profile(image, start, end) for image in planes.values()]
    figure, (where, axes) = panels(2, size=(4.8, 3.8))
    title, first = next(iter(planes.items()))
    show(where, {title: first})
    where.plot(cuts[0]["x"], cuts[0]["y"], "o-", color="tab:cyan", markevery=[0])
    lines = [axes.plot(cut["distance"], cut["value"])[0] for cut in cuts]
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(xlabel="distance from the dot (px)", ylabel="value")
    if any(planes):
        legend(axes, lines, planes)
    return figure


def pseudo_colour(result: DiskResult, reblurred: bool = False) -> Figure:
    """Show the disk's colours, from `vip_rexpaco.regions.pseudo_colour`.

    Parameters
    ----------
    result : RexpacoResult or UnmixResult
    reblurred : bool
        Show ``reblurred`` instead of ``deconvolved``.
    """
    rgb = regions.pseudo_colour(result, reblurred)
    figure, (axes,) = panels(1, size=(4.6, 4.6))
    show(axes, {"Red: long wavelengths. Blue: short": rgb}, star=result.details.setup.cxy)
    return figure


def region_spectrum(result: DiskResult, region: Any) -> Figure:
    """Plot the disk's spectrum in a region, with 1-sigma errors after ``errors=True``.

    Parameters
    ----------
    result : RexpacoResult or UnmixResult
    region : boolean array, (y, x), or photutils pixel aperture
        As in `vip_rexpaco.regions.region_spectrum`.
    """
    table = regions.region_spectrum(result, region)
    disk = disk_of(result)
    figure, (where, flux, brightness) = panels(3)
    draw_model(where, disk, f"Region of {table.meta['area']:.0f} px")
    _draw_border(where, region)
    for axes, column, title, unit in (
        (flux, "flux", "Flux, deconvolved", FLUX_UNITS),
        (brightness, "brightness", "Mean brightness: tinted by the PSF", CUBE_UNITS),
    ):
        draw_spectrum(axes, disk.details.setup, table, column)
        annotate(axes, title, ylabel=unit)
    return figure


def _draw_border(axes: Axes, region: Any) -> None:
    axes.autoscale(False)
    if hasattr(region, "to_mask"):
        region.plot(ax=axes, color="tab:cyan")
    else:
        padded = np.pad(region, 1).astype(float)
        y, x = (np.arange(length) - 1 for length in padded.shape)
        axes.contour(x, y, padded, [0.5], colors="tab:cyan", linewidths=1)


def errors(result: DiskResult) -> Figure:
    """Show the re-blurred model, its standard deviation and its significance, outlined at 3.

    Parameters
    ----------
    result : RexpacoResult or UnmixResult
        From ``errors=True``.
    """
    disk = disk_of(result)
    figure, (model, sigma, significance) = panels(3)
    draw_model(model, disk)
    draw_errors(sigma, significance, disk)
    return figure


def draw_model(
    axes: Axes, disk: RexpacoResult | FitResult, title: str = "Model, re-blurred"
) -> None:
    setup, image = disk.details.setup, model_image(disk)
    show(axes, {title: image}, CUBE_UNITS, setup.cxy, vmax=disk_peak(disk, image))
    ring_sources(axes, sources_of(disk), setup)


def draw_errors(sigma: Axes, significance: Axes, disk: RexpacoResult) -> None:
    details, star = disk.details, disk.details.setup.cxy
    deviation, ratio = details.sigma, details.significance
    if deviation is None or ratio is None:
        raise ValueError("result has no error maps; expected one made with errors=True")
    blind = np.asarray(0 if details.blind is None else details.blind, float)
    title = "Standard deviation\n(hatched: blind)" if blind.any() else "Standard deviation"
    show(sigma, {title: deviation}, CUBE_UNITS, star, cmap="viridis")
    if blind.any():
        with rc_context({"hatch.color": "white", "hatch.linewidth": 0.4}):
            sigma.contourf(blind, [0.5, 2], colors="none", hatches=["//"])
    show(significance, {"Significance (line at 3)": ratio}, "standard deviations", star)
    if np.nanmin(ratio) < 3 < np.nanmax(ratio):
        significance.contour(ratio, [3], colors="white", linewidths=0.6)


def invariant_flux(
    image: ArrayLike,
    angle_list: ArrayLike,
    scale_list: ArrayLike | None = None,
    cxy: ArrayLike | None = None,
) -> Figure:
    """Show what ADI, SDI and ASDI cannot see of a disk, above what they can.

    Parameters
    ----------
    image, angle_list, scale_list, cxy
        As in `vip_rexpaco.regions.invariant_flux`.
    """
    maps = regions.invariant_flux(image, angle_list, scale_list, cxy)._asdict()
    disk = np.asarray(image, float)
    hidden = {
        f"{name.upper()}: invariant, {part.sum() / (disk.sum() or 1):.0%} of the flux": part
        for name, part in maps.items()
    }
    seen = {f"{name.upper()}: the rest": disk - part for name, part in maps.items()}
    figure, grid = panels(6, columns=3, size=(3.9, 3.6))
    show(grid[:3], hidden, "flux", vmax=peak(disk))
    show(grid[3:], seen, "flux", vmax=peak(disk))
    return figure
