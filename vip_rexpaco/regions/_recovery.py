"""The record of an injection test, which `vip_rexpaco.recovery` fills and `plots` draws."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table


@dataclass(frozen=True)
class RecoveryResult:
    """The outcome of an injection test.

    Images and brightnesses are like the channel mean of `rexpaco`'s ``reblurred``: at the PSF's
    resolution, corrected for the coronagraph, and in the cube's units per pixel.

    Attributes
    ----------
    injections : astropy.table.Table
        One row for each injected disk: its ``shape``; ``peak``, the brightness of its brightest
        pixel; ``level``, that peak in units of the noise; ``kept``, the flux recovered over the
        flux injected, in all the annuli together; and ``converged``, False if one of the
        reconstructions behind the row did not converge.
    separation : ndarray, (annuli,)
        The middle of each annulus, in pixels. The annuli are about one FWHM wide, and run from
        1.5 FWHM to the nearest edge of the frame.
    kept : ndarray, (injections, annuli)
        The flux recovered over the flux injected in each annulus. It is NaN where the disk has
        almost no light.
    limits : astropy.table.Table
        One row for each ``shape`` and ``separation`` where it has light: ``brightness``, the
        faintest detectable surface brightness, which is infinite if even the brightest injection
        was missed; and ``upper_bound``, True if even the faintest injection was detected, so that
        the true limit is fainter still.
    injected, recovered : ndarray, (injections, y, x)
        Each disk, and what came back of it, for measurements in regions of your own.
    """

    injections: Table
    separation: np.ndarray
    kept: np.ndarray
    limits: Table
    injected: np.ndarray
    recovered: np.ndarray
