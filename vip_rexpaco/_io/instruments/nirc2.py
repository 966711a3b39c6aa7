"""Keck NIRC2 frames, one a file."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import Angle

from ..images import cards
from ..images.fits_input import Image, list_images
from ..images.stack import Stack
from .source import Source, listed, one_group

EXPECTED = "or Keck NIRC2's frames"
_LATITUDE = np.radians(19.8263)
_DEGREES_A_SECOND = 360 / 86164.1  # of hour angle
_READ_SECONDS = 0.18  # of the whole detector, 1024 pixels wide
_SERVICED = "2015-04-13"
# Before the servicing, and since.
_NARROW_NORTH = (-0.252, -0.262)
_PIXEL_SCALES = {"narrow": (0.009952, 0.009971), "medium": (0.019829,) * 2, "wide": (0.039686,) * 2}
_AGREE_WITHIN = 3.0  # degrees between two cards' versions of one angle


def find(files: list[Path], select: str | None) -> Source | None:
    """The sequence among these files, darks aside."""
    firsts = [images[0] for images in map(list_images, files) if images]
    frames = [image for image in firsts if _is_frame(image)]
    return _Nirc2(one_group(frames, _labels, select)) if frames else None


def _is_frame(image: Image) -> bool:
    return (
        any("NIRC2" in cards.word(image.header, key).upper() for key in ("CURRINST", "INSTRUME"))
        and len(image.shape) == 2
        and cards.word(image.header, "SHRNAME").lower() != "closed"
        and "RXFORMAT" not in image.header
    )


def _labels(image: Image) -> tuple[str, ...]:
    words = (cards.word(image.header, key) for key in ("OBJECT", "FILTER", "CAMNAME", "SLITNAME"))
    return (*words, f"{image.shape[1]}x{image.shape[0]}")


def _apart(first: Any, second: Any) -> Any:
    return (first - second + 180) % 360 - 180


def _degrees(image: Image, keyword: str, sexagesimal: u.UnitBase) -> float | None:
    if ":" not in cards.word(image.header, keyword):
        return cards.number(image.header, keyword)
    try:
        return float(Angle(cards.word(image.header, keyword), sexagesimal).degree)
    except ValueError:
        return None


def _duration(image: Image) -> float | None:
    """Seconds from the first read to the last: each coadd takes ITIME and its further reads."""
    time, coadds, mode, reads = (
        cards.number(image.header, key) for key in ("ITIME", "COADDS", "SAMPMODE", "MULTISAM")
    )
    if not time:
        return cards.number(image.header, "EXPTIME")
    # Modes 2 and 3 are correlated double sampling, with one pair of reads or with many.
    further = 1 if mode == 2 else (reads or 1) - 1 if mode == 3 else 0
    return (time + further * _READ_SECONDS * (image.shape[1] / 1024) ** 2) * (coadds or 1)


def _mean_turn(image: Image, parallactic: float) -> float:
    """Degrees from the exposure's start to its mean; NaN if the cards lack or contradict it."""
    hour, declination = _degrees(image, "HA", u.hourangle), _degrees(image, "DEC", u.deg)
    duration = _duration(image)
    if hour is None or declination is None or duration is None:
        return np.nan
    hours = np.radians(hour + np.linspace(0, duration) * _DEGREES_A_SECOND)
    delta = np.radians(declination)
    across = np.tan(_LATITUDE) * np.cos(delta) - np.sin(delta) * np.cos(hours)
    angles = np.degrees(np.arctan2(np.sin(hours), across))
    agrees = abs(_apart(angles[0], parallactic)) < _AGREE_WITHIN
    return _apart(angles, angles[0]).mean() if agrees else np.nan


