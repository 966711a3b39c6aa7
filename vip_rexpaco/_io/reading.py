"""`read`: from a pipeline's folder, or any FITS files, to the arguments of our functions."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .._cli.arguments import read_inputs
from .._cli.job import FUNCTIONS, INPUTS, SELECTION, SETTINGS, make_job
from . import selection
from .paths import PathLike

# The rest describe a method or a saved result.
_OPTIONS = [s.name for s in INPUTS + SELECTION if s.commands == tuple(FUNCTIONS)]
_OPTIONS = [*(name for name in _OPTIONS if name not in ("cube", "star_flux")), "fwhm"]
_ARGUMENTS = ["cube", "angle_list", "wavelengths", "scale_list", "psf", "fwhm", "cxy", "cube_ref"]
_ARGUMENTS += ["transmission", "mask"]


@dataclass(frozen=True, eq=False, repr=False)
class Reading:
    """What `read` returns. ``rexpaco(**reading)`` passes on the arrays that are not None.

    Attributes
    ----------
    cube, angle_list, wavelengths, scale_list, psf, fwhm, cxy, cube_ref, transmission, mask
        As `rexpaco`, `paco` and `unmix` take them; None where there is none. Pixels that the
        pipeline flags as bad are NaN in ``cube``.
    pixel_scale : float or None
        Arcseconds per pixel, for `save`.
    unit : str or None
        The cube's unit, for `save`.
    header : astropy.io.fits.Header
        The first file's cards, with the notes and doubts as its history, for `save`.
    notes : tuple of str
        What was found.
    doubts : tuple of str
        What the reader had to assume. Each was also given as a warning.
    """

    cube: np.ndarray
    angle_list: np.ndarray
    wavelengths: Any = None
    scale_list: np.ndarray | None = None
    psf: np.ndarray | None = None
    fwhm: float | None = None
    cxy: Any = None
    cube_ref: np.ndarray | None = None
    transmission: np.ndarray | None = None
    mask: np.ndarray | None = None
    pixel_scale: float | None = None
    unit: str | None = None
    header: fits.Header = field(default_factory=fits.Header)
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def keys(self) -> list[str]:
        """The names of the functions' arguments that were found."""
        return [name for name in _ARGUMENTS if getattr(self, name) is not None]

    def __getitem__(self, name: str) -> Any:
        if name not in _ARGUMENTS:
            raise KeyError(name)
        return getattr(self, name)

    def __repr__(self) -> str:
        return "\n".join([*self.notes, *(f"doubt about {doubt}" for doubt in self.doubts)])

    def to_dataset(self) -> Any:
        """The same sequence as VIP's ``Dataset``.

        VIP expects the star on pixel ``n // 2``, so the frames are registered, and cut to the
        largest odd square about the star. Masked and missing pixels are NaN. A ``Dataset`` has no
        place for ``transmission``.

        Returns
        -------
        vip_hci.objects.Dataset
            Its ``wavelengths`` are scale factors, as VIP's methods take them, and its ``psf`` is
            the mean of the exposures.
        """
        from vip_hci.objects import Dataset

        height, width = self.cube.shape[-2:]
        cxy = (width // 2, height // 2) if self.cxy is None else self.cxy
        star = selection.first_position(cxy)
        x, y = map(round, star)
        half = min(x, y, width - 1 - x, height - 1 - y)
        square = np.s_[..., y - half : y + half + 1, x - half : x + half + 1]
        reference, psf, factors = self.cube_ref, self.psf, self.scale_list
        if reference is not None:
            reference = selection.registered(reference, star, (x, y))[square]
        if psf is not None and psf.ndim == self.cube.ndim:
            psf = np.nanmean(psf, axis=-3)
        if self.wavelengths is not None and self.cube.ndim == 4:
            factors = np.asarray(self.wavelengths.max() / self.wavelengths)
        return Dataset(
            selection.registered(self.cube, cxy, (x, y), self.mask)[square],
            angles=self.angle_list,
            wavelengths=factors,
            fwhm=self.fwhm,
            px_scale=self.pixel_scale,
            psf=psf,
            cuberef=reference,
        )


def read(path: PathLike | Sequence[PathLike], *, verbose: bool = True, **options: Any) -> Reading:
    """Read a sequence as its pipeline wrote it, in the conventions of VIP and of our functions.

    The products of the SPHERE Data Centre, vlt-sphere, GPI, CHARIS, JWST and Keck NIRC2 are
    recognised. Other FITS files need ``angles``.

    Parameters
    ----------
    path : path or sequence of paths
        A pipeline's folder, a FITS file, several, or a pattern such as ``"frames/*.fits"``.
    verbose : bool
        Print what was found.
    **options
        The command line's options for inputs, which override what is found. Files: ``angles``
        (or a header card), ``wavelengths``, ``scale_list``, ``psf``, ``transmission``, ``mask``,
        ``cube_ref`` and ``cxy_file``. Values: ``select``, ``angle_offset``, ``psf_factor``,
        ``mask_bits``, ``cxy``, ``fwhm``, ``pixel_scale``, ``unit``, ``crop``, ``bin`` and
        ``channels`` (such as ``"2:37"``).

    Returns
    -------
    Reading
        For ``rexpaco(**reading)``, `paco` and `unmix`, or for VIP through
        `~Reading.to_dataset`.

    Raises
    ------
    ValueError
        If the files are not recognised, hold several sequences, lack their angles, are damaged,
        or do not fit in memory.

    Warns
    -----
    InputWarning
        For each convention that had to be assumed.

    Examples
    --------
    >>> data = read("au_mic", select="F444W")  # doctest: +SKIP
    >>> frame = rexpaco(**data, fwhm=2.3)  # doctest: +SKIP
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths or not all(isinstance(each, str | os.PathLike) for each in paths):
        raise ValueError("path holds no file name; expected a folder, a file or a list of files")
    texts = {name: _text(name, value) for name, value in options.items() if value is not None}
    job = make_job("detect", texts | {"cube": "\n".join(os.fspath(each) for each in paths)}, Path())
    inputs = read_inputs(job)
    if verbose:
        print(*inputs.notes, sep="\n")
    return Reading(
        **inputs.arguments,
        pixel_scale=inputs.pixel_scale,
        unit=inputs.unit,
        header=inputs.header,
        notes=tuple(inputs.notes),
        doubts=tuple(inputs.doubts),
    )


def _text(name: str, value: Any) -> str:
    """An option as the command line would have it."""
    if name not in _OPTIONS:
        raise ValueError(f"read has no option {name!r}; it has {', '.join(_OPTIONS)}")
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if SETTINGS[name].parse is Path:
        raise ValueError(
            f"{name} is a {type(value).__name__}; expected a file name. To use an array, pass it "
            "to the function, or to dataclasses.replace on what read returns"
        )
    if name == "channels":
        return ":".join("" if end is None else str(end) for end in np.ravel(value))
    if name == "angle_offset" and hasattr(value, "unit"):
        value = value.to_value("deg")
    return " ".join(map(str, np.ravel(value))) if np.ndim(value) else str(value).replace(" / ", "/")
