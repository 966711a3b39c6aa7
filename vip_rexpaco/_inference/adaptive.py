"""Our two priors: a weak one while the statistics are learnt, and one that follows the disk.

The second says what disks are like, in units of the disk's own brightness: light changes by a
small share of itself from pixel to pixel, least of all along a structure, and where none is
evident there is probably none, the more so the more of the disk's surroundings is dark. So its
weights fall as the disk brightens or broadens, and the data take over.
"""

import numpy as np

from .._operators.annuli import smooth
from .._tuning import TUNING
from .floor import soft_step, typical_brightness
from .regularization import Clues, Regularization, isotropic


def weak_regularization(clues: Clues) -> Regularization:
    """Hardly any, and room below 0: the residuals must hold none of the disk."""
    noise, blurred = clues.noise, clues.annuli.blur(clues.images.mean(axis=0))
    # Where even the disk's bright parts would be lost in the noise, the image need not fit that.
    least, most, snr = TUNING.weak_smoothness
    typical = typical_brightness(blurred, noise, clues.annuli)
    lost = blurred.any() / (1 + (typical / snr / noise) ** 2)
    # A sharp edge rings in proportion to its light. Denied the room, it would lift a false floor.
    of_light, width = TUNING.ringing
    ringing = of_light * smooth(np.maximum(blurred, 0), width * clues.annuli.fwhm)
    return Regularization(
        smooth=(least + most * lost**2 + TUNING.under_sources * clues.sources**0.5) / noise,
        epsilon=TUNING.weak_epsilon * noise,
        metric=isotropic(noise),
        sparse=0 * noise,
        colour=_colour_weight(clues, blurred, TUNING.weak_tint),
        lower=-TUNING.negative_room * noise - ringing,
    )


def adaptive_regularization(clues: Clues) -> Regularization:
    """Weights of one over the brightness."""
    noise, floor, fwhm = clues.noise, clues.floor, clues.annuli.fwhm
    image = clues.images.mean(axis=0)
    blurred = clues.annuli.blur(image)
    typical = typical_brightness(blurred, noise, clues.annuli)
    evident = clues.trust * (blurred - clues.annuli.floor(blurred).clip(0)).clip(0)
    local = TUNING.faint_parts * typical + evident**3 / (evident**2 + noise**2) + floor

    (of_light, of_noise, of_floor), (least, whole) = TUNING.evident, TUNING.dark_share
    relief = (evident / (of_light * typical + of_noise * noise)) ** 2
    relief += (floor / (of_floor * typical)) ** 3
    sparse = TUNING.sparsity / noise / (1 + relief)
    # A broad disk's skirt fills the far field, whose many pixels would drag its whole floor down.
    # Only around a faint disk is the haze that they hold the greater harm.
    far = TUNING.far_power * (1 - clues.near) * soft_step(of_light * typical / noise)
    thin = min(max(clues.dark, least), whole) / whole
    sparse *= thin ** (1 + far)
    return Regularization(
        smooth=TUNING.smoothness / local,
        epsilon=TUNING.epsilon[0] * local + TUNING.epsilon[1] * noise,
        metric=_steered_metric(image - floor, local, noise, fwhm),
        sparse=sparse * (1 - clues.sources),  # under a source it would hand that the disk's flux
        colour=_colour_weight(clues, blurred, TUNING.tint),
        floor=floor,
    )


def _steered_metric(
    image: np.ndarray, local: np.ndarray, noise: np.ndarray, fwhm: float
) -> np.ndarray:
    """Spares the gradient across a structure, as far as its neighbourhood agrees on a direction."""
    scale = TUNING.steering_slope[0] * local + TUNING.steering_slope[1] * noise
    dy, dx = np.gradient(smooth(image, 0.7)) / scale
    xx, xy, yy = smooth(np.array([dx * dx, dx * dy, dy * dy]), TUNING.steering_length * fwhm)
    spread = np.hypot(xx - yy, 2 * xy) + 1e-20
    relief = 1 - 1 / (1 + TUNING.anisotropy * (spread / (xx + yy + 1)) ** 2)
    cos, sin = (xx - yy) / spread, 2 * xy / spread  # of twice the direction across the structure
    return np.array([1 - relief * (1 + cos) / 2, -relief * sin / 2, 1 - relief * (1 - cos) / 2])


def _colour_weight(clues: Clues, blurred: np.ndarray, spreads: tuple[float, ...]) -> np.ndarray:
    """Colours may vary by a little more than they do already, but not take on a source's."""
    tints = smooth(clues.images - clues.images.mean(axis=0), clues.annuli.fwhm)
    own, of_light, of_noise = spreads
    tint = np.sqrt(np.mean(tints**2, axis=0)) * (1 - clues.sources**0.5)
    return (own * tint + of_light * np.abs(blurred) + of_noise * clues.noise) ** -2.0
