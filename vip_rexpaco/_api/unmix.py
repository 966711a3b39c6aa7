"""A disk and the point sources in it."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from .._inference.alternation import Iteration, alternate
from .._inference.on_disk import search_on_disk
from .._inference.reconstruction import reconstruct
from .._inference.search import Search
from .._inference.state import Problem, Rounds, State
from .._inputs.options import FIVE_SIGMA, Options
from .._inputs.sky import initial_image
from .._runtime.warn import warn
from .._tuning import TUNING
from ..exceptions import ConvergenceWarning
from ..results import RexpacoResult, UnmixDetails, UnmixResult
from .limits import limits_of
from .reporting import disk_result, finished_search, restored_image, warn_of_doubtful_light
from .session import session_of
from .source_table import position_columns, search_table, table_on_disk
from .units import Units
from .watch import Callback, Watch


def unmix(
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
    sources: Any = None,
    regularization: Any = "auto",
    errors: bool = False,
    max_iter: int | None = None,
    initial: Any = None,
    callback: Callback | None = None,
    executor: Executor | None = None,
    radial_gradient: bool = True,
    self_calibrate: bool = True,
    preset: str | None = None,
    false_alarm: float = FIVE_SIGMA,
    completeness: float = 0.5,
) -> Any:
    """Separate point sources from a disk, so that neither biases the other.

    It fits the same sky as `rexpaco`, but also tries fainter peaks as sources. It returns the disk
    and the sources apart, with the S/N map and the detection limits on top of the disk.

    Parameters
    ----------
    cube, angle_list, scale_list, psf, fwhm, verbose, wavelengths, transmission, mask, cxy, nproc, \