class _Nirc2(Source):
    def __init__(self, images: list[Image]) -> None:
        super().__init__(Stack(images))
        self.images, header = images, images[0].header
        self.camera = cards.word(header, "CAMNAME").lower()
        self.date = cards.word(header, "DATE-OBS")
        self.is_recent = not self.date or self.date >= _SERVICED
        self.name = ", ".join(filter(None, ("Keck NIRC2", *_labels(images[0])[:3])))
        self.note("cube", "no dark, flat, sky or distortion is corrected here")

    def angles(self) -> np.ndarray:
        # pyKLIP writes the whole angle here; before 2020, its negative.
        north = cards.every(self.images, "ROTNORTH")
        try:
            parallactic = self._parallactic()
            rough = parallactic + self._rotator()
        except ValueError:
            if north is None:
                raise
            self.doubt(
                "angles",
                "ROTNORTH was used, but pyKLIP wrote the opposite sign before 2020, and the "
                "telescope's own cards are not there to tell. For such files, give --angles",
            )
            return north
        turns = np.where(self._is_turning(), list(map(_mean_turn, self.images, parallactic)), 0)
        if north is not None:
            expected = rough + np.nan_to_num(turns)
            apart, sign = min((abs(_apart(sign * north, expected)).max(), sign) for sign in (1, -1))
            if apart < _AGREE_WITHIN:
                name = "ROTNORTH" if sign == 1 else "minus ROTNORTH"
                self.note("angles", f"{name}, which the telescope's own cards bear out")
                return sign * north
            self.doubt(
                "angles",
                "ROTNORTH, pyKLIP's angle, disagrees with the telescope's own cards, which were "
                "used. Check a known source, or give --angles",
            )
        turning = self._is_turning().any()
        self.note("angles", "PARANG + " * int(turning) + "ROTPOSN - INSTANGL")
        return rough + self._known(turns) + self._true_north()

    def _is_turning(self) -> np.ndarray:
        modes = [cards.word(image.header, "ROTMODE").lower() for image in self.images]
        for image, mode in zip(self.images, modes):
            if mode not in ("vertical angle", "position angle"):
                raise ValueError(
                    f"{image} has ROTMODE = {mode!r}; expected 'vertical angle' or 'position "
                    "angle'. Give --angles"
                )
        return np.array(modes) == "vertical angle"

    def _rotator(self) -> np.ndarray:
        rotator, instrument = (
            cards.required(self.images, key, "Give --angles") for key in ("ROTPOSN", "INSTANGL")
        )
        return rotator - instrument

    def _parallactic(self) -> np.ndarray:
        """0 where the rotator holds the field."""
        angles = np.zeros(len(self.images))
        for index in np.flatnonzero(self._is_turning()):
            header = self.images[index].header
            lacking = cards.number(header, "PARANG") is None and "PARANTEL" in header
            keyword = "PARANTEL" if lacking else "PARANG"
            angles[index] = cards.required([self.images[index]], keyword, "Give --angles")[0]
        return angles

    def _known(self, turns: np.ndarray) -> np.ndarray:
        """The turns to mid-exposure, with 0 for those that the cards do not give."""
        turning = self._is_turning()
        used = [image for image, is_turning in zip(self.images, turning) if is_turning]
        if lacking := [image for image in used if cards.number(image.header, "PARANG") is None]:
            self.doubt(
                "angles",
                f"PARANTEL, which is only close, stands in for PARANG in {listed(lacking)}. For "
                "astrometry, give --angles",
            )
        if np.isnan(turns).any():
            self.doubt(
                "angles",
                f"{np.isnan(turns).sum()} of them are those of the exposure's start, as HA, DEC or "
                "ITIME is missing or disagrees with PARANG. For astrometry, give --angles",
            )
        if np.nan_to_num(turns).any():
            self.note("angles", f"moved to mid-exposure, by up to {np.nanmax(abs(turns)):.2f} deg")
        return np.nan_to_num(turns)

    def _true_north(self) -> float:
        if self.camera != "narrow":
            self.doubt(
                "angles",
                f"no true north is known for CAMNAME = {self.camera!r}; give --angle-offset",
            )
            return 0.0
        north = _NARROW_NORTH[self.is_recent]
        self.doubt(
            "angles",
            f"{north} degrees were added for true north, a term whose sign is unconfirmed. For the "
            f"other sign, give --angle-offset {-2 * north:g}",
        )
        return north

    def wavelengths(self) -> Any:
        microns = cards.number(self.images[0].header, "CENWAVE")
        return [microns] * u.um if microns and microns > 0 else None

    def star(self) -> Any:
        if any("PSFCENTX" in image.header for image in self.images):
            self.note("cxy", "PSFCENTX and PSFCENTY")
            return cards.positions_in(self.images, ("PSFCENTX", "PSFCENTY"))
        return self.doubt_the_middle("the files have no PSFCENTX, and CRPIX is not the star")

    def pixel_scale(self) -> float | None:
        if self.camera not in _PIXEL_SCALES:
            return None
        when = self.date or f"no DATE-OBS, so taken as since {_SERVICED}"
        self.note("pixel_scale", f"by camera ({self.camera}) and date ({when})")
        return _PIXEL_SCALES[self.camera][self.is_recent]
