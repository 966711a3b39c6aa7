"""How far an image lies from the truth."""

import numpy as np
from scipy.signal import fftconvolve

from .._inputs.observation import Observation
from ..adapters._observed import perfect_image

SCORES = ("deconvolved", "on_disk", "reblurred", "reblurred_on_disk")
_DISK_EDGE = 0.1  # of the disk's peak


def scores(
    observation: Observation, truth: np.ndarray, sharp: np.ndarray | None, image: np.ndarray
) -> dict[str, float]:
    """N-RMSE of channel means, before and after the blur; NaN for a ``sharp`` that is None."""
    field = scored_field(len(truth), float(observation.fwhm.mean()))
    on_disk = field & (truth > _DISK_EDGE * truth.max())
    seen = perfect_image(observation, truth[None])
    values = [
        np.nan if estimate is None else nrmse(target, estimate, region)
        for target, estimate in ((truth, sharp), (seen, image))
        for region in (field, on_disk)
    ]
    return dict(zip(SCORES, values))


def blur(image: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Channel mean of a grey image seen through odd-sized PSFs, (channels, n, n)."""
    return fftconvolve(image, psf.mean(axis=0, dtype=float), "same")


def nrmse(truth: np.ndarray, estimate: np.ndarray, region: np.ndarray) -> float:
    """Norm of the error over the norm of the truth: 1 is as bad as an empty image."""
    return float(np.linalg.norm((estimate - truth)[region]) / np.linalg.norm(truth[region]))


def scored_field(size: int, fwhm: float) -> np.ndarray:
    """Pixels that every frame sees, without the star's core, where no synthetic disk reaches."""
    radius = np.hypot(*(np.indices((size, size)) - size // 2))
    return (radius >= min(2 * fwhm, size / 10)) & (radius <= (size - 1) // 2)
