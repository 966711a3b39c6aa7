"""A PSF from a file, at the cube's sampling and in its unit as far as their cards tell."""

import math
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.stats import gaussian_fwhm_to_sigma
from scipy import ndimage

from ..images import cards
from ..images.fits_input import Image, list_images, science_images, warn_of_unread
from ..paths import split_selector
from .source import Psf, Source

# STPSF's extensions at the detector's sampling; the first has the detector's own effects too.
_DETECTOR_SAMPLED = ("DET_DIST", "DET_SAMP")
_MODEL_NAMES = (*_DETECTOR_SAMPLED, "OVERSAMP", "OVERDIST")
_SCALE_CARDS = ("PIXELSCL", "PIXSCALE", "PIXSCAL", "PLTSCALE", "CDELT2")
_SCALE_WITHIN = 0.03
_EXPOSURE_WITHIN = 0.01


def is_model(image: Image) -> bool:
    """Whether an image is a PSF that STPSF or WebbPSF computed."""
    return image.name in _MODEL_NAMES


def read_psf(path: Path, source: Source, pixel_scale: float | None, scaled: bool = False) -> Psf:
    """The PSF of ``file`` or ``file[extension]``. If the user ``scaled`` it, cards do not."""
    image = _chosen(path)
    source.note("psf", f"{image.path.name}[{image.name}]" if is_model(image) else str(image))
    values = _resampled(np.array(image.read()), image, source, pixel_scale)
    values, cube = _filtered_like_the_cube(values, image, source), source.stack.images[0].header
    if keyword := cards.differing(image.header, cube, cards.FILTERS):
        source.doubt(
            "psf",
            f"its {keyword} is {cards.word(image.header, keyword)!r} and the cube's is "
            f"{cards.word(cube, keyword)!r}, so its width and flux may not be the star's in the "
            "cube. Give the PSF of that filter, or correct the card",
        )
    if scaled:
        return Psf(values)
    if is_model(image) and not cards.unit(image.header):
        source.note(
            "psf", "a model, not the star: fluxes are sums in the cube's unit, not contrasts"
        )
        return Psf(values, is_star=False)
    return _in_cube_unit(values, image.header, source)


def _chosen(path: Path) -> Image:
    file, selector = split_selector(path)
    by_name = {} if selector else {image.name: image for image in list_images(file)}
    for name in _DETECTOR_SAMPLED:
        if name in by_name:
            return by_name[name]
    first, *others = science_images(path)
    warn_of_unread(first, others)
    return first


def _oversampling(psf: Image, cube: fits.Header, pixel_scale: float | None) -> tuple[str, float]:
    """The card that tells how many of the PSF's pixels span one of the cube's, and that number."""
    arcsec = pixel_scale or cards.jwst_pixel_scale(cube)
    if arcsec and (own := cards.number(psf.header, "PIXELSCL")):
        return "PIXELSCL", arcsec / own
    # Where both exist, OVERSAMP is that of the computation, and DET_SAMP that of the image.
    for keyword in ("DET_SAMP", "OVERSAMP", "OVERSAMPLING", "OSAMP"):
        if psf.name not in _DETECTOR_SAMPLED and (factor := cards.number(psf.header, keyword)):
            return keyword, factor / (cards.number(cube, keyword) or 1)
    for keyword in _SCALE_CARDS:
        own, other = cards.number(psf.header, keyword), cards.number(cube, keyword)
        if own and other and 1 not in (own, other):  # 1 is what programs write for "unknown".
            return keyword, abs(other / own)
    return "", 1.0


def _resampled(
    values: np.ndarray, image: Image, source: Source, pixel_scale: float | None
) -> np.ndarray:
    keyword, ratio = _oversampling(image, source.stack.images[0].header, pixel_scale)
    factor = round(ratio)
    if abs(ratio - 1) <= _SCALE_WITHIN or values.ndim < 2:
        return values
    if not 2 <= factor <= min(values.shape[-2:]) / 3 or abs(ratio / factor - 1) > _SCALE_WITHIN:
        source.doubt(
            "psf",
            f"by its card {keyword}, the pixel scale of {image} is {1 / ratio:.3g} times the "
            "cube's, but it was used as it is. Resample it, or correct the card",
        )
        return values
    unit = cards.flux_unit(cards.unit(image.header))
    by_area = unit is not None and u.rad in unit.decompose().bases
    source.doubt(
        "psf",
        f"by its card {keyword}, {image} is oversampled {factor} times, so it was "
        f"{'averaged' if by_area else 'summed'} over {factor} by {factor} pixels. If it is at the "
        "cube's sampling, correct the card",
    )
    return _binned(values, factor) / (factor**2 if by_area else 1)


