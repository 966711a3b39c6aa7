"""Disks as they look in scattered light: brighter on the near side, with power-law wings."""

import numpy as np
from scipy import ndimage

from .._runtime.vip import vip_module

SCATTERING_SHAPES = ("debris", "transition", "face_on_spiral")
# The images are drawn this many times finer than a pixel, then averaged.
_FINE = 3


def scattering_disk(shape: str, size: int, orientation: float) -> np.ndarray:
    """One of `SCATTERING_SHAPES`, with a peak of 1 and the star on pixel ``size // 2``."""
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
