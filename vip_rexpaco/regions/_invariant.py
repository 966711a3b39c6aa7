"""The light that an observation cannot tell from starlight."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from .._inputs.angles import in_degrees
from .._inputs.sky import finite_array


class InvariantFlux(NamedTuple):
    """The part of an image that each kind of diversity leaves unchanged.

    Attributes
    ----------
    adi, sdi, asdi : ndarray, (y, x)
        Under the field's rotation, under the speckles' growth with wavelength, and under both.
    """

    adi: np.ndarray
    sdi: np.ndarray
    asdi: np.ndarray


def invariant_flux(
    image: ArrayLike,
    angle_list: ArrayLike,
    scale_list: ArrayLike | None = None,
    cxy: ArrayLike | None = None,
) -> InvariantFlux:
    """Find the part of a disk that an observation cannot tell from static starlight.

    Once the speckles are aligned, this is the least flux that each pixel ever receives from the
    disk (section 4.5 of Flasseur et al. 2024). The maps are drawn on the pixels of the middle
    frame and channel, so none exceeds ``image``; ``image`` minus a map is what remains visible.

    Parameters
    ----------
    image : array, (y, x)
        A grey, derotated disk, taken as 0 outside the frame.
    angle_list : array, (frames,)
        Derotation angles in degrees.
    scale_list : array, (channels,), optional
        Longest wavelength over each channel's. The default is a single channel.
    cxy : pair of float, optional
        The star's (x, y). The default is pixel ``n // 2``.

    Returns
    -------
    InvariantFlux
    """
    disk = finite_array("image", image)
    if disk.ndim != 2:
        raise ValueError(f"image must be (y, x), got shape {disk.shape}")
    turns = np.exp(1j * np.radians(in_degrees("angle_list", angle_list)))
    if not turns.size:
        raise ValueError("angle_list must hold at least one angle, got none")
    scales = np.sort(finite_array("scale_list", 1 if scale_list is None else scale_list).ravel())
    if not scales.size or scales[0] <= 0:
        raise ValueError(f"scale_list must hold positive factors, got {scales}")
    middle = (disk.shape[1] // 2, disk.shape[0] // 2)
    star = complex(*finite_array("cxy", middle if cxy is None else cxy, (2,)))

    turns = turns / turns[np.argmin(np.abs(turns - turns.mean()))]
    zooms = scales[len(scales) // 2] / scales
    adi = _least(disk, turns, star)
    # Turns and zooms about the star commute, so the two minima can be taken one after the other.
    return InvariantFlux(adi, _least(disk, zooms, star), _least(adi, zooms, star))


def _least(image: np.ndarray, factors: np.ndarray, star: complex) -> np.ndarray:
    """Minimum of the image over each pixel's offset from the star times complex ``factors``."""
    rows, columns = np.indices(image.shape)
    offsets = columns + 1j * rows - star
    least = image
    for factor in factors:
        seen = star + factor * offsets
        moved = map_coordinates(image, [seen.imag, seen.real], order=1, mode="grid-constant")
        least = np.minimum(least, moved)
    return least
