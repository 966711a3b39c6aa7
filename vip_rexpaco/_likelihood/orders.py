"""The Hessian, averaged over azimuth: one small matrix for each azimuthal order.

Rotation only turns the phase of a wave in azimuth, so space and time are weighed apart and no
image is rotated. The PSF is taken for a Gaussian, and a few patches stand for their whole ring.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._covariance.covariances import PatchStatistics
from .._covariance.learning import Statistics
from .._operators.annuli import SIGMA_PER_FWHM, radial_profile
from .._operators.patches import Patch
from .._operators.patchwork import Patchwork
from .._operators.polar import Polar
from .._tuning import TUNING
from .approximate_model import ApproximateModel


class OrderHessian(NamedTuple):
    """Between the `Polar` shapes of a few spectra, which come one after another."""

    of_sky: np.ndarray  # (bands, shapes, shapes)
    still: np.ndarray  # of order 0, between the shapes, the halo's rings and the background
    lobes: np.ndarray  # of order 2, between the shapes and the halo's rings

    def scaled(self, gain: float) -> "OrderHessian":
        return OrderHessian(*(gain * own for own in self))


def order_hessian(
    model: ApproximateModel, statistics: Statistics, polar: Polar, spectra: np.ndarray
) -> OrderHessian:
    """For a sky in each of ``spectra`` (n, channels)."""
    geometry, nuisances, rings = model.data.geometry, model.nuisances, len(polar.radii)
    dimming = model.imaging.dimming * np.ones(geometry.sky_shape)
    dimming = np.interp(polar.radii, *radial_profile(dimming, geometry.sky_radius()))
    spectra = (spectra * model.imaging.psf_sums).astype(np.float32)
    sigma, size = geometry.fwhm * SIGMA_PER_FWHM, len(spectra) * rings
    widths = np.hypot(sigma * geometry.zooms, polar.step / np.sqrt(2 * 3))
    more = len(nuisances.profiles(polar.radii))
    chosen, weights = _sample_of(model.data)

    def add(member: int) -> OrderHessian:
        of_sky, low = np.zeros((len(polar.orders), size, size)), np.zeros((2, *[size + more] * 2))
        for n, weight in zip(chosen[member :: model.team.size], weights[member :: model.team.size]):
            patch, own = model.data.patches[n], statistics[n]
            depth, radius = patch.transmission.shape[1], np.hypot(*patch.offsets.T)
            apart = radius[:, None] * geometry.zooms[:depth] - polar.radii[:, None, None]
            apart /= widths[:depth]
            near = np.flatnonzero(np.abs(apart).min(axis=(1, 2)) < 3)
            splines = np.exp(-(apart[near] ** 2) / 2) * dimming[near, None, None]
            splines *= polar.step / widths[:depth] / np.sqrt(2 * np.pi)
            shapes = (spectra[:, None, None, :depth] * splines).reshape(-1, len(radius), depth)
            places = (rings * np.arange(len(spectra))[:, None] + near).ravel()
            blur = np.exp(-((sigma * polar.orders[:, None] / (radius + sigma)) ** 2) / 2)
            products = _products(patch, own, shapes, polar.orders, blur)
            of_sky[:, places[:, None], places] += weight * products
            if more:
                shapes = np.concatenate([shapes, nuisances.profiles(radius)[..., :depth]])
                places = np.append(places, size + np.arange(more))
                products = _products(patch, own, shapes, np.array([0, 2]), blur[[0, 2]])
                low[:, places[:, None], places] += weight * products
        still, lobes = low if more else of_sky[[0, 2]]
        ends = size + nuisances.size - nuisances.lobe_size, size + nuisances.lobe_size // 2
        return OrderHessian(of_sky, still[: ends[0], : ends[0]], lobes[: ends[1], : ends[1]])

    return OrderHessian(*(np.sum(own, axis=0) for own in zip(*model.team.each(add))))


def _sample_of(data: Patchwork) -> tuple[np.ndarray, np.ndarray]:
    """Some patches at every separation, and for how many each stands in a whole ring."""
    radii = [np.hypot(*patch.offsets.T) / data.geometry.data_step for patch in data.patches]
    middles = np.array([own.mean() for own in radii])
    outwards = np.argsort(middles)
    in_ring = np.sum(np.abs(middles[outwards, None] - middles) < data.side / 2, axis=1)
    chances = np.minimum(TUNING.ring_patches / in_ring, 1)
    chosen = outwards[::-1][np.diff(np.ceil(np.cumsum(chances[::-1])), prepend=0) > 0]
    pixels = np.concatenate([radii[n] for n in chosen])
    shares = np.bincount(pixels.astype(int), 1 / (2 * np.pi * np.maximum(pixels, 1)))
    shares = ndimage.uniform_filter1d(shares, 3)
    return chosen, np.array([1 / shares[radii[n].astype(int)].mean() for n in chosen])


def _products(
    patch: Patch, own: PatchStatistics, shapes: np.ndarray, orders: np.ndarray, blur: np.ndarray
) -> np.ndarray:
    """(orders, n, n): between ``shapes`` (n, pixels, channels), each times a wave that turns."""
    by_mode = own.modes @ (shapes * patch.transmission).astype(np.float32).swapaxes(1, 2)
    phases = np.outer(orders, np.arctan2(*patch.offsets.T[::-1]))
    waves = (blur[..., None] * np.dstack([np.cos(phases), np.sin(phases)])).astype(np.float32)
    alike = waves @ waves.swapaxes(1, 2)
    phases = np.outer(np.deg2rad(patch.angles), orders)
    turned = patch.blend @ np.hstack([np.cos(phases), np.sin(phases)]).astype(np.float32)
    in_time = np.sum((own.temporal @ turned) ** 2, axis=1)
    in_time += own.mean_precision[:, None] * (own.weights @ turned) ** 2
    in_time = in_time.reshape(-1, 2, len(orders)).sum(axis=1)
    total = np.zeros((len(orders), len(shapes), len(shapes)))
    for part, spatial, of_time in zip(own.groups(), own.spatial, in_time):
        values = np.ascontiguousarray(by_mode[:, part])
        weighed = values.reshape(-1, len(spatial)) @ (alike * (spatial.T @ spatial))
        products = (
            weighed.reshape(len(orders) * len(shapes), -1) @ values.reshape(len(shapes), -1).T
        )
        total += of_time[:, None, None] * products.reshape(total.shape)
    return total
