"""Disk reconstruction."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from .._inference.state import Problem, State, first_state
from .._inference.sure import SMOOTH_FACTORS, SPARSE_FACTORS, risks
from .._inputs.options import Options
from .._inputs.sky import initial_image
from .._likelihood.full_model import FullModel
from .._operators.frame_imaging import FrameImaging
from .by_channel import combined, one_channel
from .reporting import disk_result, finished_search, restored_image, warn_of_doubtful_light
from .session import Session, session_of
from .units import Units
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
    """Reconstruct a disk, jointly with the statistics of the starlight that hides it.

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
    cxy : pair of float, or array, optional
        The star's (x, y); by default pixel ``n // 2``. Outputs keep the star there. For a star that
        moves: (frames, 2), (channels, 1, 2) or (channels, frames, 2).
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
        How the sky and the statistics are estimated together (the paper's section 3.3).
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
        Also fill ``details.sigma``, its two parts, ``significance`` and ``error_samples``.
    max_iter : int, optional
        Most solver iterations; a warning says if they did not suffice.
    initial : RexpacoResult or array, optional
        A result to go on from, or its ``deconvolved``. The answer does not depend on it: the
        statistics and the weights are learnt again, and ``max_iter`` counts from where an
        unfinished result stopped. Only the last minimization, or ``preset="paper"``, starts there.
    callback : callable, optional
        Called with a `~vip_rexpaco.results.Progress` after each round. If it returns True, the
        current estimate is returned, with ``details.interrupted`` set.
    executor : concurrent.futures.Executor, optional
        Runs the many reconstructions of ``"sure"`` and ``errors``.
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
    The disk :math:`u \\ge 0` minimizes (equations 29 and 30 of the paper)

    .. math:: \\frac12 \\sum_n \\|v_n - \\mu_n - M_n u\\|^2_{C_n^{-1}} + \\mathcal{R}(u),

    where :math:`v_n` are the data in patch :math:`n`, :math:`M` blurs, scales and rotates, and the
    mean :math:`\\mu_n` and covariance :math:`C_n` of the starlight are learnt from the residuals.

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
    full_output, apart = options.full_output, options.mode == "adi"
    with session_of(options, arguments) as session:
        observation, results = session.observation, {}
        start = None if initial is None else initial_image(initial, observation)
        if not (apart and observation.spectral):
            return _reconstruct(session, start, watch, full_output)
        for channel, callers in enumerate(observation.channel_order):
            own = one_channel(observation, channel)
            if own is not None and not watch.interrupted:
                first = None if start is None else start[channel : channel + 1]
                results[int(callers)] = _reconstruct(
                    replace(session, observation=own), first, watch, True
                )
        result = combined(results, len(observation.channel_order))
        return result if full_output else result.frame


def _reconstruct(
    session: Session,
    start: np.ndarray | None,
    watch: Watch,
    full_output: bool,
) -> Any:
    options, problem, units, sure = session.options, session.problem(), session.units, None
    first, sky = first_state(problem.approximate), None if start is None else units.sky(start)
    if options.forward == "full":
        problem = _with_full_model(problem, units, at_random=options.solver == "adam")

    def run(label: str) -> tuple[State, bool]:
        rounds = session.algorithm(problem, first, sky)
        return watch.follow(label, rounds, units, problem.plan.max_iter)

    state, converged = run("REXPACO")
    if options.regularization == "sure" and not watch.interrupted:
        found = watch.gather("SURE", risks, (problem, state), SPARSE_FACTORS, state, units)
        if found is not None:
            factors = np.reshape(np.meshgrid(SMOOTH_FACTORS, SPARSE_FACTORS), (2, -1))
            smooth, sparse = factors * np.array(problem.plan.weights)[:, None]
            sure = Table(
                {"smooth": smooth, "sparse": sparse, "risk": np.ravel(found) - np.min(found)}
            )
            best = float(smooth[np.argmin(found)]), float(sparse[np.argmin(found)])
            problem = replace(problem, plan=replace(problem.plan, weights=best))
            state, converged = run("REXPACO, with the best weights")
    if not watch.interrupted:
        warn_of_doubtful_light(problem, state, converged)
    search = finished_search(problem, state)
    if not full_output:
        return restored_image(search, units)
    return disk_result(search, converged, units, watch, session.setup(), sure)


def _with_full_model(problem: Problem, units: Units, at_random: bool) -> Problem:
    observation = units.observation
    psf = observation.psf[:, None] if observation.frame_psf is None else observation.frame_psf
    frames = FrameImaging(units.geometry, observation.angles, psf / units.psf_peak)
    count = len(observation.angles)
    batch = min(max(count // 4, 5), count) if at_random else None
    return replace(problem, model=FullModel(problem.approximate, frames, batch))
