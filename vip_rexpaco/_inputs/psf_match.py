"""Whether the PSF is the one that the frames show: in width, in filtering, and in orientation."""

from itertools import product

import numpy as np
from scipy import fft, optimize

from .._calibration.evidence import is_sure
from .._calibration.window import (
    Window,
    band_passed,
    correlation,
    equalised,
    known_mean,
    pixel_places,
    sampled,
    smoothed,
)
from .._runtime.warn import warn
from .rotation import moving_part

# Power at the pixel's scale, over that at three pixels. Resampling leaves 0.1 or more.
_SMOOTHED_NOISE = 0.01
# Fall of the PSF's power across its passband, over that of the speckles': 1.7 to 6 if they match.
_LEAST_FALL = 1.4
_LEAST_HALO = 0.7  # over the speckles; it is 2 or more unless it was filtered out
_LEAST_ASYMMETRY = 0.01  # share of a PSF's power that turning it changes: a lobe of 7 %

# Whether to swap the axes, and the direction of each; the first changes nothing.
Orientation = tuple[bool, int, int]
_ORIENTATIONS: list[Orientation] = list(product((False, True), (1, -1), (1, -1)))


def warn_if_unlike_speckles(window: Window, angles: np.ndarray, psf: np.ndarray | None) -> None:
    """Compare one channel's ``psf``, or only its FWHM, with the speckles of its frames."""
    if len(window.frames) < 2 or min(window.images.shape[1:]) < 4 * window.fwhm:
        return
    halves = np.array([known_mean(window.images[start::2]) for start in (0, 1)])
    if _is_finer_than_psf(halves, window.fwhm):
        name = "fwhm" if psf is None else "psf"
        cure = "Give fwhm in" if psf is None else "Bin an oversampled psf to"
        warn(
            f"{name} is much wider than the cube's speckles: its FWHM is {window.fwhm:.3g} pixels, "
            f"and they hold far finer detail. Fluxes will be wrong. {cure} the cube's pixels."
        )
    elif psf is not None and _is_smoother_than_psf(window, psf) and window.shows_speckles(angles):
        warn(
            "cube's frames were smoothed, and psf is narrower than their speckles, so fluxes will "
            "come out too low. Smooth psf in the same way, or pass the frames as they were."
        )
    elif psf is not None and _lacks_halo(window, halves) and psf.sum() > psf.clip(0).sum() / 2:
        warn(
            "cube's frames show speckles but no halo, as after a high-pass filter, which psf does "
            "not share. Fluxes will come out too low, above all a disk's. Filter psf in the same "
            "way, or pass the frames as they were."
        )


def _transformed(images: np.ndarray, fwhm: float) -> np.ndarray:
    """Of the fine structure of (n, y, x), made equally strong everywhere."""
    fine = equalised(np.nan_to_num(images - smoothed(images, fwhm)), fwhm)
    return fft.rfft2(fine * np.outer(*map(np.hanning, images.shape[1:])))


def _in_band(power: np.ndarray, width: int, low: float, high: float) -> float:
    """The mean of a real transform's ``power`` between two frequencies, in cycles a pixel."""
    frequency = np.hypot(fft.fftfreq(len(power))[:, None], fft.rfftfreq(width))
    inside = (low <= frequency) & (frequency < high)
    return float(power[inside].sum() / max(inside.sum(), 1))


def _is_finer_than_psf(halves: np.ndarray, fwhm: float) -> bool:
    """A telescope passes no detail finer than about one FWHM.

    Speckles that are rich beyond that limit, and yet fade towards the pixel's size as no detector
    pattern does, have a narrower PSF. The two ``halves`` of the frames share them, but not noise.
    """
    first, second = _transformed(halves, min(fwhm, 4) / 2)
    shared, total = (first * second.conj()).real, (abs(first) ** 2 + abs(second) ** 2) / 2
    width, beyond = halves.shape[2], (1.3 / fwhm, 1.6 / fwhm)
    return beyond[1] < 0.45 and _in_band(shared, width, *beyond) > max(
        0.03 * _in_band(shared, width, 0.5 / fwhm, 0.75 / fwhm),
        0.7 * _in_band(total, width, *beyond),
        8 * _in_band(total, width, 0.48, 1),
    )


