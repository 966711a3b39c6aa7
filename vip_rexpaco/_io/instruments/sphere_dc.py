"""SPHERE, as the High Contrast Data Centre delivers IRDIS and IFS sequences."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u

from ..images.fits_input import Image
from ..images.stack import Stack
from ..tables.quantities import read_angles, read_wavelengths
from .files import data_images, named
from .source import Psf, Source, one_group

EXPECTED = "the SPHERE Data Centre's *-center_im.fits"
_CUBE = r"(IRD|IFS)_SCIENCE_REDUCED_(SPECTRAL_)?MASTER_CUBE(_SORTED)?-center_im(_sorted)?"
_PIXEL_SCALES = {"IRD": 0.012255, "IFS": 0.007462}
_MICRONS = (0.9, 2.5)  # what the instrument covers


def find(files: list[Path], select: str | None) -> Source | None:
    """The sequence among these files. Its other products are looked for beside the cube."""
    cubes = named(files, _CUBE)
    if not cubes:
        return None
    # Sorting drops the poor frames of the same sequence.
    sorted_arms = {_arm(cube) for cube in cubes if _is_sorted(cube)}
    cubes = [cube for cube in cubes if _is_sorted(cube) or _arm(cube) not in sorted_arms]
    chosen = one_group(cubes, lambda cube: (_arm(cube).replace("IRD", "IRDIS"), cube.name), select)
    if len(chosen) > 1:
        raise ValueError(f"{len(chosen)} cubes are called {chosen[0].name}; expected one sequence")
    return _DataCentre(data_images(chosen)[0])


def _arm(cube: Path) -> str:
    return "IFS" if "IFS_SCIENCE" in cube.name.upper() else "IRD"


def _is_sorted(cube: Path) -> bool:
    return "center_im_sorted" in cube.name.lower()


class _DataCentre(Source):
    def __init__(self, cube: Image) -> None:
        super().__init__(Stack([cube], "frame" if cube.is_one_frame else "frames"))
        self.cube, self.arm = cube, _arm(cube.path)
        self.name = f"SPHERE Data Centre, {self.arm.replace('IRD', 'IRDIS')}"

    def _beside(self, ending: str, flag: str) -> Path | None:
        return self.beside(f"{self.arm}_SCIENCE_{ending}", flag)

    def angles(self) -> np.ndarray:
        ending = "_SORTED-rotnth_sorted" if _is_sorted(self.cube.path) else "-rotnth"
        path = self._beside(f"PARA_ROTATION_CUBE{ending}", "--angles, negated")
        if path is None:
            raise ValueError(
                f"no *PARA_ROTATION_CUBE{ending}.fits lies beside {self.cube}; fetch it, as a "
                "sorted cube and an unsorted one have different angles, or give --angles"
            )
        self.note("angles", f"minus {path.name}, which includes the pupil offset and true north")
        if self.arm == "IFS":
            self.doubt(
                "angles",
                "IFS's own offset of -100.48 degrees is assumed to be in the file, which is "
                "unconfirmed. Check a known source; --angle-offset adds to the angles",
            )
        return -read_angles(path)

    def wavelengths(self) -> Any:
        path = self._beside("LAMBDA_INFO-lam", "--wavelengths")
        if path is None:
            self.note("wavelengths", "no *LAMBDA_INFO-lam.fits was found")
            return None
        values = read_wavelengths(path)
        self.note("wavelengths", path.name)
        if np.ptp(values) == 0 and len(values) > 1:
            self.note("wavelengths", "the channels share one band, so only the rotation helps")
        if isinstance(values, u.Quantity):
            return values
        if _MICRONS[0] < values.min() and values.max() < _MICRONS[1]:
            self.note("wavelengths", "taken as microns, which their values bear out")
            return values * u.um
        self.doubt(
            "wavelengths",
            f"{path.name} starts at {values[0]:g}, which is not in microns; only the ratios were "
            "used. Give --wavelengths a file that states its unit",
        )
        return values

    def star(self) -> Any:
        height, width = self.cube.shape[-2:]
        if self.arm == "IFS" or width % 2 or height % 2:
            kind = "IFS cubes" if self.arm == "IFS" else "frames of an odd size"
            return self.doubt_the_middle(f"the Data Centre's centring is unconfirmed for {kind}")
        return width // 2, height // 2

    def psf(self) -> Psf | None:
        path = self._beside("PSF_MASTER_CUBE-median_unsat", "--psf")
        if path is None:
            return None
        self.note("psf", path.name)
        self.doubt(
            "psf",
            "it is assumed to be scaled to the cube's exposure time and neutral density, whatever "
            "its cards say, which is unconfirmed. If contrasts are off, give --psf-factor",
        )
        return Psf(np.array(data_images([path])[0].read()))

    def pixel_scale(self) -> float:
        return _PIXEL_SCALES[self.arm]
