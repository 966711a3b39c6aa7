"""Point-source detection and measurement."""

import inspect
from typing import Any

import numpy as np
from tqdm import tqdm

from .._inference.detection import detect, on_extended_light
from .._inference.matched_filter import calibration
from .._inference.search import Search
from .._inference.state import completed
from .._inputs.options import FIVE_SIGMA, Options, flag
from .._inputs.sky import prior_spectra
from .._runtime.warn import recorded, warn
from ..exceptions import InputWarning
from ..results import PacoDetails, PacoResult, Setup
from .limits import limits_of
from .session import session_of
from .source_table import search_table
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
    use `unmix`: here it raises the noise, and its knots can pass for sources, as a warning says.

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
        problem = session.problem()
        named = session.first_state(problem).sources
        with tqdm(desc="PACO", total=3, unit=" steps", disable=not verbose) as bar:

            def show(step: str) -> bool:
                bar.set_postfix_str(step)
                bar.update()
                return False

            search = completed(detect(problem, spectra, named), show)
        result = _result(search, units, session.setup(), options)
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


def _result(search: Search, units: Units, setup: Setup, options: Options) -> PacoResult:
    crop, sensitivity = units.geometry.crop, search.sensitivity
    snr, flux = crop(np.array(search.maps(with_sources=True), float))
    flux *= units.flux
    best = np.take_along_axis(flux, snr.argmax(axis=0)[None], 0)[0]

    root = np.sqrt(sensitivity.by_channel)
    channel_excess = calibration(search.gradient / root, search.problem.annuli, sensitivity.seen)
    by_channel = -search.gradient_with_sources() / root

    measured, given = search_table(search, units), setup.options["sources"]
    if count := on_extended_light(search).sum():
        warn(
            f"{count} of the detections lie along extended light, such as a disk, and may be parts "
            "of it. It also biases their fluxes and the detection limits. Use unmix, which fits "
            "the disk too.",
            InputWarning,
        )
    details = PacoDetails(
        setup=setup,
        sources=measured[search.sources.active] if given is None else measured[: len(given)],
        spectra=units.by_channel(search.spectra, 1),
        prior_snr=snr,
        prior_flux=flux,
        channel_snr=units.by_channel(crop(by_channel / channel_excess * sensitivity.seen)),
        warnings=recorded(),
        **limits_of(search, units, options)._asdict(),
    )
    return PacoResult(best * units.psf_peak, snr.max(axis=0), best, details)
