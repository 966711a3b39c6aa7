"""How bright each frame's speckles are, and where, beside the usual ones."""

from typing import NamedTuple

import numpy as np

from .evidence import standard_error
from .frames import pieces
from .window import SECTORS, Window, band_passed, by_sector, sampled, smoothed

_ODD = 3.0  # times the usual error: beyond it, a frame is trusted less


class Changes(NamedTuple):
    """Votes (sectors, frames) from the frames' mean, which are 0 where a frame cannot tell."""

    level: np.ndarray  # logarithm of the speckles' brightness
    halo: np.ndarray  # logarithm of all the light
    shift: np.ndarray  # x + iy, in pixels
    known: np.ndarray  # (frames,): whether each shows the speckles


def changes(window: Window) -> Changes:
    """By a linear fit, which falls short of a large shift."""
    level, x, y, light = _fitted(window)
    known = level.mean(axis=0) > 3 * standard_error(level)
    mean = np.where(known, level.mean(axis=0), 1)
    # A frame with satellite spots, say, tells less: its sectors disagree.
    variance = (standard_error(level) / mean) ** 2 + 1e-20
    trust = known * np.minimum(_ODD**2 * np.median(variance) / variance, 1)

    def about_mean(votes: np.ndarray) -> np.ndarray:
        return trust * (votes - (votes @ trust / (trust.sum() + 1e-20))[:, None])

    usual = np.median(light[:, window.frames], axis=1, keepdims=True)
    halo = np.log(np.maximum(1 + (light - usual) / (abs(usual).mean() + 1e-20), 1e-5))
    level, shift = np.log(mean) + level / mean, (x + 1j * y) / mean
    return Changes(about_mean(level), about_mean(halo), about_mean(shift), known)


def _fitted(window: Window) -> np.ndarray:
    """(4, sectors, frames) votes for the usual speckles' multiple and shift, and the mean light."""
    places, usual = window.star + window.circles, np.median(window.speckles, axis=0)
    along_y, along_x = np.gradient(usual)
    shapes = sampled(np.array([usual, -along_x, -along_y]), places)
    # No bright speckle or source rules, and neither does a coronagraph's rim.
    power = smoothed(np.mean(window.speckles**2, axis=0), window.fwhm)
    weights = abs(window.circles) / sampled(power + 1e-20, places)
    weights, parts = weights.astype(np.float32), []
    for piece in pieces(window.cube, len(window.frames) // 2 + 1):
        images = window.read(piece)
        light, values = sampled(images, places), sampled(band_passed(images, window.fwhm), places)
        own = weights * np.isfinite(light)
        inverse = np.linalg.pinv(np.tensordot(own, shapes[:, None] * shapes, ((1, 2), (2, 3))))
        fit = inverse @ np.tensordot(own * values, shapes, ((1, 2), (1, 2)))[..., None]
        left = own * (values - np.tensordot(fit[..., 0], shapes, 1))
        votes = fit + SECTORS * inverse @ by_sector(left[:, None] * shapes)[..., None]
        light = by_sector(np.nan_to_num(light) * own**0.5) / (by_sector(own**0.5) + 1e-20)
        parts.append(np.dstack([votes[..., 0], light]))
    return np.moveaxis(np.concatenate(parts, axis=1), -1, 0)
