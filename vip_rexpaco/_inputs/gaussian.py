"""The centre and width of a PSF, from an elliptical Gaussian fitted to its core."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


class Gaussian(NamedTuple):
    """A Gaussian whose inverse covariance has the Cholesky factor [[xx, xy], [0, yy]]."""

    peak: float
    x: float
    y: float
    xx: float
    xy: float
    yy: float

    @property
    def fwhm(self) -> float:
        """Mean over the two axes, in pixels; at least 1, below which pixels cannot tell."""
        inverse_sigmas = np.linalg.svd([[self.xx, self.xy], [0, self.yy]], compute_uv=False)
        return max(1.0, float(np.mean(FWHM_PER_SIGMA / np.maximum(inverse_sigmas, 1e-9))))

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Its values at these positions."""
        dx, dy = x - self.x, y - self.y
        return self.peak * np.exp(-0.5 * ((self.xx * dx + self.xy * dy) ** 2 + (self.yy * dy) ** 2))


def fit_core(image: np.ndarray) -> Gaussian | None:
    """Fit the pixels within about one FWHM of the peak, NaN aside. None if there is no peak."""
    known = np.isfinite(image)
    filled = np.where(known, image, 0.0)
    # Smoothing keeps a hot pixel from passing for the star.
    smooth = ndimage.gaussian_filter(filled, 1.0, mode="constant")
    top = np.unravel_index(np.argmax(smooth), image.shape)
    y, x = np.mgrid[: image.shape[0], : image.shape[1]]
    distance = np.hypot(x - top[1], y - top[0])
    peak = filled[distance < 1.5].max()
    if peak <= 0 or smooth.max() < -smooth.min() or peak == image[known].min():
        return None
    regions, _ = ndimage.label((filled >= peak / 2) | (~known & (distance < 1.5)))
    core = regions == regions[distance < 1.5].max()
    width = 2 * np.sqrt(np.count_nonzero(core) / np.pi)
    centre_x, centre_y = x[core].mean(), y[core].mean()
    near = known & (np.hypot(x - centre_x, y - centre_y) <= max(width, 2.0))
    x, y, values = x[near], y[near], image[near] / peak
    inverse_sigma = FWHM_PER_SIGMA / width
    fitted = Gaussian(1.0, centre_x, centre_y, inverse_sigma, 0.0, inverse_sigma)
    if np.count_nonzero(values) > len(fitted):
        solution = optimize.least_squares(
            lambda parameters: Gaussian(*parameters).at(x, y) - values, fitted, method="lm"
        )
        fitted = Gaussian(*solution.x)
    inside = 0 <= fitted.x <= image.shape[1] - 1 and 0 <= fitted.y <= image.shape[0] - 1
    if not inside or fitted.fwhm > 2 * max(image.shape):
        return None
    return fitted._replace(peak=fitted.peak * peak)
