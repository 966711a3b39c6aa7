"""What stands still: in the frames as they are, once derotated, or once turned the other way."""

import numpy as np
from scipy import fft

from .._calibration.window import Window, derotated, equalised, on_circles
from .._runtime.warn import warn

# Of a mean fourth power of the S/N, in which a point and a disk both show. Noise gives 1 to 4.
_PLAIN = 12.0
_CLEARER = 4.0  # times that of the other sense of rotation
_BETTER_FIT = 0.25  # logarithm of the ratio of their misfits, which noise keeps under 0.1


def checked_rotation(window: Window, angles: np.ndarray) -> np.ndarray | None:
    """Warn if the field does not turn as ``angles`` say.

    Returns the x + iy from the star, in the window's frames, of the brightest thing that turns with
    the sky; None if nothing stands out.
    """
    angles, places = angles[window.frames], window.star + window.circles
    arc = np.deg2rad(np.ptp(angles)) * np.max(abs(window.circles), initial=0)
    if arc < window.fwhm / 2:  # a sky that hardly moves looks alike whichever way it turns
        return None
    values = on_circles(window.speckles, places)
    skies = _signal_to_noise(values, angles)
    forwards, backwards = (_area_mean(sky.clip(0) ** 4, window) for sky in skies)
    # A source that was over-subtracted has bright flanks, whichever way it is turned.
    negative = _area_mean(skies[0].clip(None, 0) ** 4, window)
    stands_out = backwards > max(_PLAIN, _CLEARER * forwards, negative / 2)
    # What fills its circles does not stand out on them, but is fitted better.
    gain = _area_mean(np.log(_misfits(values, angles) / _misfits(values, -angles)), window)
    if not (stands_out or gain > _BETTER_FIT):
        brightest = window.circles.flat[skies[0].argmax()]
        return brightest * np.exp(-1j * np.deg2rad(angles)) if forwards > _PLAIN else None
    pattern = on_circles(equalised(window.speckles, window.fwhm), places)
    still = _area_mean(pattern.mean(axis=0) ** 2, window)
    turned = _area_mean(derotated(pattern, -angles).mean(axis=0) ** 2, window)
    if turned > still:
        warn(
            "cube's whole pattern turns against angle_list, as the speckles do in frames that are "
            "already derotated or were taken in field tracking: the sky would be removed as "
            "starlight. Pass the pupil-tracking frames. If that pattern is a very bright disk, the "
            "angles have the wrong sign: pass -angle_list."
        )
    else:
        warn(
            "angle_list may have the wrong sign: something bright in the field stands still only "
            "if the angles are negated. Try -angle_list."
        )
    return None


def _misfits(values: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """(radii, 1): what is left by a still pattern and one that turns, in each harmonic."""
    waves = fft.rfft(values - values.mean(axis=0))
    turns = np.exp(1j * np.outer(np.deg2rad(angles), np.arange(waves.shape[-1])))
    turns -= turns.mean(axis=0)
    turns /= np.linalg.norm(turns, axis=0) + 1e-9
    total = np.sum(abs(waves) ** 2, axis=(0, 2))
    fitted = np.sum(abs(np.einsum("trm,tm->rm", waves, turns.conj())) ** 2, axis=1)
    return (1.001 * total - fitted + 1e-20)[:, None]  # two frames are fitted exactly


def moving_part(values: np.ndarray) -> np.ndarray:
    """Of (frames, ...). Speckles drift slowly, so a change from the neighbours counts the most."""
    steps = np.diff(values, axis=0)
    return values - values.mean(axis=0) - 2 * np.diff(steps, axis=0, prepend=0, append=0)


def _signal_to_noise(values: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """(2, radii, azimuths): of what turns with ``angles``, and against them."""
    residuals = moving_part(values)
    skies = np.array([derotated(residuals, sense * angles).mean(axis=0) for sense in (1, -1)])
    return skies / (1.48 * np.median(abs(skies), axis=(0, 2))[:, None] + 1e-20)


def _area_mean(values: np.ndarray, window: Window) -> float:
    return float(np.mean(values * abs(window.circles)) / abs(window.circles).mean())
