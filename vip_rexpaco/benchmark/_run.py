"""Inject each disk, reduce it with each method, and score the results."""

import inspect
import itertools
import time
from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from tqdm import tqdm

import vip_rexpaco

from .._arguments import finite_array, require_count
from .._inputs.options import choice
from .._inputs.prepare import Needs, prepare
from .._parallel import outcomes
from .._vip import median_frame, pca_frame, vip_module
from ..simulate import DISK_SHAPES, disk_image, simulate
from ._scene import Scene, centred_scene

METHODS = ("rexpaco", "paco", "pca", "median")
_ABOUT_THE_CUBE = ("wavelengths", "transmission", "mask", "cxy", "cube_ref")


class _Trial(NamedTuple):
    shape: str
    contrast: float
    orientation: float


@dataclass(frozen=True)
class _Campaign:
    scene: Scene
    methods: list[str]
    ncomp: int
    options: dict[str, Any]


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
    methods: Iterable[str] = METHODS,
    ncomp: int = 2,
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
        Shapes of `vip_rexpaco.simulate.disk_image`.
    contrasts : sequence of float
        Flux of each disk's brightest pixel before any blur; 1 is one ``psf``.
    orientations : int
        How many evenly spaced orientations of each disk to try. The paper has 10.
    methods : sequence of {"rexpaco", "paco", "pca", "median"}
        The last two are VIP's, in ASDI, or in ADI for a single channel. They see ignored pixels as
        0, use no ``cube_ref``, and are not corrected for ``transmission``.
    ncomp : int
        Components that PCA subtracts.
    seed : int
        Of the simulated cube.
    executor : concurrent.futures.Executor, optional
        Runs one task a disk. The default is this process.
    **options
        Keywords of `vip_rexpaco.rexpaco`. Those that describe the cube (``wavelengths``,
        ``transmission``, ``mask``, ``cxy``, ``cube_ref``) and ``nproc`` serve ``paco`` too.

    Returns
    -------
    astropy.table.Table
        One row for each ``shape``, ``contrast``, ``orientation`` (degrees) and ``method``, with
        the ``seconds`` it took and four scores: ``deconvolved``; ``on_disk``, the same where the
        disk exceeds a tenth of its peak; and ``reblurred`` and ``reblurred_on_disk``, of the frame
        against the blurred disk. The first two are of the flux map for ``paco``, and NaN for VIP's
        methods, which do not deconvolve.
    """
    trials = _trials(shapes, contrasts, orientations)
    names = _names("methods", methods, METHODS)
    require_count("ncomp", ncomp, 1)
    _require_known(options)
    speckles = "simulated" if cube is None else "given"
    if cube is None:
        cube, angle_list, scale_list, psf = _simulated(seed, angle_list, scale_list, psf, fwhm)
    about = {name: options.pop(name, None) for name in _ABOUT_THE_CUBE}
    observation = prepare(cube, angle_list, scale_list, psf, fwhm, **about, needs=Needs())
    scene = centred_scene(observation)
    images = scene.cube.shape[0] * scene.cube.shape[1]
    if "pca" in names and ncomp >= images:
        raise ValueError(f"ncomp must be less than the cube's {images} images, got {ncomp}")

    rows = _run_all(_Campaign(scene, names, ncomp, options), trials, executor, verbose)
    table = Table(rows, meta={"speckles": speckles, "cube_shape": list(scene.cube.shape)})
    for name in table.colnames[4:]:
        table[name].format = ".3f"
    return table


def _names(name: str, given: Any, valid: tuple[str, ...]) -> list[str]:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise ValueError(f"{name} must hold at least one of {', '.join(valid)}, got none")
    return list(dict.fromkeys(choice(name, each, valid) for each in listed))


def _trials(shapes: Any, contrasts: Any, orientations: int) -> list[_Trial]:
    levels = finite_array("contrasts", contrasts).ravel()
    if not levels.size or levels.min() <= 0:
        raise ValueError(f"contrasts must be one or more positive numbers, got {contrasts}")
    require_count("orientations", orientations, 1)
    turns = np.linspace(0, 360, orientations, endpoint=False)
    names = _names("shapes", shapes, DISK_SHAPES)
    return [_Trial(*each) for each in itertools.product(names, levels.tolist(), turns.tolist())]


def _require_known(options: dict[str, Any]) -> None:
    for name in options.keys() - set(_ABOUT_THE_CUBE):
        parameters = list(inspect.signature(vip_rexpaco.rexpaco).parameters)
        valid = [each for each in parameters[6:] if each not in ("full_output", "executor")]
        if name not in valid:
            raise ValueError(f"unknown option {name!r}; expected one of {', '.join(valid)}")


def _simulated(seed: int, *unexpected: Any) -> tuple[np.ndarray, ...]:
    if any(each is not None for each in unexpected):
        raise ValueError("cube is None, but angle_list, scale_list, psf or fwhm describes one")
    night = simulate(seed=seed)
    return night.cube, night.angles, night.scale_list, night.psf


def _run_all(
    campaign: _Campaign, trials: list[_Trial], executor: Executor | None, verbose: bool
) -> list[dict[str, Any]]:
    rows = {}
    with (
        closing(outcomes(_run_trial, campaign, trials, executor)) as finished,
        tqdm(total=len(trials), desc="benchmark", unit="disk", disable=not verbose) as bar,
    ):
        for outcome in finished:
            if outcome.error is not None:
                raise outcome.error
            rows[outcome.position] = outcome.value
            bar.update()
    return [row for position in sorted(rows) for row in rows[position]]


def _run_trial(campaign: _Campaign, trial: _Trial) -> list[dict[str, Any]]:
    scene = campaign.scene
    truth = trial.contrast * disk_image(trial.shape, len(scene.field), trial.orientation)
    cube = scene.with_disk(truth)
    vip_module("psfsub")  # so that its import is not timed
    rows = []
    for method in campaign.methods:
        start = time.perf_counter()
        sharp, frame = _reduce(method, cube, campaign)
        seconds = time.perf_counter() - start
        scores = scene.scores(truth, sharp, frame)
        rows.append({**trial._asdict(), "method": method, **scores, "seconds": seconds})
    return rows


def _reduce(
    method: str, cube: np.ndarray, campaign: _Campaign
) -> tuple[np.ndarray | None, np.ndarray]:
    """A method's estimates of the disk before and after the blur."""
    scene = campaign.scene
    if method == "median":
        return None, median_frame(np.nan_to_num(cube), scene.angles, scene.scales)
    if method == "pca":
        return None, pca_frame(np.nan_to_num(cube), scene.angles, scene.scales, campaign.ncomp)
    common: dict[str, Any] = {
        "angle_list": scene.angles,
        "scale_list": scene.scales,
        "psf": scene.psf,
        "verbose": False,
        "full_output": True,
        "transmission": None if np.all(scene.transmission == 1) else scene.transmission,
        "cube_ref": scene.reference,
    }
    if method == "paco":
        maps = vip_rexpaco.paco(cube, **common, nproc=campaign.options.get("nproc"))
        return maps.flux, maps.frame
    disk = vip_rexpaco.rexpaco(cube, **common, **campaign.options)
    return disk.deconvolved.mean(axis=0), disk.frame
