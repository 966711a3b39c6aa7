"""The direct model without approximation: rotate, then blur by each frame's own PSF."""

import numpy as np
from scipy import fft

from .._kernels.warp import sample_rotated, spread_rotated
from .._runtime.threads import Team
from .align import ChannelAligner
from .geometry import Geometry, derotate, turns_of
from .imaging import padded_shape, spline_response, transfer_function


class FrameImaging:
    """Sky images (channels, y, x) to aligned exposures (exposures, y, x, channels), and back.

    ``psf`` is (channels, exposures, n, n), or (channels, 1, n, n) if it does not change.
    """

    def __init__(self, geometry: Geometry, angles: np.ndarray, psf: np.ndarray) -> None:
        self._geometry, self._turns, self._psf = geometry, turns_of(angles), psf
        self._aligners = [ChannelAligner(geometry, channel) for channel in range(len(psf))]
        half, (height, width) = psf.shape[-1] // 2, geometry.frame_shape
        # The blur brings in light from beyond the frame.
        self._wide = height + 2 * half, width + 2 * half
        self._padded = padded_shape(self._wide, 0)
        self._frame = np.s_[:, half : half + height, half : half + width]
        y, x = np.indices(self._wide).reshape(2, -1) - half
        self._points = np.column_stack([x, y]) - geometry.star
        self._ones = np.ones((len(x), len(psf)), np.float32)
        self._sharpen = 1 / spline_response(self._padded, 1, 2)

    def _blur(self, images: np.ndarray, exposure: int, adjoint: bool) -> np.ndarray:
        psf = self._psf[:, exposure % self._psf.shape[1]]
        otf = transfer_function(psf, self._padded) * self._sharpen
        spectra = fft.rfft2(images, self._padded) * (otf.conj() if adjoint else otf)
        return fft.irfft2(spectra, self._padded)[:, : self._wide[0], : self._wide[1]]

    def forward(self, sky: np.ndarray, exposures: np.ndarray, team: Team) -> np.ndarray:
        coefficients = np.ascontiguousarray(sky.transpose(1, 2, 0))

        def expose(exposure: int) -> np.ndarray:
            turned = np.empty((1, *self._ones.shape), np.float32)
            sample_rotated(
                coefficients, self._geometry.sky_star, self._points,
                self._turns[exposure : exposure + 1], self._ones, turned,
            )  # fmt: skip
            frames = self._blur(turned[0].T.reshape(-1, *self._wide), exposure, False)[self._frame]
            return np.stack([a.resample(f) for a, f in zip(self._aligners, frames)], axis=-1)

        return np.array(team.map(expose, list(exposures)))

    def adjoint(self, aligned: np.ndarray, exposures: np.ndarray, team: Team) -> np.ndarray:
        def add(member: int, sky: np.ndarray) -> None:
            for index in range(member, len(exposures), team.size):
                exposure = exposures[index]
                wide = np.zeros((len(self._psf), *self._wide), np.float32)
                for channel, aligner in enumerate(self._aligners):
                    wide[self._frame][channel] = aligner.resample_adjoint(
                        aligned[index, ..., channel]
                    )
                turned = self._blur(wide, exposure, True).reshape(len(wide), -1).T.copy()
                spread_rotated(
                    turned[None], self._geometry.sky_star, self._points,
                    self._turns[exposure : exposure + 1], self._ones, sky,
                )  # fmt: skip

        sky = team.accumulate(add, (*self._geometry.sky_shape, len(self._psf)))
        return np.ascontiguousarray(sky.transpose(2, 0, 1))


def exposed_points(
    geometry: Geometry, angles: np.ndarray, psf: np.ndarray, offsets: np.ndarray, fluxes: np.ndarray
) -> np.ndarray:
    """Aligned exposures (exposures, y, x, channels) of point sources, with no interpolation.

    ``offsets`` (n, 2) are from the star, and ``fluxes`` is (n, channels).
    """
    (height, width), half = geometry.frame_shape, psf.shape[-1] // 2
    shape = padded_shape(geometry.frame_shape, 4 * half)
    places = derotate(offsets, -angles) + geometry.star
    near = np.all((places > -half) & (places < np.array([width, height]) + half), axis=-1)
    along_x = np.exp(-2j * np.pi * places[..., :1] * fft.rfftfreq(shape[1])) * near[..., None]
    along_y = np.exp(-2j * np.pi * places[..., 1:] * fft.fftfreq(shape[0]))
    channels = []
    for channel, flux in enumerate(fluxes.T):
        spectra = (along_y.swapaxes(1, 2) * flux) @ along_x * transfer_function(psf[channel], shape)
        frames = fft.irfft2(spectra, shape)[:, :height, :width].astype(np.float32)
        channels.append(ChannelAligner(geometry, channel).resample(frames))
    return np.stack(channels, axis=-1)
