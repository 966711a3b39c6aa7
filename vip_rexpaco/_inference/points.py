"""Point sources within a disk's image, to which a disk's prior does not apply."""

import numpy as np
from scipy import ndimage

from .._operators.annuli import Annuli, smooth
from .._tuning import TUNING
from .floor import soft_step

_PROJECTIONS = 150  # steps: enough to gather a point, too few to sharpen a disk under it


def sharp_share(
    snr: np.ndarray, light: np.ndarray, noise: np.ndarray, annuli: Annuli
) -> np.ndarray:
    """(y, x): 1 on a clear point, and less on a part of the disk that is as sharp, such as a tip.

    ``snr`` is the matched filter's `point_likeness`, and ``light`` the blurred image.
    """
    alone = above_disk(light, annuli.fwhm)
    points = point_share(snr * alone * above_clutter(light, annuli), annuli.fwhm)
    on_disk = (1 - alone) * soft_step(light.clip(0) / (TUNING.tip_light * noise))
    return np.maximum(points, TUNING.tip_share * point_share(snr * on_disk, annuli.fwhm))


def point_share(snr: np.ndarray, fwhm: float) -> np.ndarray:
    """From 0 to 1: where `point_likeness` shows a clear point, which is no part of a disk."""
    least = max(TUNING.point_snr, TUNING.sidelobe * snr.max())
    clear = ndimage.maximum_filter(soft_step(snr / least), 2 * round(fwhm) + 1)
    return smooth(clear, fwhm / 4)


def point_likeness(snr: np.ndarray, fwhm: float) -> np.ndarray:
    """How far a matched filter's ``snr`` stands above twice any ridge through it."""
    return np.maximum(snr - 2 * _ridge(snr, fwhm), 0)


def above_disk(light: np.ndarray, fwhm: float) -> np.ndarray:
    """From 0 to 1: where ``light`` peaks. A matched filter also peaks on a disk's bends."""
    above = np.maximum(light - _ridge(light, fwhm), 0)
    return soft_step(above / (TUNING.point_prominence[0] * np.abs(light) + 1e-30))


def above_clutter(light: np.ndarray, annuli: Annuli) -> np.ndarray:
    """From 0 to 1: where the detail in ``light`` exceeds that on the rest of its circle."""
    detail = light - smooth(light, annuli.fwhm / 2)
    clutter = annuli.paint(ndimage.gaussian_filter1d(annuli.quantile(np.abs(detail), 0.68), 1))
    return soft_step(detail.clip(0) / (TUNING.point_prominence[1] * clutter + 1e-30))


def _ridge(image: np.ndarray, fwhm: float) -> np.ndarray:
    """The highest mean of two opposite points a FWHM away."""
    reach = int(np.ceil(fwhm))
    padded, (height, width) = np.pad(image, reach, "edge"), image.shape
    ridge = np.zeros_like(image)
    for angle in np.arange(8) * np.pi / 8:
        dx, dy = round(fwhm * np.cos(angle)), round(fwhm * np.sin(angle))
        ends = (padded[reach + s * dy :, reach + s * dx :][:height, :width] for s in (1, -1))
        ridge = np.maximum(ridge, sum(ends) / 2)
    return ridge


def without_lobes(images: np.ndarray, fwhm: float) -> np.ndarray:
    """The positive images (n, y, x) that, once blurred, look most like ``images``."""
    positive = np.maximum(images, 0)
    lobes = ndimage.maximum_filter((images < 0).any(axis=0), 2 * round(fwhm) + 1)
    for rows, columns in ndimage.find_objects(ndimage.label(lobes)[0]):
        positive[:, rows, columns] = nearest_positive(images[:, rows, columns], fwhm, _PROJECTIONS)
    return positive


def nearest_positive(target: np.ndarray, fwhm: float, steps: int) -> np.ndarray:
    """Accelerated projected gradients (Beck & Teboulle 2009); more ``steps`` sharpen more."""
    now = ahead = np.maximum(target, 0)
    for step in range(steps):
        before, now = now, np.maximum(ahead - smooth(ahead - target, 0.6 * fwhm), 0)
        ahead = now + step / (step + 3) * (now - before)
    return now
