"""The prior on the extended image, whose weights follow from an estimate of that image.

It says three things of a disk, in units of the disk's own brightness. Its light changes little
from pixel to pixel, least of all along a structure. Where there is little light, of either sign,
there is probably none. And its colour is much the same everywhere. The manual writes it out.
"""

import numpy as np
from scipy import ndimage

from .._likelihood.likelihood import Likelihood
from .._tuning import TUNING
from .regularization import Regularization, isotropic


def weak_regularization(likelihood: Likelihood, images: np.ndarray) -> Regularization:
    """Hardly any, so that the residuals hold none of the sky."""
    noise, zero = likelihood.noise, np.zeros_like(likelihood.noise)
    light = likelihood.annuli.blur(images.mean(axis=0))
    return Regularization(
        smooth=TUNING.weak_smoothness / noise,
        epsilon=noise,
        metric=isotropic(noise),
        sparse=zero,
        colour=1 / (noise**2 + light**2),
        ridge=np.array([zero, zero]),
    )


def first_regularization(likelihood: Likelihood) -> Regularization:
    """In units of the noise alone, for a first image that shows how bright the disk is."""
    noise = likelihood.noise
    (of_gradient, of_value), quadratic = TUNING.first_weights, 1 / np.finfo(np.float32).eps ** 0.5
    return Regularization(
        smooth=of_gradient * quadratic / noise,
        epsilon=quadratic * noise,
        metric=isotropic(noise),
        sparse=0 * noise,
        colour=noise**-2,
        ridge=of_value * np.array([noise, noise]) ** -2,
    )


def brightness(likelihood: Likelihood, light: np.ndarray) -> float:
    """Of the best-seen parts of ``light`` (y, x); never 0, even for an empty sky."""
    evidence = (light.astype(float) / likelihood.noise) ** 2 * likelihood.annuli.coverage
    mean = np.sum(evidence * light) / (np.sum(evidence) + 1e-30)
    return max(float(mean), TUNING.least_brightness * float(likelihood.noise.min()))


def disk_regularization(
    likelihood: Likelihood, images: np.ndarray, slack: float = 0.0
) -> Regularization:
    """With the weights that ``images`` imply. ``slack`` lets light appear where they have none."""
    image, noise = images.mean(axis=0), likelihood.noise

    def blur(values: np.ndarray, width: float) -> np.ndarray:
        sigma = width * likelihood.annuli.fwhm
        return ndimage.gaussian_filter(values, sigma, mode="nearest", truncate=3, axes=(-2, -1))

    light = blur(image, TUNING.light_width)
    # A flat level cannot be told from the background, so the field's darkest part counts as empty.
    level = max(float(np.quantile(light[likelihood.annuli.seen], TUNING.darkest)), 0)
    image, light = image - level, (light - level).clip(0)
    typical = brightness(likelihood, light)
    # Under the mask, or where the noise outshines the disk, an artefact must not vouch for itself.
    trust = np.minimum(likelihood.model.transmission, 1) / (
        1 + (noise / (TUNING.doubt * typical)) ** 2
    )
    light = trust * light + (1 - trust) * np.minimum(light, typical)
    trend = blur(light, TUNING.pool_width) + TUNING.least_trend * typical

    dy, dx = trust * np.array(np.gradient(blur(image / trend, TUNING.light_width / 2)))
    covariance = blur(np.array([dx * dx, dx * dy, dy * dy]), TUNING.pool_width).astype(float)
    of_light, of_typical = TUNING.least_slope
    least = ((of_light * light) ** 2 + ((of_typical + slack / 3) * typical) ** 2) / trend**2
    # The forward model errs by a share of the disk's light, which acts as more noise.
    tempering = 1 + (TUNING.model_error * typical / noise) ** 2
    per_light = tempering / (light + (TUNING.dark + slack) * typical) ** 2
    tints = np.mean(blur(images - image, TUNING.light_width) ** 2, axis=0)
    return Regularization(
        smooth=TUNING.smoothness * tempering,
        epsilon=np.ones_like(noise),
        metric=_steered_inverse(covariance, least),
        sparse=0 * noise,
        colour=TUNING.greyness[0]
        * tempering
        / (tints + TUNING.greyness[1] ** 2 * tempering / per_light),
        ridge=np.array([own * per_light for own in TUNING.sparsity]),
        trend=trend,
        tempering=tempering,
    )


def _steered_inverse(covariance: np.ndarray, least: np.ndarray) -> np.ndarray:
    """(3, y, x): the inverse of the gradient's covariance, to which ``least`` is added.

    Noise and a ridge's own bend make it rounder than it is, so its axis ratio is raised to a power.
    """
    xx, xy, yy = covariance
    spread = np.hypot((xx - yy) / 2, xy) + 1e-30
    across = (xx + yy) / 2 + least + spread
    ratio = np.maximum(across - 2 * spread, least) / across
    along = across * np.maximum(ratio**TUNING.anisotropy, TUNING.least_axis_ratio)
    mean, half = (1 / across + 1 / along) / 2, (1 / across - 1 / along) / 2
    cos, sin = (xx - yy) / 2 / spread, xy / spread  # of twice the direction across the structure
    return np.array([mean + half * cos, half * sin, mean - half * cos], np.float32)
