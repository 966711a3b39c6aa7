"""Speckles to inject disks into, in the one form that every method accepts, and the scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.signal import fftconvolve

from .._inputs.observation import Frames, Observation
from ..simulate import inject_disk
from ..simulate._night import Night, sky_in_frames

SCORES = ("deconvolved", "on_disk", "reblurred", "reblurred_on_disk")
_DISK_EDGE = 0.1  # of the disk's peak


@dataclass(frozen=True)
class Scene:
    """An odd, square field with the star on its middle pixel, as VIP's methods need.

    ``cube`` and ``reference`` are (channels, frames, y, x), and NaN where ignored.
    """

    cube: np.ndarray
    reference: np.ndarray | None
    angles: np.ndarray
    scales: np.ndarray
    fwhm: np.ndarray
    psf: np.ndarray
    transmission: np.ndarray
    field: np.ndarray

    def with_disk(self, truth: np.ndarray, radial_gradient: bool = True) -> np.ndarray:
        """The cube with a grey disk, which the coronagraph dims after the blur, or else before."""
        if radial_gradient:
            cube = inject_disk(np.zeros_like(self.cube), self.angles, self.psf, truth)
            cube *= self.transmission
        else:
            middle = float(len(self.field) // 2)
            optics = self.fwhm, self.psf[:, None], self.transmission, (middle, middle)
            night = Night(self.cube, None, self.angles, self.scales, *optics, spectral=True)
            cube = sky_in_frames(night, truth[None], radial_gradient=False)
        cube += self.cube
        return cube

    def scores(
        self, truth: np.ndarray, sharp: np.ndarray | None, frame: np.ndarray
    ) -> dict[str, float]:
        """N-RMSE of channel means; NaN for ``sharp`` if the method does not deconvolve."""
        blurred = blur(truth, self.psf)
        on_disk = self.field & (truth > _DISK_EDGE * truth.max())
        values = [
            np.nan if estimate is None else nrmse(target, estimate, region)
            for target, estimate in ((truth, sharp), (blurred, frame))
            for region in (self.field, on_disk)
        ]
        return dict(zip(SCORES, values))


def blur(image: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Channel mean of a grey image seen through odd-sized PSFs, (channels, n, n)."""
    return fftconvolve(image, psf.mean(axis=0, dtype=float), "same")


def nrmse(truth: np.ndarray, estimate: np.ndarray, region: np.ndarray) -> float:
    """Norm of the error over the norm of the truth: 1 is as bad as an empty image."""
    return float(np.linalg.norm((estimate - truth)[region]) / np.linalg.norm(truth[region]))


def scored_field(size: int, fwhm: float) -> np.ndarray:
    """Pixels that every frame sees, without the star's core, where no synthetic disk reaches."""
    radius = np.hypot(*(np.indices((size, size)) - size // 2))
    return (radius >= min(2 * fwhm, size / 10)) & (radius <= (size - 1) // 2)


def centred_scene(observation: Observation) -> Scene:
    """Crop to the largest square around the star, and shift a star that lies between pixels."""
    star = np.array(observation.cxy[::-1])
    pixel = np.rint(star).astype(int)
    half = int(min(*pixel, *(np.array(observation.cube.shape[2:]) - 1 - pixel)))
    fwhm = float(observation.fwhm.mean())
    if half < 3 * fwhm:
        raise ValueError(
            f"cube must reach 3 FWHM ({3 * fwhm:.1f} pixels) on every side of the star to hold a "
            f"disk, but reaches {half} pixels from cxy={observation.cxy}"
        )
    rows, columns = (slice(centre - half, centre + half + 1) for centre in pixel)

    def centred(frames: Frames) -> np.ndarray:
        cube = np.empty((*frames.shape[:2], 2 * half + 1, 2 * half + 1), np.float32)
        for channel, target in enumerate(cube):
            for index, frame in enumerate(frames.read(channel, slice(None))):
                target[index] = observation.unit * _shifted(frame, pixel - star)[rows, columns]
        return cube

    transmission = ndimage.shift(observation.transmission, pixel - star, order=1, mode="nearest")
    return Scene(
        cube=centred(observation.cube),
        reference=None if observation.reference is None else centred(observation.reference),
        angles=observation.angles,
        scales=observation.scales,
        fwhm=observation.fwhm,
        psf=observation.psf,
        transmission=transmission[rows, columns],
        field=scored_field(2 * half + 1, fwhm),
    )


def _shifted(frame: np.ndarray, shift: Any) -> np.ndarray:
    if not np.any(shift):
        return frame
    ignored = np.isnan(frame)
    moved = ndimage.shift(np.nan_to_num(frame), shift, order=3, mode="nearest")
    # The spline rings around a hole.
    moved[ndimage.maximum_filter(ignored, 5)] = np.nan
    return moved
