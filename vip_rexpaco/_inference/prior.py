"""Our two priors: a weak one while the statistics are learnt, and one that follows the disk.

The second says what disks are like, in units of the disk's own brightness: light changes by a
small share of itself from pixel to pixel, least of all along a structure, and where none is
evident there is probably none, the more so the more of the field is dark. So its weights fall as
the disk brightens or broadens, and the data take over.
"""

import numpy as np

from .._operators.annuli import Annuli, smooth
from .._tuning import TUNING
from .regularization import Clues, Regularization, isotropic, quadratic


def soft_step(ratio: np.ndarray | float) -> np.ndarray:
    """Rises smoothly from 0 to 1 as ``ratio`` passes 1."""
    return 1 - 1 / (1 + np.minimum(ratio, TUNING.steepness) ** TUNING.steepness)


def typical_brightness(blurred: np.ndarray, noise: np.ndarray, annuli: Annuli) -> float:
    """Of the disk's best-seen parts; never far below the least noise."""
    light = np.maximum(blurred, 0).astype(float)
    significance = (light / noise) ** 2 * annuli.coverage
    mean = np.sum(significance * light) / (np.sum(significance) + 1e-30)
    return max(float(mean), TUNING.evident[1] * float(noise.min()))


def darkness(light: np.ndarray, noise: np.ndarray, annuli: Annuli) -> tuple[np.ndarray, float]:
    """From 0 to 1: whether each pixel lacks evident ``light``, and the mean around the disk."""
    typical, (of_light, of_noise) = typical_brightness(light, noise, annuli), TUNING.evident
    dark = 1 / (1 + (light / (of_light * typical + of_noise * noise)) ** 2)
    telling = annuli.coverage / (1 + (TUNING.detection * noise / typical) ** 2)
    flux, (share, beyond) = np.cumsum(annuli.total(light * telling, 1)), TUNING.surroundings
    reach = beyond * np.searchsorted(flux, share * flux[-1]) + annuli.fwhm
    around = soft_step(min(reach, annuli.last_whole) ** 2 / (annuli.radius + 1) ** 2)
    return dark, float(np.average(dark, weights=telling * around))


def weak_regularization(clues: Clues) -> Regularization:
    """Hardly any, and no bound at 0: the residuals must hold none of the disk."""
    noise, annuli = clues.noise, clues.annuli
    blurred = clues.trust * annuli.blur(clues.images.mean(axis=0))
    # Where even the disk's bright parts would be lost in the noise, the image need not fit that.
    typical = typical_brightness(blurred, noise, annuli)
    lost = blurred.any() / (1 + (typical / 3 / noise) ** 2)
    # Without more of it under a source, the disk and the source would trade flux freely.
    weight = TUNING.weak_smoothness + lost**2 / 2 + TUNING.under_sources * clues.sources**0.5
    spread = np.hypot(noise, TUNING.faint_parts * smooth(np.abs(blurred), annuli.fwhm))
    return quadratic(isotropic(weight / spread**2), _colour_weight(clues, blurred))


def adaptive_regularization(clues: Clues) -> Regularization:
    """Weights of one over the brightness."""
    noise, annuli, image = clues.noise, clues.annuli, clues.images.mean(axis=0)
    blurred = annuli.blur(image)
    evident = clues.trust * (blurred - annuli.ring_level(blurred).clip(0, clues.doubt)).clip(0)
    typical = typical_brightness(evident, noise, annuli)
    local = TUNING.faint_parts * typical + evident**3 / (evident**2 + noise**2)
    dark, dark_share = darkness(evident, noise, annuli)
    if_masked = _cavity_share(clues, evident, typical)
    emptiness = clues.trust * dark * dark_share**0.5 + (1 - clues.trust) * if_masked
    least_step = TUNING.least_step[0] * local + TUNING.least_step[1] * noise
    return Regularization(
        smooth=TUNING.smoothness / local * (1 + TUNING.smoother_under_sources * clues.sources),
        epsilon=least_step,
        metric=_steered_metric(image, local, noise, annuli.fwhm),
        # Under a source, sparsity would hand that the disk's flux.
        sparse=emptiness * (1 - clues.sources) / noise,
        colour=_colour_weight(clues, blurred),
    )


def _cavity_share(clues: Clues, light: np.ndarray, typical: float) -> float:
    """From 0 to 1: a disk goes on under a mask only if its innermost clear light is bright.

    Light at the mask's rim cannot vouch for that, as smooth starlight often leaves some there.
    """
    annuli = clues.annuli
    clear = clues.trust * soft_step(typical / (TUNING.clear_light * clues.noise))
    innermost = clear * (1 - clear) * (annuli.radius < annuli.last_whole) + 1e-12
    return float(1 - soft_step(np.average(light, weights=innermost) / typical))


def _steered_metric(
    image: np.ndarray, local: np.ndarray, noise: np.ndarray, fwhm: float
) -> np.ndarray:
    """Spares the gradient across a structure, as far as its neighbourhood agrees on a direction."""
    dy, dx = np.gradient(smooth(image, 1)) / (TUNING.least_step[0] * (local + noise * 2 / 3))
    xx, xy, yy = smooth(np.array([dx * dx, dx * dy, dy * dy]), fwhm)
    spread = np.hypot(xx - yy, 2 * xy) + 1e-20
    relief = 1 - 1 / (1 + TUNING.anisotropy * (spread / (xx + yy + 1)) ** 2)
    cos, sin = (xx - yy) / spread, 2 * xy / spread  # of twice the direction across the structure
    return np.array([1 - relief * (1 + cos) / 2, -relief * sin / 2, 1 - relief * (1 - cos) / 2])


def _colour_weight(clues: Clues, blurred: np.ndarray) -> np.ndarray:
    """Colours may vary by a little more than they do already, but not take on a source's."""
    tints = smooth(clues.images - clues.images.mean(axis=0), clues.annuli.fwhm)
    tint = np.sqrt(np.mean(tints**2, axis=0)) * (1 - clues.sources**0.5)
    return (tint + TUNING.tint * (np.abs(blurred) + clues.noise)) ** -2.0
