"""Point-source detection and measurement."""

import inspect
from typing import Any

import numpy as np
from tqdm import tqdm

from .._inference.detection import Search, detect
from .._inference.maps import calibration
from .._inference.state import completed
from .._inputs.options import Options, flag
from .._inputs.sky import prior_spectra
from .._runtime.warn import recorded, warn
from ..exceptions import InputWarning
from ..results import PacoDetails, PacoResult, Setup
from .session import session_of
from .source_table import candidate_table, limits, source_table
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
) -> Any:
    """Detect and measure point sources, in the manner of PACO ASDI (Flasseur et al. 2020).

    The likelihood is that of `rexpaco`, for a sky of points alone. Where there is a disk, use
    `unmix`: here it raises the noise, and its parts can pass for sources.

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
        first = session.first_state(sources)
        with tqdm(desc="PACO", unit=" rounds", disable=not verbose) as bar:
            search, extended = completed(detect(first, spectra), lambda _: bar.update() and False)
        if extended.any():
            warn(
                f"{extended.sum()} of the detections lie along extended light, and may be parts of "
                "a disk or its side lobes. Use unmix, which fits the disk with the sources.",
                InputWarning,
            )
        given = first.sources.positions - units.geometry.sky_corner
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
    crop, (_, by_channel, seen) = units.geometry.crop, search.sensitivity
    snr, flux = crop(np.array(search.maps(with_sources=True), float))
    flux *= units.flux
    best = np.take_along_axis(flux, snr.argmax(axis=0)[None], 0)[0]
    root, annuli = np.sqrt(by_channel), search.state.likelihood.annuli
    channel_snr = -search.gradient_with_sources() / root * seen
    channel_snr /= calibration(search.gradient / root, annuli, seen)
    measured, (contrast, curve) = source_table(search, units), limits(search, units)
    details = PacoDetails(
        setup=setup,
        candidates=candidate_table(search, units),
        sources=measured[search.state.sources.active] if given is None else measured[:given],
        spectra=units.by_channel(search.spectra, 1),
        prior_snr=snr,
        prior_flux=flux,
        channel_snr=units.by_channel(crop(channel_snr)),
        contrast=contrast,
        contrast_curve=curve,
        warnings=recorded(),
    )
    return PacoResult(best * units.psf_peak, snr.max(axis=0), best, details)
