"""What the functions return with ``full_output=True``.

Images are derotated and have the shape of the cube's frames, with the star where it was. Channels
and frames are in the caller's order. Positions are (x, y), counted from 0. A flux of 1 is one
``psf`` as given.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

__all__ = [
    "Conditions",
    "Diagnostics",
    "FitDetails",
    "FitResult",
    "PacoDetails",
    "PacoResult",
    "Progress",
    "RexpacoDetails",
    "RexpacoResult",
    "Setup",
    "UnmixDetails",
    "UnmixResult",
]


@dataclass(frozen=True)
class Conditions:
    """What the speckles tell of the night. NaN or None marks what they could not tell.

    Attributes
    ----------
    transparency : ndarray, (frames,)
        The brightness of each frame's speckles, over the usual one. Seeing changes it too.
    drift : ndarray, (frames, 2)
        The (x, y) of each frame's speckles from their mean place, in pixels.
    star_offset : ndarray, (channels, 2)
        The (x, y) of the speckles' centre from ``cxy``, in pixels.
    stretch : float or None
        The share by which the ratio of the last wavelength to the first exceeds the given one.
    hot_pixels : int
        The number of values that were repaired.
    corrected : tuple of str
        The names of those of these attributes that were corrected.
    uneven_background : ndarray, (channels, frames, 5), or None
        The multiples of 1, x, y, x² - y² and 2xy in each image, in the cube's units, with x and y
        from the star in half widths of the frame. They leave out a steady flat level, and whatever
        has the starlight's spectrum. None with under five channels or frames, or a small field.
    star_offset_error : float or None
        The standard error of ``star_offset`` along each axis, in pixels. It adds to the errors of
        positions if ``star_offset`` was corrected.
    """

    transparency: np.ndarray
    drift: np.ndarray
    star_offset: np.ndarray
    stretch: float | None
    hot_pixels: int
    corrected: tuple[str, ...]
    uneven_background: np.ndarray | None = None
    star_offset_error: float | None = None


@dataclass(frozen=True)
class Setup:
    """The observation and the options behind a result.

    Attributes
    ----------
    cxy : tuple of float
        The star's (x, y), in pixels.
    angles : ndarray, (frames,)
        Derotation angles in degrees.
    scale_list : ndarray, (channels,)
        Longest wavelength over each channel's; ``[1.]`` for a 3D cube.
    wavelengths : ndarray, (channels,), or None
        As given, if they were.
    wavelength_unit : str
        Their unit if they came as a quantity, otherwise empty.
    fwhm : ndarray, (channels,)
        Of the PSF, in pixels.
    options : dict
        Every option's value: strings, numbers, booleans, None or lists of them.
    conditions : Conditions or None
        None with ``self_calibrate=False`` or ``preset="paper"``, and in a file of format 1.
    """

    cxy: tuple[float, float]
    angles: np.ndarray
    scale_list: np.ndarray
    wavelengths: np.ndarray | None
    wavelength_unit: str
    fwhm: np.ndarray
    options: dict[str, Any]
    conditions: Conditions | None = None


@dataclass(frozen=True)
class Diagnostics:
    """How well the model of the starlight fits the data.

    Attributes
    ----------
    residual : ndarray, (y, x)
        Mean of the derotated residuals over frames and channels, in the cube's units.
    frame_weights : ndarray, (frames,)
        Each frame's inverse variance, with a mean of 1. Bad frames are near 0.
    whitened_bins, whitened_density : ndarray, (bins,)
        Centres and density of the histogram of whitened residuals: ideally N(0, 1).
    spatial_shrinkage, spectral_shrinkage : ndarray, (y, x)
        Shrinkage of each patch's covariances (the spatial one of its strongest mode), 0 to 1,
        on the pixels of the shortest wavelength.
        NaN where there is no patch.
    patch_positions : ndarray, (samples, 2)
        The (x, y) of a few patches, from the star outwards.
    spatial_correlation : ndarray, (samples, patch pixels, patch pixels)
    spectral_correlation : ndarray, (samples, channels, channels)
        Correlation matrices of those patches; NaN for pixels or channels that they lack.
    snr : ndarray, (y, x), or None
        The matched-filter S/N of the data, for a point with the disk's spectrum on each pixel.
        A bright disk has lobes of both signs around it. It is no detection map. `unmix`
        takes its sources out first, and ``mode="adi"`` combines the channels' maps.
    reversed_snr : ndarray, (y, x), or None
        The same filter on the residuals, with the rotation reversed: what this night's noise alone
        can look like. Each map is divided by the spread of its noise in rings, if that exceeds 1.
        Both are None in a file of format 1.
    """

    residual: np.ndarray
    frame_weights: np.ndarray
    whitened_bins: np.ndarray
    whitened_density: np.ndarray
    spatial_shrinkage: np.ndarray
    spectral_shrinkage: np.ndarray
    patch_positions: np.ndarray
    spatial_correlation: np.ndarray
    spectral_correlation: np.ndarray
    snr: np.ndarray | None = None
    reversed_snr: np.ndarray | None = None


@dataclass(frozen=True)
class RexpacoDetails:
    """Everything about a reconstruction besides its images.

    Attributes
    ----------
    setup : Setup
    diagnostics : Diagnostics
    regularization : tuple of float
        The (smooth, sparse) weights used, without unit.
    converged : bool
        Whether the solver met its stopping rule, with the sky kept out of the statistics. If not,
        a `~vip_rexpaco.exceptions.ConvergenceWarning` said why.
    interrupted : bool
        Whether ``callback`` stopped it: the result is then unfinished.
    history : astropy.table.Table
        One row for each round of the solver: ``iterations`` and
        ``evaluations`` (of the cost and its gradient) so far, and ``change``, the relative change
        of the re-blurred image over the round.
    sure : astropy.table.Table or None
        With ``regularization="sure"``: ``smooth``, ``sparse`` and ``risk`` of each pair tried.
    sigma : ndarray, (y, x), or None
        With ``errors=True``: the error of the channel mean of ``reblurred``, bias included.
    significance : ndarray, (y, x), or None
        With ``errors=True``: that mean over ``sigma_statistical``.
    error_samples : ndarray, (samples, channels, y, x), or None
        With ``errors=True``: simulated errors of ``reblurred``. The root mean square, over the
        samples, of any linear measurement on them is that measurement's error.
    background : ndarray, (channels,), or None
        The flat level that was fitted in each channel and left out of the images, in the cube's
        units. It may include smooth starlight, so it is no measure of the sky's brightness.
        None where the statistics absorb it: with under five channels, for example.
    warnings : tuple of str, or None
        Each warning that the package gave during the call, as ``"InputWarning: ..."``, even if a
        filter hid it. None in a file of format 1, which did not keep them.
    blind : ndarray of bool, (y, x), or None
        With ``errors=True``: True where the pixel may lack light that these data cannot show, as
        under a coronagraph, or in one channel without a reference star. ``sigma`` allows for that
        light, but does not measure it.
    sigma_statistical, sigma_unseen : ndarray, (y, x), or None
        With ``errors=True``: the part of ``sigma`` that comes from the noise and the starlight, and
        the part that allows for light which the data cannot show. They add in quadrature.
    sources : astropy.table.Table or None
        The point sources in ``deconvolved`` and ``reblurred``, with the columns of `UnmixResult`'s
        table. None in the disk of an `UnmixResult`, which holds none, and in older files.
    """

    setup: Setup
    diagnostics: Diagnostics
    regularization: tuple[float, float]
    converged: bool
    interrupted: bool
    history: Table
    sure: Table | None
    sigma: np.ndarray | None
    significance: np.ndarray | None
    error_samples: np.ndarray | None
    background: np.ndarray | None = None
    warnings: tuple[str, ...] | None = None
    blind: np.ndarray | None = None
    sigma_statistical: np.ndarray | None = None
    sigma_unseen: np.ndarray | None = None
    sources: Table | None = None


class RexpacoResult(NamedTuple):
    """A reconstructed disk.

    Attributes
    ----------
    frame : ndarray, (y, x)
        The restored image, in the cube's units: the channel mean of ``reblurred``, plus what that
        model left in the data, scaled by the response to a point. It has real noise. In a file of
        format 1 or 2, it is the model alone.
    deconvolved : ndarray, (channels, y, x), or (y, x) for a 3D cube
        Flux in each pixel. A point source is shared between its four nearest pixels.
    reblurred : ndarray, like ``deconvolved``
        ``deconvolved`` convolved with the PSF, in the cube's units.
    details : RexpacoDetails
    """

    frame: np.ndarray
    deconvolved: np.ndarray
    reblurred: np.ndarray
    details: RexpacoDetails


@dataclass(frozen=True)
class PacoDetails:
    """Everything about a detection besides its main maps.

    Attributes
    ----------
    setup : Setup
    candidates : astropy.table.Table
        Peaks of the S/N map, strongest first: ``x``, ``y``, ``separation`` (pixels),
        ``position_angle`` (degrees from +y towards -x), ``snr``, ``flux``, ``prior`` (index of the
        best spectrum) and ``false_alarm`` (probability that noise alone gives such a peak
        anywhere in the field).
    sources : astropy.table.Table
        Measurements at the positions given as ``sources``, or else of the detections, with the
        columns of `UnmixResult`'s table.
    spectra : ndarray, (priors, channels)
        The prior spectra, each with a mean of 1.
    prior_snr, prior_flux : ndarray, (priors, y, x)
        The maps for each prior.
    channel_snr : ndarray, (channels, y, x)
        S/N of a source that would shine in that channel alone.
    contrast : ndarray, (y, x)
        The detection limit for the first prior: the flux at which a share ``completeness`` of the
        sources pass the threshold that noise passes with the probability ``false_alarm``. Both
        are in ``setup.options``. Infinite where the observation is blind.
    contrast_curve : astropy.table.Table
        By ``separation`` in pixels: the median ``contrast``, and ``calibration``, the measured
        noise on a flux over the model's.
    warnings : tuple of str, or None
        As in `RexpacoDetails`.
    """

    setup: Setup
    candidates: Table
    sources: Table
    spectra: np.ndarray
    prior_snr: np.ndarray
    prior_flux: np.ndarray
    channel_snr: np.ndarray
    contrast: np.ndarray
    contrast_curve: Table
    warnings: tuple[str, ...] | None = None


class PacoResult(NamedTuple):
    """Detection maps, each (y, x) and 0 where the observation is blind.

    Attributes
    ----------
    frame : ndarray
        ``flux`` times the PSF's peak: an image in the cube's units.
    snr : ndarray
        Calibrated S/N; with several priors, the largest.
    flux : ndarray
        Channel-mean flux of a source on each pixel, for the prior with the largest S/N.
    details : PacoDetails
    """

    frame: np.ndarray
    snr: np.ndarray
    flux: np.ndarray
    details: PacoDetails


@dataclass(frozen=True)
class UnmixDetails:
    """How an unmixing went.

    Attributes
    ----------
    setup : Setup
    converged, interrupted : bool
        As in `RexpacoDetails`.
    history : astropy.table.Table
        One row for each iteration and source: ``iteration``, ``source`` (its row in the source
        table), ``x``, ``y``, ``snr`` and ``flux`` (channels,). The joint fit calibrates the
        S/N only at its end, so here it is the model's own.
    disk_history : ndarray, (iterations + 1, y, x)
        The re-blurred disk and sources together, then the disk alone after each iteration.
    snr_history : ndarray, (iterations, y, x), or None
        With ``preset="paper"``: the S/N map of each iteration. The first is that of the data
        themselves, and the others are of the data less the last disk.
    warnings : tuple of str, or None
        As in `RexpacoDetails`.
    snr, contrast : ndarray, (y, x), or None
    contrast_curve, candidates : astropy.table.Table or None
        As in `PacoResult` and `PacoDetails` for a flat spectrum, but on top of the disk: they allow
        for what its image could absorb. None in a file of format 1 or 2.
    """

    setup: Setup
    converged: bool
    interrupted: bool
    history: Table
    disk_history: np.ndarray
    snr_history: np.ndarray | None = None
    warnings: tuple[str, ...] | None = None
    snr: np.ndarray | None = None
    contrast: np.ndarray | None = None
    contrast_curve: Table | None = None
    candidates: Table | None = None


class UnmixResult(NamedTuple):
    """A disk and the point sources in it.

    Attributes
    ----------
    frame : ndarray, (y, x)
        The restored image of disk and sources together, in the cube's units.
    disk : RexpacoResult
        The disk alone.
    sources : astropy.table.Table
        One row a source, in the order given, and possibly none: ``x``, ``y``, ``separation``
        (pixels), ``position_angle`` (degrees from +y towards -x), each with its ``_err``; ``snr``;
        ``flux``, ``flux_err``, ``flux_smooth`` and ``flux_smooth_err`` (channels,);
        ``flux_covariance`` (channels, channels); and ``status``: ``"source"``, ``"negative"``
        (as an over-subtracted one is), ``"faint"`` (S/N under 5) or ``"disk"`` (it faded into the
        disk or the noise, and its flux is 0).
    details : UnmixDetails
    """

    frame: np.ndarray
    disk: RexpacoResult
    sources: Table
    details: UnmixDetails


@dataclass(frozen=True)
class FitDetails:
    """How well a disk model fits.

    Attributes
    ----------
    setup : Setup
        Of the first night.
    misfit : float
        The size of what the model leaves in the data, over that of noise. Above 1.3, the errors
        were widened to suit.
    fits : bool
        False if the model does not describe the disk; a warning then says so.
    samples : ndarray, (samples, parameters), or None
        From the posterior, if they were asked for.
    warnings : tuple of str
        As in `RexpacoDetails`.
    """

    setup: Setup
    misfit: float
    fits: bool
    samples: np.ndarray | None
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class FitResult:
    """A fitted disk model. Every error is one standard deviation.

    Attributes
    ----------
    parameters : astropy.table.Table
        ``name``, ``value``, ``error`` and ``unit`` (``"pix"``, ``"deg"`` or empty) of each.
    covariance : ndarray, (parameters, parameters)
    deconvolved, reblurred : ndarray, (channels, y, x), or (y, x) for a 3D cube
        The model, point sources included, as in `RexpacoResult`.
    snr : ndarray, (y, x)
        The S/N of what the model leaves in the data, for a point on each pixel.
    spectrum : astropy.table.Table
        By ``channel``, and ``wavelength`` if known: the disk's ``flux`` in the frame, where 1 is
        one ``psf``; its ``reflectance``, which is that over its mean; and the ``_err`` of each,
        and its ``_covariance`` between the channels.
    profile : astropy.table.Table or None
        By deprojected ``radius`` in pixels: the ``brightness``, which is the flux of a pixel at a
        scattering angle of 90 degrees were the disk seen face-on, and ``brightness_err``. None for
        a user's model.
    phase_function : astropy.table.Table or None
        By ``scattering_angle`` in degrees: the ``value``, which is 1 at 90 degrees, and
        ``value_err``. The brighter side is taken to be the nearer, and ``meta["near_side"]`` is its
        position angle. None for a user's model.
    sources : astropy.table.Table
        The point sources that were fitted with the disk, as in `UnmixResult`.
    details : FitDetails
    """

    parameters: Table
    covariance: np.ndarray
    deconvolved: np.ndarray
    reblurred: np.ndarray
    snr: np.ndarray
    spectrum: Table
    profile: Table | None
    phase_function: Table | None
    sources: Table
    details: FitDetails


class Progress(NamedTuple):
    """What ``callback`` receives after each round of the solver.

    Attributes
    ----------
    iterations : int
        Solver iterations so far.
    change : float
        Relative change of the re-blurred image over the round.
    frame : ndarray, (y, x)
        The current re-blurred model, in the cube's units.
    """

    iterations: int
    change: float
    frame: np.ndarray
