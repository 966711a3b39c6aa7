"""A real PSF is lopsided and stands still, whereas the approximate model turns it with the sky.

That hardly matters for an image. But rotation shows so little of a broad disk that a fitted model
would take the difference for several per cent of its flux.
"""

import numpy as np

from .._covariance.learning import Residuals
from .._operators.imaging import Imaging, derotated_psf
from .._operators.patches import along_time
from .._tuning import TUNING
from .approximate_model import ApproximateModel


def lopsided_light(model: ApproximateModel, sky: np.ndarray) -> Residuals:
    """What the frames show of a ``sky`` (channels, y, x), less the approximate model of it."""
    data, angles, psf = model.data, model.data.timeline.angles, model.frame_psf
    imaging, visible = model.imaging, model.visible(sky)
    assert psf is not None
    nodes = np.linspace(angles.min(), angles.max(), int(np.ptp(angles) / TUNING.psf_turn) + 2)
    splines = np.array([np.interp(angles, nodes, one) for one in np.eye(len(nodes))])
    shares = (data.timeline.shares @ splines.T).astype(np.float32)

    def blurred(angle: np.ndarray) -> np.ndarray:
        difference = np.array([derotated_psf(own, angle) for own in psf]) - imaging.psf
        return Imaging(data.geometry, difference, imaging.dimming).forward(visible, model.team)

    grids = [blurred(angle) for angle in nodes[:, None]]

    def light(n: int) -> np.ndarray:
        patch = data.patches[n]
        seen = [patch.sample(grid, data.geometry.model_star) for grid in grids]
        blends = np.hstack([own[:, None] * patch.blend for own in shares[patch.rows].T])
        return along_time(blends, np.concatenate(seen))

    return light
