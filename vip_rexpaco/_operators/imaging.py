"""The part of the direct model that all frames share: blur, then spectral scaling.

``Imaging.forward`` takes sky images to spline coefficients on the model grid, from which each
patch samples its rotated frames (Flasseur et al. 2024, section 3.1).
"""

from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from .._kernels.zoom import unzoom_channels, zoom_rows
from .._runtime.threads import Team
from .._tuning import TUNING
from .geometry import Geometry
from .shared_blur import SharedBlur


def derotated_psf(psf: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Mean over the sequence of a PSF (n, n), as the derotated sky sees it."""
    size = psf.shape[-1]
    wide = size + 2 * int(np.ceil(0.21 * size))  # room for the corners
    offsets = np.arange(wide) - wide // 2
    grid = offsets + 1j * offsets[:, None]
    groups = np.array_split(angles, min(len(angles), 16))
    mean = np.zeros((wide, wide))
    spline = ndimage.spline_filter(np.pad(psf.astype(float), 4), 3)
    for group in groups:
        seen = grid * np.exp(-1j * np.deg2rad(group.mean())) + (size // 2 + 4) * (1 + 1j)
        turned = ndimage.map_coordinates(spline, [seen.imag, seen.real], prefilter=False)
        mean += turned * len(group) / len(angles)
    return mean


def transfer_function(psf: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """``rfft2`` of centred PSFs (..., n, n) on a periodic grid, which may be smaller than they."""
    offsets = np.arange(psf.shape[-1]) - psf.shape[-1] // 2
    rows = np.exp(-2j * np.pi * np.outer(fft.fftfreq(shape[0]), offsets))
    columns = np.exp(-2j * np.pi * np.outer(offsets, fft.rfftfreq(shape[1])))
    return rows.astype(np.complex64) @ psf.astype(np.complex64) @ columns.astype(np.complex64)


def padded_shape(shape: tuple[int, int], psf_size: int) -> tuple[int, int]:
    """A periodic grid on which the blur of one edge does not reach the other."""
    height, width = (fft.next_fast_len(n + psf_size // 2, real=True) for n in shape)
    return height, width


def spline_response(shape: tuple[int, int], step: float, order: int) -> np.ndarray:
    """Gain of B-splines with knots ``step`` pixels apart, at the frequencies of ``rfft2``."""
    along_y, along_x = (
        np.sinc(np.minimum(np.abs(frequencies) * step, 0.5)) ** (order + 1)
        for frequencies in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]))
    )
    return np.outer(along_y, along_x).astype(np.float32)


def _cubic_taps(positions: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    first = np.floor(positions).astype(np.int64) - 1
    distance = np.abs(first[..., None] + np.arange(4) - positions[..., None])
    weights = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    weights[(first < 0) | (first > size - 4)] = 0
    return np.clip(first, 0, size - 4), weights.astype(np.float32)


class Imaging:
    """Float32 sky images (n, y, x) to the model grid (y, x, channels), and back.

    Channel ``l`` of the sky is ``colours[l] @ images``, so a few images can stand for many
    channels. Without ``colours`` there is one image a channel. ``dimming`` (y, x) is the
    transmission of a coronagraph that acts before the blur.
    """

    def __init__(
        self, geometry: Geometry, psf: np.ndarray, dimming: np.ndarray | float = 1.0
    ) -> None:
        self.geometry, self.psf, self.dimming = geometry, psf, dimming
        self.psf_sums = psf.sum(axis=(1, 2))
        self.shape = (*geometry.model_shape, len(psf))
        self._padded = padded_shape(geometry.sky_shape, psf.shape[-1])
        steps = geometry.model_step * geometry.zooms
        # Dividing by the splines' gain here makes both later interpolations exact.
        self._otf = transfer_function(psf, self._padded) / spline_response(self._padded, 1, 3)
        for channel, step in enumerate(steps):
            self._otf[channel] /= spline_response(self._padded, step, 2)
        self._taps: tuple[np.ndarray, ...] = ()
        for axis in (1, 0):
            offsets = np.arange(geometry.model_shape[1 - axis]) - geometry.model_star[axis]
            positions = geometry.sky_star[axis] + steps[:, None] * offsets
            self._taps += _cubic_taps(positions, geometry.sky_shape[1 - axis])

    def forward(
        self, images: np.ndarray, team: Team, colours: np.ndarray | None = None, rough: bool = False
    ) -> np.ndarray:
        """If ``rough``, a cheaper blur that is about right will do."""
        images = images * self.dimming if np.ndim(self.dimming) else images
        if rough and colours is not None and self._shared.saves_work(colours.shape[1]):
            blurred = self._shared.forward(images, colours, team)
        else:
            blurred = self._blurred(images, colours, team)
        model = np.empty(self.shape, np.float32)
        team.spans(lambda a, b: zoom_rows(blurred, *self._taps, a, b, model), len(model))
        return model

    def adjoint(
        self, model: np.ndarray, team: Team, colours: np.ndarray | None = None, rough: bool = False
    ) -> np.ndarray:
        channels = np.empty((len(self._otf), *self.geometry.sky_shape), np.float32)

        def unzoom(start: int, stop: int) -> None:
            channels[start:stop] = 0
            unzoom_channels(model, *self._taps, start, stop, channels)

        team.spans(unzoom, len(channels))
        if rough and colours is not None and self._shared.saves_work(colours.shape[1]):
            images = self._shared.adjoint(channels, colours, team)
        else:
            images = self._unblurred(channels, colours, team)
        images *= self.dimming
        return images

    @cached_property
    def _shared(self) -> SharedBlur:
        return SharedBlur(self._otf, self._padded, TUNING.blur_tolerance)

    def _blurred(self, images: np.ndarray, colours: np.ndarray | None, team: Team) -> np.ndarray:
        height = self.geometry.sky_shape[0]
        spectra = None if colours is None else fft.rfft2(images, self._padded)
        blurred = np.empty((len(self._otf), height, self._padded[1]), np.float32)

        def blur(start: int, stop: int) -> None:
            for part in _pieces(start, stop):
                if spectra is None or colours is None:
                    mixed = fft.rfft2(images[part], self._padded)
                else:
                    mixed = _mix(colours[part], spectra)
                mixed *= self._otf[part]
                rows = fft.ifft(mixed, axis=1, overwrite_x=True)[:, :height]
                blurred[part] = fft.irfft(rows, self._padded[1])

        team.spans(blur, len(blurred))
        return blurred

    def _unblurred(self, images: np.ndarray, colours: np.ndarray | None, team: Team) -> np.ndarray:
        """The adjoint of `_blurred`; ``images`` may be overwritten."""
        height, width = self.geometry.sky_shape

        def unblur(start: int, stop: int) -> np.ndarray | int:
            total: np.ndarray | int = 0
            for part in _pieces(start, stop):
                rows = fft.rfft(images[part], self._padded[1])
                spectra = fft.fft(rows, self._padded[0], axis=1)
                spectra *= self._otf[part].conj()
                if colours is None:
                    images[part] = fft.irfft2(spectra, self._padded)[:, :height, :width]
                else:
                    total = total + _mix(colours[part].T, spectra)
            return total

        mixed = sum(team.spans(unblur, len(images)))
        if colours is None:
            return images
        return np.ascontiguousarray(fft.irfft2(mixed, self._padded)[:, :height, :width])


def _pieces(start: int, stop: int, length: int = 4) -> list[slice]:
    """A few channels at a time stay in the cache."""
    return [slice(first, min(first + length, stop)) for first in range(start, stop, length)]


def _mix(matrix: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Real combinations of complex64 images."""
    flat = np.ascontiguousarray(spectra).view(np.float32).reshape(len(spectra), -1)
    mixed = np.dot(matrix.astype(np.float32), flat)
    return mixed.view(np.complex64).reshape(len(matrix), *spectra.shape[1:])
