"""Point-source detection and measurement."""

import inspect
from typing import Any

import numpy as np
from astropy.table import Table
from scipy import special
from tqdm import tqdm

from .._inference.detection import Search, detect
from .._inference.matched_filter import calibration, calibration_samples, peaks, value_at
from .._inference.state import completed
from .._inputs.options import FIVE_SIGMA, Options, flag
from .._inputs.sky import prior_spectra, source_positions
from .._likelihood.point_sources import no_sources
from .._runtime.warn import recorded, warn
from .._tuning import TUNING
from ..exceptions import InputWarning
from ..results import PacoDetails, PacoResult, Setup
from .session import session_of
from .source_table import position_columns, search_table
from .units import Units


def paco(
    cube: Any,
    angle_list: Any,
    scale_list: Any = None,
    psf: Any = None,
    fwhm: Any = None,
    verbose: bool = True,
    *,
    wavelengths: Any = None,
    transmission: Any = None,
    mask: Any = None,
    cxy: Any = None,
    nproc: int | None = None,
    full_output: bool = False,
    patch_size: int | None = None,
    cube_ref: Any = None,
    imlib: Any = None,
    interpolation: Any = None,
    spectrum: Any = None,
    sources: Any = None,
    radial_gradient: bool = True,
    self_calibrate: bool = True,
    false_alarm: float = FIVE_SIGMA,
    completeness: float = 0.5,
) -> Any:
    """Detect and measure point sources, in the manner of PACO ASDI (Flasseur et al. 2020).

    The statistics and the forward model are those of `rexpaco`. Detections are subtracted before
    the statistics are learnt for the last time, so they keep their flux. Where there is a disk,
    use `unmix`: here it raises the noise, and its knots can pass for sources.

    Parameters
    ----------
    cube, angle_list, scale_list, psf, fwhm, verbose, wavelengths, transmission, mask, cxy, nproc, \
patch_size, cube_ref, imlib, interpolation, radial_gradient, self_calibrate
        As in `rexpaco`.
    full_output : bool
        Return a `~vip_rexpaco.results.PacoResult` instead of its frame.
    spectrum : array, (channels,) or (priors, channels), optional
        Prior spectra, in PSFs as given; flat by default. A wrong one loses signal, and raises no
        false alarm.
    sources : (x, y) pairs, optional
        Rough positions in the derotated frame, each measured within 1.5 pixels in x and y. By
        default the detections are measured. Naming a noise peak raises its S/N: detect without.
    false_alarm : float
        For the detection limits: the probability that noise passes the threshold at one place. The
        default is that of 5 sigma. The threshold rises near the star, where few samples measure
        the noise (Mawet et al. 2014).
    completeness : float
        The share of the sources at the limit that pass that threshold.

    Returns
    -------
    ndarray, (y, x), or PacoResult
        The best flux of a source on each pixel, times the PSF's peak: a signed image in the cube's
        units, which suits VIP's contrast curves.

    Raises
    ------
    ValueError
        For bad input, before any long work.

    Notes
    -----
    A source of flux :math:`\\alpha` and image :math:`h` has the estimate :math:`b / a` and the S/N
    :math:`b / \\sqrt{a}`, with :math:`a = \\sum_n h_n^T C_n^{-1} h_n` and
    :math:`b = \\sum_n h_n^T C_n^{-1} (v_n - \\mu_n)`. The S/N is then calibrated in annuli.

    References
    ----------
    Flasseur, Denis, Thiébaut & Langlois (2020), "PACO ASDI: an algorithm for exoplanet detection
    and characterization in direct imaging with integral field spectrographs", A&A 637, A9.

    Examples
    --------
    >>> from vip_rexpaco.simulate import simulate
    >>> night = simulate(channels=2, frames=12, size=33)
    >>> found = paco(
    ...     night.cube, night.angles, night.scale_list, night.psf, verbose=False, full_output=True
    ... )
    >>> bool(found.snr.max() < 5)
    True
    """
    arguments = dict(locals())
    options, verbose = Options.of("paco", arguments), flag("verbose", verbose)
    with session_of(options, arguments) as session:
        if len(session.observation.setup.scale_list) > 1 and _negfc_is_fitting_a_spectrum():
            warn(
                "NEGFC will find a wrong spectrum: it fits one flux for each channel, and paco's "
                "frame mixes the channels. Give it algo=vip_rexpaco.adapters.negfc_frame, or read "
                "the spectrum from details.sources of paco(..., full_output=True).",
                InputWarning,
            )
        spectra, units = prior_spectra(spectrum, session.observation), session.units
        given = (
            np.zeros((0, 2)) if sources is None else source_positions(sources, session.observation)
        )
        named = no_sources(units.geometry).adding(given + units.geometry.sky_corner)
        with tqdm(desc="PACO", total=3, unit=" steps", disable=not verbose) as bar:

            def show(step: str) -> bool:
                bar.set_postfix_str(step)
                bar.update()
                return False

            search = completed(detect(session.problem(), spectra, named), show)
        setup = session.setup(sources=None if sources is None else given.tolist())
        result = _result(search, units, setup, None if sources is None else len(given))
    return result if options.full_output else result.frame