def _is_smoother_than_psf(window: Window, psf: np.ndarray) -> bool:
    """Whether the noise was smoothed, and the speckles lack detail that the PSF has."""
    images, fwhm = window.images, window.fwhm
    changes, width = np.diff(images[:: -(-len(images) // 8)], axis=0), images.shape[2]
    power = np.mean(abs(_transformed(changes, fwhm)) ** 2, axis=0)
    if not _in_band(power, width, 0.5, 1) < _SMOOTHED_NOISE * _in_band(power, width, 0.3, 0.4):
        return False
    size = max(len(psf), width)
    passed = abs(fft.rfft2(psf, (size, size))) ** 2

    def fall(spectrum: np.ndarray, width: int) -> float:
        fine = _in_band(spectrum, width, 0.7 / fwhm, 0.9 / fwhm)
        return fine / _in_band(spectrum, width, 0.3 / fwhm, 0.5 / fwhm)

    return fall(power, width) < _LEAST_FALL * fall(passed, size)


def _lacks_halo(window: Window, halves: np.ndarray) -> bool:
    places = window.star + window.circles
    speckles = sampled(band_passed(halves, window.fwhm), places)
    halo = sampled(smoothed(halves, 2 * window.fwhm), places)
    faint = np.linalg.norm(halo) < _LEAST_HALO * np.linalg.norm(speckles)
    return bool(faint) and correlation(*speckles) > 0.5


def oriented(psf: np.ndarray, window: Window, track: np.ndarray) -> np.ndarray:
    """(channels, exposures, n, n), turned if only then it fits the source on ``track``."""
    offsets = pixel_places(window.speckles.shape) - window.star
    near = np.min([abs(offsets - place) for place in track], axis=0) < 3 * window.fwhm
    data, offsets = moving_part(window.speckles[:, near]), offsets[near]
    image = band_passed(np.pad(psf[window.channel].mean(0), round(3 * window.fwhm)), window.fwhm)

    def fitted(place: np.ndarray, way: Orientation = _ORIENTATIONS[0]) -> np.ndarray:
        places = offsets - track[:, None] * complex(*place) / abs(track[0])
        model = moving_part(sampled(_turned(image, way), places + len(image) // 2 * (1 + 1j)))
        return model * np.vdot(model, data) / (np.vdot(model, model) + 1e-30)

    def misfit(place: np.ndarray) -> float:
        return float(np.sum((data - fitted(place)) ** 2) / np.sum(data**2))

    start = np.array([abs(track[0]), 0])
    options = {"initial_simplex": start + np.eye(3, 2), "xatol": 0.05}
    place = optimize.minimize(misfit, start, method="Nelder-Mead", options=options)
    if place.fun > 0.5:  # it is no bright point
        return psf
    models = np.array([fitted(place.x, way) for way in _ORIENTATIONS])
    costs = np.sum((data - models) ** 2, axis=2)
    best = int(costs.sum(axis=1).argmin())
    # The right orientation gains as much as it differs from the given one.
    gains, expected = costs[0] - costs[best], np.sum((models[best] - models[0]) ** 2)
    matters = expected > _LEAST_ASYMMETRY * np.sum(models[0] ** 2)
    if not (matters and is_sure(gains) and gains.sum() > expected / 2):
        return psf
    swap, rows, columns = way = _ORIENTATIONS[best]
    code = "np.swapaxes(psf, -1, -2)" if swap else "psf"
    warn(
        "psf is mirrored or turned: the brightest source in cube shows its lobes on another side. "
        f"It was replaced by {code}[..., ::{rows}, ::{columns}], which fits that source."
    )
    return _turned(psf, way)


def _turned(images: np.ndarray, way: Orientation) -> np.ndarray:
    swap, rows, columns = way
    return (images.swapaxes(-1, -2) if swap else images)[..., ::rows, ::columns].copy()
