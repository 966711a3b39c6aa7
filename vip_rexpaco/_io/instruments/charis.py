"""CHARIS cubes, one file a frame: as extracted, or as its processing pipeline registers them."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits

from ..images import cards
from ..images.fits_input import Image, image_values, is_image, list_images
from ..images.stack import Cut, Stack
from .files import data_images, named
from .source import Psf, Source, one_group
from .spots import mean_spot, spot_positions

EXPECTED = "CHARIS's *_cube.fits or *reg_cal.fits"
_OFFSET = 113.0  # degrees from the parallactic angle
_SPOT_RATIO, _AT_AMPLITUDE, _AT_MICRONS = 2.72e-3, 0.025, 1.55


def find(files: list[Path], select: str | None) -> Source | None:
    """The sequence among these files: the registered cubes if there are any."""
    for ending in ("reg_cal", "_cube"):
        candidates = named(files, ending)
        # Anybody's file may be called like this.
        if any("LAM_MIN" in image.header for file in candidates for image in list_images(file)):
            images = one_group(data_images(candidates), _labels, select)
            return _Charis(images, registered=ending == "reg_cal")
    return None


def _labels(image: Image) -> tuple[str, ...]:
    band = cards.word(image.header, "FILTNAME", "CAL_BAND")
    return cards.word(image.header, "OBJECT"), band, f"{image.shape[0]} channels"


def _has_no_weight(hdus: fits.HDUList, path: Path, cut: Cut) -> Any:
    """The extraction gives an inverse variance of 0 outside the field, and to bad lenslets."""
    if len(hdus) < 3 or not is_image(hdus[2]) or hdus[2].shape != hdus[1].shape:
        return False
    return image_values(hdus[2], path, cut) == 0


class _Charis(Source):
    def __init__(self, images: list[Image], registered: bool) -> None:
        super().__init__(Stack(images, "frame", bad=None if registered else _has_no_weight))
        self.images, self.registered = images, registered
        self.name = f"CHARIS, {'registered' if registered else 'extracted'} cubes"
        if not registered:
            self.note("cube", "pixels whose inverse variance is 0 are ignored")

    @cached_property
    def _spots(self) -> np.ndarray | None:
        return spot_positions(self.images)

    @cached_property
    def _centres(self) -> np.ndarray | None:
        if cards.every(self.images, "PSFCENTX") is None:
            return None
        return cards.positions_in(self.images, ("PSFCENTX", "PSFCENTY"))

    def angles(self) -> np.ndarray:
        angles, rules = [], {}
        for image in self.images:
            total = cards.number(image.header, "TOT_ROT")
            if cards.number(image.header, "PARANG") is None and total is not None:
                angles.append(-total)
                rules["minus TOT_ROT"] = True
            else:
                cure = "Leave that file out, or give --angles"
                angles.append(cards.required([image], "PARANG", cure)[0] + _OFFSET)
                rules[f"PARANG + {_OFFSET:g}"] = True
        self.doubt(
            "angles",
            f"{' or '.join(rules)} follows the extraction pipeline. pyKLIP adds 0.5 degrees, and "
            "the processing pipeline 2.2 of unconfirmed sign; give your own true north with "
            "--angle-offset",
        )
        return np.array(angles)

    def _microns(self) -> np.ndarray:
        first, step = (
            cards.required(self.images, key, "Give --wavelengths") for key in ("LAM_MIN", "DLOGLAM")
        )
        return np.median(first) / 1000 * np.exp(np.median(step) * np.arange(self.stack.shape[0]))

    def wavelengths(self) -> Any:
        self.note("wavelengths", "LAM_MIN and DLOGLAM")
        return self._microns() * u.um

    def star(self) -> Any:
        if self._spots is not None and not (self.registered and self._centres is not None):
            self.note("cxy", "the mean of the four satellite spots, for each frame and channel")
            return self._spots.mean(axis=2)
        if self._centres is not None:
            self.note("cxy", "PSFCENTX and PSFCENTY")
            return self._centres
        height, width = self.stack.shape[-2:]
        self.doubt(
            "cxy",
            "not every file has satellite spots (SATSi_j) or PSFCENTX, so the star is assumed to "
            f"stay on pixel ({width // 2}, {height // 2}), which extracted cubes do not ensure. "
            "Register them, or give --cxy or --cxy-file",
        )
        return width // 2, height // 2

    def psf(self) -> Psf | None:
        if self._spots is None:
            return None
        centres = self._centres if self.registered else None
        if (
            centres is not None
            and np.median(np.hypot(*(self._spots.mean(axis=2) - centres).T)) > 0.5
        ):
            self.doubt(
                "psf",
                "the cards SATSi_j are not centred on PSFCENTX and PSFCENTY, as if they dated from "
                "before the registration, so no PSF was cut out. Give --psf or --fwhm",
            )
            return None
        spot = mean_spot(self.stack, self._spots)
        amplitudes = cards.every(self.images, "X_GRDAMP")
        if amplitudes is None or amplitudes.min() <= 0:
            self.doubt(
                "psf",
                "it is the mean satellite spot, whose ratio to the star needs X_GRDAMP in every "
                "file, so fluxes are not contrasts. Give the star over a spot with --psf-factor",
            )
            return Psf(spot, is_star=False)
        self.doubt(
            "psf",
            f"it is the mean satellite spot over {_SPOT_RATIO:g} (X_GRDAMP / {_AT_AMPLITUDE})^2 "
            f"({_AT_MICRONS} um / wavelength)^2, a scaling that is unconfirmed and varies with the "
            "date. If contrasts are off, give --psf-factor",
        )
        strength = np.mean((amplitudes / _AT_AMPLITUDE) ** 2) * (_AT_MICRONS / self._microns()) ** 2
        return Psf(spot / (_SPOT_RATIO * strength[:, None, None]))

    def pixel_scale(self) -> float:
        self.note("pixel_scale", "pyKLIP's value; the two pipelines take 16.2 and 16.4 mas")
        return 0.01615
