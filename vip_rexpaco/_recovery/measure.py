"""Flux kept and detection limits, annulus by annulus."""

import numpy as np
from astropy.table import Table

from .._inputs.observation import Observation, whole

_INNER = 1.5  # FWHM: nearer the star, too few resolution elements to measure anything
_LEAST_ANNULI = 2
# An annulus with less than this share of the fullest one's mean brightness holds no disk.
_LEAST_LIGHT = 0.05
_LEAST_KEPT = 0.5
_OVER_FALSE_LIGHT = 5.0


def annuli(observation: Observation) -> tuple[np.ndarray, np.ndarray]:
    """Middle radii, and (annuli, y, x) masks, over the sky that stays inside every frame."""
    fwhm = float(observation.fwhm.mean())
    count = int((observation.reach - _INNER * fwhm) / fwhm)
    if count < _LEAST_ANNULI:
        needed = (_INNER + _LEAST_ANNULI) * fwhm
        raise ValueError(
            f"cube must reach {needed:.1f} pixels on every side of the star to hold a disk, but "
            f"reaches {observation.reach:.1f} pixels from cxy={observation.cxy}"
        )
    edges = np.linspace(_INNER * fwhm, observation.reach, count + 1)
    masks = np.digitize(observation.separation, edges) == np.arange(1, count + 1)[:, None, None]
    return (edges[1:] + edges[:-1]) / 2, masks


def noise_by_annulus(observation: Observation, masks: np.ndarray) -> np.ndarray:
    """The scatter of a pixel of the channel mean from frame to frame, over the root of their count.

    It only sets how bright the test disks are. No limit is computed from it.
    """
    frames = observation.unit * np.ma.masked_invalid(whole(observation.cube)).mean(0, float)
    count = frames.count(axis=0)
    transmission = observation.transmission
    usable = (count > 1) & (transmission > 0)
    scatter = frames.std(axis=0).filled(0) / np.sqrt(np.maximum(count - 1, 1))
    values = [scatter[mask & usable] / transmission[mask & usable] for mask in masks]
    return np.array([np.median(each) if each.size else np.nan for each in values])


def sums(images: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """The (..., annuli) sums of (..., y, x) images."""
    return np.tensordot(images, masks.astype(float), ((-2, -1), (1, 2)))


def kept_by_annulus(
    skies: np.ndarray, injected: np.ndarray, recovered: np.ndarray, masks: np.ndarray
) -> np.ndarray:
    """The (injections, annuli) flux recovered over flux injected; NaN where there is no disk.

    The sharp ``skies`` say where there is one. The PSF's wings come back with the disk that casts
    them, however faint they are, and would give a limit that no disk reaches.
    """
    mean = sums(skies, masks) / masks.sum(axis=(1, 2))
    lit = mean > _LEAST_LIGHT * mean.max(axis=-1, keepdims=True)
    return sums(recovered, masks) / np.where(lit, sums(injected, masks), np.nan)


def limits(
    shapes: np.ndarray,
    lit: np.ndarray,
    injected: np.ndarray,
    recovered: np.ndarray,
    false_light: np.ndarray,
    separation: np.ndarray,
    masks: np.ndarray,
) -> Table:
    """The faintest detectable surface brightness of each shape, wherever it is ``lit``."""
    threshold = _OVER_FALSE_LIGHT * np.sqrt(sums(false_light**2, masks) / masks.sum(axis=(1, 2)))
    table = Table(
        names=("shape", "separation", "brightness", "upper_bound"), dtype=(str, float, float, bool)
    )
    for shape in dict.fromkeys(shapes):
        put, got = injected[shapes == shape], recovered[shapes == shape]
        for index in np.flatnonzero(lit[shapes == shape][0]):
            # Weighted by the disk's own light: the brightness on the disk, however thin it is.
            weights = np.maximum(put[0], 0) * masks[index]
            brightness, found = np.tensordot([put, got], weights / weights.sum())
            intact = faintest(brightness, found / brightness - _LEAST_KEPT)
            distinct = faintest(brightness, found - threshold[index])
            limit = max(intact[0], distinct[0])
            table.add_row((shape, separation[index], limit, intact[1] and distinct[1]))
    return table


def faintest(brightness: np.ndarray, margin: np.ndarray) -> tuple[float, bool]:
    """The brightness above which ``margin`` is never negative, and whether it is a bound."""
    order = np.argsort(brightness)
    brightness, margin = brightness[order], margin[order]
    missed = np.flatnonzero(margin < 0)
    if not missed.size:
        return float(brightness[0]), True
    if missed[-1] == len(margin) - 1:
        return np.inf, False
    pair = slice(missed[-1], missed[-1] + 2)
    return float(np.interp(0, margin[pair], brightness[pair])), False
