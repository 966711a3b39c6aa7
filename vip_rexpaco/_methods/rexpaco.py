"""Disk reconstruction."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from .._core.data_term import DataTerm
from .._core.full_model import FullDataTerm
from .._core.threads import Team, team_of
from .._inputs.observation import Observation
from .._inputs.options import flag, initial_image, thread_count
from .._inputs.prepare import Needs, prepare
from ..results import RexpacoResult
from .by_channel import combined, one_channel
from .disk_options import DiskOptions
from .reporting import Callback, Watch, checked_executor, disk_result, setup_with
from .scene import Units, make_scene, memory_needed, require_information, useful_threads
from .sure import risk_table
from .variants import StrategicEstimate, new_estimate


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
        The two penalties' weights, in units of the noise; ``details.regularization`` gives those
        used. ``"sure"`` searches a grid for the least estimated risk, at about ten times the cost.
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
        Also fill ``details.sigma``, ``significance`` and ``error_samples``, at about seven times
        the cost.
    max_iter : int, optional
        Most solver iterations; a warning says if they did not suffice.
    initial : RexpacoResult or array, optional
        A result, or its ``deconvolved``, to start from.
    callback : callable, optional
        Called with a `~vip_rexpaco.results.Progress` after each round. If it returns True, the
        current estimate is returned, with ``details.interrupted`` set.
    executor : concurrent.futures.Executor, optional
        Runs the many reconstructions of ``"sure"`` and ``errors``.

    Returns
    -------
    ndarray, (y, x), or RexpacoResult
        The derotated disk at the PSF's resolution, averaged over channels, in the cube's units.
        It is non-negative and nearly free of noise, so a contrast curve drawn from it flatters:
        use `paco` for that.

    Raises
    ------
    ValueError
        For bad input, before any long work.

    Examples
    --------
    >>> from vip_rexpaco.simulate import simulate
    >>> night = simulate(channels=2, frames=12, size=33)
    >>> rexpaco(night.cube, night.angles, night.scale_list, night.psf, verbose=False).shape
    (33, 33)
    """
    options = DiskOptions(
        regularization, strategy, covariance, mode, preset, forward, solver, errors, patch_size,
        max_iter,
    ).checked()  # fmt: skip
    full_output, threads = flag("full_output", full_output), thread_count(nproc)
    if options.errors and not full_output:
        raise ValueError("errors=True needs full_output=True, which returns the error bars")
    job = _Job(
        options, Watch(flag("verbose", verbose), callback), checked_executor(executor), full_output
    )
    copies = 3 if options.errors or options.forward == "full" else 1
    needs = Needs(
        joint_channels=options.mode == "asdi",
        frame_psf=options.forward == "full",
        patch_size=options.patch_size,
        memory=partial(memory_needed, threads=threads, copies=copies),
    )
    observation = prepare(
        cube, angle_list, scale_list, psf, fwhm, wavelengths=wavelengths,
        transmission=transmission, mask=mask, cxy=cxy, cube_ref=cube_ref, needs=needs,
    )  # fmt: skip
    require_information(observation, options.plan().structure)
    start = None if initial is None else initial_image(initial, observation)
    with team_of(useful_threads(observation, threads)) as team:
        if options.mode == "adi" and observation.spectral:
            result = _each_channel(observation, start, job, team)
            return result if full_output else result.frame
        return _reconstruct(observation, start, job, team)


@dataclass(frozen=True)
class _Job:
    options: DiskOptions
    watch: Watch
    executor: Executor | None
    full_output: bool


def _each_channel(
    observation: Observation, start: np.ndarray | None, job: _Job, team: Team
) -> RexpacoResult:
    results = {}
    for channel, callers in enumerate(observation.channel_order):
        own = one_channel(observation, channel)
        if own is not None and not job.watch.interrupted:
            first = None if start is None else start[channel : channel + 1]
            results[int(callers)] = _reconstruct(own, first, replace(job, full_output=True), team)
    return combined(results, len(observation.channel_order))


def _reconstruct(observation: Observation, start: np.ndarray | None, job: _Job, team: Team) -> Any:
    options, watch, plan = job.options, job.watch, job.options.plan()
    scene, timeline = make_scene(observation, options.patch_size, team)
    units = Units(observation, scene.imaging.geometry)
    sky = None if start is None else units.sky(start)

    sure: Table | None = None
    if options.regularization == "sure":
        estimate = new_estimate(DataTerm(scene, plan.structure, team), plan, sky)
        watch.follow(
            "REXPACO, first pass", estimate.rounds(estimate.coarse_stages()), estimate, units
        )
        if not watch.interrupted:
            watch.say("SURE: searching the weights")
            sure = risk_table(estimate, job.executor)
            best = sure[np.argmin(sure["risk"])]
            plan = replace(plan, weights=(float(best["smooth"]), float(best["sparse"])))
    if sure is not None or options.regularization != "sure":
        if options.forward == "full":
            term = FullDataTerm(scene, plan.structure, team, timeline, _frame_psf(units))
            estimate = new_estimate(term, plan, sky)
            stages = _full_model_stages(estimate, term, options.solver)
        else:
            estimate = new_estimate(DataTerm(scene, plan.structure, team), plan, sky)
            stages = estimate.stages()
        watch.follow("REXPACO", estimate.rounds(stages), estimate, units)

    watch.warn_unless_converged(estimate)
    if not job.full_output:
        return units.reblurred(estimate.sky()).mean(axis=0)
    setup = setup_with(observation, **asdict(options))
    return disk_result(estimate, timeline, units, watch, options.errors, job.executor, setup, sure)


def _frame_psf(units: Units) -> np.ndarray:
    observation = units.observation
    psf = observation.psf[:, None] if observation.frame_psf is None else observation.frame_psf
    return psf / units.psf_peak


def _full_model_stages(
    estimate: StrategicEstimate, term: FullDataTerm, solver: str
) -> Iterator[None]:
    """The approximate model, which is far cheaper, finds the start."""
    if estimate.plan.paper:
        yield from estimate.stages()
        term.exact = True
    else:
        yield from estimate.outline()
        term.exact = True
        for _ in range(2):
            estimate.rough_round()
            yield
    if solver == "adam":
        estimate.stochastic = term
    yield from estimate.refine()
    yield from estimate.free_channels()
