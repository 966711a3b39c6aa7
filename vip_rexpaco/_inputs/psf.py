"""One square, odd-sized, centred PSF a channel."""

from typing import Any

import numpy as np
from astropy.nddata import extract_array
from scipy import fft, ndimage

from .._calibration.window import known_mean
from .._runtime.warn import warn
from .arrays import floats, positive_vector, require_count, require_pixels
from .gaussian import FWHM_PER_SIGMA, Gaussian, fit_core
from .psf_faults import faults_of, is_noise, warn_if_exposures_differ, warn_of_faults

_CENTRED_WITHIN = 0.1  # pixels


def checked_psf(
    psf: Any,
    fwhm: Any,
    cube_shape: tuple[int, ...],
    scales: np.ndarray,
    alive: np.ndarray,
    per_frame: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The PSF that was given, or else a model of width `fwhm`, for the channels that are `alive`.

    Returns it as (channels, frames or 1, n, n), its FWHM, and where it was named as faulty.
    """
    widths = None if fwhm is None else _checked_fwhm(fwhm, cube_shape, scales)
    if psf is None:
        if widths is None:
            raise ValueError(
                "got neither psf nor fwhm; expected a PSF image, or its FWHM in pixels"
            )
        model = _model(widths, cube_shape)
        return model[:, None], widths, warn_of_faults(np.zeros((widths.size, 2)), widths, alive)
    stack = _four_axes(floats("psf", psf), cube_shape, per_frame)
    stack[np.isinf(stack)] = np.nan
    if not per_frame or stack.shape[1] == 1:
        warn_if_exposures_differ(stack)
        stack = _mean_exposure(stack)[:, None]
    given = _mean_exposure(stack)
    cores = [_star_in(image) for image in given]
    found = np.flatnonzero([core is not None for core in cores])
    if found.size == 0:
        raise ValueError(
            "psf is empty or has no positive peak; expected an unsaturated image of the star, "
            "well above its noise and background"
        )
    if (empty := alive & [core is None for core in cores]).any():
        raise ValueError(
            f"psf is empty in channel {empty.argmax()}, or only noise, where cube has data; "
            "expected an image of the star, or a mask on that channel"
        )
    # One PSF serves every channel, and a dead channel borrows its neighbour's.
    nearest = np.abs(np.arange(scales.size)[:, None] - found).argmin(axis=1)
    fits = [core for core in cores if core is not None]
    faults = np.array([faults_of(image, fit) for image, fit in zip(given[found], fits)])[nearest]
    stack = _centred(_without_gaps(stack[found], fits), fits, max(cube_shape[-2:]) - 1)
    widths = np.array([fit.fwhm for fit in fits])[nearest]
    return stack[nearest], widths, warn_of_faults(faults, widths, alive)


def _star_in(image: np.ndarray) -> Gaussian | None:
    core = fit_core(image)
    return None if core is None or is_noise(image, core) else core


def _checked_fwhm(fwhm: Any, cube_shape: tuple[int, ...], scales: np.ndarray) -> np.ndarray:
    require_pixels("fwhm", fwhm)
    widths = positive_vector("fwhm", fwhm)
    if widths.size == 1:
        return widths / scales / np.mean(1 / scales)
    require_count("fwhm", widths.size, "value", cube_shape, axis=-4)
    return widths


def _model(widths: np.ndarray, cube_shape: tuple[int, ...]) -> np.ndarray:
    if widths.min() < 1:
        raise ValueError(f"fwhm must be in pixels, and at least 1; got {widths.min():.3g}")
    warn(
        f"No psf was given: using a Gaussian of peak 1 and FWHM {widths.mean():.3g} pixels. "
        "Fluxes are then peak values in the cube's units, not contrasts."
    )
    half = min(int(np.ceil(2 * widths.max())), max(cube_shape[-2:]) - 1)
    y, x = np.mgrid[-half : half + 1, -half : half + 1]
    return np.exp(-0.5 * (x**2 + y**2) * (FWHM_PER_SIGMA / widths[:, None, None]) ** 2)


def _four_axes(psf: np.ndarray, cube_shape: tuple[int, ...], per_frame: bool) -> np.ndarray:
    """The PSF as (channels or 1, exposures, y, x)."""
    if psf.ndim not in (2, 3, 4) or psf.size == 0 or min(psf.shape[-2:]) < 3:
        raise ValueError(
            "psf must be (y, x), (channels, y, x) or (channels, exposures, y, x), with at least "
            f"3 by 3 pixels; got shape {psf.shape}"
        )
    channels = cube_shape[0] if len(cube_shape) == 4 else 1
    if psf.ndim == 3 and len(cube_shape) == 4:
        psf = psf[:, None]
    elif psf.ndim == 3 and not per_frame:
        _warn_if_channels(psf)
    psf = psf[(None,) * (4 - psf.ndim)]
    if len(psf) != 1:
        if len(psf) != channels and psf.shape[1] == channels > 1:
            raise ValueError(
                f"psf has shape {psf.shape}, but (channels, exposures, y, x) with {channels} "
                "channels is expected; pass np.swapaxes(psf, 0, 1)"
            )
        require_count("psf", len(psf), "channel", cube_shape, axis=-4)
    if per_frame and psf.shape[1] != 1:
        require_count("psf", psf.shape[1], "exposure", cube_shape, axis=-3)
    return psf


def _warn_if_channels(exposures: np.ndarray) -> None:
    first, last = fit_core(exposures[0]), fit_core(exposures[-1])
    if first and last and abs(np.log(first.fwhm / last.fwhm)) > 0.15:
        warn(
            f"cube has one channel, so the {len(exposures)} images of psf are averaged as "
            f"exposures, but their FWHM goes from {first.fwhm:.2f} to {last.fwhm:.2f} pixels. "
            "If they are channels, pass only the cube's."
        )


def _mean_exposure(stack: np.ndarray) -> np.ndarray:
    """Mean over the exposures that are not blank; NaN where none has a value."""
    lit = (stack > 0).any(axis=(2, 3), keepdims=True)
    return known_mean(np.where(lit, stack, np.nan).swapaxes(0, 1))


def _without_gaps(stack: np.ndarray, fits: list[Gaussian]) -> np.ndarray:
    """Interpolate NaN pixels, and turn NaN padding into zeros. Works in place."""
    y, x = np.mgrid[: stack.shape[2], : stack.shape[3]]
    repaired = 0
    for exposures, mean, fit in zip(stack, _mean_exposure(stack), fits):
        blank = ~(exposures > 0).any(axis=(1, 2))
        exposures[blank] = mean
        repaired += np.count_nonzero(blank) * mean.size
        for index in np.flatnonzero(np.isnan(exposures).any(axis=(1, 2))):
            image = exposures[index]
            gaps = np.isnan(image)
            # Neighbours alone would flatten the core, so they only correct the fit.
            model = fit.at(x, y)
            excess = ndimage.uniform_filter(np.where(gaps, 0, image - model), 3, mode="constant")
            known = ndimage.uniform_filter(1.0 - gaps, 3, mode="constant")
            holes = gaps & ((known > 0.5) | (np.hypot(x - fit.x, y - fit.y) < fit.fwhm))
            image[gaps] = 0
            image[holes] = (model + excess / np.maximum(known, 0.1))[holes]
            repaired += np.count_nonzero(holes)
    if repaired:
        warn(f"psf has missing pixels: {repaired} were interpolated.")
    return stack


def _centred(stack: np.ndarray, fits: list[Gaussian], largest_half: int) -> np.ndarray:
    """The smallest odd square around each channel's centre that holds all of its flux."""
    middle = np.array(stack.shape[2:]) // 2
    offsets = np.array([(fit.y, fit.x) for fit in fits]) - middle
    distances = np.hypot(*offsets.T)
    offsets[distances <= _CENTRED_WITHIN] = 0
    if offsets.any():
        dy, dx = offsets[np.argmax(distances)]
        warn(
            f"psf was recentred: its core lay up to ({dx:+.2f}, {dy:+.2f}) pixels in (x, y) from "
            f"pixel ({middle[1]}, {middle[0]}), where it is expected."
        )
    centres = middle + np.round(offsets).astype(int)
    fractions = offsets - np.round(offsets)
    fractions[np.abs(fractions) < 1e-3] = 0
    reach = max(
        np.abs(np.argwhere(exposures.any(axis=0)) - centre).max()
        for exposures, centre in zip(stack, centres)
    )
    half = min(max(1, int(reach) + int(fractions.any())), largest_half)
    shape, squares = (stack.shape[1], 2 * half + 1, 2 * half + 1), []
    for exposures, centre, fraction in zip(stack, centres, fractions):
        square = extract_array(exposures, shape, (len(exposures) // 2, *centre), fill_value=0)
        if fraction.any():
            square = fft.ifft2(ndimage.fourier_shift(fft.fft2(square), (0, *-fraction))).real
        squares.append(square)
    return np.array(squares)
