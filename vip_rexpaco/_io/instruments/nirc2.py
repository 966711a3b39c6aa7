"""Keck NIRC2 frames, one a file."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u

from ..._inputs.angles import wrapped
from ..._runtime.warn import warn
from ..images import cards
from ..images.fits_input import Image, list_images
from ..images.stack import Stack
from .source import Source, one_sequence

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
    return _Nirc2(one_sequence(frames, _labels, select)) if frames else None


def _is_frame(image: Image) -> bool:
    is_nirc2 = any("NIRC2" in image.word(key).upper() for key in ("CURRINST", "INSTRUME"))
    is_lit = image.word("SHRNAME").lower() != "closed"
    return is_nirc2 and is_lit and len(image.shape) == 2 and "RXFORMAT" not in image.header


def _labels(image: Image) -> tuple[str, ...]:
    words = map(image.word, ("OBJECT", "FILTER", "CAMNAME", "SLITNAME"))
    return (*words, f"{image.shape[1]}x{image.shape[0]}")


def _duration(image: Image) -> float | None:
    """Seconds from the first read to the last: each coadd takes ITIME and its further reads."""
    time, coadds, mode, reads = map(image.number, ("ITIME", "COADDS", "SAMPMODE", "MULTISAM"))
    if not time:
        return image.number("EXPTIME")
    # Modes 2 and 3 are correlated double sampling, with one pair of reads or with many.
    further = 1 if mode == 2 else (reads or 1) - 1 if mode == 3 else 0
    return (time + further * _READ_SECONDS * (image.shape[1] / 1024) ** 2) * (coadds or 1)


def _mean_turn(image: Image, parallactic: float) -> float:
    """Degrees from the exposure's start to its mean; NaN if the cards lack or contradict it."""
    hour = cards.degrees(image.header, "HA", u.hourangle)
    declination = cards.degrees(image.header, "DEC", u.deg)
    duration = _duration(image)
    if hour is None or declination is None or duration is None:
        return np.nan
    hours = np.radians(hour + np.linspace(0, duration) * _DEGREES_A_SECOND)
    delta = np.radians(declination)
    across = np.tan(_LATITUDE) * np.cos(delta) - np.sin(delta) * np.cos(hours)
    angles = np.degrees(np.arctan2(np.sin(hours), across))
    agrees = abs(wrapped(angles[0] - parallactic)) < _AGREE_WITHIN
    return wrapped(angles - angles[0]).mean() if agrees else np.nan


def _telescope_angle(image: Image) -> tuple[float, float]:
    """The angle at the exposure's start, without true north, and its `_mean_turn`."""
    mode = image.word("ROTMODE").lower()
    if mode not in ("vertical angle", "position angle"):
        raise ValueError(
            f"{image} has ROTMODE = {mode!r}; expected 'vertical angle' or 'position angle'. "
            "Give --angles"
        )
    rotator = cards.required([image], "ROTPOSN")[0] - cards.required([image], "INSTANGL")[0]
    if mode == "position angle":  # The rotator holds the field.
        return rotator, 0
    parallactic = cards.required([image], "PARANG")[0]
    return parallactic + rotator, _mean_turn(image, parallactic)


class _Nirc2(Source):
    def __init__(self, images: list[Image]) -> None:
        super().__init__(Stack(images))
        self.name = ", ".join(filter(None, ("Keck NIRC2", *_labels(self.first)[:3])))
        self.camera = self.first.word("CAMNAME").lower()
        self.is_recent = (self.first.word("DATE-OBS") or _SERVICED) >= _SERVICED
        if self.camera in _PIXEL_SCALES:
            self.pixel_scale = _PIXEL_SCALES[self.camera][self.is_recent]
        self.note("cube: no dark, flat, sky or distortion is corrected here")

    def angles(self) -> np.ndarray:
        # pyKLIP writes the whole angle here; before 2020, its negative.
        stated = cards.every(self.images, "ROTNORTH")
        try:
            starts, turns = np.transpose([_telescope_angle(image) for image in self.images])
        except ValueError:
            if stated is None:
                raise
            warn(
                "angles: ROTNORTH was used, but pyKLIP wrote the opposite sign before 2020, and "
                "the telescope's own cards are not there to tell. For such files, give --angles"
            )
            return stated
        angles = starts + np.nan_to_num(turns)
        if stated is not None:
            apart, sign = min(
                (abs(wrapped(sign * stated - angles)).max(), sign) for sign in (1, -1)
            )
            if apart < _AGREE_WITHIN:
                self.note(f"angles: {sign:+} x ROTNORTH, which the telescope's own cards bear out")
                return sign * stated
            warn(
                "angles: ROTNORTH, pyKLIP's angle, disagrees with the telescope's own cards, which "
                "were used. Check a known source, or give --angles"
            )
        self.note("angles: PARANG at mid-exposure, if the field turns, + ROTPOSN - INSTANGL")
        if np.isnan(turns).any():
            warn(
                f"angles: {np.isnan(turns).sum()} of them are those of the exposure's start, as "
                "HA, DEC or ITIME is missing or disagrees with PARANG. Prefer --angles"
            )
        return angles + self._true_north()

    def _true_north(self) -> float:
        if self.camera != "narrow":
            warn(f"angles: no true north is known for camera {self.camera!r}; give --angle-offset")
            return 0.0
        north = _NARROW_NORTH[self.is_recent]
        warn(
            f"angles: {north} degrees were added for true north, a term whose sign is unconfirmed. "
            f"For the other sign, give --angle-offset {-2 * north:g}"
        )
        return north

    def wavelengths(self) -> Any:
        microns = self.first.number("CENWAVE") or 0
        return [microns] * u.um if microns > 0 else None

    def star(self) -> Any:
        if any("PSFCENTX" in image.header for image in self.images):
            return self.stack.positions(cards.CENTRE)
        return self.assume_the_middle("the files have no PSFCENTX, and CRPIX is not the star")
