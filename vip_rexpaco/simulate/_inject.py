"""Injection of disks and point sources, with VIP's geometry."""

import numpy as np
from astropy.nddata import extract_array
from numpy.typing import ArrayLike
from scipy.signal import fftconvolve

from .._inputs.angles import in_degrees
from .._inputs.sky import finite_array
from .._runtime.vip import exact_imlib, safe_angles, vip_module


def inject_disk(cube: ArrayLike, angles: ArrayLike, psf: ArrayLike, image: ArrayLike) -> np.ndarray:
    """Add a disk to a copy of a cube whose star is on pixel ``n // 2``.

    VIP's ``cube_inject_fakedisk`` turns the disk for each frame, and ``psf`` then blurs it.

    Parameters
    ----------
    cube : array, (channels, frames, y, x) or (frames, y, x)
    angles : array, (frames,)
        Derotation angles in degrees, or a quantity.
    psf : array, (n, n) or (channels, n, n)
        Centred on pixel ``n // 2``. It is not normalised: a flux of 1 is one ``psf``.
    image : array, (y, x) or (channels, y, x)
        Flux in each pixel of the derotated frame, grey or for each channel.

    Returns
    -------
    ndarray, like ``cube``
    """
    result, channels, turns, psfs = _prepare(cube, angles, psf)
    shape = channels.shape[2:]
    images = finite_array("image", image, shape, (len(channels), *shape))
    grey = _turn(images, turns) if images.ndim == 2 else None
    for index, channel in enumerate(channels):
        turned = _turn(images[index], turns) if grey is None else grey
        channel += _centred(fftconvolve(turned, psfs[index][None], "same", axes=(1, 2)), shape)
    return result


def inject_source(
    cube: ArrayLike, angles: ArrayLike, psf: ArrayLike, xy: ArrayLike, flux: ArrayLike
) -> np.ndarray:
    """Add a point source to a copy of a cube, with VIP's ``cube_inject_companions``.

    Parameters
    ----------
    cube, angles, psf : array
        As in `inject_disk`.
    xy : pair of float
        The source's (x, y) in the derotated frame, counted from 0.
    flux : float or array, (channels,)
        A flux of 1 is one ``psf``.

    Returns
    -------
    ndarray, like ``cube``
    """
    result, channels, turns, psfs = _prepare(cube, angles, psf)
    height, width = channels.shape[2:]
    fluxes = np.broadcast_to(finite_array("flux", flux, (), (len(channels),)), len(channels))
    x, y = finite_array("xy", xy, (2,))
    if not (0 <= x <= width - 1 and 0 <= y <= height - 1):
        raise ValueError(f"xy must be inside the {width} x {height} frame, got ({x:g}, {y:g})")
    offset = complex(x - width // 2, y - height // 2)
    # VIP shifts the PSF inside its own stamp, and wants a field that the source never leaves.
    psfs = np.pad(psfs, [(0, 0), (2, 2), (2, 2)])
    side = 2 * int(abs(offset)) + psfs.shape[-1] + 2
    empty, theta = np.zeros((len(turns), side, side)), np.angle(offset, deg=True)
    inject = vip_module("fm").cube_inject_companions
    for channel, stamp, level in zip(channels, psfs, fluxes):
        source = inject(empty, stamp, turns, float(level), abs(offset), theta=theta)
        channel += _centred(source, (height, width))
    return result


def _prepare(
    cube: ArrayLike, angles: ArrayLike, psf: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A float copy of the cube, a 4D view of it, the angles and one odd, square PSF a channel."""
    given = np.asanyarray(cube)
    if given.ndim not in (3, 4):
        raise ValueError(f"cube must have 3 or 4 axes, got shape {given.shape}")
    result = np.ma.filled(given.astype(np.result_type(given.dtype, np.float32)), np.nan)
    channels = result if result.ndim == 4 else result[None]
    count, frames = channels.shape[:2]
    turns = finite_array("angles", in_degrees("angles", angles), (frames,))
    psfs = finite_array("psf", psf)
    if psfs.ndim < 2 or psfs.shape[:-2] not in ((), (count,)):
        raise ValueError(f"psf must have shape (n, n) or ({count}, n, n), got {psfs.shape}")
    side = max(psfs.shape[-2:]) | 1
    psfs = np.broadcast_to(_centred(psfs, (side, side)), (count, side, side))
    return result, channels, turns, psfs


def _turn(image: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The image as each frame sees it, on the odd square that VIP's FFT rotation needs."""
    side = max(image.shape) | 1
    return vip_module("fm").cube_inject_fakedisk(
        _centred(image, (side, side)), safe_angles(angles), imlib=exact_imlib()
    )


def _centred(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Pad or crop the last two axes to ``shape``, keeping pixel ``n // 2`` at ``n // 2``."""
    middle = tuple(length // 2 for length in images.shape)
    return extract_array(images.astype(float), (*images.shape[:-2], *shape), middle, fill_value=0)
