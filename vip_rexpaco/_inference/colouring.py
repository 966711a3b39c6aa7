"""The disk's spectrum, while the statistics are learnt.

When channels are weighed together, a wrong shape can make up for a wrong colour. So the slope is
first measured in each channel on its own. Speckles that turn with the sky have the star's colour,
so only a disk that shows some structure can change its spectrum.
"""

from dataclasses import replace

import numpy as np

from .._likelihood.approximate_model import Signal
from .._likelihood.hessian import channel_products
from .._operators.annuli import smooth
from .._operators.colours import band_places, common_tint, linear_splines, refit_spectrum
from .._tuning import TUNING
from .axisymmetric import featureless
from .state import Problem, State


def first_spectrum(problem: Problem, grey: State) -> np.ndarray:
    """(channels,): the slope that the channels show, each on its own, as far as it is certain.

    A ``grey`` fit hands a part of the disk's colour to the halo, so that is left in the data.
    """
    pull, power = _by_channel(problem, replace(grey, amplitudes=0 * grey.amplitudes))
    pull, power = pull.sum(axis=(1, 2), dtype=float), power.sum(axis=(1, 2), dtype=float).clip(0)
    places = _from_blue_to_red(grey)
    places -= np.average(places, weights=power + 1e-30)
    level = max(1 + pull.sum() / (power.sum() + 1e-30), 0)
    doubt = TUNING.slope_doubt**2
    slope = level * (places @ pull) / (level**2 * (places**2 @ power) + doubt)
    spectrum = np.maximum(1 + slope * places, TUNING.faint_parts)
    return spectrum / spectrum.mean()


def _by_channel(problem: Problem, state: State) -> tuple[np.ndarray, np.ndarray]:
    """(channels, y, x) each: how hard the data pull at the sky's multiple, and its precision."""
    model, apart = problem.approximate, [own.channels_apart() for own in state.statistics]
    sky = np.tensordot(state.colours.astype(np.float32), state.images, 1)
    pull = -sky * model.gradient(apart, state.residuals(model)).images
    return pull, sky * model.hessian(apart)(Signal(sky)).images


def blueness(state: State) -> float:
    """The spectrum's rise from the band's middle to its blue end; 0 for a red disk."""
    return max(-float(np.polyfit(_from_blue_to_red(state), state.spectrum, 1)[0]), 0)


def _from_blue_to_red(state: State) -> np.ndarray:
    """(channels,): each one's place in the band, from -1 to 1."""
    return 2 * band_places(state.sources.geometry.zooms) - 1


def with_colours(problem: Problem, state: State) -> State:
    """Move the images' common tint into the spectrum, and fit that to every channel."""
    model, annuli, zooms = problem.approximate, problem.annuli, state.sources.geometry.zooms
    if len(model.data.live_channels) == 1:
        return state
    details = np.array([own - annuli.ratio(own, 1 + 0 * own, annuli.fwhm) for own in state.images])
    # Broader light could be the halo's, and a blue disk would take in more of that.
    sharp = annuli.blur(details) - smooth(details, TUNING.colour_scale * annuli.fwhm)
    clear = 1 - featureless(problem, state)
    tint = 1 + np.float32(clear) * (
        common_tint(sharp, state.probed.of_pixels).astype(np.float32) - 1
    )
    state = replace(state, images=state.images / tint[:, None, None], spectrum=state.colours @ tint)
    shapes = np.tensordot(linear_splines(zooms, len(tint)).astype(np.float32) / tint, details, 1)
    of_sky = problem.model.gradient(state.statistics, state.residuals(problem.model), None).images
    hessian = channel_products(
        model.data, state.statistics, [model.grid(Signal(shapes))], model.team
    )
    gradient = np.einsum("lyx,lyx->l", of_sky, shapes, dtype=float)
    spectrum = refit_spectrum(state.spectrum, clear**2 * hessian, clear**2 * gradient, zooms)
    return replace(
        state,
        images=state.images * np.float32(spectrum.mean()),
        spectrum=spectrum / spectrum.mean(),
    )
