"""JWST's coronagraphic ``calints`` files, with their reference stars and a model PSF."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..._runtime.warn import warn
from ..images import cards
from ..images.fits_input import Cut, Image, card_value, image_values, is_image, list_images
from ..images.stack import Stack
from ..paths import named
from .auxiliary import JWST_BAD, has_bits, is_model, read_psf
from .source import Source, data_images, listed, one_sequence

_SETUP = ("FILTER", "PUPIL", "CORONMSK", "DETECTOR", "SUBARRAY")


def find(files: list[Path], select: str | None) -> Source | None:
    """The sequence among these files, and the references that were taken as it was."""
    calints = named(files, "_calints")
    images = [image for image in data_images(calints) if _is_on_a_star(image)]
    if not images:
        return None
    others = [image for image in images if _is_true(image, "IS_PSF")]
    targets = [image for image in images if not _is_true(image, "IS_PSF")]
    if not targets:
        raise ValueError(f"{listed(others)} are of reference stars (IS_PSF); expected a target too")
    science = one_sequence(targets, lambda image: (_target(image), *_setup(image)), select)
    references = [image for image in others if _setup(image) == _setup(science[0])]
    return _Jwst(science, references, [file for file in files if file not in calints])


def _is_true(image: Image, keyword: str) -> bool:
    return str(card_value(image.header, keyword)).strip().upper() in ("TRUE", "T", "1")


def _is_on_a_star(image: Image) -> bool:
    return "_TAC" not in image.word("EXP_TYPE") and not _is_true(image, "BKGDTARG")


def _target(image: Image) -> str:
    return image.word("TARGPROP", "TARGNAME")


def _setup(image: Image) -> tuple[str, ...]:
    blur = image.number("BLURFWHM")
    return *map(image.word, _SETUP), f"BLURFWHM={blur:g}" if blur else ""


def _is_nominal(image: Image) -> bool:
    """Whether the star's position has yet to be measured."""
    star, mask = ([image.number(name + axis) for axis in "XY"] for name in ("STARCEN", "MASKCEN"))
    if star[0] is not None:
        return star == mask  # as spaceKLIP writes them when it merely crops a file
    # Older versions of spaceKLIP move CRPIX to the star, and leave this extension.
    return "IMSHIFTS" not in [part.name for part in list_images(image.path)]


def _stars(stack: Stack, option: str) -> np.ndarray:
    if nominal := [image for image in stack.images if _is_nominal(image)]:
        warn(
            f"{option}: the star is assumed to be on the mask's nominal position in "
            f"{listed(nominal)}, where STARCENX is absent or only repeats MASKCENX. Centre the "
            "files with spaceKLIP, or give --cxy or --cxy-file"
        )
    stars = []
    for image in stack.images:
        measured = image.number("STARCENX") is not None
        keywords = ("STARCENX", "STARCENY") if measured else ("CRPIX1", "CRPIX2")
        stars.append(cards.positions_in([image], keywords))
    return stack.by_frame(np.concatenate(stars))


def _is_flagged(hdus: fits.HDUList, path: Path, cut: Cut) -> Any:
    if "DQ" not in hdus or not is_image(hdus["DQ"]):
        return False
    return has_bits(image_values(hdus["DQ"], path, cut), JWST_BAD)


class _Jwst(Source):
    def __init__(self, science: list[Image], references: list[Image], others: list[Path]) -> None:
        super().__init__(Stack(science, bad=_is_flagged))
        self.references, self.others = references, others
        labels = ("JWST", self.first.word("INSTRUME"), _target(self.first), *_setup(self.first)[:3])
        self.name = ", ".join(filter(None, labels))
        self.pixel_scale = cards.jwst_pixel_scale(self.first)
        self.note("cube: pixels flagged DO_NOT_USE or NON_SCIENCE in DQ are ignored")

    def angles(self) -> np.ndarray:
        keywords = "ROLL_REF", "V3I_YANG", "VPARITY"
        roll, ideal, parity = (cards.required(self.images, keyword) for keyword in keywords)
        self.note("angles: ROLL_REF - V3I_YANG x VPARITY")
        if np.any(parity != -1):
            warn("angles: VPARITY is not -1, so the frames may be mirrored. Check a known source")
        return self.stack.by_frame(roll - ideal * parity)

    def star(self) -> Any:
        return _stars(self.stack, "cxy")

    def reference(self) -> Stack | None:
        if not self.references:
            self.note("cube_ref: no file of this set-up and smoothing is marked IS_PSF")
            return None
        for image in self.references:
            self.used.add(image.path)
            self.note(f"cube_ref: reference star {_target(image)}, {image.path.name}")
        return Stack(self.references, bad=_is_flagged)

    def reference_stars(self, reference: Stack) -> np.ndarray | None:
        is_own = reference.images is self.references
        return _stars(reference, "cube_ref") if is_own else super().reference_stars(reference)

    def psf(self) -> np.ndarray | None:
        bands = "", self.first.word("FILTER")
        files = (images for images in map(list_images, self.others) if any(map(is_model, images)))
        models = [images[0] for images in files if images[0].word("FILTER") in bands]
        if len(models) > 1:
            warn(f"psf: none of the models {listed(models)} was taken; choose with --psf")
        if len(models) != 1:
            return None
        warn(
            f"psf: {models[0].path.name} is assumed to be the PSF of a source clear of the mask. "
            "If it is that of the occulted star, give another with --psf"
        )
        self.used.add(models[0].path)
        return read_psf(models[0].path, self)
