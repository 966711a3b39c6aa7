"""JWST's coronagraphic ``calints`` files, with their reference stars and a model PSF."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..images import cards
from ..images.fits_input import Image, card_value, image_values, is_image, list_images
from ..images.stack import Cut, Stack
from .files import data_images, named
from .masks import JWST_BAD, has_bits
from .psf_file import is_model, read_psf
from .source import Psf, Reference, Source, listed, one_group

EXPECTED = "JWST's *_calints.fits"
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
        raise ValueError(
            f"every file is of a reference star (IS_PSF): {listed(others)}; expected a target's too"
        )
    science = one_group(targets, lambda image: (_target(image), *_setup(image)), select)
    references = [image for image in others if _setup(image) == _setup(science[0])]
    return _Jwst(science, references, [file for file in files if file not in calints])


def _is_true(image: Image, keyword: str) -> bool:
    return str(card_value(image.header, keyword)).strip().upper() in ("TRUE", "T", "1")


def _is_on_a_star(image: Image) -> bool:
    acquisition = "_TAC" in cards.word(image.header, "EXP_TYPE")
    return not acquisition and not _is_true(image, "BKGDTARG")


def _target(image: Image) -> str:
    return cards.word(image.header, "TARGPROP", "TARGNAME")


def _setup(image: Image) -> tuple[str, ...]:
    blur = cards.number(image.header, "BLURFWHM")
    words = (cards.word(image.header, keyword) for keyword in _SETUP)
    return *words, f"BLURFWHM={blur:g}" if blur else ""


def _star_cards(image: Image) -> tuple[str, str]:
    measured = cards.number(image.header, "STARCENX") is not None
    return ("STARCENX", "STARCENY") if measured else ("CRPIX1", "CRPIX2")


def _is_nominal(image: Image) -> bool:
    """Whether the star's position has yet to be measured."""
    star, mask = (
        [cards.number(image.header, name + axis) for axis in "XY"]
        for name in ("STARCEN", "MASKCEN")
    )
    if star[0] is not None:
        return star == mask  # as spaceKLIP writes them when it merely crops a file
    # Older versions of spaceKLIP move CRPIX to the star, and leave this extension.
    return "IMSHIFTS" not in [part.name for part in list_images(image.path)]


def _is_flagged(hdus: fits.HDUList, path: Path, cut: Cut) -> Any:
    if "DQ" not in hdus or not is_image(hdus["DQ"]):
        return False
    return has_bits(image_values(hdus["DQ"], path, cut), JWST_BAD)


class _Jwst(Source):
    def __init__(self, science: list[Image], references: list[Image], others: list[Path]) -> None:
        super().__init__(Stack(science, bad=_is_flagged))
        self.science, self.references, self.others = science, references, others
        instrument = cards.word(science[0].header, "INSTRUME")
        labels = ("JWST", instrument, _target(science[0]), *_setup(science[0])[:3])
        self.name = ", ".join(filter(None, labels))
        self.note("cube", "pixels flagged DO_NOT_USE or NON_SCIENCE in DQ are ignored")

    def angles(self) -> np.ndarray:
        roll, ideal, parity = (
            cards.required(self.science, keyword, "Give --angles")
            for keyword in ("ROLL_REF", "V3I_YANG", "VPARITY")
        )
        self.note("angles", "ROLL_REF - V3I_YANG x VPARITY")
        if np.any(parity != -1):
            self.doubt(
                "angles",
                "VPARITY is not -1, so the frames may be mirrored, but they were read as they are. "
                "Check on a known source that east is to the left",
            )
        return self.stack.by_frame(roll - ideal * parity)

    def _stars(self, images: list[Image], topic: str) -> np.ndarray:
        if nominal := [image for image in images if _is_nominal(image)]:
            cure = ", or give --cxy or --cxy-file" if topic == "cxy" else ""
            self.doubt(
                topic,
                f"the star is assumed to be on the mask's nominal position in {listed(nominal)}, "
                "where STARCENX is absent or only repeats MASKCENX. Centre the files with "
                f"spaceKLIP{cure}",
            )
        return np.array([cards.positions_in([image], _star_cards(image))[0] for image in images])

    def star(self) -> Any:
        used = dict.fromkeys(" and ".join(_star_cards(image)) for image in self.science)
        self.note("cxy", f"{', or '.join(used)}, less 1")
        return self.stack.by_frame(self._stars(self.science, "cxy"))

    def reference(self) -> Reference | None:
        if not self.references:
            self.note("cube_ref", "no file of this set-up and smoothing is marked IS_PSF")
            return None
        stack = Stack(self.references, bad=_is_flagged)
        if stack.shape[1:] != self.stack.shape[1:]:
            raise ValueError(
                f"the references {listed(self.references)} have frames of {stack.shape[1:]}; "
                f"expected the target's, {self.stack.shape[1:]}"
            )
        for image in self.references:
            self.used.add(image.path)
            self.note("cube_ref", f"reference star {_target(image)}, {image.path.name}")
        return Reference(stack, stack.by_frame(self._stars(self.references, "cube_ref")))

    def psf(self) -> Psf | None:
        band = _setup(self.science[0])[0]
        models = [
            images[0]
            for images in map(list_images, self.others)
            if any(map(is_model, images)) and cards.word(images[0].header, "FILTER") in ("", band)
        ]
        if len(models) > 1:
            self.doubt("psf", f"none of the models {listed(models)} was taken; choose with --psf")
        if len(models) != 1:
            return None
        self.doubt(
            "psf",
            f"{models[0].path.name} is assumed to be the PSF of a source clear of the mask. If it "
            "is that of the occulted star, give another with --psf",
        )
        self.used.add(models[0].path)
        return read_psf(models[0].path, self, self.pixel_scale())

    def pixel_scale(self) -> float | None:
        return cards.jwst_pixel_scale(self.science[0].header)
