"""CHARIS cubes, one file a frame: as extracted, or as its processing pipeline registers them."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits

from ..._runtime.warn import warn
from ..images import cards
from ..images.fits_input import Cut, Image, image_values, is_image, list_images
from ..images.stack import Stack
from ..paths import named
from .source import Source, data_images, one_sequence
from .spots import Spotted, spot_positions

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
            images = one_sequence(data_images(candidates), _labels, select)
            if _is_sphere(images[0]):
                raise ValueError(
                    f"{images[0]} is a SPHERE cube that the CHARIS pipeline extracted, on a "
                    "hexagonal grid. Name the *_cube_resampled.fits files, and give --angles "
                    "'DEROT ANGLE', --wavelengths and --cxy"
                )
            return _Charis(images, stage)
    return None


def _is_sphere(image: Image) -> bool:
    named = "SPHERE" in image.word("INSTRUME").upper()
    return named or "DEROT ANGLE" in image.header or image.path.name.startswith("SPHER")


def _is_early(image: Image) -> bool | None:
    """Whether a frame dates from before the grid's new calibration; None if it has no date."""
    if time := cards.mjd(image):
        return time < _RECALIBRATED_MJD
    date = image.word("UTC-DATE", "DATE-OBS")
    return date < _RECALIBRATED_DATE if date[:4].isdecimal() else None


def _labels(image: Image) -> tuple[str, ...]:
    return image.word("OBJECT"), image.word("FILTNAME", "CAL_BAND"), f"{image.shape[0]} channels"


def _has_no_weight(hdus: fits.HDUList, path: Path, cut: Cut) -> Any:
    """The extraction gives an inverse variance of 0 outside the field, and to bad lenslets."""
    if len(hdus) < 3 or not is_image(hdus[2]) or hdus[2].shape != hdus[1].shape:
        return False
    return image_values(hdus[2], path, cut) == 0


class _Charis(Spotted):
    pixel_scale = 0.01615  # pyKLIP's; the two pipelines take 16.2 and 16.4 mas

    def __init__(self, images: list[Image], stage: str) -> None:
        self.stage, self.registered = stage, stage.startswith("reg")
        self.name = f"CHARIS, {'registered' if self.registered else 'extracted'} cubes"
        spots = spot_positions(images)
        never_more = np.isfinite(spots[..., 0]).sum(axis=-1).max() == 2
        grids = [image.word("X_GRDST").upper() for image in images]
        in_pairs = [grid in _GRIDS_OF_TWO or (never_more and grid != "XYDIAG") for grid in grids]
        stack = Stack(images, "frame", bad=None if self.registered else _has_no_weight)
        super().__init__(stack, spots, in_pairs)
        has_centre = self.registered and cards.all_have(images, cards.CENTRE)
        self.registered_on = stack.positions(cards.CENTRE) if has_centre else None

    def angles(self) -> np.ndarray:
        if self.registered:
            self.note(f"angles: PARANG + {_OFFSET:g} or minus TOT_ROT, + {_REGISTERED_NORTH}")
        else:
            warn(
                "angles: they are PARANG + 113 or minus TOT_ROT, but true north is unconfirmed: "
                "pyKLIP adds 113.5 and the processing pipeline 115.2. Correct with --angle-offset"
            )
        return np.array([*map(self._angle, self.images)]) + self.registered * _REGISTERED_NORTH

    def _angle(self, image: Image) -> float:
        # pyKLIP writes its own true north into TOT_ROT as it corrects the plate scale.
        prefers_total = "platecal" in self.stage or image.number("PARANG") is None
        if prefers_total and (total := image.number("TOT_ROT")) is not None:
            return -total
        return cards.required([image], "PARANG", "Leave it out, or give --angles")[0] + _OFFSET

    def wavelengths(self) -> Any:
        steps = self.median("DLOGLAM") * np.arange(self.stack.channels)
        return self.median("LAM_MIN") / 1000 * np.exp(steps) * u.um

    def star(self) -> Any:
        stars = super().star() if self.registered_on is None else self.registered_on
        if stars is None:
            return self.assume_the_middle("no file has satellite spots (SATSi_j) or PSFCENTX")
        return stars

    def psf(self) -> np.ndarray | None:
        has_spots, stated = np.isfinite(self.centres[0, :, 0]), self.registered_on
        if not has_spots.any():
            return None
        if stated is not None and np.nanmedian(np.linalg.norm(self.centres - stated, axis=2)) > 0.5:
            warn(
                "psf: the cards SATSi_j are not centred on PSFCENTX and PSFCENTY, as if they dated "
                "from before the registration, so no PSF was cut out. Give --psf or --fwhm"
            )
            return None
        amplitudes = np.array([image.number("X_GRDAMP") or 0 for image in self.images])
        ratios = self._spot_ratios(amplitudes) if amplitudes[has_spots].min() > 0 else None
        return self.mean_spot(np.where(has_spots[:, None, None], self.spots, np.nan), ratios)

    def _spot_ratios(self, amplitudes: np.ndarray) -> np.ndarray:
        """(channels, frames): a spot over the star."""
        early = list(map(_is_early, self.images))
        if None in early:
            warn(
                f"psf: a file has no MJD, and the spots were fainter before {_RECALIBRATED_DATE}. "
                f"For such data, give --psf-factor {_SPOT_RATIOS[1] / _SPOT_RATIOS[0]:.3g}"
            )
        usual = np.array([_SPOT_RATIOS[not is_early] for is_early in early])
        by_channel = (_AT_MICRONS / self.wavelengths().value[:, None]) ** 2
        return usual * (amplitudes / _AT_AMPLITUDE) ** 2 * by_channel
