"""CHARIS cubes, one file a frame: as extracted, or as its processing pipeline registers them."""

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
from .spots import CENTRE_CARDS, completed, mean_spot, spot_centres, spot_positions

EXPECTED = "CHARIS's *_cube.fits, *reg.fits or *reg_cal.fits"
# From the latest stage to the earliest: two of the processing pipeline, pyKLIP's, the extraction's.
_STAGES = ("reg_cal", "reg", "_cube_platecal", "_cube")
_OFFSET = 113.0  # degrees from the parallactic angle
_REGISTERED_NORTH = 2.2  # degrees more, which the processing pipeline adds
_GRIDS_OF_TWO = ("X", "Y", "XDIAG", "YDIAG")
# A spot over the star, before and since the grid was calibrated anew.
_SPOT_RATIOS, _AT_AMPLITUDE, _AT_MICRONS = (9.96e-4, 2.72e-3), 0.025, 1.55
_RECALIBRATED_MJD, _RECALIBRATED_DATE = 57995, "2017-08-30"


def find(files: list[Path], select: str | None) -> Source | None:
    """The sequence among these files, at the latest stage that is there."""
    for stage in _STAGES:
        candidates = named(files, stage)
        # Anybody's file may be called like this.
        if any("LAM_MIN" in image.header for file in candidates for image in list_images(file)):
            images = one_group(data_images(candidates), _labels, select)
            if _is_sphere(images[0]):
                raise ValueError(
                    f"{images[0]} is a SPHERE cube that the CHARIS pipeline extracted, on a "
                    "hexagonal grid. Name the *_cube_resampled.fits files, and give --angles "
                    "'DEROT ANGLE', --wavelengths and --cxy"
                )
            return _Charis(images, stage)
    return None


def _is_sphere(image: Image) -> bool:
    named = "SPHERE" in cards.word(image.header, "INSTRUME").upper()
    return named or "DEROT ANGLE" in image.header or image.path.name.startswith("SPHER")


def _is_early(image: Image) -> bool | None:
    """Whether a frame dates from before the grid's new calibration; None if it has no date."""
    if time := cards.number(image.header, "MJD") or cards.number(image.header, "MJD-OBS"):
        return time < _RECALIBRATED_MJD
    date = cards.word(image.header, "UTC-DATE", "DATE-OBS")
    return date < _RECALIBRATED_DATE if date[:4].isdecimal() else None


def _labels(image: Image) -> tuple[str, ...]:
    band = cards.word(image.header, "FILTNAME", "CAL_BAND")
    return cards.word(image.header, "OBJECT"), band, f"{image.shape[0]} channels"


def _has_no_weight(hdus: fits.HDUList, path: Path, cut: Cut) -> Any:
    """The extraction gives an inverse variance of 0 outside the field, and to bad lenslets."""
    if len(hdus) < 3 or not is_image(hdus[2]) or hdus[2].shape != hdus[1].shape:
        return False
    return image_values(hdus[2], path, cut) == 0


