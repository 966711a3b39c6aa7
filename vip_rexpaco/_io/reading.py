"""What `read` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.io import fits

from . import selection

_ARGUMENTS = ["cube", "angle_list", "wavelengths", "scale_list", "psf", "fwhm", "cxy", "cube_ref"]
_ARGUMENTS += ["transmission", "mask", "spectrum", "sources"]


@dataclass(frozen=True, eq=False, repr=False)
class Reading:
    """What `read` returns. ``rexpaco(**reading)`` passes on the arrays that are not None.

    Attributes
    ----------
    cube, angle_list, wavelengths, scale_list, psf, fwhm, cxy, cube_ref, transmission, mask
        As `rexpaco`, `paco` and `unmix` take them; None where there is none. Pixels that the
        pipeline flags as bad are NaN in ``cube``.
    spectrum, sources : ndarray or None
        For `paco`, and the latter for `unmix` too, if they were given. Positions follow the crop.
    star_flux : tuple of float or None
        The star's flux density in Jy in the channels that were kept, if it was given; for `save`.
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
    spectrum: np.ndarray | None = None
    sources: np.ndarray | None = None
    star_flux: tuple[float, ...] | None = None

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
            mask = selection.of_the_detector(self.mask)
            reference = selection.registered(reference, star, (x, y), mask)[square]
        if psf is not None and psf.ndim == self.cube.ndim:
            psf = np.nanmean(psf, axis=-3)
        fwhm: Any = self.fwhm
        if self.cube.ndim == 4:  # VIP wants one of each for every channel.
            if self.wavelengths is not None:
                factors = np.asarray(self.wavelengths.max() / self.wavelengths)
            if psf is not None:
                psf = np.array(np.broadcast_to(psf, (len(self.cube), *psf.shape[-2:])))
            if fwhm is not None:
                relative = np.ones(len(self.cube)) if factors is None else 1 / factors
                fwhm = fwhm * relative / relative.mean()  # as our functions take a single one
        dataset = Dataset(
            selection.registered(self.cube, cxy, (x, y), self.mask)[square],
            angles=self.angle_list,
            wavelengths=factors,
            fwhm=fwhm,
            px_scale=self.pixel_scale,
            psf=psf,
        )
        dataset.cuberef = reference  # Its constructor takes only a 3D one.
        return dataset
