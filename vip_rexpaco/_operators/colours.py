"""The sky's colours: a few images across the band, times one spectrum for the whole field."""

import numpy as np


def linear_splines(zooms: np.ndarray, count: int) -> np.ndarray:
    """(channels, count): linear interpolation between images spread evenly over the band."""
    if count >= len(zooms):
        return np.eye(len(zooms))
    if count == 1:
        return np.ones((len(zooms), 1))
    knots = np.linspace(0, 1, count)
    return np.column_stack([np.interp(band_places(zooms), knots, row) for row in np.eye(count)])


def band_places(zooms: np.ndarray) -> np.ndarray:
    """From 0 to 1 over the band; by rank if all channels have one wavelength."""
    span = np.ptp(zooms)
    return (zooms - zooms.min()) / span if span > 0 else np.linspace(0, 1, len(zooms))