class _Charis(Source):
    def __init__(self, images: list[Image], stage: str) -> None:
        self.images, self.stage, self.registered = images, stage, stage.startswith("reg")
        super().__init__(Stack(images, "frame", bad=None if self.registered else _has_no_weight))
        self.name = f"CHARIS, {'registered' if self.registered else 'extracted'} cubes"
        if not self.registered:
            self.note("cube", "pixels whose inverse variance is 0 are ignored")
        self.spots = spot_positions(images)
        never_more = np.isfinite(self.spots[..., 0]).sum(axis=-1).max() == 2
        grids = [cards.word(image.header, "X_GRDST").upper() for image in images]
        in_pairs = [grid in _GRIDS_OF_TWO or (never_more and grid != "XYDIAG") for grid in grids]
        self.centres = spot_centres(self.spots, in_pairs)
        has_centre = self.registered and cards.every(images, "PSFCENTX") is not None
        self.registered_on = cards.positions_in(images, CENTRE_CARDS) if has_centre else None

    def angles(self) -> np.ndarray:
        angles, rules = [], {}
        for image in self.images:
            total = cards.number(image.header, "TOT_ROT")
            # pyKLIP writes its own true north into TOT_ROT as it corrects the plate scale.
            prefers_total = "platecal" in self.stage or cards.number(image.header, "PARANG") is None
            if prefers_total and total is not None:
                angles.append(-total)
                rules["minus TOT_ROT"] = True
            else:
                cure = "Leave that file out, or give --angles"
                angles.append(cards.required([image], "PARANG", cure)[0] + _OFFSET)
                rules[f"PARANG + {_OFFSET:g}"] = True
        rule = " or ".join(rules)
        if self.registered:
            self.note("angles", f"{rule}, + {_REGISTERED_NORTH} as in the processing pipeline")
        else:
            self.doubt(
                "angles",
                f"they are {rule}, but true north is unconfirmed: to PARANG the extraction adds "
                "113 degrees, pyKLIP 113.5 and the processing pipeline 115.2. Give your own "
                "correction with --angle-offset",
            )
        return np.array(angles) + self.registered * _REGISTERED_NORTH

    def _microns(self) -> np.ndarray:
        first, step = (
            cards.required(self.images, key, "Give --wavelengths") for key in ("LAM_MIN", "DLOGLAM")
        )
        return np.median(first) / 1000 * np.exp(np.median(step) * np.arange(self.stack.shape[0]))

    def wavelengths(self) -> Any:
        self.note("wavelengths", "LAM_MIN and DLOGLAM")
        return self._microns() * u.um

    def star(self) -> Any:
        if self.registered_on is not None:
            self.note("cxy", "PSFCENTX and PSFCENTY")
            return self.registered_on
        if (stars := completed(self.centres, self)) is not None:
            return stars
        return self.doubt_the_middle("no file has satellite spots (SATSi_j) or PSFCENTX")

    def psf(self) -> Psf | None:
        has_spots = np.isfinite(self.centres[0, :, 0])
        if not has_spots.any():
            return None
        if self.registered_on is not None:
            apart = np.linalg.norm(self.centres - self.registered_on, axis=-1)
            if np.nanmedian(apart) > 0.5:
                self.doubt(
                    "psf",
                    "the cards SATSi_j are not centred on PSFCENTX and PSFCENTY, as if they dated "
                    "from before the registration, so no PSF was cut out. Give --psf or --fwhm",
                )
                return None
        spots = np.where(has_spots[:, None, None], self.spots, np.nan)
        ratios = self._spot_ratios(has_spots)
        spot = mean_spot(self.stack, spots, self.centres, self._microns, ratios)
        return Psf(spot, is_star=np.ndim(ratios) > 0)

    def _spot_ratios(self, has_spots: np.ndarray) -> Any:
        """(channels, frames): a spot over the star; or 1 if that is not known."""
        amplitudes = np.array([cards.number(each.header, "X_GRDAMP") or 0 for each in self.images])
        if amplitudes[has_spots].min() <= 0:
            self.doubt(
                "psf",
                "it is the mean satellite spot, whose ratio to the star needs X_GRDAMP in every "
                "file, so fluxes are not contrasts. Give the star over a spot with --psf-factor",
            )
            return 1
        early = list(map(_is_early, self.images))
        if None in early:
            self.doubt(
                "psf",
                f"a file has no MJD, and the spots were fainter before {_RECALIBRATED_DATE}. "
                f"For such data, give --psf-factor {_SPOT_RATIOS[1] / _SPOT_RATIOS[0]:.3g}",
            )
        usual = np.array([_SPOT_RATIOS[not is_early] for is_early in early])
        self.note(
            "psf",
            f"the mean satellite spot over {usual[0]:g} (X_GRDAMP / {_AT_AMPLITUDE})^2 "
            f"({_AT_MICRONS} um / wavelength)^2",
        )
        by_channel = (_AT_MICRONS / self._microns()[:, None]) ** 2
        return usual * (amplitudes / _AT_AMPLITUDE) ** 2 * by_channel

    def pixel_scale(self) -> float:
        self.note("pixel_scale", "pyKLIP's value; the two pipelines take 16.2 and 16.4 mas")
        return 0.01615
