"""Between the sky grid's canonical form and the caller's pixels, units and order of channels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from .._inputs.arrays import floats
from .._inputs.observation import Observation
from .._operators.geometry import Geometry
from .._operators.imaging import padded_shape, transfer_function


@dataclass(frozen=True)
class Units:
    """Converts images between the sky grid's canonical form and the caller's."""

    observation: Observation
    geometry: Geometry

    @property
    def psf_peak(self) -> float:
        return float(self.observation.psf.max(axis=(1, 2)).mean())

    @property
    def flux(self) -> float:
        """The caller's flux for an internal flux of 1."""
        return self.observation.unit / self.psf_peak

    def by_channel(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """In the caller's order of channels."""
        return np.take(values, np.argsort(self.observation.channel_order), axis)

    def cube(self, images: np.ndarray) -> np.ndarray:
        """(channels, y, x) in the caller's order, or (y, x) if the caller has no channels."""
        return self.by_channel(images) if self.observation.spectral else images[0]

    def canonical(self, model: Any) -> np.ndarray:
        """A caller's model, (y, x) or (channels, y, x), in the canonical flux and order."""
        image, order = floats("model", model), self.observation.channel_order
        shapes = self.geometry.frame_shape, (len(order), *self.geometry.frame_shape)
        if image.shape not in shapes or not np.isfinite(image).all():
            raise ValueError(
                f"model must be finite, of shape {shapes[0]} or {shapes[1]}; got {image.shape}"
            )
        return (image if image.ndim == 2 else image[order]) / self.flux

    def sky(self, deconvolved: np.ndarray) -> np.ndarray:
        return self.geometry.extend(deconvolved / self.flux)

    def deconvolved(self, sky: np.ndarray) -> np.ndarray:
        return self.geometry.crop(sky).astype(float) * self.flux

    def model(self, sky: np.ndarray) -> np.ndarray:
        """(y, x): the mean over the channels of the re-blurred sky."""
        return self.reblurred(sky).mean(axis=0)

    def reblurred(self, sky: np.ndarray) -> np.ndarray:
        """Each channel of the sky through its PSF, light from beyond the frame included."""
        psf = self.observation.psf / self.psf_peak
        shape = padded_shape(self.geometry.sky_shape, psf.shape[-1])
        out = np.empty((len(sky), *self.geometry.frame_shape))
        for channel, image in enumerate(sky):
            spectrum = fft.rfft2(image, shape) * transfer_function(psf[channel], shape)
            out[channel] = self.geometry.crop(fft.irfft2(spectrum, shape))
        return out * self.observation.unit
