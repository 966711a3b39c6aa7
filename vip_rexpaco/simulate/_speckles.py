"""Starlight behind an ideal coronagraph, by Fourier optics."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import j1

from .._inputs.angles import in_degrees
from .._inputs.options import whole_number
from .._inputs.sky import finite_array

_AIRY_FWHM = 1.029  # in wavelengths over the diameter
_KNEE = 4.0  # cycles across the pupil beyond which aberrations weaken
# Mean contrast, inside the knee, of each kind of speckle and of the halo.
_STATIC = 1e-4
_AMPLITUDE = 2e-5
_CHROMATIC = 2e-6
_DRIFTING = 1e-6
_FAST = 2e-8
_HALO = 2e-5
_BAD_SEEING = 4.0  # how much worse a bad frame's turbulence is


class Sequence(NamedTuple):
    """A simulated observation of a lone star, which is on pixel ``size // 2``.

    Attributes
    ----------
    cube : ndarray, (channels, frames, size, size), float32
        In units of the star's peak. With one channel, ``cube[0]`` is an ADI cube.
    angles : ndarray, (frames,)
        Derotation angles in degrees.
    wavelengths : ndarray, (channels,)
        Micrometres, from blue to red.
    scale_list : ndarray, (channels,)
        Longest wavelength over each channel's.
    psf : ndarray, (channels, n, n), float32
        The star off the coronagraph, with a peak of 1: fluxes are contrasts.
    """

    cube: np.ndarray
    angles: np.ndarray
    wavelengths: np.ndarray
    scale_list: np.ndarray
    psf: np.ndarray


def simulate(
    channels: int = 6,
    frames: int = 24,
    size: int = 65,
    *,
    rotation: float = 40.0,
    seed: int = 0,
    band: tuple[float, float] = (1.0, 1.3),
    fwhm: float = 3.5,
    noise: float = 1e-6,
    bad_fraction: float = 0.05,
) -> Sequence:
    """Simulate a pupil-tracking sequence of a star behind an ideal coronagraph.

    Speckles, at a contrast of 1e-4 near the star and 1e-5 at 12 FWHM, come from static, chromatic
    and slowly drifting aberrations. A wind-stretched halo follows the seeing. All of it grows in
    proportion to the wavelength.

    Parameters
    ----------
    channels, frames, size : int
        The cube is (channels, frames, size, size).
    rotation : float
        Total field rotation in degrees; the angles run evenly from 0.
    seed : int
        The same seed gives the same sequence.
    band : tuple of float
        First and last wavelengths, in micrometres. A single channel is at the first.
    fwhm : float
        Of the PSF at the first wavelength, in pixels.
    noise : float
        Standard deviation of the photon noise in a pixel at a contrast of 3e-5.
    bad_fraction : float
        Share of the frames that have much worse seeing, rounded to a whole number of frames.

    Returns
    -------
    Sequence
    """
    whole_number("channels", channels, 1)
    whole_number("frames", frames, 1)
    whole_number("size", size, 9)
    first, last = finite_array("band", band, (2,))
    if not 0 < first <= last:
        raise ValueError(f"band must be two positive wavelengths, the shorter first, got {band}")
    if finite_array("fwhm", fwhm, ()) < 1:
        raise ValueError(f"fwhm must be at least 1 pixel, got {fwhm}")
    if finite_array("noise", noise, ()) < 0:
        raise ValueError(f"noise must be 0 or more, got {noise}")
    if not 0 <= finite_array("bad_fraction", bad_fraction, ()) <= 1:
        raise ValueError(f"bad_fraction must be from 0 to 1, got {bad_fraction}")
    (turn,) = finite_array("rotation", in_degrees("rotation", rotation), (1,))

    angles = np.linspace(0.0, turn, frames)
    rng = np.random.default_rng(seed)
    wavelengths = np.linspace(*band, channels)
    stretches = wavelengths / wavelengths[0]
    seeing = np.exp(0.15 * _wander(rng.standard_normal(frames), frames / 6))
    seeing[rng.choice(frames, round(bad_fraction * frames), replace=False)] *= _BAD_SEEING
    wind = rng.uniform(0, np.pi) + np.radians(angles)
    # The pupil has enough samples that the image does not repeat inside the field.
    pupil = _Pupil(max(32, int(1.3 * size / fwhm)), seeing, rng)

    cube = np.empty((channels, frames, size, size), np.float32)
    for channel, stretch in zip(cube, stretches):
        axis = (np.arange(size) - size // 2) * _AIRY_FWHM / (fwhm * stretch)
        light = pupil.image(axis, stretch) + _halo(axis, seeing, wind) / np.float32(stretch**2)
        deviation = np.float32(noise) * np.sqrt(light / 3e-5 + 0.1)  # photons and background
        channel[:] = light + deviation * rng.standard_normal(light.shape, np.float32)
    psf = _airy(fwhm * stretches, size)
    return Sequence(cube, angles, wavelengths, wavelengths[-1] / wavelengths, psf)


class _Pupil:
    """A round aperture and its aberrations in each frame, in radians at the first wavelength."""

    def __init__(self, samples: int, seeing: np.ndarray, rng: np.random.Generator) -> None:
        self.axis = (np.arange(samples) - (samples - 1) / 2) / samples
        self.aperture = np.hypot(self.axis, self.axis[:, None]) <= 0.5
        self.area = int(self.aperture.sum())
        frames = len(seeing)
        static, amplitude, chromatic = self._screens(3, rng)
        drift = _wander(self._screens(frames, rng), frames / 2)
        fast = seeing[:, None, None] * self._screens(frames, rng)
        self.phase = _STATIC**0.5 * static + _DRIFTING**0.5 * drift + _FAST**0.5 * fast
        self.amplitude = 1 + _AMPLITUDE**0.5 * amplitude
        self.chromatic = _CHROMATIC**0.5 * chromatic

    def _screens(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Random screens whose speckles have a mean contrast of 1 / (1 + (r / knee)**2)."""
        samples = len(self.axis)
        cycles = np.hypot(fft.fftfreq(samples)[:, None], fft.rfftfreq(samples)) * samples
        gain = np.sqrt(self.area / (1 + (cycles / _KNEE) ** 2))
        white = rng.standard_normal((count, samples, samples))
        return fft.irfft2(fft.rfft2(white) * gain, (samples, samples))

    def image(self, axis: np.ndarray, stretch: float) -> np.ndarray:
        """(frames, y, x) contrast, on an axis in wavelengths over the diameter."""
        phase = self.phase / stretch + self.chromatic * np.log(stretch)
        field = self.aperture * self.amplitude * np.exp(1j * phase)
        # An ideal coronagraph removes the flat part of the wave.
        field -= self.aperture * field.sum(axis=(1, 2), keepdims=True) / self.area
        transform = np.exp(-2j * np.pi * np.outer(axis, self.axis)).astype(np.complex64)
        return np.abs(transform @ field.astype(np.complex64) @ transform.T / self.area) ** 2


