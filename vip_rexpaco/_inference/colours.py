"""The spectrum that the whole disk shares."""

from dataclasses import replace

import numpy as np

from .._likelihood.approximate_model import Signal
from .._likelihood.hessian import channel_products
from .._operators.annuli import smooth
from .._operators.colours import band_places, linear_splines
from .._solvers.vmlmb import vmlmb
from .._tuning import TUNING
from .descent import Unknowns, cost_of
from .state import State


def with_spectrum(state: State) -> State:
    """Move the images' common tint into the spectrum, and fit that to every channel.

    Both rest on the disk's details, which the halo and the background cannot imitate.
    """
    likelihood, zooms = state.likelihood, state.sources.geometry.zooms
    model, annuli = likelihood.model, likelihood.annuli
    if len(model.data.live_channels) == 1:
        return state
    details = state.images - smooth(state.images, TUNING.pool_width * annuli.fwhm)
    blurred = annuli.blur(details) * annuli.coverage / likelihood.noise
    grey = blurred.mean(axis=0)
    tint = (np.tensordot(blurred, grey, 2) + 1) / (np.vdot(grey, grey) + 1)
    tint = np.clip(tint, 0.5, 2).astype(np.float32)
    state = replace(state, images=state.images / tint[:, None, None], spectrum=state.colours @ tint)

    shapes = np.tensordot(linear_splines(zooms, len(tint)).astype(np.float32) / tint, details, 1)
    hessian = channel_products(
        model.data, likelihood.statistics, [model.grid(Signal(shapes))], model.team
    )
    of_sky = likelihood.gradient(state.signal(), by_channel=True).images
    gradient = np.einsum("lyx,lyx->l", of_sky, shapes, dtype=float)
    spectrum = refit_spectrum(state.spectrum, hessian, gradient, zooms)
    mean = float(spectrum.mean())
    return replace(state, images=state.images * mean, spectrum=spectrum / mean)


def with_channels_free(state: State) -> State:
    """With an image for every channel, whose mean is held: a spectral feature may be local."""
    state, likelihood = state.with_images(len(state.spectrum)), state.likelihood
    light = np.abs(likelihood.annuli.blur(state.images.mean(axis=0)))
    colour = np.minimum(state.prior.colour, 1 / (light**2 + 1e-30))
    free = replace(state, regularization=replace(state.prior, colour=colour))
    unknowns, curvature = Unknowns(free, False), state.prior.curvature(state.images.mean(axis=0))
    diagonal = likelihood.noise**-2 + colour + 2 * (curvature[0] + curvature[2])

    def about_the_mean(gradient: np.ndarray) -> np.ndarray:
        images = unknowns.split(gradient)[0]
        steps = (images - images.mean(axis=0)) * (len(images) / diagonal)
        return unknowns.join(steps, 0 * state.amplitudes)

    cost = cost_of(free, unknowns)._replace(preconditioner=lambda *_: about_the_mean)
    return replace(state, images=unknowns.split(vmlmb(cost, TUNING.iterations).x)[0])


def band_covariance(zooms: np.ndarray) -> np.ndarray:
    """(channels, channels): of a spectrum about 1, which is mostly smooth across the band."""
    apart, (of_slopes, of_lines) = band_places(zooms)[:, None] - band_places(zooms), TUNING.spectra
    return of_slopes**2 * np.exp(-2 * apart**2) + of_lines**2 * np.eye(len(zooms))


def refit_spectrum(
    spectrum: np.ndarray, hessian: np.ndarray, gradient: np.ndarray, zooms: np.ndarray
) -> np.ndarray:
    """The spectrum that the chi-square's ``hessian`` and ``gradient`` in it favour."""
    prior, evidence = band_covariance(zooms), hessian @ (spectrum - 1) - gradient
    fitted = 1 + np.linalg.solve(prior @ hessian + np.eye(len(zooms)), prior @ evidence)
    return np.maximum(fitted, TUNING.faintest_channel * max(fitted.max(), 1))
