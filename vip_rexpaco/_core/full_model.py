"""The forward model without approximation: rotate, then blur by each frame's own PSF."""

import numpy as np
from scipy import fft

from .._kernels.warp import sample_rotated, spread_rotated
from .align import ChannelAligner
from .data_term import DataTerm, Scene
from .geometry import Geometry, turns_of
from .imaging import padded_shape, spline_response, transfer_function
from .nuisance import Residuals, Structure
from .patches import Timeline, along_time
from .threads import Team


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
        self._gain = np.ones((len(x), len(psf)), np.float32)
        self._sharpen = 1 / spline_response(self._padded, 1, 2)

    def _blur(self, images: np.ndarray, exposure: int, adjoint: bool) -> np.ndarray:
        psf = self._psf[:, exposure % self._psf.shape[1]]
        otf = transfer_function(psf, self._padded) * self._sharpen
        spectra = fft.rfft2(images, self._padded) * (otf.conj() if adjoint else otf)
        return fft.irfft2(spectra, self._padded)[:, : self._wide[0], : self._wide[1]]

    def forward(self, sky: np.ndarray, exposures: np.ndarray, team: Team) -> np.ndarray:
        coefficients = np.ascontiguousarray(sky.transpose(1, 2, 0))

        def expose(exposure: int) -> np.ndarray:
            turned = np.empty((1, *self._gain.shape), np.float32)
            sample_rotated(
                coefficients, self._geometry.sky_star, self._points,
                self._turns[exposure : exposure + 1], self._gain, turned,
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
                    self._turns[exposure : exposure + 1], self._gain, sky,
                )  # fmt: skip

        sky = team.accumulate(add, (*self._geometry.sky_shape, len(self._psf)))
        return np.ascontiguousarray(sky.transpose(2, 0, 1))


class FullDataTerm(DataTerm):
    """The chi-square under `FrameImaging` once ``exact`` is set, and the approximate one before."""

    def __init__(
        self, scene: Scene, structure: Structure, team: Team, timeline: Timeline, psf: np.ndarray
    ) -> None:
        super().__init__(scene, structure, team)
        self.exact = False
        self.exposures = np.arange(len(timeline.angles))
        self._frames = FrameImaging(scene.imaging.geometry, timeline.angles, psf)
        self._rows = timeline.shares.toarray().astype(np.float32)

    @property
    def can_thin(self) -> bool:
        return not self.exact and super().can_thin

    def _seen(
        self,
        images: np.ndarray,
        colours: np.ndarray | None,
        exposures: np.ndarray,
        rows: np.ndarray,
    ) -> Residuals:
        sky = images if colours is None else np.tensordot(colours.astype(np.float32), images, 1)
        aligned = self._frames.forward(sky, exposures, self.team)

        def seen(n: int) -> np.ndarray:
            patch = self.patches[n]
            block = aligned[:, *patch.pixels, : patch.gain.shape[1]] * patch.gain
            return along_time(rows[patch.rows], block)

        return seen

    def _weighed(self, residuals: Residuals, rows: np.ndarray) -> np.ndarray:
        geometry = self.imaging.geometry
        shape = rows.shape[1], *map(len, geometry.data_axes[::-1]), len(geometry.zooms)
        aligned = np.zeros(shape, np.float32)

        def weigh(n: int) -> None:
            patch = self.patches[n]
            values = self.nuisance.patches[n].weigh(residuals(n), rows[patch.rows])
            aligned[:, *patch.pixels, : patch.gain.shape[1]] = values * patch.gain

        self.team.map(weigh, range(len(self.patches)))
        return aligned

    def _to_images(
        self, aligned: np.ndarray, exposures: np.ndarray, colours: np.ndarray | None
    ) -> np.ndarray:
        sky = self._frames.adjoint(aligned, exposures, self.team)
        return sky if colours is None else np.tensordot(colours.T.astype(np.float32), sky, 1)

    def residuals(
        self,
        images: np.ndarray | None = None,
        colours: np.ndarray | None = None,
        extra: np.ndarray | None = None,
    ) -> Residuals:
        if not self.exact or images is None:
            return super().residuals(images, colours, extra)
        data, seen = (
            super().residuals(extra=extra),
            self._seen(images, colours, self.exposures, self._rows),
        )
        return lambda n: data(n) - seen(n)

    def _slopes(
        self, residuals: Residuals, colours: np.ndarray | None, backwards: bool
    ) -> list[np.ndarray]:
        slopes = super()._slopes(residuals, colours, backwards)
        if self.exact:
            aligned = self._weighed(residuals, self._rows)
            slopes[0] = -self._to_images(aligned, self.exposures, colours)
        return slopes

    def curvature(
        self, images: np.ndarray, colours: np.ndarray | None = None, thinned: bool = False
    ) -> np.ndarray:
        if not self.exact:
            return super().curvature(images, colours, thinned)
        return self.partial_curvature(images, colours, self.exposures)

    def partial_curvature(
        self, images: np.ndarray, colours: np.ndarray | None, exposures: np.ndarray
    ) -> np.ndarray:
        """An estimate of the curvature from some exposures only."""
        rows = self._rows
        if len(exposures) < len(self.exposures):  # the others are interpolated from these
            tents = [np.interp(self.exposures, exposures, one) for one in np.eye(len(exposures))]
            rows = rows @ np.array(tents, np.float32).T
        aligned = self._weighed(self._seen(images, colours, exposures, rows), rows)
        return self._to_images(aligned, exposures, colours)
