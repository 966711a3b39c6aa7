"""Inject each disk, reduce it with each method, and score the results."""

import inspect
import itertools
import time
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table
from tqdm import tqdm

from .._api.paco import paco
from .._api.rexpaco import rexpaco
from .._inputs.observation import ArrayFrames, Frames, Observation, whole
from .._inputs.options import Options, choice, whole_number
from .._inputs.prepare import Needs, prepare
from .._inputs.sky import finite_array
from .._runtime.parallel import in_order
from .._runtime.vip import ipca_frames, median_frame, pca_frame, vip_module
from ..adapters._observed import ABOUT_THE_CUBE, arguments, centred, with_sky
from ..simulate import DISK_SHAPES, disk_image, simulate
from ._scores import SCORES, scores

METHODS = ("rexpaco", "paco", "pca", "median", "ipca")
# Tried by ncomp="best". Iterative PCA costs in proportion to its highest rank.
_RANKS = {"pca": (1, 2, 3, 5, 10, 20, 40), "ipca": (1, 2, 3, 4, 5, 6)}
_FOR_PACO = ("nproc", "radial_gradient")


def run_benchmark(
    cube: Any = None,
    angle_list: Any = None,
    scale_list: Any = None,
    psf: Any = None,
    fwhm: Any = None,
    verbose: bool = True,
    *,
    shapes: Iterable[str] = ("ellipse", "circle", "spiral"),
    contrasts: Any = (1e-6, 5e-6, 1e-5),
    orientations: int = 3,
    methods: Iterable[str] = ("rexpaco", "paco", "pca", "median"),
    ncomp: int | str = 2,
    seed: int = 0,
    executor: Executor | None = None,
    **options: Any,
) -> Table:
    """Inject grey synthetic disks into a cube, and measure how well each method recovers them.

    The cube is cropped to the largest square around the star, and the disks are drawn in
    proportion to it. Scores are N-RMSE, the norm of the error over the norm of the truth, of
    channel means inside the largest circle of that square, without the star's core (2 FWHM, or a
    tenth of the width if that is less). 0 is perfect, and 1 is as bad as an empty image.

    Parameters
    ----------
    cube, angle_list, scale_list, psf, fwhm, verbose
        As in `vip_rexpaco.rexpaco`, for a star without a disk. Without ``cube``, the default
        sequence of `vip_rexpaco.simulate.simulate` is used.
    shapes : sequence of str
        Shapes of `vip_rexpaco.simulate.disk_image`. The default ones are the paper's thin ridges;
        ``"debris"``, ``"transition"`` and ``"face_on_spiral"`` are like observed disks.
    contrasts : sequence of float
        Flux of each disk's brightest pixel before any blur; 1 is one ``psf``.
    orientations : int
        How many evenly spaced orientations of each disk to try. The paper has 10.
    methods : sequence of {"rexpaco", "paco", "pca", "median", "ipca"}
        The last three are VIP's. PCA and the median run in ASDI, or in ADI for a single channel.
        Iterative PCA (``greedy.ipca``) runs in ADI on each channel, eight times at each rank.
        They see ignored pixels as 0, use no ``cube_ref``, and are not corrected for
        ``transmission``.
    ncomp : int or "best"
        Components that PCA and iterative PCA subtract. ``"best"`` keeps, for each disk, the rank
        with the least ``reblurred`` error: of 1, 2, 3, 5, 10, 20 and 40 for PCA, and of 1 to 6
        for iterative PCA. That choice uses the truth, so it favours them.
    seed : int
        Of the simulated cube.
    executor : concurrent.futures.Executor, optional
        Runs one task a disk. The default is this process.
    **options
        Keywords of `vip_rexpaco.rexpaco`. Those that describe the cube (``wavelengths``,
        ``transmission``, ``mask``, ``cxy``, ``cube_ref``), ``nproc`` and ``radial_gradient`` serve
        ``paco`` too. The disks are injected with that model of the coronagraph.

    Returns
    -------
    astropy.table.Table
        One row for each ``shape``, ``contrast``, ``orientation`` (degrees) and ``method``, with
        the ``seconds`` it took and four scores: ``deconvolved``; ``on_disk``, the same where the
        disk exceeds a tenth of its peak; and ``reblurred`` and ``reblurred_on_disk``, against the
        blurred disk, of ``rexpaco``'s ``reblurred`` or another method's frame. The first two are
        of the flux map for ``paco``, and NaN for VIP's methods, which do not deconvolve. ``ncomp``
        is the rank that was kept, or 0 for a method that has none; ``seconds`` covers every rank
        tried.

    Examples
    --------
    >>> from vip_rexpaco.simulate import simulate
    >>> night = simulate(channels=1, frames=8, size=33, rotation=80)
    >>> table = run_benchmark(
    ...     night.cube, night.angles, psf=night.psf, verbose=False, shapes=["debris"],
    ...     contrasts=[1e-4], orientations=1, methods=["pca", "ipca"], ncomp="best",
    ... )
    >>> bool(table["reblurred"][1] < table["reblurred"][0])
    True
    """
    trials = _trials(shapes, contrasts, orientations)
    names = _names("methods", methods, METHODS)
    if not (isinstance(ncomp, str) and ncomp == "best"):
        whole_number('ncomp, unless "best",' if isinstance(ncomp, str) else "ncomp", ncomp, 1)
    _require_known(options)
    speckles = "simulated" if cube is None else "given"
    if cube is None:
        if any(each is not None for each in (angle_list, scale_list, psf, fwhm)):
            raise ValueError("cube is None, but angle_list, scale_list, psf or fwhm describes one")
        cube, angle_list, _, scale_list, psf = simulate(seed=seed)
    about = {name: options.pop(name) for name in ABOUT_THE_CUBE if name in options}
    observation = prepare(cube, angle_list, scale_list, psf, fwhm, **about, needs=Needs())
    observation = _centred(observation)
    ranks = {name: _ranks(name, ncomp, observation) if name in _RANKS else [] for name in names}

    run = partial(_run_trial, ranks, options)
    with tqdm(total=len(trials), desc="benchmark", unit="disk", disable=not verbose) as bar:
        rows = list(itertools.chain(*in_order(run, observation, trials, executor, bar.update)))
    table = Table(rows, meta={"speckles": speckles, "cube_shape": list(observation.cube.shape)})
    for name in (*SCORES, "seconds"):
        table[name].format = ".3f"
    return table