patch_size, cube_ref, imlib, interpolation, errors, max_iter, callback, executor, \
radial_gradient, self_calibrate
        As in `rexpaco`.
    full_output : bool
        Return an `~vip_rexpaco.results.UnmixResult` instead of its frame.
    sources : (x, y) pairs, optional
        Rough positions in the derotated frame, each refined within a box of 3 x 3 pixels. By
        default, every point-like peak of the sky is tried. A candidate that is only a
        knot of the disk ends with the status ``"disk"``.
    regularization : "auto" or (smooth, sparse)
        As in `rexpaco`.
    initial : UnmixResult, RexpacoResult or array, optional
        As in `rexpaco`.
    preset : None or "paper"
        ``"paper"`` runs the paper's Algorithm 1, and fills ``details.snr_history``.
    false_alarm, completeness : float
        As in `paco`.

    Returns
    -------
    ndarray, (y, x), or UnmixResult
        The restored image of disk and sources together, in the cube's units.

    Raises
    ------
    ValueError
        For bad input, before any long work.

    Notes
    -----
    Algorithm 1 alternates :math:`u^{[i]} = \\mathrm{REXPACO}(v - M \\alpha^{[i-1]})` and
    :math:`\\alpha^{[i]} = \\mathrm{PACO}(v - M u^{[i-1]})`. The default minimizes the same
    cost over :math:`u` and :math:`\\alpha` at once, as an image can imitate a point source.

    References
    ----------
    Flasseur, Denis, Thiébaut & Langlois (2024), "REXPACO ASDI: joint unmixing and deconvolution of
    the circumstellar environment by angular and spectral differential imaging",
    arXiv:2109.12644v2.

    Examples
    --------
    >>> from vip_rexpaco.simulate import inject_source, simulate
    >>> night = simulate(channels=2, frames=12, size=33)
    >>> cube = inject_source(night.cube, night.angles, night.psf, (26.0, 16.0), 1e-3)
    >>> found = unmix(
    ...     cube, night.angles, night.scale_list, night.psf, verbose=False, full_output=True,
    ...     sources=[(26, 16)],
    ... )
    >>> print(f"{found.sources['flux'].mean():.3f}")
    0.001
    """
    arguments = dict(locals())
    options, watch = Options.of("unmix", arguments), Watch(verbose, callback, executor)
    with session_of(options, arguments) as session:
        observation, units = session.observation, session.units
        sky = None if initial is None else units.sky(initial_image(initial, observation))
        problem, log = session.problem(), _Log(units)
        algorithm = log.alternation if options.preset else log.joint_fit
        rounds = algorithm(problem, session.first_state(problem), sky)
        state, converged = watch.follow("Unmixing", rounds, units, problem.plan.max_iter)
        if not watch.interrupted:
            warn_of_doubtful_light(problem, state, converged)
        search = finished_search(problem, state)
        if not options.full_output:
            return restored_image(search, units)

        setup = session.setup()
        converged &= log.last is None or log.last.settled
        points: Search
        if log.last is None:
            points = search_on_disk(problem, search.state, linear=True)
            table = table_on_disk(search, units)
        else:
            points, table = log.last.search, search_table(log.last.search, units)
        whole = disk_result(search, converged, units, watch, setup, sources_out=True)
        details = UnmixDetails(
            setup=setup,
            converged=whole.details.converged,
            interrupted=watch.interrupted,
            history=log.table(),
            disk_history=np.array([units.model(state.sky()), *log.disks], np.float32),
            snr_history=np.array(log.snr_maps) if log.snr_maps else None,
            warnings=whole.details.warnings,
            snr=units.geometry.crop(points.maps(with_sources=True)[0][0]).astype(float),
            **limits_of(points, units, options)._asdict(),
        )
        return UnmixResult(whole.frame, _without_sources(whole, state, units), table, details)


def _without_sources(whole: RexpacoResult, state: State, units: Units) -> RexpacoResult:
    reblurred, details = units.reblurred(state.disk()), whole.details
    if details.significance is not None:
        share = reblurred.mean(axis=0) / (units.model(state.sky()) + 1e-300)
        details = replace(details, significance=details.significance * share)
    frame = whole.frame - units.model(state.sources.sky())
    return RexpacoResult(
        frame, units.cube(units.deconvolved(state.disk())), units.cube(reblurred), details
    )


class _Log:
    """Runs either algorithm, and keeps each iteration's estimates."""

    def __init__(self, units: Units) -> None:
        self._units = units
        self._rows: list[tuple] = []
        self.disks: list[np.ndarray] = []
        self.snr_maps: list[np.ndarray] = []
        self.last: Iteration | None = None

    def joint_fit(self, problem: Problem, state: State, start: np.ndarray | None) -> Rounds:
        rounds = reconstruct(problem, state, start)
        while True:
            try:
                state = next(rounds)
            except StopIteration as end:
                return end.value
            self._keep(state, np.array([one.best_snr(1) for one in state.sources.measurements]))
            yield state

    def alternation(self, problem: Problem, state: State, start: np.ndarray | None) -> Rounds:
        if start is not None:
            state = state.with_images(len(state.spectrum)).with_disk(start)
        for step in alternate(problem, state):
            if isinstance(step, State):
                yield step
                continue
            self.last, state = step, replace(step.disk, sources=step.search.sources)
            self._keep(state, step.search.source_snr()[0][:, 0])
            self.snr_maps.append(
                self._units.geometry.crop(step.search.maps(with_sources=True)[0][0])
            )
        if self.last is not None and not self.last.settled:
            warn(
                "Algorithm 1 did not settle: the disk took a source's flux, or the fluxes were "
                f"still changing after {TUNING.most_alternations} iterations. Do not use these "
                "fluxes; use the default joint fit",
                ConvergenceWarning,
            )
        return state

    def _keep(self, state: State, snr: np.ndarray) -> None:
        self.disks.append(self._units.model(state.disk()))
        places = position_columns(state.sources.positions, self._units)
        fluxes = self._units.by_channel(state.sources.fluxes, 1) * self._units.flux
        numbers = np.arange(len(snr))
        self._rows.append(
            (0 * numbers + len(self.disks), numbers, places["x"], places["y"], snr, fluxes)
        )

    def table(self) -> Table:
        columns = [np.concatenate(column) for column in zip(*self._rows)]
        return Table(columns or None, names=("iteration", "source", "x", "y", "snr", "flux"))
