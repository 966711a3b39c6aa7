"""The form of the regularization (Flasseur et al. 2024, section 3.2)."""

from dataclasses import dataclass, replace

import numpy as np

from .._kernels.variation import add_pointwise, add_variation
from .._operators.annuli import smooth
from .._runtime.threads import Team


@dataclass(frozen=True)
class Regularization:
    """Equation 30 and a little more, for images (n, y, x). It is convex.

    The weights are float32 maps (y, x). ``smooth`` weighs sqrt(mean d' G d + epsilon^2), with d the
    gradient of an image over the ``trend`` and G the ``metric``. ``sparse`` weighs the images'
    mean, ``colour`` half their variance, and ``ridge`` half their mean square. No pixel may lie
    below ``lower``.
    """

    smooth: np.ndarray
    epsilon: np.ndarray
    metric: np.ndarray  # (3, y, x): xx, xy, yy
    sparse: np.ndarray
    colour: np.ndarray
    ridge: np.ndarray  # (2, y, x): above 0, and below
    trend: np.ndarray | float = 1.0
    lower: float = -np.inf
    tempering: np.ndarray | float = 1.0  # the factor in all weights for the model's own error

    def scaled(self, smooth: float, sparse: float) -> "Regularization":
        ridge = np.array([self.ridge[0] * sparse, self.ridge[1] * max(sparse, 1)])
        return replace(self, smooth=self.smooth * smooth, sparse=self.sparse * sparse, ridge=ridge)

    def tangent(self, images: np.ndarray) -> "Regularization":
        """The Gaussian prior with this one's curvature near ``images``, and no bound."""
        large = np.full_like(self.smooth, 1 / np.finfo(np.float32).eps)
        metric = self.curvature(images.mean(axis=0)) * self.trend**2
        ridge = self.ridge_at(images) + self.sparse**2
        return Regularization(
            large, large, metric, 0 * large, self.colour, np.array([ridge, ridge]), self.trend
        )

    def gradient_draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """(count, y, x): a `tangent`'s gradient at a draw from it: it varies as the Hessian."""
        a, b, tints, values = random.standard_normal((4, count, *self.smooth.shape), np.float32)
        xx, xy, yy = self.metric
        along_x = np.sqrt(xx) * a
        along_y = xy / np.sqrt(xx + 1e-30) * a + np.sqrt((yy - xy**2 / (xx + 1e-30)).clip(0)) * b
        along_x[..., -1], along_y[..., -1, :] = 0, 0
        slopes = np.diff(along_x, axis=2, prepend=0) + np.diff(along_y, axis=1, prepend=0)
        tints -= tints.mean(axis=0)
        total = slopes / self.trend + np.sqrt(self.colour) * tints + np.sqrt(self.ridge[0]) * values
        return (total / np.sqrt(count)).astype(np.float32)

    def ridge_at(self, images: np.ndarray) -> np.ndarray:
        """(y, x): the ridge's weight, by the share of the nearby pixels that lie below 0."""
        negative = smooth((images <= 0).astype(np.float32).mean(axis=0), 1)
        return self.ridge[0] + negative * (self.ridge[1] - self.ridge[0])

    def add_gradient(self, images: np.ndarray, gradient: np.ndarray, team: Team) -> float:
        """Add to ``gradient``, and return the value."""
        relative, of_relative = images / self.trend, np.zeros_like(images)

        def rows(start: int, stop: int) -> float:
            weights = self.smooth, self.epsilon, self.metric
            value = add_variation(relative, *weights, start, stop, of_relative)
            weights = self.sparse, self.colour, self.ridge
            return value + add_pointwise(images, *weights, start, stop, gradient)

        value = sum(team.spans(rows, images.shape[1]))
        gradient += of_relative / self.trend
        return value

    def curvature(self, image: np.ndarray) -> np.ndarray:
        """(3, y, x): that of the parabola in the gradient which touches the cost at ``image``."""
        image = image / self.trend
        dx = np.diff(image, axis=1, append=image[:, -1:])
        dy = np.diff(image, axis=0, append=image[-1:])
        xx, xy, yy = self.metric
        power = np.maximum(xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy, 0)
        return self.metric * self.smooth / self.trend**2 / np.sqrt(power + self.epsilon**2)


def isotropic(like: np.ndarray) -> np.ndarray:
    """The metric of equation 30."""
    return np.array([1, 0, 1], np.float32)[:, None, None] * np.ones_like(like)
