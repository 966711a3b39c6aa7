"""A blur for the solver's steps, which needs a few Fourier transforms instead of one a channel.

The channels' transfer functions are nearly combinations of a few. So each image is filtered by
those few, and the channels are mixed afterwards.
"""

from functools import reduce

import numpy as np
from scipy import fft

from .._kernels.products import multiply
from .._runtime.threads import Team


class SharedBlur:
    """The ``otf`` (channels, ...) on a ``padded`` grid, each with a relative ``tolerance``."""

    def __init__(self, otf: np.ndarray, padded: tuple[int, int], tolerance: float) -> None:
        flat = np.ascontiguousarray(otf, np.complex64).view(np.float32).reshape(len(otf), -1)
        norms = np.linalg.norm(flat, axis=1, keepdims=True) + 1e-30
        unit = (flat / norms).astype(float)
        powers, vectors = np.linalg.eigh(unit @ unit.T)  # the weakest come first
        missed = np.cumsum(powers * vectors**2, axis=1).max(axis=0)
        kept = vectors[:, missed > tolerance**2]
        self._padded, self._shares = padded, (norms * kept).astype(np.float32)
        filters = np.ascontiguousarray(kept.T @ unit, np.float32)
        self._filters = filters.view(np.complex64).reshape(-1, *otf.shape[1:])

    def saves_work(self, count: int) -> bool:
        """Whether ``count`` images need so many fewer transforms that the mixing pays."""
        return 0 < count * len(self._filters) < 0.7 * len(self._shares)

    def forward(self, images: np.ndarray, colours: np.ndarray, team: Team) -> np.ndarray:
        """(channels, y, x): the blur of ``colours @ images``."""
        count, height, width = images.shape
        spectra = team.map(self._transform, images)
        filtered = np.empty((len(self._filters), count, height, width), np.float32)

        def blur(start: int, stop: int) -> None:
            for k, n in (divmod(index, count) for index in range(start, stop)):
                filtered[k, n] = self._image(spectra[n] * self._filters[k], height, width)

        team.spans(blur, len(filtered) * count)
        return _mixed(self._mixing(colours), filtered.reshape(-1, height, width), team)

    def adjoint(self, channels: np.ndarray, colours: np.ndarray, team: Team) -> np.ndarray:
        (_, height, width), count = channels.shape, colours.shape[1]
        mixed = _mixed(self._mixing(colours).T, channels, team)
        spectra = team.map(
            lambda i: self._transform(mixed[i]) * self._filters[i // count].conj(),
            range(len(mixed)),
        )
        return np.array(
            team.map(
                lambda n: self._image(reduce(np.add, spectra[n::count]), height, width),
                range(count),
            )
        )

    def _transform(self, image: np.ndarray) -> np.ndarray:
        return fft.fft(fft.rfft(image, self._padded[1]), self._padded[0], axis=0)

    def _image(self, spectrum: np.ndarray, height: int, width: int) -> np.ndarray:
        rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[:height]
        return fft.irfft(rows, self._padded[1])[:, :width]

    def _mixing(self, colours: np.ndarray) -> np.ndarray:
        """(channels, filters times images)."""
        mixing = self._shares[:, :, None] * colours[:, None].astype(np.float32)
        return mixing.reshape(len(colours), -1)


def _mixed(mixing: np.ndarray, images: np.ndarray, team: Team) -> np.ndarray:
    """``mixing @ images``, for images (n, y, x)."""
    out = np.empty((len(mixing), *images.shape[1:]), np.float32)
    flat, into = images.reshape(len(images), -1), out.reshape(len(out), -1)
    team.spans(lambda a, b: multiply(mixing, flat[:, a:b], into[:, a:b]), flat.shape[1])
    return out
