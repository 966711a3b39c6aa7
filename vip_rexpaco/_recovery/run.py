"""Inject disks into the caller's cube, reconstruct each, and compare."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from tqdm import tqdm

from .._api.rexpaco import rexpaco
from .._inputs.observation import Observation
from .._inputs.options import Options, flag
from .._inputs.prepare import Needs, prepare
from .._inputs.register import shifted
from .._inputs.sky import finite_array
from .._runtime.parallel import in_order
from .._runtime.warn import recording
from ..adapters._observed import arguments, perfect_image, with_sky
from ..exceptions import BlindSpotWarning, InputWarning
from ..regions import RecoveryResult
from ..simulate import disk_image
from . import measure

_STANDARD = {"thin ring": "ellipse", "broad disk": "transition", "face-on ring": "ring"}
_ABOUT_ONE_RUN = ("full_output", "errors", "initial", "callback")


class _Disk(NamedTuple):
    shape: str
    level: float
    sky: np.ndarray  # (channels or 1, y, x), before any blur


class _Run(NamedTuple):
    image: np.ndarray  # the channel mean of ``reblurred``
    sky: np.ndarray
    converged: bool


def recovery(
    cube: Any,
    angle_list: Any,
    scale_list: Any = None,
    psf: Any = None,
    fwhm: Any = None,
    verbose: bool = True,
    *,
    model: Any = None,
    levels: Any = (1, 5, 25, 125),
    wavelengths: Any = None,
    transmission: Any = None,
    mask: Any = None,
    cxy: Any = None,
    cube_ref: Any = None,
    radial_gradient: bool = True,
    executor: Executor | None = None,
    **options: Any,
) -> RecoveryResult:
    """Inject disks into your cube, and measure how much of each `rexpaco` gives back.

    The cube may hold a disk already. The cost is one reconstruction for each injection, and two
    more: 14 for the standard set, and 7 for a model.

    Parameters
    ----------
    cube, angle_list, scale_list, psf, fwhm, verbose, wavelengths, transmission, mask, cxy, cube_ref
        As in `rexpaco`.
    model : array, (y, x) or (channels, y, x), optional
        A disk like `rexpaco`'s ``deconvolved``: derotated, before any blur, with the star at
        ``cxy``, and with a flux of 1 for one ``psf``. Light at the frame's edge is continued
        beyond it. The model is injected as given, which is the result's first row, and then at
        each of ``levels``. By default, a standard set is injected: an inclined thin ring, a broad
        disk and a face-on ring, all grey and drawn in proportion to the frame.
    levels : sequence of float
        The peaks of the blurred disks, in units of the noise where they lie. That noise is a
        pixel's scatter from frame to frame, over the square root of the number of frames. With a
        ``model``, an empty sequence injects it only as given.
    radial_gradient : bool
        The coronagraph's model, both for injecting and for reconstructing. If True, it dims each
        pixel after the blur. If False, it dims the sky before the blur, as VIP does by default.
    executor : concurrent.futures.Executor, optional
        Runs the reconstructions, one a task.
    **options
        Other keywords of `rexpaco`, such as ``regularization`` or ``nproc``. Pass those of the
        reduction that you want to test.

    Returns
    -------
    RecoveryResult
        The flux kept, in all and against separation, and the faintest detectable surface
        brightness. `vip_rexpaco.plots.plot_recovery` draws it.

    Raises
    ------
    ValueError
        For bad input, before any long work.

    Notes
    -----
    The cube's own sky is subtracted and the rotation is reversed before the disks are added. The
    limits are a measure of completeness on this one night, and have no stated false-alarm rate.
    The manual's page "How much of a disk comes back" says how they are measured.

    Examples
    --------
    >>> from vip_rexpaco.simulate import disk_image, simulate
    >>> night = simulate(channels=2, frames=12, size=33, rotation=80)
    >>> test = recovery(
    ...     night.cube, night.angles, night.scale_list, night.psf, verbose=False,
    ...     model=2e-5 * disk_image("ellipse", 33), levels=[],
    ... )
    >>> bool(0.7 < test.injections["kept"][0] < 1.2)
    True
    """
    verbose = flag("verbose", verbose)
    for name in options.keys() & set(_ABOUT_ONE_RUN):
        raise ValueError(f"{name} is about a single reconstruction; recovery does not take it")
    options["radial_gradient"] = radial_gradient
    method = Options.of("rexpaco", options)
    options.pop("self_calibrate", None)  # done here, once
    needs = Needs(joint_channels=method.mode != "adi", frame_psf=method.forward == "full")
    about = {"wavelengths": wavelengths, "transmission": transmission, "mask": mask, "cxy": cxy}
    about |= {"cube_ref": cube_ref, "self_calibrate": method.calibrates}
    observation = prepare(cube, angle_list, scale_list, psf, fwhm, **about, needs=needs).in_memory()
    separation, masks = measure.annuli(observation)
    levels = _checked_levels(levels, required=model is None)
    if model is None:
        skies = _standard_set(observation)
    else:
        skies = {"model": _checked(model, observation, masks)}

    count = 2 + len(skies) * len(levels) + (model is not None)
    with tqdm(total=count, desc="recovery", unit="run", disable=not verbose) as bar:
        (own,) = in_order(partial(_run, options, ()), observation, [None], executor, bar.update)
        empty = _turned_back(with_sky(observation, -own.sky, radial_gradient))
        disks = _disks(empty, skies, levels, masks, as_given=model is not None)
        # The caller's cube has had its warnings. These would describe what we made of it.
        quietly = partial(_run, options, (InputWarning, BlindSpotWarning))
        added = [None, *(disk.sky for disk in disks)]
        null, *runs = in_order(quietly, empty, added, executor, bar.update)

    injected = np.array([perfect_image(observation, disk.sky) for disk in disks])
    recovered = np.array([run.image - null.image for run in runs])
    shapes, field = np.array([disk.shape for disk in disks]), masks.any(axis=0)
    columns = {
        "shape": shapes,
        "peak": injected[:, field].max(axis=1),
        "level": [disk.level for disk in disks],
        "kept": recovered[:, field].sum(axis=1) / injected[:, field].sum(axis=1),
        "converged": [run.converged and null.converged and own.converged for run in runs],
    }
    sharp = np.array([disk.sky.mean(axis=0) for disk in disks])
    kept = measure.kept_by_annulus(sharp, injected, recovered, masks)
    lit = np.isfinite(kept)
    return RecoveryResult(
        injections=Table(columns),
        separation=separation,
        kept=kept,
        limits=measure.limits(shapes, lit, injected, recovered, null.image, separation, masks),
        injected=injected,
        recovered=recovered,
    )


def _checked_levels(levels: Any, required: bool) -> np.ndarray:
    values = np.unique(finite_array("levels", levels))
    if np.any(values <= 0) or (required and not values.size):
        raise ValueError(
            f"levels must be positive numbers, at least one without a model; got {levels}"
        )
    return values


def _checked(model: Any, observation: Observation, masks: np.ndarray) -> np.ndarray:
    channels, _, height, width = observation.cube.shape
    sky = finite_array("model", model, (height, width), (channels, height, width))
    sky = sky[None] if sky.ndim == 2 else sky[observation.channel_order]
    # Rotating or resampling a model leaves slight ripples, which are no mistake.
    if sky.min() < -0.01 * sky.max():
        raise ValueError(f"model must not be negative, got values down to {sky.min():.3g}")
    if sky[:, masks.any(axis=0)].sum() <= 0:
        raise ValueError(
            "model has no light between 1.5 FWHM from the star and the nearest edge of the frame"
        )
    return sky


def _standard_set(observation: Observation) -> dict[str, np.ndarray]:
    """Grey disks around the star, in the largest square that fits."""
    half, (x, y) = int(observation.reach), np.rint(observation.cxy).astype(int)
    skies = {}
    for name, shape in _STANDARD.items():
        sky = np.zeros(observation.transmission.shape)
        sky[y - half : y + half + 1, x - half : x + half + 1] = disk_image(shape, 2 * half + 1)
        skies[name] = np.fmax(shifted(sky, np.subtract(observation.cxy, (x, y))), 0)[None]
    return skies


def _disks(
    observation: Observation,
    skies: dict[str, np.ndarray],
    levels: np.ndarray,
    masks: np.ndarray,
    as_given: bool,
) -> list[_Disk]:
    """Each sky at each level, after the sky itself if ``as_given``."""
    noise = measure.noise_by_annulus(observation, masks)
    known = np.isfinite(noise)
    if not np.any(noise[known] > 0):
        raise ValueError("cube has no pixel that varies from frame to frame where a disk would lie")
    disks = []
    for shape, sky in skies.items():
        image = perfect_image(observation, sky)
        weights = measure.sums(image**2, masks)
        own = image[masks.any(axis=0)].max() / np.average(noise[known], weights=weights[known])
        disks += [_Disk(shape, own, sky)] if as_given else []
        disks += [_Disk(shape, level, sky * level / own) for level in levels]
    return disks


def _turned_back(observation: Observation) -> Observation:
    """With its angles mirrored about the middle one: a disk still sweeps over the same speckles."""
    angles = observation.angles
    return replace(observation, angles=angles.min() + angles.max() - angles)


def _run(options: dict, silenced: tuple, observation: Observation, sky: np.ndarray | None) -> _Run:
    if sky is not None:
        observation = with_sky(observation, sky, options["radial_gradient"])
    with recording(silenced=silenced):
        disk = rexpaco(**arguments(observation), verbose=False, full_output=True, **options)
    image = disk.reblurred[observation.live_channels].mean(axis=0)
    return _Run(image, disk.deconvolved, disk.details.converged)
