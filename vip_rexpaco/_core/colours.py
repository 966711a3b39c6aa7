"""The sky's colours: a few images across the band, times one spectrum for the whole field."""

import numpy as np

_SLOPE_SPREAD, _LINE_SPREAD = 0.7, 0.15  # prior on the spectrum, beside a mean of 1
_FAINTEST = 0.02


def tents(zooms: np.ndarray, count: int) -> np.ndarray:
    """(channels, count): linear interpolation between images spread evenly over the band."""
    if count >= len(zooms):
        return np.eye(len(zooms))
    if count == 1:
        return np.ones((len(zooms), 1))
    knots = np.linspace(0, 1, count)
    return np.column_stack([np.interp(_place(zooms), knots, row) for row in np.eye(count)])


def _place(zooms: np.ndarray) -> np.ndarray:
    """From 0 to 1 over the band; by rank if all channels have one wavelength."""
    span = np.ptp(zooms)
    return (zooms - zooms.min()) / span if span > 0 else np.linspace(0, 1, len(zooms))


def refit_spectrum(
    spectrum: np.ndarray, hessian: np.ndarray, slope: np.ndarray, zooms: np.ndarray
) -> np.ndarray:
    """The spectrum, of mean 1, that the chi-square's ``hessian`` and ``slope`` in it favour."""
    apart = _place(zooms)[:, None] - _place(zooms)
    prior = _SLOPE_SPREAD**2 * np.exp(-2 * apart**2) + _LINE_SPREAD**2 * np.eye(len(zooms))
    pull = hessian @ (spectrum - 1) - slope
    fitted = 1 + np.linalg.solve(prior @ hessian + np.eye(len(zooms)), prior @ pull)
    fitted = np.maximum(fitted, _FAINTEST * max(fitted.max(), 1))
    return fitted / fitted.mean()


def common_tint(images: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Each image's best multiple of their mean, given the pixels' ``precision``; kept near 1."""
    grey = images.mean(axis=0)
    weighed = grey * precision
    return np.clip(np.tensordot(images, weighed, 2) / (np.vdot(grey, weighed) + 1e-30), 0.8, 1.25)
