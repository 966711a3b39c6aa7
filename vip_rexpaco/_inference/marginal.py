"""The likelihood of a disk within the frame, with all else that the data may hold marginalized."""

from dataclasses import replace
from itertools import chain

import numpy as np

from .._likelihood.approximate_model import Signal
from .._runtime.threads import Team
from .._tuning import TUNING
from .descent import Unknowns
from .state import State


class MarginalLikelihood:
    """Quadratic in the disk, and expanded about a reconstruction. Threads may share it.

    Besides the halo and the background, its Gaussian nuisances are some patterns on the sky: each
    source's growth and shifts, the light beyond the frame, and the forward model's own error.
    """

    def __init__(self, state: State) -> None:
        self.geometry, likelihood = state.sources.geometry, state.likelihood
        self.origin = np.maximum(state.disk(), 0)
        self._images, self._spectra, widths = _patterns(state)
        self._gradient = likelihood.gradient(state.with_disk(self.origin).signal(), by_channel=True)
        none, size = np.zeros_like(self.origin), len(state.amplitudes)
        units = chain(
            (Signal(none, None, one) for one in np.eye(size, dtype=np.float32)),
            (
                Signal(spectrum[:, None, None] * image, None, 0 * state.amplitudes)
                for image, spectrum in zip(self._images, self._spectra.astype(np.float32))
            ),
        )
        hessian = np.array([self._on_nuisances(likelihood.hessian(one)) for one in units])
        hessian = (hessian + hessian.T) / 2 + np.diag(np.append(np.zeros(size), widths**-2.0))
        scale = np.outer(*[np.diag(hessian) ** -0.5] * 2)
        self._covariance = scale * np.linalg.inv(scale * hessian + 1e-6 * np.eye(len(scale)))
        self._likelihood = replace(likelihood.on(Team()), probed=None)

    def __call__(self, disk: np.ndarray) -> float:
        """The log-likelihood of ``disk`` (channels or 1, y, x), less that of the reconstruction."""
        step = self.geometry.extend(disk - self.geometry.crop(self.origin))
        change = self._likelihood.hessian(Signal(step))
        before, shift = self._on_nuisances(self._gradient), self._on_nuisances(change)
        gained = shift @ self._covariance @ (before + shift / 2)
        return float(gained - _sum(step, self._gradient.images) - _sum(step, change.images) / 2)

    def _on_nuisances(self, gradient: Signal) -> np.ndarray:
        assert gradient.amplitudes is not None
        by_channel = np.tensordot(self._images, gradient.images, ((1, 2), (1, 2)))
        return np.append(gradient.amplitudes, np.sum(by_channel * self._spectra, axis=1))


def _sum(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.sum(a * b, dtype=float))


def _patterns(state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Images (n, y, x), their spectra (n, channels), and their amplitudes' standard deviations."""
    geometry, annuli = state.sources.geometry, state.likelihood.annuli
    image = np.maximum(state.images.mean(axis=0), 0)
    outside = 1 - geometry.extend(np.ones(geometry.frame_shape))
    light = annuli.blur(image)
    level = np.sqrt(np.average(light**2, weights=outside * annuli.coverage + 1e-9))
    azimuth = state.likelihood.preconditioner.basis.azimuth
    waves = [np.ones_like(image)]
    waves += [wave(m * azimuth) for m in range(1, TUNING.outer_orders) for wave in (np.cos, np.sin)]
    outwards = annuli.radius / (min(geometry.frame_shape) / 2)
    fading = level / np.maximum(outwards, 1) ** 2
    beyond = [outside * wave * own for wave in waves for own in (light, fading)]
    # The forward model errs by a smooth gain, and by a shift and a blur that count in FWHM.
    dy, dx = np.gradient(light * annuli.fwhm)
    x, y = outwards * np.cos(azimuth), outwards * np.sin(azimuth)
    errors = [image, x * image, y * image, dx, dy, x * dx + y * dy, x * dy - y * dx]
    errors += [annuli.fwhm * own for own in (*np.gradient(dy), np.gradient(dx, axis=1))]
    sources = Unknowns(state)
    images = np.array([*beyond, *errors, *sources.stamps], np.float32)
    spectra = np.tile(state.spectrum, (len(beyond) + len(errors), 1))
    spectra = np.vstack([spectra, sources.spectra.reshape(-1, len(state.spectrum))])
    widths = [1.0] * len(beyond) + [TUNING.model_error] * len(errors) + [1.0] * len(sources.stamps)
    return images, spectra, np.array(widths)
