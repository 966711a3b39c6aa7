"""A real PSF is lopsided and stands still, whereas the approximate model turns it with the sky.

That hardly matters for an image. But rotation shows so little of a broad disk that a fitted model
would take the difference for several per cent of its flux.
"""

import numpy as np
from scipy import interpolate

from .._covariance.learning import Residuals
from .._operators.geometry import Geometry
from .._operators.imaging import Imaging, derotated_psf
from .._operators.patches import along_time
from .._tuning import TUNING
from .approximate_model import ApproximateModel


def lopsided_light(model: ApproximateModel, sky: np.ndarray) -> Residuals:
    """What the frames show of a ``sky`` (channels, y, x), less the approximate model of it."""
    data, angles, psf = model.data, model.data.timeline.angles, model.frame_psf
    assert psf is not None
    nodes = np.linspace(angles.min(), angles.max(), int(np.ptp(angles) / TUNING.psf_turn) + 2)
    splines = np.array([np.interp(angles, nodes, one) for one in np.eye(len(nodes))])
    shares = (data.timeline.shares @ splines.T).astype(np.float32)

    def blurred(angle: np.ndarray) -> np.ndarray:
        difference = np.array([derotated_psf(own, angle) for own in psf]) - model.imaging.psf
        return Imaging(data.geometry, difference, model.imaging.dimming).forward(sky, model.team)

    grids = [blurred(angle) for angle in nodes[:, None]]

    def light(n: int) -> np.ndarray:
        patch = data.patches[n]
        seen = [patch.sample(grid, data.geometry.model_star) for grid in grids]
        blends = np.hstack([own[:, None] * patch.blend for own in shares[patch.rows].T])
        return along_time(blends, np.concatenate(seen))

    return light


class RingFilter:
    """Takes the axisymmetric part out of images (channels, y, x). It is its own adjoint.

    However lopsided the PSF, that part is the same in every frame.
    """

    def __init__(self, geometry: Geometry) -> None:
        radius = geometry.crop(geometry.sky_radius()).ravel().astype(float)
        self._rings = interpolate.BSpline.design_matrix(radius, np.arange(-1, radius.max() + 3), 1)
        self._inverse = np.linalg.pinv((self._rings.T @ self._rings).toarray(), hermitian=True)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        profiles = self._inverse @ (self._rings.T @ images.reshape(len(images), -1).T)
        return images - (self._rings @ profiles).T.reshape(images.shape).astype(np.float32)
