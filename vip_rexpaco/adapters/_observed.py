"""An `Observation` for code that calls the public functions: its arguments, and a sky put in it.

Channels and frames are in the observation's order, and values are in the caller's units.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units
from scipy import ndimage
from scipy.signal import fftconvolve

from .._inputs.observation import ArrayFrames, Frames, Observation, whole
from .._inputs.register import shifted
from .._runtime.vip import exact_imlib, safe_angles, vip_module

ABOUT_THE_CUBE = ("wavelengths", "transmission", "mask", "cxy", "cube_ref", "self_calibrate")
_INSIDE = 0.85  # of the way to the frame's edge, from where a sky's fading is measured


def arguments(observation: Observation, channel: int | None = None) -> dict[str, Any]:
    """Keywords for a public function, in a form that repeats no warning about a repair."""
    kept = slice(None) if channel is None else slice(channel, channel + 1)

    def values(frames: Frames) -> np.ndarray:
        cube = whole(frames) if channel is None else frames.read(channel, slice(None))[None]
        cube *= observation.unit
        ignored = np.isnan(cube)
        return np.ma.MaskedArray(cube, ignored) if ignored.any() else cube

    psf = observation.psf if observation.frame_psf is None else observation.frame_psf
    transmission = observation.transmission
    return {
        "cube": values(observation.cube),
        "angle_list": observation.angles * units.deg,
        "scale_list": observation.scales[kept] / observation.scales[kept].min(),
        "psf": psf[kept],
        "transmission": None if np.all(transmission == 1) else transmission,
        "cxy": observation.cxy,
        "cube_ref": None if observation.reference is None else values(observation.reference),
        "self_calibrate": False,
    }


def with_sky(observation: Observation, sky: np.ndarray, radial_gradient: bool) -> Observation:
    """The observation with a sharp, derotated (channels or 1, y, x) sky added to its frames."""
    cube = sky_in_frames(observation, sky / observation.unit, radial_gradient)
    for index, channel in enumerate(cube):
        channel += observation.cube.read(index, slice(None))
    return replace(observation, cube=ArrayFrames(cube))


def sky_in_frames(
    observation: Observation, sky: np.ndarray, radial_gradient: bool = True
) -> np.ndarray:
    """The (channels, frames, y, x) light of a sharp, derotated (channels or 1, y, x) sky.

    VIP's ``cube_inject_fakedisk`` only turns it. Given the PSF and the transmission, it would
    normalise the first, and apply the second before the blur, to the caller's own array.
    """
    transmission, star = observation.transmission, observation.cxy
    height, width = transmission.shape
    x, y = np.rint(star).astype(int)
    # VIP turns an odd square about its middle. It holds all that a corner sees through the blur.
    half = int(observation.separation.max()) + 1 + observation.psf.shape[-1] // 2
    margins = (half - y, half + y + 1 - height), (half - x, half + x + 1 - width)
    frame = np.s_[:, half - y : half - y + height, half - x : half - x + width]
    fraction = np.subtract(star, (x, y))
    before_blur = 1.0 if radial_gradient else np.pad(transmission, margins, "edge")
    inject, angles = vip_module("fm").cube_inject_fakedisk, safe_angles(observation.angles)

    light = np.empty(observation.cube.shape, np.float32)
    for index, psf in enumerate(_psfs(observation)):
        if index < len(sky):
            middle = _shifted_sky(continued(sky[index], star, margins), -fraction)
            turned = inject(middle, angles, imlib=exact_imlib())
            dimmed = before_blur * np.array([_shifted_sky(each, fraction) for each in turned])
        psfs = np.broadcast_to(psf, (len(dimmed), *psf.shape[1:]))
        light[index] = fftconvolve(dimmed, psfs, "same", axes=(1, 2))[frame]
    if radial_gradient:
        light *= transmission
    return light


def _shifted_sky(image: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """A sky is sharper than any frame, so only a Fourier shift keeps it as it is."""
    if not xy.any():
        return image
    return vip_module("preproc").frame_shift(image, xy[1], xy[0], imlib="ndimage-fourier")


def blurred(observation: Observation, sky: np.ndarray) -> np.ndarray:
    """A (channels or 1, y, x) sky at each channel's resolution: a perfect ``reblurred``."""
    psf = _psfs(observation).mean(axis=1, dtype=float)
    margins = ((psf.shape[-1] // 2,) * 2,) * 2
    wide = np.array([continued(image, observation.cxy, margins) for image in sky])
    channels = np.broadcast_to(wide, (len(psf), *wide.shape[1:]))
    return fftconvolve(channels, psf, "valid", axes=(1, 2))


def perfect_image(observation: Observation, sky: np.ndarray) -> np.ndarray:
    """(y, x): the mean of `blurred` over the channels that hold data."""
    return blurred(observation, sky)[observation.live_channels].mean(axis=0)


def _psfs(observation: Observation) -> np.ndarray:
    """(channels, 1 or frames, n, n)."""
    return observation.psf[:, None] if observation.frame_psf is None else observation.frame_psf


def continued(
    image: np.ndarray, cxy: tuple[float, float], margins: tuple[tuple[int, int], ...]
) -> np.ndarray:
    """A (y, x) sky with ``margins``, in which light at its edge goes on outwards, fading as before.

    The corners of a turned frame see that sky. Cut off, a broad disk would leave them dark.
    """
    wide = np.pad(image.astype(float), margins)
    outside = np.pad(np.zeros(image.shape, bool), margins, constant_values=True)
    star, last = np.array(cxy)[::-1, None], np.array(image.shape)[:, None] - 1
    offsets = np.nonzero(outside) - np.array(margins)[:, :1] - star
    room = np.maximum(np.where(offsets < 0, star, last - star), 1e-6)
    to_edge = 1 / np.max(np.abs(offsets) / room, axis=0)
    edge = ndimage.map_coordinates(image, star + to_edge * offsets, float, 1, "nearest")
    inside = ndimage.map_coordinates(image, star + _INSIDE * to_edge * offsets, float, 1, "nearest")
    if edge.any():
        power = -np.log(max(np.abs(inside).sum() / np.abs(edge).sum(), 1)) / np.log(_INSIDE)
        wide[outside] = edge * to_edge**power
    return wide


def centred(images: np.ndarray, observation: Observation) -> np.ndarray:
    """The largest odd square of (..., y, x) images, with the star in its middle as VIP needs."""
    (x, y), half = np.rint(observation.cxy).astype(int), int(observation.reach)
    shift = np.subtract((x, y), observation.cxy)
    square = np.s_[y - half : y + half + 1, x - half : x + half + 1]
    result = np.empty((*images.shape[:-2], 2 * half + 1, 2 * half + 1), images.dtype)
    for index in np.ndindex(images.shape[:-2]):
        result[index] = shifted(images[index], shift)[square]
    return result
