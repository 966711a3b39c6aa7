"""The star's surroundings in one channel, and the speckles on circles around it.

Positions are complex numbers, x + iy.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from .frames import Frames, telling_channel

SECTORS = 8  # each is a pair of opposite wedges
AZIMUTHS = 192
_RADII = np.arange(2, 14, 0.5)  # FWHM: outside the star's core, and where speckles outshine noise
_FRAMES = 24  # that are looked at
_MOST_SKY = 0.2  # correlation. Above it, a disk can feign any fault of centring or of scale.


@dataclass(frozen=True, eq=False)
class Window:
    cube: Frames
    channel: int
    usable: np.ndarray  # (frames,)
    cxy: tuple[float, float]
    fwhm: float

    @cached_property
    def frames(self) -> np.ndarray:
        """A few usable ones, spread over the sequence."""
        live = np.flatnonzero(self.usable)
        return live[np.linspace(0, len(live) - 1, min(len(live), _FRAMES)).round().astype(int)]

    @cached_property
    def images(self) -> np.ndarray:
        """(few frames, y, x)."""
        return np.concatenate([self.read(slice(t, t + 1)) for t in self.frames])

    @cached_property
    def speckles(self) -> np.ndarray:
        """Those images at the PSF's scale."""
        return band_passed(self.images, self.fwhm)

    @cached_property
    def circles(self) -> np.ndarray:
        """(radii, azimuths) offsets from the star, clear of the edges. There may be none."""
        (height, width), (x, y) = self.cube.shape[2:], self.cxy
        radii = self.fwhm * _RADII
        radii = radii[radii < min(x, y, width - 1 - x, height - 1 - y) - self.fwhm]
        return np.outer(radii, np.exp(2j * np.pi * np.arange(AZIMUTHS) / AZIMUTHS))

    @property
    def star(self) -> complex:
        rows, columns = self._cut
        return complex(self.cxy[0] - columns.start, self.cxy[1] - rows.start)

    @property
    def _cut(self) -> tuple[slice, slice]:
        reach = (_RADII[-1] + 2) * self.fwhm
        columns, rows = (slice(max(round(c - reach), 0), round(c + reach)) for c in self.cxy)
        return rows, columns

    def read(self, frames: slice) -> np.ndarray:
        rows, columns = self._cut
        return self.cube.read(self.channel, frames)[:, rows, columns]

    def shows_speckles(self, angles: np.ndarray) -> bool:
        """Whether little of the pattern turns with the sky, from the first frames to the last."""
        if not self.circles.size:
            return False
        count, angles = min(-(-len(self.frames) // 3), 3), angles[self.frames]
        places = self.star + self.circles
        early = on_circles(equalised(self.speckles[:count], self.fwhm), places)
        late = on_circles(equalised(self.speckles[-count:], self.fwhm), places)
        turns, area = angles[-count:] - angles[:count], np.sqrt(abs(self.circles))
        # The angles' sign may be wrong.
        shares = (correlation(area * early, area * derotated(late, own)) for own in (turns, -turns))
        return max(shares) < _MOST_SKY


def windows_on(
    cube: Frames, usable: np.ndarray, cxy: tuple[float, float], fwhm: np.ndarray
) -> list[Window]:
    """On the middle of the band, its blue end and its red end. ``usable`` is (channels, frames)."""
    full = np.flatnonzero(2 * usable.sum(axis=1) >= usable.sum(axis=1).max())
    dark = len(full) // 16  # as the very ends of a band often are
    channels = telling_channel(usable), full[dark], full[-1 - dark]
    windows = {n: Window(cube, n, usable[n], cxy, fwhm[n]) for n in channels}
    return [windows[n] for n in channels]


def pixel_places(shape: tuple[int, ...]) -> np.ndarray:
    """(y, x): the x + iy of each pixel of images whose ``shape`` ends so."""
    return np.add.outer(1j * np.arange(shape[-2]), np.arange(shape[-1]))


def as_xy(places: np.ndarray) -> np.ndarray:
    return np.stack([places.real, places.imag], axis=-1)


def known_mean(images: np.ndarray) -> np.ndarray:
    """Mean over the first axis; NaN where no image has a value."""
    known = np.isfinite(images)
    with np.errstate(invalid="ignore"):
        return images.sum(axis=0, where=known) / known.sum(axis=0)


def smoothed(images: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian mean of the pixels of (..., y, x) that are not NaN; 0 far from any."""
    known, sigmas = np.isfinite(images), (0,) * (images.ndim - 2) + (sigma, sigma)
    total = ndimage.gaussian_filter(np.where(known, images, 0), sigmas, truncate=3)
    if known.all():
        return total
    return total / (ndimage.gaussian_filter(known.astype(total.dtype), sigmas, truncate=3) + 1e-9)


def band_passed(images: np.ndarray, fwhm: float) -> np.ndarray:
    """Without the halo, or the detector's own pattern; 0 where there is no value."""
    return (smoothed(images, fwhm / 5) - smoothed(images, fwhm / 2)) * np.isfinite(images)


def equalised(speckles: np.ndarray, fwhm: float) -> np.ndarray:
    """Equally strong everywhere, so that no bright spot rules."""
    return speckles / np.sqrt(smoothed(speckles**2, fwhm) + 1e-20)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30))


def sampled(images: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Smooth images (..., y, x), interpolated linearly at ``places``."""
    height, width = images.shape[-2:]
    x = places.real.astype(float).clip(0, width - 1 - 1e-6)
    y = places.imag.astype(float).clip(0, height - 1 - 1e-6)
    first, flat = y.astype(int) * width + x.astype(int), images.reshape(*images.shape[:-2], -1)
    right, up = (x % 1).astype(np.float32), (y % 1).astype(np.float32)

    def along_x(at: np.ndarray) -> np.ndarray:
        return flat.take(at, axis=-1) * (1 - right) + flat.take(at + 1, axis=-1) * right

    return along_x(first) * (1 - up) + along_x(first + width) * up


def on_circles(images: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`sampled`, less each circle's mean: a ring may be the star's, the mask's or a disk's."""
    values = sampled(images, places)
    return values - values.mean(axis=-1, keepdims=True)


def derotated(values: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Values on circles (frames, radii, azimuths), turned as the sky is by angles in degrees."""
    phases = np.exp(-1j * np.outer(np.deg2rad(angles), np.arange(AZIMUTHS // 2 + 1)))
    return fft.irfft(fft.rfft(values) * phases[:, None].astype(np.complex64))


def by_sector(values: np.ndarray) -> np.ndarray:
    """(sectors, ...) sums of values on circles (..., radii, azimuths)."""
    sums = values.sum(axis=-2).reshape(*values.shape[:-2], 2, SECTORS, -1).sum(axis=(-3, -1))
    return np.moveaxis(sums, -1, 0)
