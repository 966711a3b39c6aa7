"""A quick simulator of ASDI sequences, and disks and point sources to put in them.

Examples
--------
>>> from vip_rexpaco.simulate import disk_image, inject_disk, simulate
>>> night = simulate(channels=2, frames=12, size=33)
>>> disk = 1e-6 * disk_image("ellipse", 33)
>>> inject_disk(night.cube, night.angles, night.psf, disk).shape
(2, 12, 33, 33)
"""

from ._disks import DISK_SHAPES, disk_image
from ._inject import inject_disk, inject_source
from ._speckles import Sequence, simulate

__all__ = ["DISK_SHAPES", "Sequence", "disk_image", "inject_disk", "inject_source", "simulate"]
