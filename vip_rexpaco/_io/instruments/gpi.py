"""The Gemini Planet Imager's spectral cubes, one file a frame."""

import re
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u

from ..images import cards
from ..images.fits_input import Image
from ..images.stack import Stack
from ..paths import stem
from .files import data_images, named
from .source import Psf, Source, one_group
from .spots import mean_spot, spot_positions

EXPECTED = "GPI's *_spdc*.fits"
_IFS_ROTATION = 23.5  # degrees, where no card gives it
# A first-order spot over the star, by apodizer.
_SPOT_RATIOS = {"Y": 1.60e-4, "J": 1.84e-4, "H": 1.74e-4, "K1": 2.12e-4, "K2": 1.905e-4}


def find(files: list[Path], select: str | None) -> Source | None:
    """The sequence among these files."""
    images = data_images(named(files, "_spdc.*"))
    return _Gpi(one_group(images, _labels, select)) if images else None


def _band(image: Image, keyword: str) -> str:
    """H, from APOD_H_G6205 or IFSFILT_H_G1213."""
    parts = cards.word(image.header, keyword).upper().split("_")
    return parts[1] if len(parts) > 1 else parts[0]


def _labels(image: Image) -> tuple[str, ...]:
    # Each step of the pipeline saves the same exposure under a longer ending.
    step = re.sub(r"(?i).*_spdc", "spdc", stem(image.path))
    return cards.word(image.header, "OBJECT"), _band(image, "IFSFILT"), step


class _Gpi(Source):
    name = "GPI"

    def __init__(self, images: list[Image]) -> None:
        super().__init__(Stack(images, "frame", mirrored=True))
        self.images = images
        self.unit = self.unit or "ADU per coadd"
        self.note("cube", "x is reversed, as GPI's frames are mirrored")
        self.note("cube", "no variance or quality extension is used")

    def _mirrored(self, positions: np.ndarray) -> np.ndarray:
        return positions * (-1, 1) + (self.stack.shape[-1] - 1, 0)

    @cached_property
    def _spots(self) -> np.ndarray | None:
        positions = spot_positions(self.images)
        return None if positions is None else self._mirrored(positions)

    def angles(self) -> np.ndarray:
        cure = "PAR_ANG will not do, as it is not the exposure's mean; give --angles"
        parallactic = cards.required(self.images, "AVPARANG", cure)
        rotation = cards.every(self.images, "IFSROTAT")
        term = f"{_IFS_ROTATION}" if rotation is None else "IFSROTAT"
        self.doubt(
            "angles",
            f"AVPARANG + {term} - 90 on the reversed frames follows pyKLIP, and is unconfirmed on "
            "a real file. Check a known source; --angle-offset adds to the angles",
        )
        return parallactic + (_IFS_ROTATION if rotation is None else rotation) - 90

    def wavelengths(self) -> Any:
        first, step = (
            cards.required(self.images, key, "Give --wavelengths") for key in ("CRVAL3", "CD3_3")
        )
        self.note("wavelengths", "CRVAL3 and CD3_3")
        return (np.median(first) + np.median(step) * np.arange(self.stack.shape[0])) * u.um

    def star(self) -> Any:
        if self._spots is not None:
            self.note("cxy", "the mean of the four satellite spots, for each frame and channel")
            return self._spots.mean(axis=2)
        if cards.every(self.images, "PSFCENTX") is None:
            raise ValueError(
                "not every file has its satellite spots in the cards SATSi_j, nor PSFCENTX; "
                "measure them with the GPI pipeline, leave those files out, or give --cxy-file"
            )
        self.doubt(
            "cxy",
            "not every file has its satellite spots in the cards SATSi_j, so PSFCENTX and PSFCENTY "
            "serve every channel, though the star moves with wavelength. Measure the spots with "
            "the GPI pipeline, or give --cxy-file",
        )
        return self._mirrored(cards.positions_in(self.images, ("PSFCENTX", "PSFCENTY")))

    def psf(self) -> Psf | None:
        if self._spots is None:
            return None
        spot, first = mean_spot(self.stack, self._spots), self.images[0]
        apodizer, band = _band(first, "APODIZER"), _band(first, "IFSFILT")
        usual = band in ("", apodizer) and cards.number(first.header, "SATSORDR") in (None, 1)
        if usual and apodizer in _SPOT_RATIOS:
            ratio = _SPOT_RATIOS[apodizer]
            self.note("psf", f"the mean satellite spot over {ratio:g}, for apodizer {apodizer}")
            return Psf(spot / ratio)
        self.doubt(
            "psf",
            f"it is the mean satellite spot, whose ratio to the star is not known for apodizer "
            f"{apodizer or '?'} in band {band or '?'} at this order, so fluxes are not contrasts. "
            "Give the star over a spot with --psf-factor",
        )
        return Psf(spot, is_star=False)

    def pixel_scale(self) -> float:
        return 0.014161
