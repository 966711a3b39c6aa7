"""What the figures share: panels, images, colour bars and plain-text labels."""

import io
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Circle
from matplotlib.ticker import ScalarFormatter

from ..results import Setup

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
CUBE_UNITS = "cube units"
FLUX_UNITS = "flux (1 = one PSF)"


class _NotebookFigure(Figure):
    """A figure that Jupyter shows even if pyplot has never been used."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(
    count: int, columns: int = 4, size: tuple[float, float] = (4.3, 3.6)
) -> tuple[Figure, list[Axes]]:
    """A figure with ``count`` axes, each in a cell of ``size`` inches."""
    columns = min(count, columns)
    rows = -(-count // columns)
    # The margin on the right is for the label of a colour bar, which the layout can miss.
    layout = ConstrainedLayoutEngine(rect=(0, 0, 1 - 0.04 / columns, 1))
    figure = _NotebookFigure((size[0] * columns, size[1] * rows), layout=layout)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def footer(figure: Figure, paragraphs: Iterable[str], colour: str) -> None:
    """Lengthen a figure of `panels` to hold plain text under them, however much there is."""
    (width, height), points = figure.get_size_inches(), 11
    # A fixed-width letter is 0.6 of the font's size, and more once it is rounded to whole pixels.
    letters = int(0.96 * width * 72 / (0.7 * points))
    text = "\n".join(textwrap.fill(own, letters, subsequent_indent="  ") for own in paragraphs)
    figure.set_size_inches(width, height + (text.count("\n") + 2) * 1.2 * points / 72)
    figure.supxlabel(
        text, x=0.02, ha="left", color=colour, family="monospace", size=points, **PLAIN
    )


def single(draw: Callable[..., None], *shown: Any, size: tuple[float, float] = (6, 4)) -> Figure:
    """A figure of one panel, which ``draw(axes, *shown)`` fills."""
    figure, (axes,) = panels(1, size=size)
    draw(axes, *shown)
    return figure


def annotate(axes: Axes, title: str, **settings: Any) -> None:
    """Give a panel its title, and whatever else ``Axes.set`` takes."""
    axes.set_title(title, fontsize="medium", **PLAIN)
    axes.set(**settings)


def wrapped(text: Any, width: int = 34) -> str:
    return "\n".join(textwrap.fill(line, width) for line in str(text).splitlines())


def legend(axes: Axes, handles: list[Any], labels: Iterable[Any]) -> None:
    """A legend whose labels may hold ``$`` or begin with an underscore."""
    box = axes.legend(handles, ["-"] * len(handles), fontsize="small")
    for text, label in zip(box.get_texts(), labels):
        text.set(text=wrapped(label), **PLAIN)


def labelled(name: str, given: Any) -> dict[Any, Any]:
    """A mapping of labels to things, from such a mapping or from a single thing."""
    things = dict(given) if isinstance(given, Mapping) else {"": given}
    if not things:
        raise ValueError(f"{name} must hold at least one item, got an empty mapping")
    return things


def bottom_of_scale(top: float, *images: np.ndarray) -> float:
    """0, or a little below it if there is noise to show."""
    lowest = min(float(np.min(each, where=np.isfinite(each), initial=0)) for each in images)
    return max(lowest, -0.2 * abs(top))


def peak(*images: np.ndarray) -> float:
    """The largest finite value, or 1 if none is positive."""
    return max(float(np.max(each, where=np.isfinite(each), initial=0)) for each in images) or 1.0


def show(
    row: Axes | list[Axes],
    images: Mapping[Any, np.ndarray],
    unit: str | None = None,
    star: tuple[float, float] | None = None,
    **style: Any,
) -> None:
    """Draw titled images on one scale, by default from 0 to their peak; ``unit`` adds a bar."""
    style = {"cmap": "inferno", "vmin": 0, "vmax": peak(*images.values()), **style}
    for axes, (title, image) in zip(row if isinstance(row, list) else [row], images.items()):
        drawn = axes.imshow(image, origin="lower", interpolation="nearest", **style)
        annotate(axes, wrapped(title), xlabel="x (px)", ylabel="y (px)")
        if star is not None:
            axes.plot(*star, "+", color="tab:cyan", scalex=False, scaley=False)
    if unit is not None:
        clipped = any(np.any(image > 1.02 * style["vmax"]) for image in images.values())
        colour_bar(drawn, axes, unit, clipped)


def signed(top: float) -> dict[str, Any]:
    """The style of an image whose scale is the same for both signs."""
    return {"cmap": "RdBu_r", "vmin": -top, "vmax": top}


def ring(axes: Axes, row: Mapping, setup: Setup, text: str, status: str) -> None:
    """Ring a source: dotted if its status is "negative", and otherwise dashed unless "source"."""
    x, y, radius = row["x"], row["y"], float(np.mean(setup.fwhm))
    style = {"source": "-", "negative": ":"}.get(status, "--")
    colour = "cyan" if status == "negative" else "white"
    axes.add_artist(Circle((x, y), radius, fill=False, color=colour, linestyle=style))
    # Near an edge of the image, the label goes on the inner side.
    across, up = axes.transLimits.transform((x, y + radius))
    align = "left" if across < 0.1 else "right" if across > 0.9 else "center"
    height, anchor = (y + radius, "bottom") if up < 0.93 else (y - 1.1 * radius, "top")
    axes.text(x, height, text, color=colour, ha=align, va=anchor, clip_on=True)


def ring_sources(axes: Axes, sources: Table | None, setup: Setup) -> None:
    """Number the sources by their rows, with any status but "source"."""
    for index, source in enumerate(sources or ()):
        status = source["status"]
        text = f"{index}" if status == "source" else f"{index}: {status}"
        ring(axes, source, setup, text, status)


def colour_bar(drawn: Any, axes: Axes, unit: str, clipped: bool = False) -> None:
    """A bar as tall as the image, on its right; its top is pointed if ``clipped``."""
    inset = axes.inset_axes((1.03, 0, 0.045, 1))
    bar = axes.figure.colorbar(drawn, cax=inset, extend="max" if clipped else "neither")
    bar.set_label(wrapped(unit), **PLAIN)
    if isinstance(bar.formatter, ScalarFormatter):
        bar.formatter.set_powerlimits((-2, 4))
        bar.formatter.set_useOffset(False)
    # Keep the power of ten clear of the top tick.
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.yaxis.OFFSETTEXTPAD = 14 if clipped else 7


def spectral_axis(axes: Axes, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """Label the x axis; return its increasing values and the channel at each."""
    if setup.wavelengths is not None:
        values = np.asarray(setup.wavelengths)
        label = f"wavelength ({setup.wavelength_unit})" if setup.wavelength_unit else "wavelength"
    elif np.ptp(setup.scale_list) > 0:
        values = np.min(setup.scale_list) / setup.scale_list
        label = "wavelength / longest wavelength"
    else:
        values, label = np.arange(len(setup.scale_list)), "channel"
        whole_numbers(axes)
    axes.set_xlabel(label, **PLAIN)
    order = np.argsort(values)
    return values[order], order


def draw_spectrum(axes: Axes, setup: Setup, table: Table, name: str, level: float = 0) -> None:
    """Plot a column by channel, with its errors if it has any, and a line at ``level``."""
    wavelengths, order = spectral_axis(axes, setup)
    error = table[f"{name}_err"][order] if f"{name}_err" in table.colnames else None
    axes.errorbar(wavelengths, table[name][order], error, fmt=".-", capsize=2)
    axes.axhline(level, color="grey", linewidth=0.5)


def whole_numbers(axes: Axes, axis: Any = "x") -> None:
    axes.locator_params(axis, integer=True, min_n_ticks=1)


def note(axes: Axes, text: str) -> None:
    """Say why a panel is empty."""
    axes.text(0.5, 0.5, text, ha="center", va="center", color="grey", transform=axes.transAxes)
