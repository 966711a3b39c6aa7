"""The PSF and the mask that go with a cube, matched to it as far as their cards tell."""

import math
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.stats import gaussian_fwhm_to_sigma
from scipy import ndimage

from ..._inputs.frames import mask_axes
from ..._runtime.warn import warn
from ..images import cards
from ..images.fits_input import Image, list_images, science_image
from ..paths import split_selector
from .source import Source

# STPSF's extensions at the detector's sampling; the first has the detector's own effects too.
_DETECTOR_SAMPLED = ("DET_DIST", "DET_SAMP")
_MODEL_NAMES = (*_DETECTOR_SAMPLED, "OVERSAMP", "OVERDIST")
_SCALE_CARDS = ("PIXELSCL", "PIXSCALE", "PIXSCAL", "PLTSCALE", "CDELT2")
_SCALE_WITHIN = 0.03
JWST_BAD = 1 | 512  # DO_NOT_USE and NON_SCIENCE
_FLAG_NAMES = ("DQ", "QUAL", "FLAG", "PIXELDQ", "GROUPDQ")


def is_model(image: Image) -> bool:
    """Whether an image is a PSF that STPSF or WebbPSF computed."""
    return image.name in _MODEL_NAMES


def read_psf(path: Path, source: Source, scaled: bool = False) -> np.ndarray:
    """The PSF of ``file`` or ``file[extension]``. If the user ``scaled`` it, cards do not."""
    file, selector = split_selector(path)
    by_name = {} if selector else {image.name: image for image in list_images(file)}
    image = next(filter(None, map(by_name.get, _DETECTOR_SAMPLED)), None) or science_image(path)
    source.note(f"psf: {image} {image.name * is_model(image)}".strip())
    values = np.array(image.read())
    if values.ndim > 1:
        values = _filtered_like_the_cube(_resampled(values, image, source), image, source)
    if other := cards.differing(image, source.first, cards.FILTERS):
        warn(f"psf: {other}, so its width and flux may be wrong. Give the PSF of the cube's filter")
    if scaled:
        return values
    if is_model(image) and not image.word(*cards.UNITS):
        source.note("psf: a model, not the star: fluxes are sums in the cube's unit, not contrasts")
        source.psf_is_star = False
        return values
    return values * _unit_factor(image, source)


def _oversampling(psf: Image, source: Source) -> tuple[str, float]:
    """The card that tells how many of the PSF's pixels span one of the cube's, and that number."""
    arcsec = source.pixel_scale or cards.jwst_pixel_scale(source.first)
    if arcsec and (own := psf.number("PIXELSCL")):
        return "PIXELSCL", arcsec / own
    # Where both exist, OVERSAMP is that of the computation, and DET_SAMP that of the image.
    for keyword in ("DET_SAMP", "OVERSAMP", "OVERSAMPLING", "OSAMP"):
        if psf.name not in _DETECTOR_SAMPLED and (factor := psf.number(keyword)):
            return keyword, factor / (source.first.number(keyword) or 1)
    for keyword in _SCALE_CARDS:
        own, other = psf.number(keyword), source.first.number(keyword)
        if own and other and 1 not in (own, other):  # 1 is what programs write for "unknown".
            return keyword, abs(other / own)
    return "", 1.0


def _resampled(values: np.ndarray, psf: Image, source: Source) -> np.ndarray:
    keyword, ratio = _oversampling(psf, source)
    factor = round(ratio)
    if abs(ratio - 1) <= _SCALE_WITHIN:
        return values
    if not 2 <= factor <= min(values.shape[-2:]) / 3 or abs(ratio / factor - 1) > _SCALE_WITHIN:
        warn(
            f"psf: by its card {keyword}, the pixel scale of {psf} is {1 / ratio:.3g} times the "
            "cube's, but it was used as it is. Resample it, or correct the card"
        )
        return values
    warn(
        f"psf: by its card {keyword}, {psf} is oversampled {factor} times, so it was binned. If it "
        "is at the cube's sampling, correct the card"
    )
    unit = cards.flux_unit(psf.word(*cards.UNITS))
    by_area = unit is not None and u.rad in unit.decompose().bases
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
    if source.first.number("HPFSIZE") != psf.number("HPFSIZE"):
        warn(
            "psf: by the card HPFSIZE it was not high-passed as the frames were, so fluxes will be "
            "wrong. Use frames and a PSF from before that filter"
        )
    wanted, own = (image.number("BLURFWHM") or 0 for image in (source.first, psf))
    if own > wanted:
        warn(
            f"psf: it was smoothed more than the frames (BLURFWHM is {own:g} against {wanted:g}), "
            "so fluxes will be too high. Give the PSF from before that smoothing"
        )
    if own >= wanted:
        return values
    text = f"psf: it was smoothed to match the frames, whose BLURFWHM is {wanted:g} pixels"
    if is_model(psf) or "BLURFWHM" in psf.header:
        source.note(text)
    else:
        warn(f"{text}. If it was smoothed already, give it that card too")
    sigma = math.sqrt(wanted**2 - own**2) * gaussian_fwhm_to_sigma
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(math.ceil(3 * sigma),) * 2] * 2)
    return ndimage.gaussian_filter(np.nan_to_num(padded.astype(float)), sigma, axes=(-2, -1))


