"""Fit the spectra and positions of point sources under the statistics."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._covariance.learning import Statistics
from .._tuning import TUNING
from .approximate_model import ApproximateModel, Signal
from .hessian import channel_products
from .point_sources import Measurement, Products, Sources, patches_near, stamp, stamp_and_shifts


def refitted(
    model: ApproximateModel, statistics: Statistics, sources: Sources, gradient: np.ndarray
) -> Sources:
    """One Gauss-Newton step for all, given the chi-square's ``gradient`` (channels, y, x)."""
    for index in np.flatnonzero(sources.active & (len(gradient) > 1)).tolist():
        sources, gradient = _with_positive_rival(model, statistics, sources, gradient, index)
    channels, fluxes, steps = len(gradient), sources.fluxes.copy(), 0 * sources.positions
    measurements, crowding, follows = [], _crowding(sources), np.zeros((*fluxes.shape, 2))
    for index, (position, before) in enumerate(zip(sources.positions, sources.fluxes)):
        stamps, last = stamp_and_shifts(sources.geometry, position), sources.measurements[index:]
        known = _products(model, statistics, position, stamps, last[0].products if last else None)
        products = known.hessian
        pulls = -np.tensordot(stamps, gradient, ((1, 2), (1, 2))).astype(float)

        precision = products[:channels, :channels]
        evidence = pulls[0] + precision @ before
        smooth_flux, smooth_covariance = smoothed_spectrum(precision, evidence)
        # From the templates' channels to the parameters: each channel's flux, then x and y.
        chain = np.zeros((3 * channels, channels + 2))
        chain[:channels, :channels] = np.eye(channels)
        chain[channels : 2 * channels, -2] = chain[2 * channels :, -1] = smooth_flux
        # A channel that says nothing keeps the smooth value, with a vast error.
        vague = 1e-7 * np.diag(precision).max() + 1e-30
        fisher = chain.T @ products @ chain
        fisher += np.diag([vague] * channels + [TUNING.source_box**-2] * 2)
        flux = np.linalg.solve(fisher[:channels, :channels], evidence + vague * smooth_flux)
        covariance = np.linalg.inv(fisher)
        measurements.append(
            Measurement(
                flux, smooth_flux, smooth_covariance, covariance, evidence, precision, known
            )
        )
        shines = sources.active[index]
        fluxes[index] = before + (smooth_flux * shines - before) / crowding[index]
        if shines and smooth_flux @ evidence > 4:
            # In a narrow band a shift outwards looks like a change of colour, so both move at once.
            left = pulls.ravel() - products[:, :channels] @ (smooth_flux - before)
            follows[index] = -smooth_covariance @ fisher[:channels, -2:]
            curvature = fisher[-2:, -2:] + fisher[-2:, :channels] @ follows[index]
            steps[index] = np.linalg.solve(curvature, chain[:, -2:].T @ left)
    moved = sources.shifted(steps / crowding[:, None])
    fluxes += np.einsum("nlk,nk->nl", follows, moved.positions - sources.positions)
    return replace(moved, fluxes=fluxes, measurements=tuple(measurements))


def _with_positive_rival(
    model: ApproximateModel,
    statistics: Statistics,
    sources: Sources,
    gradient: np.ndarray,
    index: int,
) -> tuple[Sources, np.ndarray]:
    """With a positive source in place of a lone negative one, if it fits better.

    Once the channels are rescaled, a planet that is bright in the first looks much like a negative
    source in the last, further out. Small steps do not lead from the one to the other.
    """
    place, (low, high) = sources.positions[index], sources.boxes[index]
    steps = np.linspace(-1.5, 1.5, 49) * sources.geometry.fwhm
    apart = np.linalg.norm(sources.positions[sources.active] - place, axis=1)
    if sources.fluxes[index].sum() > 0 or np.sum(apart < steps[-1]) > 1:
        return sources, gradient

    def gradient_of(other: Sources) -> np.ndarray:
        change = other.sky() - sources.sky()
        return gradient + (model.hessian(statistics)(Signal(change)).images if change.any() else 0)

    places = place + np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    places = places[np.all((low <= places) & (places <= high), axis=1)]
    without = gradient_of(sources.retiring(np.arange(len(sources)) == index))
    evidence = np.array([ndimage.map_coordinates(-one, places.T[::-1], float) for one in without])

    def fits_near(centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each place's spectrum and gain. The precision, so the gain too, holds only nearby."""
        point = stamp(sources.geometry, centre)[None]
        precision = _products(model, statistics, centre, point, None).hessian
        _, by_penalty, merits = _spectra_by_penalty(precision, evidence)
        spectra = by_penalty[merits.argmax(axis=0), :, np.arange(len(places))]
        return spectra, np.sum(spectra * evidence.T, axis=1)

    spectra, gains = fits_near(place)
    distances = np.linalg.norm(places - place, axis=1)
    if spectra[distances.argmin()].sum() > 0:
        return sources, gradient
    own, best = gains[distances < 1].max(), np.argmax(gains * (spectra.sum(axis=1) > 0))
    spectra, gains = fits_near(places[best])
    if spectra[best].sum() <= 0 or gains[best] <= own:
        return sources, gradient
    rival = replace(sources, positions=sources.positions.copy(), fluxes=sources.fluxes.copy())
    rival.positions[index], rival.fluxes[index] = places[best], spectra[best]
    return rival, gradient_of(rival)


def _products(
    model: ApproximateModel,
    statistics: Statistics,
    position: np.ndarray,
    stamps: np.ndarray,
    last: Products | None,
) -> Products:
    """They are dear, and hardly change while the source stays within half a pixel."""
    if last and last.statistics is statistics and np.hypot(*(position - last.position)) < 0.5:
        return last
    grey = np.ones((model.data.grid_shape[2], 1))
    # Less its axisymmetric part, a point reaches all around the star.
    near = list(model.data.numbers) if model.rings else patches_near(model.data, position)
    grids = [model.grid(Signal(one[None], grey)) for one in stamps]
    hessian = channel_products(model.data, statistics, grids, model.team, near)
    return Products(hessian, position, statistics)


def _crowding(sources: Sources) -> np.ndarray:
    """How many sources claim each one's light. If all took a whole step, they would diverge."""
    offsets = (sources.positions[:, None] - sources.positions) / sources.geometry.fwhm
    overlaps = np.exp(-np.sum(offsets**2, axis=-1)) @ sources.active
    return np.where(sources.active, overlaps, 1)


def smoothed_spectrum(precision: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum and its covariance, under the likeliest penalty on first differences."""
    trials, spectra, merit = _spectra_by_penalty(precision, evidence[:, None])
    # Averaged over weights, so that the result does not jump from one round to the next.
    odds = np.exp((merit[:, 0] - merit.max()) / 2)
    odds /= odds.sum()
    return odds @ spectra[..., 0], np.tensordot(odds, np.linalg.inv(trials), 1)


def _spectra_by_penalty(precision: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each penalty: the precision, and for each column of ``evidence`` a spectrum and merit."""
    channels = len(evidence)
    differences = np.diff(np.eye(channels), axis=0)
    scale = np.trace(precision) / channels + 1e-30
    weights = scale * np.logspace(-6, 4, 41)
    trials = precision + weights[:, None, None] * (differences.T @ differences)
    trials += 1e-9 * scale * np.eye(channels)
    spectra = np.linalg.solve(trials, evidence[None])
    simplicity = (channels - 1) * np.log(weights) - np.linalg.slogdet(trials)[1]
    return trials, spectra, np.sum(spectra * evidence, axis=1) + simplicity[:, None]
