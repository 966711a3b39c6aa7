"""A disk's floor: the part that does not change as the field turns, which the data show least."""

import numpy as np
from scipy import ndimage

from .._operators.annuli import Annuli
from .._tuning import TUNING


def typical_brightness(blurred: np.ndarray, noise: np.ndarray, annuli: Annuli) -> float:
    """Of the disk's best-seen parts; never far below the least noise."""
    light = np.maximum(blurred, 0).astype(float)
    significance = (light / noise) ** 2 * annuli.coverage
    mean = np.sum(significance * light) / (np.sum(significance) + 1e-30)
    return max(float(mean), 0.1 * float(noise.min()))


def disk_floor(
    blurred: np.ndarray, noise: np.ndarray, haze: np.ndarray, error: np.ndarray, annuli: Annuli
) -> np.ndarray:
    """(y, x): the measured floor where its ``error`` (rings,) is small; else continued inwards.

    Only what lies above the ``haze`` (y, x) counts, and only if it stands out somewhere. Scattered
    light rises towards the star no faster than the illumination does.
    """
    typical = typical_brightness(blurred - haze, noise, annuli)
    floor = np.maximum(annuli.quantile(blurred - haze, TUNING.floor_quantile), 0)
    level, (of_error, of_light) = annuli.quantile(haze, 0.5), TUNING.floor_doubt
    clear = ndimage.uniform_filter1d(
        floor / (np.hypot(level, of_error * error) + of_light * typical), 3
    )
    clearest = int(np.argmax(clear[: annuli.outermost + 1]))
    faint = np.minimum(TUNING.floor_gate * floor[clearest], level) + 1e-30
    floor *= soft_step(clear[clearest]) * soft_step(floor / faint)
    outside = 0.0
    for ring in reversed(range(len(floor))):
        expected = outside * (1 + 2 / (ring + 2 * annuli.fwhm))
        spread = TUNING.floor_trust[0] * typical + TUNING.floor_trust[1] * expected
        floor[ring] = outside = expected + (floor[ring] - expected) / (
            1 + (error[ring] / spread) ** 2
        )
    floor[:clearest] *= soft_step(floor / faint)[:clearest]  # a cavity stays one
    return annuli.paint(floor) / (1 + (noise / typical) ** 2)


def soft_step(ratio: np.ndarray | float) -> np.ndarray:
    """Rises smoothly from 0 to 1 as ``ratio`` passes 1."""
    return 1 - 1 / (1 + np.minimum(ratio, 100) ** 6)


def flat_and_fading(
    blurred: np.ndarray, annuli: Annuli, steepest: float = TUNING.fading_powers[1]
) -> tuple[float, float]:
    """The field's edge, as a flat level plus scattered light that fades as a power law.

    Each direction has its own brightness, as an inclined disk's do. The steeper the law may be, the
    more of the light can pass for flat.
    """
    edge, (inner, outer) = annuli.outermost, TUNING.outer_field
    rings = np.arange(min(int(inner * edge), max(edge - 5, 0)), round(outer * edge) + 1)
    spokes, fits = annuli.spokes(blurred, rings), []
    for power in np.arange(TUNING.fading_powers[0], steepest + 0.1, 0.25):
        law = ((rings[-1] + 0.5) / (rings + 0.5)) ** power
        flat = np.median(np.polyfit(law, spokes, 1)[1])
        fading = law @ (spokes - flat) / (law @ law)
        misfit = np.median(np.std(spokes - np.outer(law, fading), axis=0))
        fits.append((misfit, flat, max(np.median(fading), 0)))
    misfit, flat, fading = min(fits)
    # Light that follows no such law has an outer edge, and ends on the flat level.
    ends = soft_step(misfit / (TUNING.fading_misfit * fading + 1e-30))
    levels = annuli.quantile(blurred, 0.5)[rings[0] : edge + 1]
    flat = min(flat + ends * (levels.min() - flat), levels.min())
    return float(flat), float(fading + ends * (np.ptp(levels) - fading))


def filled_share(blurred: np.ndarray, noise: np.ndarray, annuli: Annuli) -> float:
    """From 0 to 1: how bright the median of a circle is beside its top, where the disk is clear."""
    top, middle = annuli.quantile(blurred, 0.9), annuli.quantile(blurred, 0.4)
    weights = (top > annuli.quantile(noise, 0.5)) * top * np.arange(annuli.rings)
    return float(weights @ middle / (weights @ top + 1e-30))


def thinness(light: np.ndarray, noise: np.ndarray, annuli: Annuli) -> float:
    """From 0 to 1: whether a disk is clear, on both sides of the star, and lights little around it.

    An arc on one side only may be the bright side of a broad disk.
    """
    whole = annuli.radius < annuli.last_whole
    snr = light.clip(0).astype(float) / noise * whole + 1e-30
    power, (area, least, side) = np.sum(snr**2), TUNING.thin_disk
    share = snr.sum() ** 2 / power / np.sum(surroundings(light, noise, annuli) * whole + 1e-9)
    outwards = np.gradient(annuli.radius)
    lopsided = np.hypot(*np.tensordot(outwards, snr, 2)) / snr.sum() + 1e-9
    clear = np.sum(snr**3) / power / least
    return float(soft_step(area / share) * soft_step(clear) * soft_step(side / lopsided))


def surroundings(light: np.ndarray, noise: np.ndarray, annuli: Annuli) -> np.ndarray:
    """(y, x): 1 as far out as the disk's ``light`` reaches and a little further, then 0."""
    lit, seen = _lit_and_seen(light, noise, annuli)
    flux, (share, beyond) = np.cumsum(annuli.total(lit * light * seen, 1)), TUNING.surroundings
    reach = beyond * np.interp(share * flux[-1], flux, np.arange(len(flux))) + annuli.fwhm
    return np.asarray(soft_step((reach / (annuli.radius + 1)) ** 2), np.float32)


def dark_share(
    light: np.ndarray, noise: np.ndarray, annuli: Annuli, floor: np.ndarray | float = 0.0
) -> float:
    """From 0 to 1: how much of the disk's well-seen surroundings holds no evident ``light``.

    A measured ``floor`` is evident however faint it is beside the disk's bright parts.
    """
    lit, seen = _lit_and_seen(light, noise, annuli)
    lit = np.maximum(lit, soft_step(floor / (TUNING.lit[1] * noise)))
    return 1 - float(np.average(lit, weights=seen * surroundings(light, noise, annuli)))


def _lit_and_seen(
    light: np.ndarray, noise: np.ndarray, annuli: Annuli
) -> tuple[np.ndarray, np.ndarray]:
    typical, (of_light, of_noise, snr) = typical_brightness(light, noise, annuli), TUNING.lit
    lit = soft_step(light.clip(0) / (of_light * typical + of_noise * noise))
    return lit, annuli.coverage / (1 + (snr * noise / typical) ** 2)
