"""Synthetic disks, drawn in coordinates that are 1 at the edge of the frame."""

import numpy as np

from .._arguments import finite_array, require_count

DISK_SHAPES = ("ellipse", "circle", "spiral", "ring")
"""The shapes that `disk_image` draws."""


def disk_image(shape: str, size: int, orientation: float = 0.0) -> np.ndarray:
    """Draw a disk around a star on pixel ``size // 2``, in proportion to the frame.

    Parameters
    ----------
    shape : {"ellipse", "circle", "spiral", "ring"}
        An inclined belt with a bright near side; a circle whose centre is off the star; two
        spiral arms; or a face-on ring centred on the star, which rotation alone cannot reveal.
    size : int
        Width of the frame in pixels.
    orientation : float
        Degrees by which the disk is turned, from +x towards +y.

    Returns
    -------
    ndarray, (size, size)
        Flux in each pixel before any blur: 1 at the brightest, and exactly 0 off the disk.
    """
    if shape not in DISK_SHAPES:
        raise ValueError(f"shape must be one of {', '.join(DISK_SHAPES)}, got {shape!r}")
    require_count("size", size, 9)
    turn = np.radians(finite_array("orientation", orientation, ()))
    axis = (np.arange(size) - size // 2) / (size / 2)
    z = (axis + 1j * axis[:, None]) * np.exp(-1j * turn)
    # No ridge is thinner than a pixel, or rotating it would alias.
    width = max(0.04, 2 / size)
    if shape == "ellipse":
        image = _ellipse(z, width)
    elif shape == "spiral":
        image = _arm(z, width) + 0.7 * _arm(-z, width)
    else:
        centre = 0.12 if shape == "circle" else 0.0
        image = _ridge(np.abs(z - centre) - 0.52, width)
    image = np.maximum(image / image.max() - 0.01, 0)
    return image / image.max()


def _ridge(distance: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-0.5 * (distance / width) ** 2)


def _ellipse(z: np.ndarray, width: float) -> np.ndarray:
    major, minor = 0.68, 0.32
    in_plane = z.real / major + 1j * z.imag / minor
    azimuth = np.angle(in_plane)
    slope = np.hypot(np.cos(azimuth) / major, np.sin(azimuth) / minor)
    return _ridge((np.abs(in_plane) - 1) / slope, width) * (1 + 0.3 * np.sin(azimuth))


def _arm(z: np.ndarray, width: float) -> np.ndarray:
    """A logarithmic spiral that fades at both ends."""
    image = np.zeros(z.shape)
    for along in np.linspace(0, 1, 200):
        point = 0.25 * 3**along * np.exp(1.3j * np.pi * along)
        image += abs(point) * np.sin(np.pi * along) ** 0.5 * _ridge(np.abs(z - point), width)
    return image
