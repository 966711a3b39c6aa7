"""The penalties on the sky (Flasseur et al. 2024, section 3.2), and how ours adapt to it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from .._kernels.variation import add_pointwise, add_variation
from .annuli import Annuli, smooth
from .threads import Team

# Levels are in units of one pixel's noise, and lengths in FWHM.
_KNEE = 0.7  # gradients below this are penalised as their square
_EVIDENT = 0.7  # brightness at which half of the sparsity is lifted
_LEAST_SPARSITY = 0.04
_FLOOR_SHARE = 0.15  # of a ring that lies below its floor
_FLOOR_SNR = 30.0
_TINT_PER_TINT, _TINT_PER_FLUX, _TINT_PER_NOISE = 1.5, 0.02, 0.1  # how far colours may vary
_SMOOTH_ABOVE, _MOST_BOOST = 0.025, 100.0  # noise over brightness at which smoothing grows
_SPARSE_ABOVE, _BLIND_ABOVE = 0.45, 1.5
_POINT_SNR = 8.0  # a point this clear is not smoothed away
_STEERING_LENGTH, _STEERING_GRADIENT, _ANISOTROPY = 1.3, 0.03, 10.0


@dataclass(frozen=True)
class Noise:
    """Maps (y, x) of the noise for a grey image."""

    slope: np.ndarray  # of the chi-square's gradient
    flux: np.ndarray  # of one pixel's flux, were all others known


@dataclass(frozen=True)
class Penalty:
    """A cost on non-negative images (n, y, x). Weights are float32 maps, and sums run over pixels.

    ``smooth`` weighs sqrt(mean d' G d + knee^2), with d an image's gradient and G the ``metric``;
    ``sparse`` weighs the images' mean; ``colour`` weighs half their variance.
    """

    smooth: np.ndarray
    knee: np.ndarray
    metric: np.ndarray  # (3, y, x): xx, xy, yy
    sparse: np.ndarray
    colour: np.ndarray

    def scaled(self, smooth: float, sparse: float) -> Self:
        return replace(self, smooth=self.smooth * smooth, sparse=self.sparse * sparse)

    def add(
        self, images: np.ndarray, origin: np.ndarray, gradient: np.ndarray, team: Team
    ) -> float:
        """Add the gradient, and return the cost plus a constant that depends on ``origin``."""

        def rows(start: int, stop: int) -> float:
            smooth = add_variation(
                images, self.smooth, self.knee, self.metric, start, stop, gradient
            )
            return smooth + add_pointwise(
                images, origin, self.sparse, self.colour, start, stop, gradient
            )

        return sum(team.spans(rows, images.shape[1]))

    def stiffness(self, image: np.ndarray) -> np.ndarray:
        """Curvature of the smoothness term with respect to the gradient of ``image`` (y, x)."""
        dx = np.diff(image, axis=1, append=image[:, -1:])
        dy = np.diff(image, axis=0, append=image[-1:])
        xx, xy, yy = self.metric
        power = np.maximum(xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy, 0)
        return self.smooth * (xx + yy) / 2 / np.sqrt(power + self.knee**2)


def _isotropic(shape: tuple[int, ...]) -> np.ndarray:
    return np.array([1, 0, 1], np.float32)[:, None, None] * np.ones(shape, np.float32)


def uniform_penalty(noise: Noise, where: np.ndarray) -> Penalty:
    """The paper's: one weight for the whole field, here the median noise of ``where``."""
    ones = np.ones_like(noise.slope)
    slope, flux = ones * np.median(noise.slope[where]), ones * np.median(noise.flux[where])
    return Penalty(slope, flux, _isotropic(ones.shape), slope, 0 * ones)


def evident_part(
    blurred: np.ndarray, annuli: Annuli, curvature: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The image less its rotation-invariant floor, unless the data show that floor too."""
    floor = annuli.floor(blurred, _FLOOR_SHARE)
    if not floor.any():
        return blurred
    by_ring = annuli.paint(annuli.total(floor * curvature(floor), 1.5 * annuli.fwhm))
    chi_square = np.maximum(by_ring, 0) * annuli.fwhm
    trust = 1 - 1 / (1 + (chi_square / _FLOOR_SNR**2) ** 2)
    return np.maximum(blurred - floor, 0) + trust * floor


def local_penalty(
    noise: Noise, blurred: np.ndarray, evident: np.ndarray, tint: np.ndarray
) -> Penalty:
    """Weights that follow the noise, with sparsity lifted where the sky is ``evident``.

    ``blurred`` is the current image at the PSF's resolution, and ``evident`` the part of it that
    the data vouch for. Colours may vary by a little more than ``tint``, which they do already.
    """
    sparse = noise.slope * (_LEAST_SPARSITY + 1 / (1 + (evident / (_EVIDENT * noise.flux)) ** 2))
    colour = (
        _TINT_PER_TINT * tint + _TINT_PER_FLUX * blurred + _TINT_PER_NOISE * noise.flux
    ) ** -2.0
    return Penalty(noise.slope, _KNEE * noise.flux, _isotropic(sparse.shape), sparse, colour)


def typical_brightness(noise: Noise, blurred: np.ndarray) -> float:
    """Of the disk's best-seen parts; never far below the least noise."""
    significance = (blurred / noise.flux) ** 2
    mean = np.sum(significance * blurred, dtype=float) / (np.sum(significance, dtype=float) + 1e-30)
    return max(float(mean), 0.1 * float(noise.flux.min()))


def point_likeness(snr: np.ndarray, fwhm: float) -> np.ndarray:
    """How far a matched filter's ``snr`` stands above twice any ridge through it."""
    reach = int(np.ceil(fwhm))
    padded, (height, width) = np.pad(snr, reach, "edge"), snr.shape
    ridge = np.zeros_like(snr)
    for angle in np.arange(8) * np.pi / 8:
        dx, dy = round(fwhm * np.cos(angle)), round(fwhm * np.sin(angle))
        ends = (padded[reach + s * dy :, reach + s * dx :][:height, :width] for s in (1, -1))
        ridge = np.maximum(ridge, sum(ends) / 2)
    return np.maximum(snr - 2 * ridge, 0)


def steered_penalty(
    local: Penalty,
    noise: Noise,
    image: np.ndarray,
    blurred: np.ndarray,
    fwhm: float,
    typical: float,
    points: np.ndarray,
) -> Penalty:
    """``local``, made stronger where the disk is faint beside the noise, but not across its edges.

    Weights that only follow the noise allow ghosts near the star that outshine the whole disk.
    ``typical`` is the disk's brightness, and ``points`` a map of `point_likeness`.
    """
    significance = (blurred / noise.flux) ** 2
    brightness = typical + 0.5 * blurred * significance / (significance + 9)
    faintness = noise.flux / brightness
    boost = np.minimum(np.hypot(1, (faintness / _SMOOTH_ABOVE) ** 1.5), _MOST_BOOST)
    clear = 1 - 1 / (1 + np.minimum(points / _POINT_SNR, 10) ** 6)
    boost **= 1 - smooth(ndimage.maximum_filter(clear, 2 * round(0.7 * fwhm) + 1), fwhm / 4)

    dy, dx = np.gradient(smooth(image, 0.7)) / noise.flux
    xx, xy, yy = smooth(np.array([dx * dx, dx * dy, dy * dy]), _STEERING_LENGTH * fwhm)
    spread = np.hypot(xx - yy, 2 * xy) + 1e-20
    coherence = spread / (xx + yy + _STEERING_GRADIENT**2)
    relief = 1 - 1 / (1 + _ANISOTROPY * boost * coherence**2)
    cos, sin = (xx - yy) / spread, 2 * xy / spread  # of twice the direction across the structure
    return replace(
        local,
        smooth=local.smooth * boost,
        metric=np.array(
            [1 - relief * (1 + cos) / 2, -relief * sin / 2, 1 - relief * (1 - cos) / 2]
        ),
        sparse=local.sparse
        * np.minimum(
            np.sqrt(np.hypot(1, faintness / _SPARSE_ABOVE)) * np.hypot(1, faintness / _BLIND_ABOVE),
            _MOST_BOOST,
        ),
    )
