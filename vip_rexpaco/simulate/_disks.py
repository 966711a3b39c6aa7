"""Synthetic disks, drawn in coordinates that are 1 at the edge of the frame."""

import numpy as np

from .._inputs.options import whole_number
from .._inputs.sky import finite_array
from ._scattering import SCATTERING_SHAPES, scattering_disk

DISK_SHAPES = ("ellipse", "circle", "spiral", "ring", *SCATTERING_SHAPES)
"""The shapes that `disk_image` draws."""


def disk_image(shape: str, size: int, orientation: float = 0.0) -> np.ndarray:
    """Draw a disk around a star on pixel ``size // 2``, in proportion to the frame.

    Parameters
    ----------
    shape : {"ellipse", "circle", "spiral", "ring", "debris", "transition", "face_on_spiral"}
        The first four are thin ridges: an inclined belt with a bright near side; a circle whose
        centre is off the star; two spiral arms; and a face-on ring centred on the star, which
        rotation alone cannot reveal. The last three are like observed disks: a debris belt
        inclined by 66 degrees; a disk with a cavity and a gap, inclined by 42 degrees; and two
        arms on a smooth disk, inclined by 12 degrees.
    size : int
        Width of the frame in pixels.
    orientation : float
        Degrees by which the disk is turned, from +x towards +y.

    Returns
    -------
    ndarray, (size, size)
        Flux in each pixel before any blur: 1 at the brightest. The thin ridges are exactly 0 off
        the disk.

    Notes
    -----
    The last three shapes scatter forwards, by the phase function of Henyey and Greenstein, and
    fade as a power of the radius. ``"transition"`` and ``"face_on_spiral"`` fill the field, which
    makes them much harder to tell from starlight than a thin ridge. ``"debris"`` is computed by
    VIP's ``ScatteredLightDisk``. At an orientation of 0, an inclined disk's major axis is along
    x, and its near side is towards +y.

    References
    ----------
    VIP's ``vip_hci.fm.ScatteredLightDisk``, whose documentation describes the dust model.

    Examples
    --------
    >>> disk = disk_image("transition", 65)
    >>> bool(disk[33:].sum() > 2 * disk[:32].sum())  # the near side is the brighter
    True
    """
    if shape not in DISK_SHAPES:
        raise ValueError(f"shape must be one of {', '.join(DISK_SHAPES)}, got {shape!r}")
    whole_number("size", size, 9)
    degrees = float(finite_array("orientation", orientation, ()))
    if shape in SCATTERING_SHAPES:
        return scattering_disk(shape, size, degrees)
    axis = (np.arange(size) - size // 2) / (size / 2)
    z = (axis + 1j * axis[:, None]) * np.exp(-1j * np.radians(degrees))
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
