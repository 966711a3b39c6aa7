"""The three grids.

* The *sky* grid holds the unknown image: the frames' own pixels, derotated, and extended to all
  that any frame sees.
* The *data* grid holds the frames, each channel shrunk so that its speckles fall on those of the
  bluest. Oversampled frames are shrunk further.
* The *model* grid holds the blurred sky, shrunk alike, sampled finely enough to be rotated.

Offsets on the last two are in pixels of the bluest channel.
"""

from dataclasses import dataclass

import numpy as np

from .._tuning import TUNING


@dataclass(frozen=True)
class Geometry:
    """Where things are. Pairs are (x, y) unless they are shapes."""

    frame_shape: tuple[int, int]
    star: np.ndarray  # in the frames
    zooms: np.ndarray  # (channels,) wavelength over the bluest
    fwhm: float  # of the sharpest channel, once shrunk
    data_step: float
    data_axes: tuple[np.ndarray, np.ndarray]  # offsets of the columns, and of the rows
    sky_shape: tuple[int, int]
    sky_corner: np.ndarray  # where the frames' first pixel lies on the sky grid
    model_step: float
    model_shape: tuple[int, int]
    model_star: np.ndarray

    @property
    def sky_star(self) -> np.ndarray:
        return self.star + self.sky_corner

    def sky_offsets(self) -> np.ndarray:
        """Of every sky pixel from the star, as x + iy."""
        y, x = np.indices(self.sky_shape)
        return x - self.sky_star[0] + 1j * (y - self.sky_star[1])

    def sky_radius(self) -> np.ndarray:
        """Distance of every sky pixel from the star."""
        return np.abs(self.sky_offsets())

    def crop(self, sky: np.ndarray) -> np.ndarray:
        """View of the frames' own field in images (..., y, x) on the sky grid."""
        (x, y), (height, width) = self.sky_corner, self.frame_shape
        return sky[..., y : y + height, x : x + width]

    def extend(self, frames: np.ndarray) -> np.ndarray:
        """Images (..., y, x) placed on an empty sky grid."""
        sky = np.zeros((*frames.shape[:-2], *self.sky_shape), np.float32)
        self.crop(sky)[...] = frames
        return sky


def turns_of(angles: np.ndarray) -> np.ndarray:
    """(cos, sin) of angles in degrees, as (n, 2)."""
    radians = np.deg2rad(angles)
    return np.column_stack([np.cos(radians), np.sin(radians)])


def mirrored(turns: np.ndarray, about: float) -> np.ndarray:
    """The turns of a rotation that runs the other way, through the same angle ``about``."""
    cos, sin = np.cos(np.deg2rad(2 * about)), np.sin(np.deg2rad(2 * about))
    return turns @ np.array([[cos, sin], [sin, -cos]])


def derotate(offsets: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Sky offsets (angles, n, 2) of the frame offsets (n, 2); negated angles go back."""
    turned = np.exp(1j * np.deg2rad(angles))[:, None] * (offsets[:, 0] + 1j * offsets[:, 1])
    return np.stack([turned.real, turned.imag], axis=-1)


def make_geometry(
    frame_shape: tuple[int, int],
    cxy: tuple[float, float],
    angles: np.ndarray,
    scales: np.ndarray,
    fwhm: np.ndarray,
) -> Geometry:
    """Grids for an observation; ``scales`` and ``fwhm`` have one value a channel."""
    star, last = np.array(cxy, float), np.array(frame_shape[::-1]) - 1
    zooms = scales.max() / scales
    sharpest = float(np.min(fwhm / zooms))
    # Steps are rounded, so that rounding noise in a fitted FWHM does not move the grids.
    data_step = max(1.0, np.floor(8 * sharpest / TUNING.data_samples) / 8)
    model_step = min(data_step, np.ceil(8 * sharpest / TUNING.model_samples) / 8)
    x_axis, y_axis = (_data_axis(centre, end, data_step) for centre, end in zip(star, last))

    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * last - star
    seen = np.concatenate([derotate(corners, angles).reshape(-1, 2), corners])
    low, high = seen.min(axis=0), seen.max(axis=0)
    margin = np.max(fwhm)
    sky_corner = np.ceil(margin - low - star).astype(int)
    sky_size = np.ceil(sky_corner + star + high + margin).astype(int) + 1
    model_star = np.ceil(-low / model_step) + 2
    model_size = (model_star + np.ceil(high / model_step)).astype(int) + 3
    return Geometry(
        frame_shape=frame_shape,
        star=star,
        zooms=zooms,
        fwhm=sharpest,
        data_step=data_step,
        data_axes=(x_axis, y_axis),
        sky_shape=(int(sky_size[1]), int(sky_size[0])),
        sky_corner=sky_corner,
        model_step=model_step,
        model_shape=(int(model_size[1]), int(model_size[0])),
        model_star=model_star,
    )


def _data_axis(centre: float, last: int, step: float) -> np.ndarray:
    if step == 1:  # the bluest channel keeps its own pixels
        return np.arange(last + 1) - centre
    return step * np.arange(-np.floor(centre / step), np.floor((last - centre) / step) + 1)
