"""The disk's spectrum, which is fitted together with its images while the statistics are learnt.

Speckles hide all that is smooth across the rescaled channels, so a broad disk's flux is read from
how its light bends with the wavelength. A spectrum that bends by a tenth can then pass for as much
light again. The two trade so freely that fitting each with the other held would hardly move them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._likelihood.approximate_model import Signal
from .._likelihood.hessian import channel_products
from .._operators.annuli import smooth
from .._operators.colours import band_places, colour_zones, common_tint, spectrum_shapes
from .._tuning import TUNING
from .axisymmetric import featureless
from .state import Problem, State

_FAINTEST = 0.02  # of the mean: no image could be divided by a spectrum of 0


class FreeSpectrum(NamedTuple):
    """The spectrum as unknowns of a round. Each adds one of the ``shapes`` in one of the zones."""

    disk: np.ndarray  # (y, x, channels) on the model grid, were its spectrum flat
    zones: np.ndarray  # (y, x, zones) on that grid; the first is the whole field
    shapes: np.ndarray  # (channels, n)
    found: np.ndarray  # (zones * n,) how much of each the disk has already
    precision: float  # of the prior on each
    inverse: np.ndarray  # (zones * n, zones * n) about that of the cost's Hessian in them

    def _spectra(self, steps: np.ndarray) -> np.ndarray:
        return steps.reshape(self.zones.shape[-1], -1) @ self.shapes.T

    def light(self, steps: np.ndarray) -> np.ndarray:
        """What the ``steps`` add to the model grid, to first order."""
        return self.disk * np.tensordot(self.zones, self._spectra(steps), 1)

    def adjoint(self, grid: np.ndarray) -> np.ndarray:
        return (np.tensordot(self.zones, grid * self.disk, ((0, 1), (0, 1))) @ self.shapes).ravel()

    def moved(self, state: State, steps: np.ndarray) -> State:
        """The ``state`` after the ``steps``."""
        spectrum = np.maximum(state.spectrum + self._spectra(steps)[0], _FAINTEST)
        bends = self._spectra(self.found + steps)[1:].T
        return replace(state, spectrum=spectrum / spectrum.mean(), bends=bends)


def free_spectrum(problem: Problem, state: State) -> FreeSpectrum | None:
    """None if there is no spectrum to fit, or no disk yet to show one."""
    model, geometry = problem.approximate, problem.approximate.data.geometry
    if len(model.data.live_channels) == 1 or not state.images.any() or problem.model is not model:
        return None
    disk = model.grid(Signal(state.images, state.colours / state.spectrum[:, None]))
    y, x = np.indices(geometry.model_shape) - geometry.model_star[::-1, None, None]
    on_grid, on_sky = (
        np.dstack([np.ones(own.shape, np.float32), *colour_zones(own, geometry)])
        for own in (
            (x + 1j * y) * geometry.model_step * geometry.zooms.mean(),
            geometry.sky_offsets(),
        )
    )
    shapes = spectrum_shapes(geometry.zooms).astype(np.float32)
    bends = np.zeros((len(shapes), on_sky.shape[2] - 1)) if state.bends is None else state.bends
    found = (np.linalg.pinv(shapes) @ np.column_stack([state.spectrum - 1, bends])).T.ravel()
    # Speckles that turn with the sky have the star's colour, so only structure shows a disk's.
    precision = 1 / ((1 - featureless(problem, state)) ** 2 + 1e-9)
    held = shapes.T @ channel_products(model.data, state.statistics, [disk], model.team) @ shapes
    power = problem.annuli.blur(state.images.mean(axis=0)) ** 2 * state.probed.of_pixels
    overlaps = np.einsum("yx,yxj,yxk->jk", power / power.sum(), on_sky, on_sky)
    inverse = np.linalg.inv(np.kron(overlaps, held) + precision * np.eye(len(found)))
    return FreeSpectrum(
        disk, on_grid, shapes, found.astype(np.float32), precision, inverse.astype(np.float32)
    )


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
