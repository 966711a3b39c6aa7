"""Measurements on a result: the tables and arrays behind the plots."""

from .._io.result_file.limits import detection_limits
from ._astrometry import astrometry
from ._deprojection import DiskMap, deproject, scale_by_r_squared
from ._invariant import InvariantFlux, invariant_flux
from ._profiles import azimuthal_profile, profile, radial_profile
from ._recovery import RecoveryResult
from ._spectrum import pseudo_colour, region_spectrum

__all__ = [
    "DiskMap",
    "InvariantFlux",
    "RecoveryResult",
    "astrometry",
    "azimuthal_profile",
    "deproject",
    "detection_limits",
    "invariant_flux",
    "profile",
    "pseudo_colour",
    "radial_profile",
    "region_spectrum",
    "scale_by_r_squared",
]
