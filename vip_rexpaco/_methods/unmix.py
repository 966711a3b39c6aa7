"""A disk and the point sources in it, estimated in turn (Flasseur et al. 2024, Algorithm 1)."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from .._core.data_term import DataTerm
from .._core.threads import team_of
from .._inputs.options import flag, initial_image, source_positions, thread_count
from .._inputs.prepare import Needs, prepare
from ..results import UnmixDetails, UnmixResult
from .disk_options import DiskOptions
from .joint_estimate import JointEstimate
from .reporting import Callback, Watch, checked_executor, disk_result, setup_with
from .scene import Units, make_scene, memory_needed, require_information, useful_threads
from .source_search import SourceSearch
from .source_table import position_columns, source_table

_MAX_ITER = 3000
_WEIGHTS = (0.2, 0.5)  # what smoothing takes from the disk, the sources would gain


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
) -> Any:
    """Separate point sources from a disk, so that neither biases the other.

    The disk is reconstructed with the sources subtracted, and the sources are measured with the
    disk subtracted, until their fluxes change by less than a part in a thousand.

    Parameters
    ----------
    cube, angle_list, scale_list, psf, fwhm, verbose, wavelengths, transmission, mask, cxy, nproc, \
patch_size, cube_ref, imlib, interpolation, errors, max_iter, callback, executor
        As in `rexpaco`.
    full_output : bool
        Return an `~vip_rexpaco.results.UnmixResult` instead of its frame.
    sources : (x, y) pairs, optional
        Rough positions in the derotated frame, each refined within a box of 3 x 3 pixels. By
        default, `paco`'s detections and the disk's own point-like parts. A candidate that is only
        a knot of the disk ends with the status ``"disk"``.
    regularization : "auto" or (smooth, sparse)
        As in `rexpaco`, but ``"auto"`` smooths five times less, which spares the sources a bias.
    initial : UnmixResult, RexpacoResult or array, optional
        A disk to start from.

    Returns
    -------
    ndarray, (y, x), or UnmixResult
        Disk and sources together, derotated, in the cube's units.

    Raises
    ------
    ValueError
        For bad input, before any long work.
    """
    options = DiskOptions(
        regularization, errors=errors, patch_size=patch_size, max_iter=max_iter
    ).checked()
    if options.regularization == "sure":
        raise ValueError(
            "regularization must be 'auto' or (smooth, sparse) in unmix, got 'sure'; "
            "run rexpaco with 'sure', and pass its details.regularization"
        )
    full_output, threads = flag("full_output", full_output), thread_count(nproc)
    if options.errors and not full_output:
        raise ValueError("errors=True needs full_output=True, which returns the error bars")
    watch, executor = Watch(flag("verbose", verbose), callback), checked_executor(executor)
    memory = partial(memory_needed, threads=threads, copies=3 if options.errors else 2)
    observation = prepare(
        cube, angle_list, scale_list, psf, fwhm, wavelengths=wavelengths,
        transmission=transmission, mask=mask, cxy=cxy, cube_ref=cube_ref,
        needs=Needs(patch_size=options.patch_size, memory=memory),
    )  # fmt: skip
    require_information(observation, options.plan().structure)
    given = None if sources is None else source_positions(sources, observation)
    start = None if initial is None else initial_image(initial, observation)
    weights = _WEIGHTS if options.regularization == "auto" else options.regularization
    plan = replace(options.plan(), weights=weights, max_iter=options.max_iter or _MAX_ITER)

    with team_of(useful_threads(observation, threads)) as team:
        scene, timeline = make_scene(observation, options.patch_size, team)
        units = Units(observation, scene.imaging.geometry)
        new_term = partial(DataTerm, scene, plan.structure, team)
        if given is None:
            watch.say("PACO: searching for sources")
        places = _detections(new_term()) if given is None else given + units.geometry.sky_corner
        estimate = JointEstimate(
            new_term(), plan, None if start is None else units.sky(start), places
        )
        log = _Log(estimate, units)
        stages = estimate.search() if given is None else estimate.stages()
        watch.follow("Unmixing", log.of(estimate.rounds(stages)), estimate, units)
        watch.warn_unless_converged(estimate)
        frame = units.reblurred(estimate.sky() + estimate.sources.sky()).mean(axis=0)
        if not full_output:
            return frame

        setup = setup_with(
            observation, regularization=options.regularization, errors=options.errors,
            patch_size=options.patch_size, max_iter=options.max_iter,
            sources=None if given is None else given.tolist(),
        )  # fmt: skip
        disk = disk_result(estimate, timeline, units, watch, options.errors, executor, setup)
        details = UnmixDetails(
            setup, disk.details.converged, watch.interrupted, log.table(),
            np.array([frame, *log.disks], np.float32),
        )  # fmt: skip
        table = source_table(
            estimate.sources,
            estimate.measurements(),
            estimate.source_snr(),
            estimate.source_excess(),
            units,
        )
        return UnmixResult(frame, disk, table, details)


def _detections(term: DataTerm) -> np.ndarray:
    search = SourceSearch(term, np.ones((1, term.imaging.shape[2])))
    for _ in search.run(np.zeros((0, 2))):
        pass
    return search.sources.positions[search.sources.active]


class _Log:
    """Each iteration's estimates."""

    def __init__(self, estimate: JointEstimate, units: Units) -> None:
        self._estimate, self._units = estimate, units
        self.disks: list[np.ndarray] = []
        self._rows: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def of(self, rounds: Iterator[None]) -> Iterator[None]:
        estimate, sources = self._estimate, self._estimate.sources
        for _ in rounds:
            self.disks.append(self._units.reblurred(estimate.sky()).mean(axis=0))
            self._rows.append(
                (sources.positions.copy(), estimate.source_snr(), sources.fluxes.copy())
            )
            yield

    def table(self) -> Table:
        positions, snr, fluxes = (np.concatenate(column) for column in zip(*self._rows))
        counts = [len(row[0]) for row in self._rows]
        iteration = np.repeat(np.arange(len(counts)), counts)
        source = np.concatenate([np.arange(count) for count in counts])
        places = position_columns(positions, self._units)
        flux = self._units.by_channel(fluxes, 1) * self._units.flux
        return Table(
            [iteration + 1, source, places["x"], places["y"], snr, flux],
            names=("iteration", "source", "x", "y", "snr", "flux"),
        )
