"""SPHERE's IRDIS and IFS, as the High Contrast Data Centre or vlt-sphere reduces them."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u

from ..._inputs.angles import wrapped
from ..._inputs.gaussian import fit_core
from ..._runtime.warn import warn
from ..images.fits_input import Image
from ..images.stack import Stack
from ..paths import files_in, fits_files, named
from ..tables.grid import read_grid
from ..tables.quantities import read_angles, read_wavelengths
from .source import Source, data_images, one_sequence

_MASTER_CUBE = r"(IRD|IFS)_SCIENCE_REDUCED_(SPECTRAL_)?MASTER_CUBE(_SORTED)?-center_im(_sorted)?"
_PUPIL_OFFSET, _IFS_OFFSET, _TRUE_NORTH = 135.99, -100.48, -1.75  # degrees
_OFFSET_WITHIN = 0.3
_BAND = (0.9, 2.5) * u.um  # what the instrument covers


def find_data_centre(files: list[Path], select: str | None) -> Source | None:
    """The sequence among these files."""
    cubes = data_images(named(files, _MASTER_CUBE))
    # Sorting drops the poor frames of the same sequence.
    sorted_arms = {_arm(cube) for cube in cubes if _is_sorted(cube)}
    cubes = [cube for cube in cubes if _is_sorted(cube) or _arm(cube) not in sorted_arms]
    if not cubes:
        return None
    return _DataCentre(one_sequence(cubes, lambda cube: (_arm(cube), cube.path.name), select))


def find_vlt_sphere(files: list[Path], select: str | None) -> Source | None:
    """The sequence among these files. One taken wholly with waffles has no science frames."""
    for kind in ("science", "starcenter"):
        if cubes := data_images(named(files, f"^{kind}_cube")):
            return _VltSphere(cubes, kind)
    return None


def _arm(cube: Image) -> str:
    return "IFS" if "IFS_SCIENCE" in cube.path.name.upper() else "IRDIS"


def _is_sorted(cube: Image) -> bool:
    return "center_im_sorted" in cube.path.name.lower()


class _Sphere(Source):
    """One cube, beside which lie the files whose names end as ``endings`` says for each option."""

    def __init__(self, cubes: list[Image], wavelength_unit: u.Unit, **endings: str) -> None:
        if len(cubes) > 1:
            raise ValueError(f"{len(cubes)} cubes are called {cubes[0]}; expected one sequence")
        super().__init__(Stack(cubes, "frame" if cubes[0].is_one_frame else "frames"))
        self.wavelength_unit, self.endings = wavelength_unit, endings

    def _file(self, option: str) -> Path | None:
        found = named(fits_files(files_in(self.first.path.parent)), self.endings[option])
        names = ", ".join(path.name for path in found)
        if len(found) > 1:
            raise ValueError(f"there are {names}; expected one. Move the others away")
        self.used.update(found)
        self.note(f"{option}: {names or 'no file was found'}")
        return found[0] if found else None

    def wavelengths(self) -> Any:
        if (path := self._file("wavelengths")) is None:
            return None
        values, (least, most) = read_wavelengths(path), _BAND.to_value(self.wavelength_unit)
        # Any other numbers serve without a unit, as only their ratios matter.
        is_usual = not isinstance(values, u.Quantity) and least < min(values) <= max(values) < most
        return values * self.wavelength_unit if is_usual else values

    def psf(self) -> np.ndarray | None:
        path = self._file("psf")
        return None if path is None else np.array(data_images([path])[0].read())


class _DataCentre(_Sphere):
    def __init__(self, cubes: list[Image]) -> None:
        arm = _arm(cubes[0])
        start = f"{arm[:3]}_SCIENCE_"
        rotnth = "_SORTED-rotnth_sorted" if _is_sorted(cubes[0]) else "-rotnth"
        super().__init__(
            cubes,
            u.um,
            angles=f"{start}PARA_ROTATION_CUBE{rotnth}",
            wavelengths=f"{start}LAMBDA_INFO-lam",
            psf=f"{start}PSF_MASTER_CUBE-median_unsat",
        )
        self.name, self.is_ifs = f"SPHERE Data Centre, {arm}", arm == "IFS"
        self.pixel_scale = 0.007462 if self.is_ifs else 0.012255

    def angles(self) -> np.ndarray:
        if (path := self._file("angles")) is None:
            raise ValueError(f"no *{self.endings['angles']}.fits lies beside the cube; fetch it")
        self.note("angles: negated. They include the pupil offset and true north")
        if self.is_ifs:
            warn(
                f"angles: IFS's own offset of {_IFS_OFFSET} degrees is assumed to be in the file, "
                "which is unconfirmed. Check a known source; --angle-offset adds to the angles"
            )
        return -read_angles(path)

    def star(self) -> Any:
        if self.is_ifs or any(length % 2 for length in self.first.shape[-2:]):
            return self.assume_the_middle("the centring of IFS or odd-sized cubes is unconfirmed")
        return self.middle

    def psf(self) -> np.ndarray | None:
        if (psf := super().psf()) is not None:
            warn(
                "psf: it is assumed to be scaled to the cube's exposure time and neutral density, "
                "which is unconfirmed. If contrasts are off, give --psf-factor"
            )
        return psf


class _VltSphere(_Sphere):
    def __init__(self, cubes: list[Image], kind: str) -> None:
        endings = {"angles": f"^{kind}_derot", "wavelengths": "^wavelength"}
        super().__init__(cubes, u.nm, **endings, psf="^psf_cube", cxy="^psf_cube")
        self.kind = kind
        self.is_ifs = self.stack.channels > 2
        self.unit = self.unit or "adu/s"
        self.name = f"vlt-sphere, {'IFS' if self.is_ifs else 'IRDIS'}"
        self.pixel_scale = 0.00746 if self.is_ifs else 0.01225
        if self.first.is_one_frame:
            warn("cube: it has one frame, so nothing turns. Reduce with collapse_science=False")

    def angles(self) -> np.ndarray:
        path, table = self._file("angles"), self.first.path.with_name(f"{self.kind}_frames.csv")
        if path is None and not table.exists():
            raise ValueError(
                f"neither {self.kind}_derot.fits nor {table.name} lies beside {self.first}; give "
                f"--angles. {self.kind}_parang.fits will not do: it lacks the instrument's offsets"
            )
        angles = read_angles(path or f"{table}[DEROT ANGLE]")
        self.used.add(table)
        try:  # The table's parallactic angles show which offsets the pipeline's version added.
            parallactic = read_grid(f"{table}[PARANG]").values[:, 0]
            north = wrapped(angles - parallactic - _PUPIL_OFFSET - self.is_ifs * _IFS_OFFSET)
        except ValueError:
            north = np.array(np.nan)
        if not np.all(np.abs(north - _TRUE_NORTH) < _OFFSET_WITHIN):
            verb = "lack" if np.all(np.abs(north) < _OFFSET_WITHIN) else "may lack"
            warn(
                f"angles: by {table.name} they {verb} true north, as before vlt-sphere 1.4, and it "
                f"was not added. For such a reduction, give --angle-offset {_TRUE_NORTH}"
            )
        return angles

    def star(self) -> Any:
        height, width = self.first.shape[-2:]
        if width % 2 and height % 2:
            return self.middle
        offset = self._psf_offset()
        if np.allclose(offset, -0.5, atol=0.2):
            warn(
                "cxy: the PSF is centred between four pixels, as when cpix is off, so the star is "
                "assumed to be too. If it is not, give --cxy"
            )
            return (width - 1) / 2, (height - 1) / 2
        if np.allclose(offset, 0, atol=0.2):
            return self.middle
        return self.assume_the_middle("no centred PSF of even size shows whether cpix was on")

    def _psf_offset(self) -> np.ndarray:
        """The PSF's core from pixel n // 2; the pipeline centres it as it does the star."""
        if path := self._file("cxy"):
            psf = np.nan_to_num(data_images([path])[0].read())
            height, width = psf.shape[-2:]
            core = fit_core(psf.reshape(-1, height, width).mean(axis=0, dtype=float))
            if core is not None and width % 2 == 0:
                return np.array([core.x - width // 2, core.y - height // 2])
        return np.full(2, np.nan)
