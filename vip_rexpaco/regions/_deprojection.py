"""A flat, inclined disk, seen from above."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from .._inputs.sky import disk_of
from ..results import RexpacoResult, UnmixResult
from ._parts import model_and_errors, value_and_error
from ._quantities import in_unit


class DiskMap(NamedTuple):
    """An image of a disk, and its error.

    Attributes
    ----------
    image : ndarray, (y, x)
    sigma : ndarray, (y, x), or None
        One standard deviation, after ``errors=True``. Neighbouring pixels share most of it.
    """

    image: np.ndarray
    sigma: np.ndarray | None


class Plane(NamedTuple):
    """A disk's plane. Places are complex: x + iy on the sky, and major + i minor in the disk."""

    centre: complex
    major_axis: complex
    axis_ratio: float

    @classmethod
    def of(cls, disk: RexpacoResult, inclination: Any, position_angle: Any, centre: Any) -> "Plane":
        tilt = float(in_unit("inclination", inclination, "deg"))
        if not 0 <= tilt < 90:
            raise ValueError(
                f"inclination must be at least 0 (face-on) and under 90 degrees, got {tilt:g}; "
                "cut an edge-on disk with regions.profile"
            )
        angle = np.radians(in_unit("position_angle", position_angle, "deg"))
        x, y = disk.details.setup.cxy if centre is None else in_unit("centre", centre, "pix", (2,))
        height, width = disk.frame.shape
        if not (0 <= x <= width - 1 and 0 <= y <= height - 1):
            raise ValueError(f"centre must be in the {width} x {height} frame, got ({x:g}, {y:g})")
        return cls(complex(x, y), 1j * np.exp(1j * angle), np.cos(np.radians(tilt)))

    def to_sky(self, places: np.ndarray) -> np.ndarray:
        return self.centre + self.major_axis * (places.real + 1j * self.axis_ratio * places.imag)

    def face_on(self, shape: tuple[int, ...]) -> np.ndarray:
        """The place of each pixel of an image that shows the disk from above."""
        rows, columns = np.indices(shape)
        return (columns + 1j * rows - self.centre) / self.major_axis


def interpolate(images: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each of (n, y, x) images at complex places, bilinearly. NaN outside the frame."""
    where = np.round([places.imag, places.real], 9)  # Rounding errors must not cross the edge.
    return np.array(
        [map_coordinates(image, where, float, order=1, cval=np.nan) for image in images]
    )


def deproject(
    result: RexpacoResult | UnmixResult,
    inclination: float,
    position_angle: float,
    *,
    centre: ArrayLike | None = None,
    r_squared: bool = False,
) -> DiskMap:
    """Show a flat disk from above, by stretching its image along the minor axis.

    The major axis stays where it is, and so does the surface brightness. The PSF is stretched too.

    Parameters
    ----------
    result : RexpacoResult or UnmixResult
        The channel mean of its ``reblurred`` is used. Only `vip_rexpaco.unmix` keeps point sources
        out of it.
    inclination : float
        In degrees, from 0 (face-on) to under 90.
    position_angle : float
        Of the major axis, in degrees from +y towards -x.
    centre : pair of float, optional
        The (x, y) from which radii are counted. The default is the star.
    r_squared : bool
        Multiply by the square of the radius in pixels, to undo the fading of the starlight.

    Returns
    -------
    DiskMap
        In the cube's units, times pixels² with ``r_squared``. NaN marks what the frame lacks.
    """
    disk = disk_of(result)
    plane = Plane.of(disk, inclination, position_angle, centre)
    places = plane.face_on(disk.frame.shape)
    images = interpolate(model_and_errors(disk), plane.to_sky(places))
    return DiskMap(*value_and_error(images * np.abs(places) ** 2 if r_squared else images))


def scale_by_r_squared(
    result: RexpacoResult | UnmixResult,
    inclination: float,
    position_angle: float,
    *,
    centre: ArrayLike | None = None,
) -> DiskMap:
    """Multiply a flat disk, as it lies on the sky, by the square of the radius in its plane.

    Parameters
    ----------
    result, inclination, position_angle, centre
        As in `deproject`.

    Returns
    -------
    DiskMap
        In the cube's units times pixels².
    """
    disk = disk_of(result)
    plane = Plane.of(disk, inclination, position_angle, centre)
    places = plane.face_on(disk.frame.shape)
    squared = places.real**2 + (places.imag / plane.axis_ratio) ** 2
    return DiskMap(*value_and_error(model_and_errors(disk) * squared))
