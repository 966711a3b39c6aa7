"""Signs that a PSF is not the image of the star that the cube would show."""

import numpy as np
from scipy import ndimage

from .._runtime.warn import warn
from .arrays import listed
from .gaussian import Gaussian, fit_core

_LEAST_FWHM = 1.8  # pixels; Nyquist sampling is 2, and a Gaussian fit reads a little low
_LEAST_PEDESTAL = 2e-3  # of the peak
_LEAST_PEDESTAL_FLUX = 0.15  # of the star's
_LEAST_HOLE = 4  # pixels
_MOST_BETWEEN_EXPOSURES = 3.5  # in peak; more than the seeing explains
_LEAST_KEPT_PEAK = 0.85


def is_noise(image: np.ndarray, core: Gaussian) -> bool:
    """Whether the peak is hardly higher than the troughs are deep, and explains little."""
    known = np.isfinite(image) & (image != 0)
    if np.count_nonzero(known) < 25:
        return False
    level = np.median(image[known])
    smooth = ndimage.gaussian_filter(np.where(known, image - level, 0), 1.0, mode="constant")
    if smooth.max() > -2.5 * smooth.min():
        return False
    y, x = np.nonzero(known)
    model = core.at(x, y)
    if np.ptp(model) == 0 or np.ptp(image[known]) == 0:
        return False
    return bool(np.corrcoef(model / core.peak, image[known] / core.peak)[0, 1] < 0.7)


def faults_of(image: np.ndarray, core: Gaussian) -> tuple[bool, float]:
    """Whether an image, as it was given and fitted, is saturated; and its pedestal, or 0."""
    y, x = np.nonzero(np.isfinite(image) & (image != 0))  # zeros are padding
    radii = np.hypot(x - core.x, y - core.y)
    order = np.argsort(radii, kind="stable")
    y, x, radii = y[order], x[order], radii[order]
    values, model = image[y, x] / core.peak, core.at(x, y) / core.peak
    if values.size < 25:
        return False, 0.0
    outer = values[-values.size // 4 :]
    noise = 1.48 * float(np.median(np.abs(outer - np.median(outer))))
    in_core = model > 0.2
    saturated = in_core.any() and _is_saturated(values[in_core], model[in_core], noise)
    return bool(saturated) or _is_hollow(image), core.peak * _pedestal(values, radii, noise)


def _is_hollow(image: np.ndarray) -> bool:
    """Whether the brightest pixel borders a hole, as when a pipeline blanks saturated pixels."""
    known = np.isfinite(image) & (image != 0)
    holes, _ = ndimage.label(ndimage.binary_fill_holes(known) & ~known)
    brightest = np.where(known, image, -np.inf) == image[known].max()
    for label in set(holes[ndimage.binary_dilation(brightest)]) - {0}:
        hole = holes == label
        rim = image[ndimage.binary_dilation(hole) & ~hole]
        # A patch of bad pixels on a flank has a dark side. A smaller one is interpolated well.
        if np.count_nonzero(hole) >= _LEAST_HOLE and rim.min() > 0.25 * rim.max():
            return True
    return False


def warn_if_exposures_differ(stack: np.ndarray) -> None:
    """Of (channels, exposures, y, x) images that are about to be averaged."""
    images = np.nan_to_num(stack).sum(axis=0)
    images = images[(images > 0).any(axis=(1, 2))]
    smooth = ndimage.gaussian_filter(images, (0, 1, 1), mode="constant")
    if len(smooth) < 2 or smooth.mean(axis=0).max() <= 0:
        return
    peaks = smooth.max(axis=(1, 2))
    # A few poor exposures among many hardly change their mean.
    low, high = np.percentile(peaks, [25, 75], method="nearest")
    if high > _MOST_BETWEEN_EXPOSURES * low:
        fault = f"their peaks go from {min(peaks):.3g} to {max(peaks):.3g}. Scale each to the cube"
    elif _looks_saturated(images[peaks.argmin()]) != _looks_saturated(images[peaks.argmax()]):
        fault = "some look saturated. Leave those out"
    elif smooth.mean(axis=0).max() < _LEAST_KEPT_PEAK * peaks.mean():
        fault = "their stars are on different pixels. Centre each"
    else:
        return
    warn(f"psf's exposures are averaged, but {fault}, or fluxes will be wrong.")


def _looks_saturated(image: np.ndarray) -> bool:
    core = fit_core(image)
    return core is not None and faults_of(image, core)[0]


def _is_saturated(values: np.ndarray, model: np.ndarray, noise: float) -> bool:
    """Whether the brightest pixels are level where a star would fall, or ring a hole."""
    top = values.max()
    # A flat field roughens the plateau; the rougher it may be, the wider it must be.
    for roughness, pixels, fall in ((1e-6, 3, 1.05), (0.04, 5, 1.17), (0.12, 7, 1.45)):
        plateau = model[values >= (1 - roughness) * top]
        if plateau.size >= pixels and plateau.max() > (fall + 6 * noise) * plateau.min():
            return True
    return bool(values[0] < (0.7 - 5 * noise) * min(model[0], top))


def _pedestal(values: np.ndarray, radii: np.ndarray, noise: float) -> float:
    """The level far from the star, if it is flat where a halo would still fall. Nearest first."""
    size = values.size
    near, far = slice(size // 2, 3 * size // 4), slice(-size // 8, None)
    level = float(np.median(values[far]))
    star, reach = values - level, np.median(radii[far])
    fwhm = 2 * np.sqrt(np.count_nonzero(star >= star.max() / 2) / np.pi)
    flat = np.median(values[near]) < level * reach / np.median(radii[near])
    above_the_rings = level > 0.6 * star.max() * (fwhm / reach) ** 3
    certain = abs(level) > max(_LEAST_PEDESTAL * star.max(), 15 * noise / np.sqrt(size))
    matters = abs(level) * size > _LEAST_PEDESTAL_FLUX * star.sum()
    return level if certain and matters and (level < 0 or (flat and above_the_rings)) else 0.0


def warn_of_faults(faults: np.ndarray, fwhm: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """One warning for each kind, from each channel's `faults_of`. Returns which have any."""

    def where(faulty: np.ndarray) -> str:
        return "" if faulty[alive].all() else f" in {listed(np.flatnonzero(faulty), 'channel')}"

    saturated, pedestals = alive * faults.T
    if saturated.any():
        warn(
            f"psf looks saturated{where(saturated)}: its core is flat or hollow, so fluxes will "
            "come out too high. Pass an unsaturated image, scaled to the cube's exposure."
        )
    if pedestals.any():
        warn(
            f"psf sits on a pedestal{where(pedestals)}: far from the star it is flat at up to "
            f"{max(pedestals, key=abs):.3g}, which biases fluxes. Subtract that background."
        )
    narrow = alive & (fwhm < _LEAST_FWHM)
    if narrow.any():
        warn(
            f"The PSF is undersampled{where(narrow)}: its FWHM is {fwhm[narrow].min():.2g} pixels, "
            "where Nyquist sampling needs 2. Bright sources may be biased, or leave false ones "
            "nearby. Use unbinned frames, or smooth cube and psf alike to a FWHM of 2 or more."
        )
    return np.any(faults != 0, axis=1)
