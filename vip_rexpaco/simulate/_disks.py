"""Synthetic disks, drawn in coordinates that are 1 at the edge of the frame."""

import numpy as np
from scipy import ndimage

from .._inputs.angles import in_degrees
from .._inputs.options import whole_number
from .._inputs.sky import finite_array
from .._runtime.vip import vip_module

_FINE = 3  # disks in scattered light are drawn this many times finer than a pixel
_RIDGES = ("ellipse", "circle", "spiral", "ring")
DISK_SHAPES = (*_RIDGES, "debris", "transition", "face_on_spiral")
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

    Examples
    --------
    >>> disk = disk_image("transition", 65)
    >>> bool(disk[33:].sum() > 2 * disk[:32].sum())  # the near side is the brighter
    True
    """
    if shape not in DISK_SHAPES:
        raise ValueError(f"shape must be one of {', '.join(DISK_SHAPES)}, got {shape!r}")
    whole_number("size", size, 9)
    (degrees,) = finite_array("orientation", in_degrees("orientation", orientation), (1,))
    if shape not in _RIDGES:
        return _scattering_disk(shape, size, degrees)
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


def _scattering_disk(shape: str, size: int, orientation: float) -> np.ndarray:
    """A disk in scattered light: brighter on the near side, with power-law wings."""
    side = size | 1
    if shape == "debris":
        fine = _debris(_FINE * side, _FINE * size / 2, orientation)
    else:
        axis = (np.arange(_FINE * side) - _FINE * side // 2) / (_FINE * size / 2)
        z = (axis + 1j * axis[:, None]) * np.exp(-1j * np.radians(orientation))
        fine = _transition(z) if shape == "transition" else _face_on_spiral(z)
    # Averaging alone would leave edges sharp enough to alias when the image is rotated.
    image = ndimage.gaussian_filter(fine, _FINE / 2)[_FINE // 2 :: _FINE, _FINE // 2 :: _FINE]
    image = image[:size, :size]
    return image / image.max()


def _debris(side: int, half_width: float, orientation: float) -> np.ndarray:
    """A slightly eccentric belt of dust, integrated along the line of sight by VIP."""
    radius = 60.0  # au; only ratios matter
    disk = vip_module("fm").ScatteredLightDisk(
        nx=side,
        ny=side,
        distance=1.0,
        pxInArcsec=radius / (0.62 * half_width),
        itilt=66.0,
        pa=orientation + 90.0,
        density_dico={
            "name": "2PowerLaws",
            "a": radius,
            "ain": 12.0,
            "aout": -4.5,
            "e": 0.05,
            "ksi0": 0.03 * radius,
            "gamma": 2.0,
            "beta": 1.0,
        },
        spf_dico={"name": "HG", "g": 0.35, "polar": False},
    )
    return np.nan_to_num(disk.compute_scattered_light(halfNbSlices=15))


def _transition(z: np.ndarray) -> np.ndarray:
    """A cleared cavity, then a surface that dims as the cube of the radius, with a shallow gap."""
    radius, _, scattered = _surface(z, inclination=42.0, asymmetry=0.4)
    gap = 1 - 0.5 * np.exp(-0.5 * ((radius - 0.72) / 0.05) ** 2)
    return scattered * gap * _beyond_cavity(radius, edge=0.45, slope=3.0)


def _face_on_spiral(z: np.ndarray) -> np.ndarray:
    """Two arms on a smooth disk, which holds most of the light and hardly changes as it turns."""
    radius, azimuth, scattered = _surface(z, inclination=12.0, asymmetry=0.3)
    phase = azimuth - np.log(radius) / np.tan(np.radians(17.0))
    arms = np.cos(phase) ** 6 * (1.5 + 0.4 * np.cos(phase))
    return scattered * (1 + arms) * _beyond_cavity(radius, edge=0.33, slope=2.2)


def _surface(
    z: np.ndarray, inclination: float, asymmetry: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Radius and azimuth in the disk's plane, and the Henyey-Greenstein phase function there."""
    tilt = np.radians(inclination)
    in_plane = z.real + 1j * z.imag / np.cos(tilt)
    azimuth = np.angle(in_plane)
    forward = np.sin(tilt) * np.sin(azimuth)  # the cosine of the scattering angle
    scattered = (1 - asymmetry**2) / (1 + asymmetry**2 - 2 * asymmetry * forward) ** 1.5
    return np.maximum(np.abs(in_plane), 1e-3), azimuth, scattered


def _beyond_cavity(radius: np.ndarray, edge: float, slope: float) -> np.ndarray:
    """A power law, cut off inside ``edge``."""
    return -np.expm1(-((radius / edge) ** 12)) * (radius / edge) ** -slope
