"""The disk's spectrum, which is fitted together with its images while the statistics are learnt.

Speckles hide all that is smooth across the rescaled channels, so a broad disk's flux is read from
how its light bends with the wavelength. A spectrum that bends by a tenth can then pass for as much
light again. The two trade so freely that fitting each with the other held would hardly move them.
The spectrum's slope needs no unknown, because the images at the two ends of the band hold it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._likelihood.approximate_model import Signal
from .._likelihood.hessian import channel_products
from .._operators.annuli import smooth
from .._operators.colours import band_places, common_tint, spectrum_shapes
from .._tuning import TUNING
from .axisymmetric import featureless
from .state import Problem, State

_FAINTEST = 0.02  # of the mean: no image could be divided by a spectrum of 0


class FreeSpectrum(NamedTuple):
    """The spectrum as unknowns of a round. Each adds one of some ``shapes``, to first order."""

    disk: np.ndarray  # (y, x, channels) on the model grid, were its spectrum flat
    shapes: np.ndarray  # (channels, n)
    start: np.ndarray  # (channels,) the spectrum before the round
    found: np.ndarray  # (n,) how much of each the spectrum has already
    precision: float  # of the prior on each
    inverse: np.ndarray  # (n, n) of the cost's Hessian in them, were the images held

    def light(self, steps: np.ndarray) -> np.ndarray:
        """What the ``steps`` add to the model grid."""
        return self.disk * (self.shapes @ steps)

    def adjoint(self, grid: np.ndarray) -> np.ndarray:
        return np.einsum("yxl,yxl->l", grid, self.disk) @ self.shapes

    def spectrum(self, steps: np.ndarray) -> np.ndarray:
        """(channels,): after the ``steps``, with a mean of 1."""
        moved = np.maximum(self.start + self.shapes @ steps, _FAINTEST, dtype=float)
        return moved / moved.mean()


def free_spectrum(problem: Problem, state: State) -> FreeSpectrum | None:
    """None if there is no bend to fit, or no disk yet to show one."""
    model = problem.approximate
    if len(model.data.live_channels) < 3 or not state.images.any() or problem.model is not model:
        return None
    disk = model.grid(Signal(state.images, state.colours / state.spectrum[:, None]))
    shapes = spectrum_shapes(model.data.geometry.zooms).astype(np.float32)
    found = (np.linalg.pinv(shapes) @ (state.spectrum - 1)).astype(np.float32)
    # Speckles that turn with the sky have the star's colour, so only structure shows a disk's.
    precision = 1 / ((1 - featureless(problem, state)) ** 2 + 1e-9)
    held = shapes.T @ channel_products(model.data, state.statistics, [disk], model.team) @ shapes
    inverse = np.linalg.inv(held + precision * np.eye(len(found)))
    return FreeSpectrum(disk, shapes, state.spectrum, found, precision, inverse.astype(np.float32))


def with_common_tint_moved(problem: Problem, state: State) -> State:
    """From the images' sharp details into the spectrum, which the broader light then follows."""
    if len(state.images) == 1:
        return state
    annuli = problem.annuli
    details = np.array([own - annuli.ratio(own, 1 + 0 * own, annuli.fwhm) for own in state.images])
    # Broader light could be the halo's, and a blue disk would take in more of that.
    sharp = annuli.blur(details) - smooth(details, TUNING.colour_scale * annuli.fwhm)
    tint = 1 + (1 - featureless(problem, state)) * (common_tint(sharp, state.probed.of_pixels) - 1)
    spectrum = state.colours @ tint
    images = state.images * (spectrum.mean() / tint[:, None, None]).astype(np.float32)
    return replace(state, images=images, spectrum=spectrum / spectrum.mean())


def blueness(state: State) -> float:
    """The spectrum's rise from the band's middle to its blue end; 0 for a red disk."""
    from_blue_to_red = 2 * band_places(state.sources.geometry.zooms) - 1
    return max(-float(np.polyfit(from_blue_to_red, state.spectrum, 1)[0]), 0)