def _negfc_is_fitting_a_spectrum() -> bool:
    """NEGFC passes nothing but the cube, the angles and the user's options: only the stack tells.

    With ``bin_spec`` it fits one flux for all channels, which the mixed frame does measure.
    """
    frame, binned = inspect.currentframe(), []
    while frame:
        if frame.f_globals.get("__name__", "").startswith("vip_hci.fm.negfc"):
            binned.append(bool(frame.f_locals.get("bin_spec")))
        frame = frame.f_back
    return bool(binned) and not any(binned)


def _result(search: Search, units: Units, setup: Setup, given: int | None) -> PacoResult:
    crop, sources, sensitivity = units.geometry.crop, search.sources, search.sensitivity
    annuli, (snr, flux) = (
        search.problem.annuli,
        crop(np.array(search.maps(with_sources=True), float)),
    )
    flux *= units.flux
    best = np.take_along_axis(flux, snr.argmax(axis=0)[None], 0)[0]

    root = np.sqrt(sensitivity.by_channel)
    channel_excess = calibration(search.gradient / root, annuli, sensitivity.seen)
    by_channel = -search.gradient_with_sources() / root
    real_noise = search.excess[0] / search.throughput
    noise = crop(real_noise / np.sqrt(sensitivity.by_prior[0])).astype(float) * units.flux
    contrast = np.where(crop(sensitivity.seen), TUNING.detection * noise, np.inf)

    measured = search_table(search, units)
    details = PacoDetails(
        setup=setup,
        candidates=_candidates(search, units),
        sources=measured[sources.active] if given is None else measured[:given],
        spectra=units.by_channel(search.spectra, 1),
        prior_snr=snr,
        prior_flux=flux,
        channel_snr=units.by_channel(crop(by_channel / channel_excess * sensitivity.seen)),
        contrast=contrast,
        contrast_curve=_contrast_curve(contrast, crop(real_noise), crop(annuli.radius)),
        warnings=recorded(),
    )
    return PacoResult(best * units.psf_peak, snr.max(axis=0), best, details)


def _candidates(search: Search, units: Units) -> Table:
    """The subtracted sources, and the peaks that they leave: not their side lobes."""
    geometry, sources = units.geometry, search.sources
    left, fluxes = search.maps()
    taken = sources.positions[sources.active]
    places = peaks(
        geometry.extend(geometry.crop(left.max(axis=0))), TUNING.candidate, geometry.fwhm, taken
    )
    snr, flux = (
        np.vstack([own[sources.active], np.array([value_at(image, places) for image in maps]).T])
        for own, maps in zip(search.source_snr(), (left, fluxes))
    )
    table = Table(position_columns(np.vstack([taken, places]), units))
    prior = snr.argmax(axis=1)
    table["snr"] = snr.max(axis=1)
    table["flux"] = flux[np.arange(len(flux)), prior] * units.flux
    table["prior"] = prior
    # The noise is known from few samples near the star, so the tail is Student's.
    samples = calibration_samples(np.array(table["separation"]), geometry.fwhm)
    level = -special.ndtri(np.maximum(special.stdtr(samples, -snr.max(axis=1)), 1e-300))
    cells = geometry.crop(search.sensitivity.seen).sum() / geometry.fwhm**2 * len(search.spectra)
    # Expected peaks of a smooth Gaussian field above this level (its Euler characteristic).
    expected = (
        cells
        * 4
        * np.log(2)
        / (2 * np.pi) ** 1.5
        * np.maximum(level, 1)
        * np.exp(-(np.maximum(level, 1) ** 2) / 2)
    )
    table["false_alarm"] = -np.expm1(-expected)
    return table[np.argsort(-snr.max(axis=1), kind="stable")]


def _contrast_curve(contrast: np.ndarray, excess: np.ndarray, radius: np.ndarray) -> Table:
    seen = np.isfinite(contrast)
    ring = np.round(radius[seen]).astype(int)
    separations = np.unique(ring)
    medians = [
        [np.median(values[ring == r]) for r in separations]
        for values in (contrast[seen], excess[seen].astype(float))
    ]
    return Table(
        [separations.astype(float), *medians], names=("separation", "contrast", "calibration")
    )