def _unit_factor(psf: Image, source: Source) -> float:
    unit = psf.word(*cards.UNITS)
    factor = cards.conversion(unit, source.unit)
    cause = f"psf: its BUNIT is {unit!r} and the cube's is {source.unit!r}"
    if factor is None:
        warn(
            f"{cause}, so fluxes are not contrasts. Give the factor between them with --psf-factor"
        )
        source.psf_is_star = False
        return 1
    if factor != 1:
        warn(f"{cause}, so it was multiplied by {factor:g}. To keep it, give --psf-factor 1")
    if not cards.is_calibrated(source.unit or unit):
        _compare_exposures(psf, source.first, source.unit or unit, factor)
    return factor


def _compare_exposures(psf: Image, cube: Image, unit: str, converted: float) -> None:
    """No factor is applied: pipelines and people often scale a PSF and leave its cards."""
    own, other = cards.exposure(psf, psf.word(*cards.UNITS) or unit), cards.exposure(cube, unit)
    is_rate = cards.grows_with_time(unit) is False
    if own and other and not is_rate and abs(other[1] / own[1] - 1) > cards.SAME_EXPOSURE:
        warn(
            f"psf: its exposure time is {own[1]:g} s ({own[0]}) and the cube's is {other[1]:g} s, "
            f"and it was not scaled. Give --psf-factor {converted * other[1] / own[1]:.6g}, over "
            f"any neutral density's transmission; or --psf-factor {converted:g} if it is scaled"
        )
    elif densities := cards.differing(psf, cube, cards.DENSITIES):
        warn(
            f"psf: {densities}, and it was not scaled for that neutral density. Give the ratio of "
            "their transmissions with --psf-factor, or --psf-factor 1 if it is scaled already"
        )


def read_mask(path: Path, source: Source, bits: int | None) -> np.ndarray:
    """A boolean mask with the cube's number of axes and its frame shape."""
    shape, image = source.stack.shape, science_image(path)
    flags = image.read()
    if source.stack.each == "swapped" and flags.shape == (shape[1], shape[0], *shape[2:]):
        flags = flags.swapaxes(0, 1)
    if flags.shape[-2:] != shape[-2:]:
        raise ValueError(f"{path} has shape {flags.shape}; expected images of {shape[-2:]}")
    flags = flags.reshape(mask_axes(flags.shape, shape)[-len(shape) :])
    named = image.word("EXTNAME").upper().startswith(_FLAG_NAMES)
    if bits is None and named and (bits := _bad_bits(image)):
        source.note("mask: JWST's flags DO_NOT_USE and NON_SCIENCE; other bits do not mask")
    if bits is not None:
        return has_bits(flags, bits)
    mask = flags != 0
    values = np.unique(flags[mask & np.isfinite(flags)])
    if len(values) > 1 or (named and np.any(values != 1)):
        warn(
            f"mask: {path.name} looks like quality flags, and all that are not 0 were masked "
            f"({mask.mean():.0%} of the pixels). If only some bits mean bad, give --mask-bits"
        )
    return mask


def _bad_bits(image: Image) -> int | None:
    """The bits that mean "bad" for an image's telescope; None if they are not known."""
    return JWST_BAD if image.word("TELESCOP").upper() == "JWST" else None


def has_bits(flags: np.ndarray, bits: int) -> np.ndarray:
    """True where flags have one of these bits, or no value."""
    known = np.isfinite(flags)
    return ~known | (np.where(known, flags, 0).astype(np.int64) & bits != 0)


def warn_of_flags(image: Image, option: str, maskable: bool) -> None:
    """For an image that was read without the quality flags in its file."""

    def first_plane(stored: np.ndarray) -> np.ndarray:
        return stored[(0,) * (stored.ndim - 2)]

    alike = (part for part in list_images(image.path) if part.shape[-2:] == image.shape[-2:])
    if flags := next((part for part in alike if part.name.startswith(_FLAG_NAMES)), None):
        bad = has_bits(flags.read(first_plane), _bad_bits(flags) or -1)
        if np.any(bad & np.isfinite(image.read(first_plane))):
            name = image.path.name
            cure = f"Give --mask '{name}[{flags.name}]'" if maskable else "Set them to NaN"
            warn(f"{option}: {name} flags pixels in {flags.name}, but they were used. {cure}")
