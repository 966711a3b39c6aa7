"""SPHERE, as the vlt-sphere package reduces IRDIS and IFS sequences."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u

from ..._inputs.gaussian import fit_core
from ..images.fits_input import Image
from ..images.stack import Stack
from ..tables.grid import read_grid
from ..tables.quantities import read_angles, read_wavelengths
from .files import data_images, named
from .source import Psf, Source

EXPECTED = "vlt-sphere's science_cube.fits"
_PUPIL_OFFSET, _IFS_OFFSET, _TRUE_NORTH = 135.99, -100.48, -1.75  # degrees
_OFFSET_WITHIN = 0.3
_NANOMETRES = (900, 2500)  # what the instrument covers


def find(files: list[Path], select: str | None) -> Source | None:
    """The sequence among these files. Its other products are looked for beside the cube."""
    # A sequence taken wholly with the waffle pattern has no science frames.
    for kind in ("science", "starcenter"):
        if cubes := named(files, f"^{kind}_cube"):
            if len(cubes) > 1:
                raise ValueError(
                    f"{len(cubes)} cubes are called {kind}_cube; expected one sequence"
                )
            return _VltSphere(data_images(cubes)[0], kind)
    return None


class _VltSphere(Source):
    def __init__(self, cube: Image, kind: str) -> None:
        super().__init__(Stack([cube], "frame" if cube.is_one_frame else "frames"))
        self.cube, self.kind, self.is_ifs = cube, kind, self.stack.channels > 2
        self.name = f"vlt-sphere, {'IFS' if self.is_ifs else 'IRDIS'}"
        self.unit = self.unit or "adu/s"
        if cube.is_one_frame:
            self.doubt(
                "cube",
                f"{cube} holds one frame of {self.stack.channels} channels, as when the frames "
                "were collapsed, so the field does not turn. Reduce it with collapse_science=False",
            )

    def angles(self) -> np.ndarray:
        table = self.cube.path.with_name(f"{self.kind}_frames.csv")
        path = self.beside(f"^{self.kind}_derot", "--angles")
        if path is None and not table.exists():
            raise ValueError(
                f"neither {self.kind}_derot.fits nor {table.name} lies beside {self.cube}; give "
                f"--angles. {self.kind}_parang.fits will not do: it lacks the instrument's offsets"
            )
        path = path or Path(f"{table}[DEROT ANGLE]")
        angles = read_angles(path)
        self.note("angles", path.name)
        self._check_true_north(angles, table)
        self.used.add(table)
        return angles

    def _check_true_north(self, angles: np.ndarray, table: Path) -> None:
        """The table's parallactic angles show which offsets the pipeline's version added."""
        try:
            parallactic = read_grid(f"{table}[PARANG]").values[:, 0]
            added = angles - parallactic - _PUPIL_OFFSET - self.is_ifs * _IFS_OFFSET
        except ValueError:
            added = np.array(np.nan)
        added = (np.where(np.isfinite(added), added, np.nan) + 180) % 360 - 180
        if np.all(np.abs(added - _TRUE_NORTH) < _OFFSET_WITHIN):
            self.note("angles", f"they include the pupil offset and true north, by {table.name}")
        elif np.all(np.abs(added) < _OFFSET_WITHIN):
            self.doubt(
                "angles",
                f"by {table.name} they lack true north, as before vlt-sphere 1.4, and it was not "
                f"added. Give --angle-offset {_TRUE_NORTH}",
            )
        else:
            self.doubt(
                "angles",
                f"they are assumed to include true north, which {table.name} does not confirm. "
                f"For a reduction by vlt-sphere before 1.4, give --angle-offset {_TRUE_NORTH}",
            )

    def wavelengths(self) -> Any:
        path = self.beside("^wavelength", "--wavelengths")
        if path is None:
            self.note("wavelengths", "no wavelength.fits was found")
            return None
        self.note("wavelengths", path.name)
        values = read_wavelengths(path)
        bare = not isinstance(values, u.Quantity)
        if bare and _NANOMETRES[0] < values.min() and values.max() < _NANOMETRES[1]:
            return values * u.nm
        return values

    def star(self) -> Any:
        height, width = self.cube.shape[-2:]
        if width % 2 and height % 2:
            return width // 2, height // 2
        offset = self._psf_offset()
        if np.allclose(offset, -0.5, atol=0.2):
            self.doubt(
                "cxy",
                "the PSF is centred between four pixels, as when cpix is off, so the star is "
                "assumed to be too. If it is not, give --cxy",
            )
            return (width - 1) / 2, (height - 1) / 2
        if not np.allclose(offset, 0, atol=0.2):
            self.doubt(
                "cxy",
                "the star is assumed to be on pixel n // 2, which no centred PSF of even size "
                f"confirms. If cpix was off, give --cxy {(width - 1) / 2:g} {(height - 1) / 2:g}",
            )
        return width // 2, height // 2

    def _psf_offset(self) -> np.ndarray:
        """The PSF's core from pixel n // 2; the pipeline centres it as it does the star."""
        if path := self.beside("^psf_cube", "--psf"):
            values = np.nan_to_num(data_images([path])[0].read())
            height, width = values.shape[-2:]
            core = fit_core(values.reshape(-1, height, width).mean(axis=0, dtype=float))
            if core is not None and width % 2 == 0:
                return np.array([core.x - width // 2, core.y - height // 2])
        return np.full(2, np.nan)

    def psf(self) -> Psf | None:
        path = self.beside("^psf_cube", "--psf")
        if path is None:
            return None
        self.note("psf", f"{path.name}, which the pipeline scales as it does the cube")
        return Psf(np.array(data_images([path])[0].read()))

    def pixel_scale(self) -> float:
        return 0.00746 if self.is_ifs else 0.01225
