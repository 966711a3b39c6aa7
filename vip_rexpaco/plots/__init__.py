"""Figures of results.

Each function returns a matplotlib ``Figure``. None needs a display or touches pyplot: keep the
figure with ``figure.savefig("name.png")``, or end a notebook cell with it. Where a function takes
a mapping, its keys are the labels, drawn exactly as written.
"""

from ._diagnostics import (
    convergence,
    correlations,
    frame_weights,
    residual,
    shrinkage,
    sure_curve,
    whitened_residuals,
)
from ._disk import errors, images, invariant_flux, profiles, pseudo_colour, region_spectrum
from ._recovery import plot_recovery
from ._sources import contrast_curve, detections, iterations, source_spectra, unmixing
from ._summary import summary

__all__ = [
    "contrast_curve",
    "convergence",
    "correlations",
    "detections",
    "errors",
    "frame_weights",
    "images",
    "invariant_flux",
    "iterations",
    "plot_recovery",
    "profiles",
    "pseudo_colour",
    "region_spectrum",
    "residual",
    "shrinkage",
    "source_spectra",
    "summary",
    "sure_curve",
    "unmixing",
    "whitened_residuals",
]