def _names(name: str, given: Any, valid: tuple[str, ...]) -> list[str]:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise ValueError(f"{name} must hold at least one of {', '.join(valid)}, got none")
    return list(dict.fromkeys(choice(name, each, valid) for each in listed))


def _trials(shapes: Any, contrasts: Any, orientations: int) -> list[tuple[str, float, float]]:
    levels = finite_array("contrasts", contrasts).ravel()
    if not levels.size or levels.min() <= 0:
        raise ValueError(f"contrasts must be one or more positive numbers, got {contrasts}")
    whole_number("orientations", orientations, 1)
    turns = np.linspace(0, 360, orientations, endpoint=False)
    names = _names("shapes", shapes, DISK_SHAPES)
    return list(itertools.product(names, levels.tolist(), turns.tolist()))


def _ranks(method: str, ncomp: int | str, observation: Observation) -> list[int]:
    channels, frames = observation.cube.shape[:2]
    count, what = (channels * frames, "images") if method == "pca" else (frames, "frames")
    tried = _RANKS[method] if isinstance(ncomp, str) else (int(ncomp),)
    if tried[0] >= count:
        raise ValueError(f"ncomp must be less than the cube's {count} {what}, got {tried[0]}")
    return [rank for rank in tried if rank < count]


def _require_known(options: dict[str, Any]) -> None:
    parameters = list(inspect.signature(rexpaco).parameters)
    valid = [each for each in parameters[6:] if each not in ("full_output", "executor")]
    for name in options.keys() - set(valid):
        raise ValueError(f"unknown option {name!r}; expected one of {', '.join(valid)}")
    Options.of("rexpaco", options)


def _centred(observation: Observation) -> Observation:
    """Cropped to an odd square with the star on its middle pixel, as VIP's methods need."""
    half, needed = int(observation.reach), 3 * observation.fwhm.mean()
    if half < needed:
        raise ValueError(
            f"cube must reach 3 FWHM ({needed:.1f} pixels) on every side of the star to hold a "
            f"disk, but reaches {half} pixels from cxy={observation.cxy}"
        )

    def cropped(frames: Frames) -> Frames:
        return ArrayFrames(centred(whole(frames), observation))

    reference = observation.reference
    return replace(
        observation,
        cube=cropped(observation.cube),
        reference=None if reference is None else cropped(reference),
        transmission=centred(observation.transmission, observation).clip(0, 1),
        cxy=(half, half),
    )


def _run_trial(ranks: dict, options: dict, empty: Observation, trial: tuple) -> list[dict]:
    """One row for each method of ``ranks``."""
    shape, contrast, orientation = trial
    case: dict[str, Any] = {"shape": shape, "contrast": contrast, "orientation": orientation}
    truth = contrast * disk_image(shape, empty.cube.shape[-1], orientation)
    given = arguments(with_sky(empty, truth[None], options.get("radial_gradient", True)))
    vip_module("psfsub")  # so that its import is not timed
    rows = []
    for method, tried in ranks.items():
        start = time.perf_counter()
        estimates = reduced(method, given, tried, options)
        seconds = time.perf_counter() - start
        by_rank = {rank: scores(empty, truth, *pair) for rank, pair in estimates.items()}
        best = min(by_rank, key=lambda rank: by_rank[rank]["reblurred"])
        rows.append({**case, "method": method, **by_rank[best], "seconds": seconds, "ncomp": best})
    return rows


def reduced(
    method: str, given: dict[str, Any], ranks: list[int], options: dict[str, Any]
) -> dict[int, tuple[np.ndarray | None, np.ndarray]]:
    """A method's estimates of the disk before and after the blur, by rank (0 if it has none)."""
    if method == "rexpaco":
        disk = rexpaco(**given, verbose=False, full_output=True, **options)
        live = np.ma.count(given["cube"], axis=(1, 2, 3)) > 0
        return {0: (disk.deconvolved[live].mean(axis=0), disk.reblurred[live].mean(axis=0))}
    if method == "paco":
        shared = {name: options[name] for name in _FOR_PACO if name in options}
        maps = paco(**given, verbose=False, full_output=True, **shared)
        return {0: (maps.flux, maps.frame)}
    data = np.ma.filled(given["cube"], 0), np.asarray(given["angle_list"]), given["scale_list"]
    if method == "median":
        return {0: (None, median_frame(*data))}
    if method == "pca":
        return {rank: (None, pca_frame(*data, rank)) for rank in ranks}
    frames = ipca_frames(*data[:2], max(ranks))
    return {rank: (None, frames[rank - 1]) for rank in ranks}
