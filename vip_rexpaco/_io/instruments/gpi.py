"""The Gemini Planet Imager's spectral cubes, one file a frame."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from scipy import ndimage

from ..._runtime.warn import warn
from ..images import cards
from ..images.fits_input import Image, card_value
from ..images.stack import ALL, Part, Stack
from ..paths import named, stem
from .source import Source, data_images, listed, one_sequence
from .spots import Spotted, spot_positions

_IFS_ROTATION = 23.5  # degrees, where no card gives it
# A spot over the star, in the first and the second order, by apodizer and band.
_SPOT_RATIOS = {
    ("Y", "Y"): {1: 1.60e-4, 2: 1.42e-4},
    ("J", "J"): {1: 1.84e-4, 2: 1.47e-4},
    ("H", "H"): {1: 1.74e-4},
    ("K1", "K1"): {1: 2.12e-4},
    ("K2", "K2"): {1: 1.905e-4},
    ("H", "Y"): {1: 1.71e-4, 2: 1.37e-4},
    ("H", "J"): {1: 1.92e-4, 2: 1.41e-4},
    ("H", "K1"): {1: 1.80e-4},
}


def find(files: list[Path], select: str | None) -> Source | None:
    """The sequence among these files."""
    images = data_images(named(files, "_spdc.*"))
    usable = [image for image in images if not _is_rescaled(image)]
    if images and not usable:
        raise ValueError(
            f"{listed(images)} are speckle-aligned (SPKALIGN): they are already rescaled by "
            "wavelength, and no card says to which. Name the cubes from before that step"
        )
    return _Gpi(one_sequence(usable, _labels, select)) if images else None


def _is_rescaled(image: Image) -> bool:
    return bool(card_value(image.header, "SPKALIGN")) or "-specalign" in image.path.name


def _is_north_up(image: Image) -> bool:
    """The pipeline flips a cube as it turns it north up, and only the CD matrix records that."""
    handedness = np.linalg.det(cards.sky_matrix(image))
    return bool(handedness < 0 or (handedness == 0 and "-northup" in image.path.name))


def _band(image: Image, keyword: str) -> str:
    """H, from APOD_H_G6205 or IFSFILT_H_G1213."""
    parts = image.word(keyword).upper().split("_")
    return parts[1] if len(parts) > 1 else parts[0]


def _labels(image: Image) -> tuple[str, ...]:
    # Each step of the pipeline saves the same exposure under a longer ending.
    step = re.sub(r"(?i).*_spdc", "spdc", stem(image.path))
    turned = "north up" * _is_north_up(image)
    return image.word("OBJECT"), _band(image, "IFSFILT"), step, turned


@dataclass(frozen=True, kw_only=True)
class _TurnedBack(Stack):
    """Cubes that were north up, each turned about its star until the speckles stand still again."""

    stars: np.ndarray  # (channels, frames, 2)
    turns: np.ndarray  # (frames, 2, 2), from offsets (x, y) in a file to those that are read

    def _values(self, hdus: fits.HDUList, index: int, part: Part) -> np.ndarray:
        channels, _, rows, columns = part
        planes = super()._values(hdus, index, (channels, ALL, ALL, ALL))[:, 0]
        matrix, turned = self.turns[index], []  # On (y, x), this turn's matrix is its inverse.
        for plane, star in zip(planes, self.stars[channels, index, ::-1]):
            offset, missing = star - matrix @ star, ~np.isfinite(plane)
            filled = np.where(missing, 0, plane).astype(np.float32)
            values = ndimage.affine_transform(filled, matrix, offset, order=5, mode="mirror")
            touched = ndimage.affine_transform(missing * 1.0, matrix, offset, order=1, cval=1)
            turned.append(np.where(touched > 0, np.nan, values))
        return np.array(turned)[:, None, rows, columns]


class _Gpi(Spotted):
    name, pixel_scale = "GPI", 0.014161

    def __init__(self, images: list[Image]) -> None:
        stack = Stack(images, "frame", mirrored=not _is_north_up(images[0]))
        super().__init__(stack, spot_positions(images))
        self.unit = self.unit or "ADU per coadd"
        if stack.mirrored:
            self.note("cube: x is reversed, as GPI's frames are mirrored")
        else:
            self._turn_back()

    def _turn_back(self) -> None:
        stars = self.centres = self.star()
        norths = [np.arctan2(*cards.sky_matrix(image)[1]) for image in self.images]
        turn = np.radians(self.angles()) - norths
        cosine, sine = np.cos(turn), np.sin(turn)
        turns = np.array([[cosine, sine], [-sine, cosine]]).transpose(2, 0, 1)
        offsets = self.spots - stars[:, :, None]
        self.spots = stars[:, :, None] + np.einsum("fij,cfsj->cfsi", turns, offsets)
        self.stack = _TurnedBack(self.images, "frame", stars=stars, turns=turns)
        warn(
            "cube: the cubes are already north up, so each was turned back, which resamples it "
            "again. A --mask, --psf or --cube-ref is not turned. Prefer the cubes before that step"
        )

    def angles(self) -> np.ndarray:
        self.note(f"angles: AVPARANG + IFSROTAT - 90, where IFSROTAT is {_IFS_ROTATION} if absent")
        cure = "PAR_ANG will not do, as it is not the exposure's mean; give --angles"
        rotation = cards.every(self.images, "IFSROTAT")
        parallactic = cards.required(self.images, "AVPARANG", cure)
        return parallactic + (_IFS_ROTATION if rotation is None else rotation) - 90

    def wavelengths(self) -> Any:
        steps = self.median("CD3_3") * np.arange(self.stack.channels)
        return (self.median("CRVAL3") + steps) * u.um

    def star(self) -> np.ndarray:
        if (stars := super().star()) is None:
            raise ValueError(
                "no file has its satellite spots in the cards SATSi_j, nor PSFCENTX; measure them "
                "with the GPI pipeline, or give --cxy-file"
            )
        return stars

    def psf(self) -> np.ndarray | None:
        if np.isnan(self.spots).all():
            return None
        apodizer = _band(self.first, "APODIZER")
        known = _SPOT_RATIOS.get((apodizer, _band(self.first, "IFSFILT") or apodizer), {})
        ratios = [known.get(int(image.number("SATSORDR") or 1)) for image in self.images]
        return self.mean_spot(self.spots, None if None in ratios else ratios)
