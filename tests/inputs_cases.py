"""Small inputs for the tests of the input layer."""

import numpy as np

from vip_rexpaco._inputs.observation import whole
from vip_rexpaco._inputs.prepare import Needs, prepare

ANGLES = np.linspace(10.0, 65.0, 12)
WAVELENGTHS = np.array([1.0, 1.25])


def noise(shape=(2, 12, 33, 33), seed=0):
    return np.random.default_rng(seed).normal(100.0, 10.0, shape)


def star(size=15, fwhm=4.0, offset=(0.0, 0.0)):
    """A Gaussian of peak 1, `offset` (x, y) from pixel n // 2."""
    height, width = np.broadcast_to(size, 2)
    y, x = np.indices((height, width))
    squared = (x - width // 2 - offset[0]) ** 2 + (y - height // 2 - offset[1]) ** 2
    return 0.5 ** (4 * squared / fwhm**2)


def observe(**changes):
    """`prepare` on a (2, 12, 33, 33) cube, with some arguments replaced."""
    arguments = {"cube": noise(), "angle_list": ANGLES, "psf": star(), "needs": Needs()} | changes
    if "scale_list" not in changes and np.ndim(arguments["cube"]) == 4:
        arguments.setdefault("wavelengths", WAVELENGTHS)
    return prepare(**arguments)


def ignored(frames):
    return np.isnan(whole(frames))
