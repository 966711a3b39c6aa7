"""The regularization of the sky (Flasseur et al. 2024, section 3.2)."""

from dataclasses import dataclass, replace

import numpy as np

from .._kernels.variation import add_pointwise, add_variation
from .._operators.annuli import Annuli
from .._runtime.threads import Team

_VAST = 1e12  # an epsilon beside which every step costs its square


@dataclass(frozen=True)
class Regularization:
    """Equation 30, with weights that are float32 maps (y, x), for images (n, y, x).

    ``smooth`` weighs sqrt(mean d' G d + epsilon^2), with d the gradient of an image and G the
    ``metric``. ``sparse`` weighs the images' mean, and ``colour`` half their variance.
    """

    smooth: np.ndarray
    epsilon: np.ndarray
    metric: np.ndarray  # (3, y, x): xx, xy, yy
    sparse: np.ndarray
    colour: np.ndarray
    is_signed: bool = False  # whether pixels may lie below 0

    def scaled(self, smooth: np.ndarray | float, sparse: np.ndarray | float) -> "Regularization":
        return replace(self, smooth=self.smooth * smooth, sparse=self.sparse * sparse)

    def add_gradient(self, images: np.ndarray, gradient: np.ndarray, team: Team) -> float:
        """Add to ``gradient``, and return the value."""

        def rows(start: int, stop: int) -> float:
            where = start, stop, gradient
            value = add_variation(images, self.smooth, self.epsilon, self.metric, *where)
            return value + add_pointwise(images, self.sparse, self.colour, *where)

        return sum(team.spans(rows, images.shape[1]))

    def curvature(self, image: np.ndarray) -> np.ndarray:
        """(y, x): `curvatures`, averaged over directions."""
        xx, _, yy = self.curvatures(image)
        return (xx + yy) / 2

    def curvatures(self, image: np.ndarray) -> np.ndarray:
        """(3, y, x): about the Hessian with respect to the gradient of ``image``."""
        dx = np.diff(image, axis=1, append=image[:, -1:])
        dy = np.diff(image, axis=0, append=image[-1:])
        xx, xy, yy = self.metric
        power = np.maximum(xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy, 0)
        return self.metric * (self.smooth / np.sqrt(power + self.epsilon**2))

    def tangent(self, image: np.ndarray) -> "Regularization":
        """With a smoothness that is quadratic, and has the same `curvatures` at ``image``."""
        vast = np.full_like(self.epsilon, _VAST)
        return replace(self, smooth=vast, epsilon=vast, metric=self.curvatures(image))

    def gradient_draw(self, image: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """(y, x): a random gradient whose covariance is the smoothness's Hessian at ``image``."""
        xx, xy, yy = self.curvatures(image)
        first, second = random.standard_normal((2, *image.shape), np.float32)
        shared = xy / np.sqrt(xx + 1e-30)
        dx, dy = np.sqrt(xx) * first, shared * first + np.sqrt((yy - shared**2).clip(0)) * second
        dx[:, -1] = dy[-1] = 0
        return np.diff(dx, axis=1, prepend=0) + np.diff(dy, axis=0, prepend=0)


@dataclass(frozen=True)
class Clues:
    """What a prior may know when it sets its weights. Maps are (y, x)."""

    images: np.ndarray  # (n, y, x) the current estimate
    noise: np.ndarray  # of one pixel's flux, were all others known
    annuli: Annuli
    sources: np.ndarray | float = 0.0  # 1 under a source that is fitted beside the disk
    doubt: np.ndarray | float = 0.0  # so much of a circle's level could be there without a disk
    trust: np.ndarray | float = 1.0  # 0 under a mask, where light must not vouch for itself


def quadratic(metric: np.ndarray, colour: np.ndarray) -> Regularization:
    """Half of d' G d, with no sparsity and no bound."""
    vast = np.full_like(colour, _VAST, np.float32)
    return Regularization(vast, vast, metric.astype(np.float32), 0 * vast, colour, is_signed=True)


def isotropic(weight: np.ndarray) -> np.ndarray:
    """The metric of equation 30, times a ``weight`` (y, x)."""
    return np.array([1, 0, 1], np.float32)[:, None, None] * weight


def uniform_regularization(of_gradient: float, of_flux: float, like: np.ndarray) -> Regularization:
    """The paper's: one pair of weights for the whole field, here in units of its noise."""
    ones = np.ones_like(like)
    return Regularization(
        ones * of_gradient, ones * of_flux, isotropic(ones), ones * of_gradient, 0 * ones
    )
