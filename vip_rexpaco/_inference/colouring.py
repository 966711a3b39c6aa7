"""The disk's colours, while the statistics are learnt.

When channels are weighed together, a wrong shape can make up for a wrong colour, so a coloured disk
needs its colours free from the start. But free colours let a smooth disk pass for starlight, so a
disk that is known to be grey is better fitted as one image.
"""

from dataclasses import replace

import numpy as np

from .._likelihood.approximate_model import Signal
from .._likelihood.hessian import channel_products
from .._operators.annuli import smooth
from .._operators.colours import band_places, common_tint, linear_splines, refit_spectrum
from .._operators.patterns import harmonics
from .._tuning import TUNING
from .floor import soft_step
from .state import Problem, State


def is_grey(problem: Problem, state: State) -> bool:
    """Whether the channels, each on its own, rule out a slope of the disk or across it."""
    (pull, power), geometry = _by_channel(problem, state), state.sources.geometry
    places = _from_blue_to_red(state)
    places -= np.average(places, weights=power.sum(axis=(1, 2)).clip(0) + 1e-30)
    pull, power = np.tensordot(places, pull, 1), np.tensordot(places**2, power, 1)
    y, x = np.indices(geometry.sky_shape)
    parts = harmonics(np.arctan2(y - geometry.sky_star[1], x - geometry.sky_star[0]))[:3]
    precisions = np.tensordot(parts**2, power, 2).clip(1e-30)
    # Root mean squares over the disk's light: a part that holds little of it counts for little.
    slopes = np.abs(np.tensordot(parts, pull, 2)) / np.sqrt(precisions * precisions[0])
    return bool(slopes.max() + TUNING.slope_doubt / precisions[0] ** 0.5 < TUNING.grey_slope)


def first_spectrum(problem: Problem, grey: State) -> np.ndarray:
    """(channels,): the slope that the channels show, each on its own, as far as it is certain.

    A ``grey`` fit hands a part of the disk's colour to the halo, so that is left in the data.
    """
    pull, power = _by_channel(problem, replace(grey, amplitudes=0 * grey.amplitudes))
    pull, power = pull.sum(axis=(1, 2), dtype=float), power.sum(axis=(1, 2), dtype=float).clip(0)
    places = _from_blue_to_red(grey)
    places -= np.average(places, weights=power + 1e-30)
    level = max(1 + pull.sum() / (power.sum() + 1e-30), 0)
    doubt = (TUNING.slope_doubt / TUNING.grey_slope) ** 2
    slope = level * (places @ pull) / (level**2 * (places**2 @ power) + doubt)
    spectrum = np.maximum(1 + slope * places, TUNING.least_first_spectrum)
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


def made_grey(state: State) -> State:
    """With the same image in every channel."""
    images = np.repeat(state.images.mean(axis=0, keepdims=True), len(state.images), axis=0)
    return replace(state, images=images, spectrum=np.ones_like(state.spectrum))


def with_colours(problem: Problem, state: State) -> State:
    """Move the images' common tint into the spectrum, and fit that to every channel."""
    model, annuli, zooms = problem.approximate, problem.annuli, state.sources.geometry.zooms
    if len(model.data.live_channels) == 1:
        return state
    details = np.array([own - annuli.ratio(own, 1 + 0 * own, annuli.fwhm) for own in state.images])
    tint = _shared_tint(problem, state, details)
    state = replace(state, images=state.images / tint[:, None, None], spectrum=state.colours @ tint)
    shapes = np.tensordot(linear_splines(zooms, len(tint)).astype(np.float32) / tint, details, 1)
    of_sky = problem.model.gradient(state.statistics, state.residuals(problem.model), None).images
    hessian = channel_products(
        model.data, state.statistics, [model.grid(Signal(shapes))], model.team
    )
    gradient = np.einsum("lyx,lyx->l", of_sky, shapes, dtype=float)
    spectrum = refit_spectrum(state.spectrum, hessian, gradient, zooms)
    return replace(
        state,
        images=state.images * np.float32(spectrum.mean()),
        spectrum=spectrum / spectrum.mean(),
    )


def _shared_tint(problem: Problem, state: State, details: np.ndarray) -> np.ndarray:
    """(images,): from the sharp ``details``, or from broader ones if the disk is faint and smooth.

    The sharp details of such a disk come out too blue, and a blue disk takes in the star's halo.
    """
    annuli, precision = problem.annuli, state.probed.of_pixels
    middle, wide = (smooth(details, width * annuli.fwhm) for width in (1, TUNING.broad_detail))
    sharp, broad = annuli.blur(details) - middle, middle - wide
    of_sharp, of_broad = (
        np.average(own.mean(axis=0) ** 2 * precision, weights=annuli.coverage) + 1e-30
        for own in (sharp, broad)
    )
    ratio, snr = TUNING.smooth_disk
    share = soft_step(of_broad / of_sharp / ratio) * soft_step(snr / of_sharp**0.5)
    tint = common_tint(sharp, precision) ** (1 - share)
    return (tint * common_tint(broad, precision) ** (TUNING.broad_tint * share)).astype(np.float32)
