"""A checked observation as plain arrays, for code that sits on top of the public functions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units
from scipy import fft, ndimage
from scipy.signal import fftconvolve

from .._inputs.observation import Frames
from .._inputs.prepare import Needs, prepare
from .._runtime.vip import exact_imlib, safe_angles, vip_module

ABOUT_THE_CUBE = ("wavelengths", "transmission", "mask", "cxy", "cube_ref", "self_calibrate")
_INSIDE = 0.85  # of the way to the frame's edge, from where a sky's fading is measured


@dataclass(frozen=True)
class Night:
    """An observation in the caller's units, and in the caller's order of channels and frames.

    Attributes
    ----------
    cube, reference : ndarray, (channels, frames, y, x)
        NaN where ignored. The star is at ``cxy`` in every frame. ``reference`` may be None.
    angles, scales, fwhm : ndarray, (frames,), (channels,) and (channels,)
    psf : ndarray, (channels, 1 or frames, n, n)
        Centred, with n odd.
    transmission : ndarray, (y, x)
    cxy : tuple of float
    spectral : bool
        Whether the caller's cube had a channel axis.
    """

    cube: np.ndarray
    reference: np.ndarray | None
    angles: np.ndarray
    scales: np.ndarray
    fwhm: np.ndarray
    psf: np.ndarray
    transmission: np.ndarray
    cxy: tuple[float, float]
    spectral: bool

    @property
    def alive(self) -> np.ndarray:
        """Indices of the channels that hold data."""
        return np.flatnonzero([np.isfinite(channel).any() for channel in self.cube])

    @property
    def separation(self) -> np.ndarray:
        """Each pixel's distance from the star."""
        y, x = np.indices(self.transmission.shape)
        return np.hypot(x - self.cxy[0], y - self.cxy[1])

    @property
    def reach(self) -> float:
        """Distance from the star to the nearest edge: the sky within it is in every frame."""
        (height, width), (x, y) = self.transmission.shape, self.cxy
        return min(x, y, width - 1 - x, height - 1 - y)

    def channel(self, index: int) -> "Night":
        """One channel on its own."""
        one = slice(index, index + 1)
        reference = None if self.reference is None else self.reference[one]
        parts = {name: getattr(self, name)[one] for name in ("cube", "fwhm", "psf")}
        return replace(self, reference=reference, scales=np.ones(1), **parts)

    def arguments(self) -> dict[str, Any]:
        """Keywords for a public function, in a form that repeats no warning about a repair."""
        return {
            "cube": _masked(self.cube),
            "angle_list": self.angles * units.deg,
            "scale_list": self.scales,
            "psf": self.psf[:, 0] if self.psf.shape[1] == 1 else self.psf,
            "transmission": None if np.all(self.transmission == 1) else self.transmission,
            "cxy": self.cxy,
            "cube_ref": None if self.reference is None else _masked(self.reference),
            "self_calibrate": False,
        }


def read_night(
    cube: Any, angle_list: Any, scale_list: Any, psf: Any, fwhm: Any, needs: Needs, **about: Any
) -> Night:
    """Check the inputs as the public functions do; ``about`` holds any of `ABOUT_THE_CUBE`."""
    seen = prepare(cube, angle_list, scale_list, psf, fwhm, **about, needs=needs)
    channels, frames = np.argsort(seen.channel_order), np.argsort(seen.frame_order)

    def whole(source: Frames, order: Any) -> np.ndarray:
        result = np.empty(source.shape, np.float32)
        for target, channel in zip(result, channels):
            target[:] = seen.unit * source.read(channel, slice(None))[order]
        return result

    psfs = seen.psf[:, None] if seen.frame_psf is None else seen.frame_psf[:, frames]
    return Night(
        cube=whole(seen.cube, frames),
        reference=None if seen.reference is None else whole(seen.reference, slice(None)),
        angles=seen.angles[frames],
        scales=seen.scales[channels],
        fwhm=seen.fwhm[channels],
        psf=psfs[channels],
        transmission=seen.transmission,
        cxy=seen.cxy,
        spectral=seen.spectral,
    )


def sky_in_frames(night: Night, sky: np.ndarray, radial_gradient: bool = True) -> np.ndarray:
    """The (channels, frames, y, x) light of a sharp, derotated (channels or 1, y, x) sky.

    VIP's ``cube_inject_fakedisk`` only turns it. Given the PSF and the transmission, it would
    normalise the first, and apply the second before the blur, to the caller's own array.
    """
    height, width = night.transmission.shape
    x, y = np.rint(night.cxy).astype(int)
    # VIP turns an odd square about its middle. It holds all that a corner sees through the blur.
    half = int(night.separation.max()) + 1 + night.psf.shape[-1] // 2
    margins = (half - y, half + y + 1 - height), (half - x, half + x + 1 - width)
    frame = np.s_[:, half - y : half - y + height, half - x : half - x + width]
    fraction = np.subtract(night.cxy, (x, y))
    before_blur = 1.0 if radial_gradient else np.pad(night.transmission, margins, "edge")
    inject, angles = vip_module("fm").cube_inject_fakedisk, safe_angles(night.angles)

    light = np.empty(night.cube.shape, np.float32)
    for index, psf in enumerate(night.psf):
        if index < len(sky):
            centred = moved(continued(sky[index], night.cxy, margins), -fraction)
            turned = before_blur * moved(inject(centred, angles, imlib=exact_imlib()), fraction)
        psfs = np.broadcast_to(psf, (len(turned), *psf.shape[1:]))
        light[index] = fftconvolve(turned, psfs, "same", axes=(1, 2))[frame]
    if radial_gradient:
        light *= night.transmission
    return light


def blurred(night: Night, sky: np.ndarray) -> np.ndarray:
    """A (channels or 1, y, x) sky at each channel's resolution: a perfect ``reblurred``."""
    margins = ((night.psf.shape[-1] // 2,) * 2,) * 2
    wide = np.array([continued(image, night.cxy, margins) for image in sky])
    channels = np.broadcast_to(wide, (len(night.psf), *wide.shape[1:]))
    return fftconvolve(channels, night.psf.mean(axis=1, dtype=float), "valid", axes=(1, 2))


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
    edge, inside = (
        ndimage.map_coordinates(image, star + step * to_edge * offsets, float, 1, "nearest")
        for step in (1, _INSIDE)
    )
    if edge.any():
        power = -np.log(max(np.abs(inside).sum() / np.abs(edge).sum(), 1)) / np.log(_INSIDE)
        wide[outside] = edge * to_edge**power
    return wide


def moved(images: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Images moved by a fraction of a pixel, (x, y), with their flux and their sharpness kept."""
    if not np.any(shift):
        return images
    steps = [0.0] * (images.ndim - 2) + [shift[1], shift[0]]
    return fft.ifft2(ndimage.fourier_shift(fft.fft2(images), steps)).real


def _masked(cube: np.ndarray) -> np.ndarray:
    ignored = np.isnan(cube)
    return np.ma.MaskedArray(cube, ignored) if ignored.any() else cube
