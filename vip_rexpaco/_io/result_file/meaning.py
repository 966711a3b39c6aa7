"""What each array of a result is, in cards that other programs read."""

from dataclasses import dataclass
from typing import Any

from astropy import units as u
from astropy.io import fits

from .headers import escape

# Fields by their own name. One that is in no list is saved all the same, without these cards.
_IMAGES_IN_CUBE_UNITS = {
    "frame",
    "reblurred",
    "residual",
    "sigma",
    "error_samples",
    "disk_history",
}
_IN_CUBE_UNITS = _IMAGES_IN_CUBE_UNITS | {"background", "uneven_background"}
_IN_PSFS = {"deconvolved", "flux", "prior_flux", "contrast"}
_RATIOS = {"snr", "reversed_snr", "snr_history", "prior_snr", "channel_snr", "significance"}
_DEROTATED = _IMAGES_IN_CUBE_UNITS | _IN_PSFS | _RATIOS | {"surface_brightness", "blind"}
_BY_CHANNEL = {"deconvolved", "reblurred", "error_samples", "channel_snr", "surface_brightness"}
_UNITS = {"angles": "deg", "surface_brightness": "mJy/arcsec2", "star_flux": "Jy"}
_UNITS |= dict.fromkeys(("fwhm", "drift", "star_offset"), "pixel")
_COLUMN_UNITS = {"x": "pixel", "y": "pixel", "separation": "pixel", "position_angle": "deg"}


@dataclass(frozen=True)
class Meaning:
    """The cards that the arrays of one result share."""

    sky: list[tuple]
    spectral: list[tuple]
    cube_unit: str
    wavelength_unit: str

    def cards(self, field: str, shape: tuple[int, ...]) -> list[tuple]:
        """The unit and coordinates of the array at a dotted path."""
        name = field.rpartition(".")[2]
        cards = self._unit(name)
        if name in _DEROTATED and len(shape) >= 2:
            cards += self.sky
            if name in _BY_CHANNEL and len(shape) > 2:
                cards += self.spectral
        return cards

    def _unit(self, name: str) -> list[tuple]:
        if name in _IN_PSFS:
            return [("BUNIT", "", "no unit: a flux of 1 is one psf")]
        if name in _RATIOS:
            return [("BUNIT", "", "no unit: signal over noise")]
        known = _UNITS | {"wavelengths": self.wavelength_unit}
        unit = self.cube_unit if name in _IN_CUBE_UNITS else known.get(name)
        return [("BUNIT", escape(unit))] if unit else []


def label_columns(hdu: fits.BinTableHDU) -> None:
    """Give positions, and their errors, their units."""
    for column in hdu.columns:
        unit = _COLUMN_UNITS.get(column.name.removesuffix("_err"))
        if unit and not column.unit:
            column.unit = unit


def unit_text(unit: Any) -> str:
    """The cube's unit as BUNIT holds it. Text is kept as it came: pipelines have their own."""
    if unit is None or isinstance(unit, str):
        return (unit or "").strip()
    if not isinstance(unit, u.UnitBase):
        raise ValueError(f"unit is {unit!r}; expected text such as 'MJy/sr', or an astropy unit")
    try:
        return unit.to_string("fits")
    except ValueError:
        return str(unit)