def _binned(values: np.ndarray, factor: int) -> np.ndarray:
    """Sums over an odd number of coarse pixels, the middle one on the image's centre."""
    for axis in (-2, -1):
        length = values.shape[axis]
        count = -(-length // factor) | 1
        edges = length / 2 + factor * (np.arange(count + 1) - count / 2)
        # How much of each fine pixel lies below each edge.
        below = np.clip(edges[:, None] - np.arange(length), 0, 1)
        summed = np.tensordot(np.diff(below, axis=0), np.nan_to_num(values), (1, axis))
        values = np.moveaxis(summed, 0, axis)
    return values


def _filtered_like_the_cube(values: np.ndarray, psf: Image, source: Source) -> np.ndarray:
    """spaceKLIP records its Gaussian smoothing in BLURFWHM, and its high-pass in HPFSIZE."""
    cube = source.stack.images[0].header
    if cards.number(cube, "HPFSIZE") != cards.number(psf.header, "HPFSIZE"):
        source.doubt(
            "psf",
            "by the card HPFSIZE it was not high-passed as the frames were, so fluxes will be "
            "wrong. Use frames and a PSF from before that filter",
        )
    wanted, own = (cards.number(header, "BLURFWHM") or 0 for header in (cube, psf.header))
    if own > wanted:
        source.doubt(
            "psf",
            f"it was smoothed more than the frames (BLURFWHM is {own:g} against {wanted:g}), so "
            "fluxes will be too high. Give the PSF from before that smoothing",
        )
    if own >= wanted or values.ndim < 2:
        return values
    text = f"it was smoothed to match the frames, whose BLURFWHM is {wanted:g} pixels"
    if is_model(psf) or "BLURFWHM" in psf.header:
        source.note("psf", text)
    else:
        source.doubt("psf", f"{text}. If it was smoothed already, give it that card too")
    sigma = math.sqrt(wanted**2 - own**2) * gaussian_fwhm_to_sigma
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(math.ceil(3 * sigma),) * 2] * 2)
    return ndimage.gaussian_filter(np.nan_to_num(padded.astype(float)), sigma, axes=(-2, -1))


def _in_cube_unit(values: np.ndarray, header: fits.Header, source: Source) -> Psf:
    cube = source.stack.images[0].header
    unit = cards.unit(header)
    factor = cards.conversion(unit, source.unit)
    if factor is None:
        source.doubt(
            "psf",
            f"its BUNIT is {unit!r} and the cube's is {source.unit!r}, and it was used as it is, "
            "so fluxes are not contrasts. Give the factor to the cube's unit and exposure time "
            "with --psf-factor",
        )
        return Psf(values, is_star=False)
    if factor != 1:
        values = values * factor
        source.doubt(
            "psf",
            f"its BUNIT is {unit!r} and the cube's is {source.unit!r}, so it was multiplied by "
            f"{factor:g}. If the card is out of date, give --psf-factor 1",
        )
    if not cards.is_calibrated(source.unit or unit):
        _doubt_exposure(header, cube, source, factor)
    return Psf(values)


def _doubt_exposure(psf: fits.Header, cube: fits.Header, source: Source, converted: float) -> None:
    """No factor is applied: pipelines and people often scale a PSF and leave its cards."""
    unit = source.unit or cards.unit(psf)
    own, other = cards.integration(psf, cards.unit(psf) or unit), cards.integration(cube, unit)
    is_rate = cards.grows_with_time(unit) is False
    if own and other and not is_rate and abs(other[1] / own[1] - 1) > _EXPOSURE_WITHIN:
        ratio = other[1] / own[1]
        source.doubt(
            "psf",
            f"its exposure time is {own[1]:g} s ({own[0]}) and the cube's is {other[1]:g} s "
            f"({other[0]}). It was not scaled, so fluxes may be {ratio:.4g} times the contrasts. "
            f"Give --psf-factor {converted * ratio:.6g}, divided by any neutral density's "
            f"transmission; or --psf-factor {converted:g} if it is scaled already",
        )
    elif keyword := cards.differing(psf, cube, cards.DENSITIES):
        source.doubt(
            "psf",
            f"its neutral density is {cards.word(psf, keyword)} and the cube's is "
            f"{cards.word(cube, keyword)} ({keyword}), and it was not scaled. Give the ratio of "
            "their transmissions with --psf-factor, or --psf-factor 1 if it is scaled already",
        )
