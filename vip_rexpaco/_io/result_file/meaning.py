"""What each array of a result is, in cards that other programs read."""

from dataclasses import dataclass
from typing import Any

from astropy import units as u
from astropy.io import fits

from ...results import Setup
from .headers import escape

# Fields by their own name. One that is in no list is saved all the same, without these cards.
_SIGMAS = {"sigma", "sigma_statistical", "sigma_unseen", "error_samples"}
_IMAGES_IN_CUBE_UNITS = {"frame", "reblurred", "residual", "disk_history"} | _SIGMAS
_IN_CUBE_UNITS = _IMAGES_IN_CUBE_UNITS | {"background", "uneven_background"}
_IN_PSFS = {"deconvolved", "flux", "prior_flux", "contrast"}
_RATIOS = {"snr", "reversed_snr", "snr_history", "prior_snr", "channel_snr", "significance"}
_BRIGHTNESSES = {f"surface_brightness{kind}" for kind in ("", "_blurred", "_blurred_err")}
_DEROTATED = _IMAGES_IN_CUBE_UNITS | _IN_PSFS | _RATIOS | _BRIGHTNESSES | {"blind", "delta_mag"}
_BY_CHANNEL = {"deconvolved", "reblurred", "error_samples", "channel_snr"} | _BRIGHTNESSES
_LIMITS = {"contrast", "contrast_curve", "delta_mag", "detection_limits"}
_UNITS = {"angles": "deg", "star_flux": "Jy", "delta_mag": "mag"}
_UNITS |= dict.fromkeys(("fwhm", "drift", "star_offset"), "pixel")
_UNITS |= dict.fromkeys(_BRIGHTNESSES, "mJy/arcsec2")
_WITHOUT_UNIT = dict.fromkeys(_IN_PSFS, "no unit: a flux of 1 is one psf")
_WITHOUT_UNIT |= dict.fromkeys(_RATIOS, "no unit: signal over noise")
_WITHOUT_UNIT |= dict.fromkeys(("covariance", "samples"), "in the order and units of PARAMETERS")
_COLUMN_UNITS = dict.fromkeys(("x", "y", "separation", "radius"), "pixel")
_COLUMN_UNITS |= dict.fromkeys(("position_angle", "scattering_angle"), "deg")


@dataclass(frozen=True)
class Meaning:
    """The cards that the extensions of one result share."""

    sky: list[tuple]
    spectral: list[tuple]
    cube_unit: str
    setup: Setup

    def label(self, hdu: Any, field: str) -> None:
        """Give the array or table at a dotted path its units and coordinates."""
        name = field.rpartition(".")[2]
        if isinstance(hdu, fits.BinTableHDU):
            self._label_columns(hdu)
        else:
            hdu.header.extend(self._unit(name))
            if name in _DEROTATED and len(hdu.shape) >= 2:
                hdu.header.extend(self.sky)
            if name in _BY_CHANNEL and len(hdu.shape) > 2:
                hdu.header.extend(self.spectral)
        if name in _LIMITS and "false_alarm" in (options := self.setup.options):
            hdu.header["FALSEALM"] = options["false_alarm"], "false-alarm probability at one place"
            hdu.header["COMPLETE"] = options["completeness"], "share of sources found at the limit"

    def _unit(self, name: str) -> list[tuple]:
        if name in _WITHOUT_UNIT:
            return [("BUNIT", "", _WITHOUT_UNIT[name])]
        known = _UNITS | {"wavelengths": self.setup.wavelength_unit}
        unit = self.cube_unit if name in _IN_CUBE_UNITS else known.get(name)
        return [("BUNIT", escape(unit))] if unit else []

    def _label_columns(self, hdu: fits.BinTableHDU) -> None:
        known = _COLUMN_UNITS | {"wavelength": self.setup.wavelength_unit}
        for column in hdu.columns:
            unit = known.get(column.name.removesuffix("_err"))
            if unit and not column.unit:
                column.unit = escape(unit)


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