def _wander(white: np.ndarray, memory: float) -> np.ndarray:
    """Correlate white noise over ``memory`` steps of its first axis, keeping its variance."""
    kept = np.exp(-1 / memory)
    for step in range(1, len(white)):
        white[step] = kept * white[step - 1] + np.sqrt(1 - kept**2) * white[step]
    return white


def _halo(axis: np.ndarray, seeing: np.ndarray, wind: np.ndarray) -> np.ndarray:
    """(frames, y, x) light of the turbulence that adaptive optics leaves, longer downwind."""
    x = (axis / _KNEE).astype(np.float32)
    y = x[:, None]
    strength, cos, sin = np.array([seeing, np.cos(wind), np.sin(wind)], "f4")[..., None, None]
    return _HALO * strength / (1 + 0.7 * (x * x + y * y) + 0.5 * (y * cos - x * sin) ** 2)


def _airy(fwhm: np.ndarray, size: int) -> np.ndarray:
    """One Airy pattern a channel, with a peak of 1, out to the second ring if the frame allows."""
    half = min(int(np.ceil(3 * fwhm.max())), (size - 1) // 2)
    radius = np.hypot(*np.ogrid[-half : half + 1, -half : half + 1])
    phase = np.maximum(np.pi * _AIRY_FWHM * radius / fwhm[:, None, None], 1e-9)
    return ((2 * j1(phase) / phase) ** 2).astype(np.float32)
