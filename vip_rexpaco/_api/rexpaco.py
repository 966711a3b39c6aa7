"""Disk reconstruction."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from .._inference.sure import SMOOTH_FACTORS, SPARSE_FACTORS, risks
from .._inputs.options import Options
from .._inputs.sky import initial_image
from .by_channel import combined, one_channel
from .reporting import Finished
from .session import Session, session_of
from .watch import Callback, Watch


def rexpaco(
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
    regularization: Any = "auto",
    strategy: str = "hierarchical",
    covariance: str = "full",
    mode: str = "asdi",
    preset: str | None = None,
    forward: str = "approximate",
    solver: str = "vmlmb",
    errors: bool = False,
    max_iter: int | None = None,
    initial: Any = None,
    callback: Callback | None = None,
    executor: Executor | None = None,
    radial_gradient: bool = True,
    self_calibrate: bool = True,
) -> Any:
    """Reconstruct a disk and its planets, under the statistics of the starlight that hides them.

    This is REXPACO ASDI (Flasseur, Denis, Thiébaut & Langlois 2024), with additions.

    Parameters
    ----------
    cube : array, (channels, frames, y, x) or (frames, y, x)
        The sequence, in any unit. NaN pixels are ignored.
    angle_list : array, (frames,)
        Derotation angles in degrees, as in VIP.
    scale_list : array, (channels,), optional
        Longest wavelength over each channel's. A 4D cube needs this or ``wavelengths``.
    psf : array, (y, x) or (channels, y, x), optional
        The off-axis PSF. A flux of 1 is one such PSF, so with the star's own, scaled to the cube's
        exposure, fluxes are contrasts.
    fwhm : float or array, (channels,), optional
        In pixels. Without ``psf``, it gives a Gaussian of peak 1, and a warning.
    verbose : bool
        Show a progress bar.
    wavelengths : array, (channels,), optional
        In place of ``scale_list``; any unit.
    transmission : array, optional
        Coronagraph throughput: a (2, n) table of separation in pixels and throughput, or a map.
        Results are corrected for it.
    mask : boolean array, optional
        True where a pixel is to be ignored.
    cxy : pair of float, optional
        The star's (x, y); by default pixel ``n // 2``. Outputs keep the star there.
    nproc : int, optional
        Threads; by default, every core that this process may use.
    full_output : bool
        Return a `~vip_rexpaco.results.RexpacoResult` instead of its frame.
    patch_size : int, optional
        Width of a patch in pixels of the shortest wavelength; by default 2 to 3 FWHM.
    cube_ref : array, optional
        Frames of a reference star, shaped like ``cube`` but for their number. They are scaled to
        the target's flux, and inform the mean and the covariances.
    imlib, interpolation : optional
        Accepted, as VIP passes them on, and unused: the model has its own interpolation.
    regularization : "auto", "sure" or (smooth, sparse)
        The weights of smoothness and sparsity, without unit; ``details.regularization`` gives
        those used. ``"sure"`` searches a grid for the least estimated risk, at several times
        the cost.
    strategy : {"hierarchical", "partial", "alternating"}
        How the published estimator updates the sky and the statistics (its section 3.3). The last
        two imply that estimator.
    covariance : {"full", "spatial", "spectral", "diagonal"}
        Which of the spatial and spectral correlations are modelled (section 4.2).
    mode : {"asdi", "adi"}
        ``"adi"`` treats each channel on its own (section 4.5).
    preset : None or "paper"
        ``"paper"`` is the published estimator, without our additions.
    forward : {"approximate", "full"}
        ``"full"`` blurs after rotating (section 3.1), for a PSF that is far from round or that
        changes. ``psf`` may then be (channels, frames, y, x), or (frames, y, x) for a 3D cube.
    solver : {"vmlmb", "adam"}
        ``"adam"`` solves the full model on random subsets of the frames.
    errors : bool
        Also fill ``details.sigma`` and the fields that go with it.
    max_iter : int, optional
        Most solver iterations; a warning says if they did not suffice.
    initial : RexpacoResult or array, optional
        A result, or its ``deconvolved``, from which the last minimization starts. It does not
        change the answer.
    callback : callable, optional
        Called with a `~vip_rexpaco.results.Progress` after each round. If it returns True, the
        current estimate is returned, with ``details.interrupted`` set.
    executor : concurrent.futures.Executor, optional
        Runs the many fits of ``"sure"`` and ``errors``.
    radial_gradient : bool
        As in VIP: if True, the coronagraph dims the blurred image. If False, it dims the sky before
        the blur, as VIP's injection of companions does by default.
    self_calibrate : bool
        Measure the star's place, the sky's transparency and the wavelengths on the speckles, and
        find hot pixels. A fault that other data confirm is corrected, with a warning. See
        `~vip_rexpaco.results.Conditions`.

    Returns
    -------
    ndarray, (y, x), or RexpacoResult
        The restored image, in the cube's units: the derotated model at the PSF's resolution, plus
        what it left in the data, averaged over channels. It has real noise, as PCA's frame does.

    Raises
    ------
    ValueError
        For bad input, before any long work.

    Notes
    -----
    The sky :math:`u`, an extended image and point sources, minimizes (equations 29 and 30)

    .. math:: \\frac12 \\sum_n \\|v_n - \\mu_n - M_n u\\|^2_{C_n^{-1}} + \\mathcal{R}(u),

    where :math:`v_n` are the data in patch :math:`n`, and :math:`M` blurs, scales and rotates. The
    mean :math:`\\mu_n` and covariance :math:`C_n` of the starlight are learnt once, from residuals
    that hold no sky.

    References
    ----------
    Flasseur, Denis, Thiébaut & Langlois (2024), "REXPACO ASDI: joint unmixing and deconvolution of
    the circumstellar environment by angular and spectral differential imaging",
    arXiv:2109.12644v2.

    Examples
    --------
    >>> from vip_rexpaco.simulate import simulate
    >>> night = simulate(channels=2, frames=12, size=33)
    >>> rexpaco(night.cube, night.angles, night.scale_list, night.psf, verbose=False).shape
    (33, 33)
    """
    arguments = dict(locals())
    options, watch = Options.of("rexpaco", arguments), Watch(verbose, callback, executor)
    with session_of(options, arguments) as session:
        observation, results = session.observation, {}
        if not (options.mode == "adi" and observation.spectral):
            finished = _reconstruct(session, session.start(initial), watch)
            return finished.result() if options.full_output else finished.frame()
        start = None if initial is None else initial_image(initial, observation)
        for channel, callers in enumerate(observation.channel_order):
            own = one_channel(observation, channel)
            if own is not None and not watch.interrupted:
                alone = replace(session, observation=own)
                first = None if start is None else alone.units.sky(start[channel : channel + 1])
                results[int(callers)] = _reconstruct(alone, first, watch).result()
        result = combined(results, len(observation.channel_order))
        return result if options.full_output else result.frame


def _reconstruct(session: Session, start: np.ndarray | None, watch: Watch) -> Finished:
    first, units, sure = session.first_state(), session.units, None
    state, converged = watch.follow("REXPACO", session.algorithm(first, start), units)
    if session.options.regularization == "sure" and not watch.interrupted:
        found = watch.gather("SURE", risks, state, SPARSE_FACTORS, units)
        if found is not None:
            factors = np.reshape(np.meshgrid(SMOOTH_FACTORS, SPARSE_FACTORS), (2, -1))
            smooth, sparse = factors * np.array(first.plan.weights)[:, None]
            risk = np.ravel(found) - np.min(found)
            sure = Table({"smooth": smooth, "sparse": sparse, "risk": risk})
            best = float(smooth[risk.argmin()]), float(sparse[risk.argmin()])
            again = replace(first, plan=replace(first.plan, weights=best))
            state, converged = watch.follow("REXPACO", session.algorithm(again, start), units)
    return Finished(session, state, converged, watch, sure).checked()
