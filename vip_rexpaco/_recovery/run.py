"""Inject disks into the caller's cube, reconstruct each, and compare."""

from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from tqdm import tqdm

import vip_rexpaco

from .._inputs.options import flag
from .._inputs.prepare import Needs
from .._inputs.sky import finite_array
from .._runtime.parallel import outcomes
from .._runtime.warn import recording, warn
from ..exceptions import BlindSpotWarning, InputWarning
from ..simulate import disk_image
from ..simulate._night import Night, blurred, moved, read_night, sky_in_frames
from . import measure
from .result import RecoveryResult

_STANDARD = {"thin ring": "ellipse", "broad disk": "transition", "face-on ring": "ring"}
_ABOUT_ONE_RUN = ("full_output", "errors", "initial", "callback")
# Degrees. With less rotation, reversing it hardly moves the cube's own disk.
_LEAST_ROTATION = 20.0


class _Disk(NamedTuple):
    shape: str
    level: float
    sky: np.ndarray  # (channels or 1, y, x), before any blur


class _Test(NamedTuple):
    night: Night
    options: dict[str, Any]
    silenced: tuple[type[Warning], ...] = ()


class _Run(NamedTuple):
    frame: np.ndarray
    sky: np.ndarray
    converged: bool
    fits_background: bool  # only then is smooth starlight mistaken for sky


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

    The cube may hold a disk already; a warning says when that can mislead the test.
    The cost is one reconstruction for each injection, and two more: 14 for the standard set, and 7
    for a model.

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
    The cube's own sky is reconstructed and subtracted. Unless it was empty, the rotation is then
    reversed, so that what is left of that sky no longer adds up. Each disk is turned by VIP's
    ``cube_inject_fakedisk``, blurred, dimmed as ``radial_gradient`` says, and added.
    The reconstruction without any injection is subtracted from each result, down to zero.

    A disk counts as detected in an annulus if at least half of its brightness comes back there,
    and if what comes back is at least five times the root mean square of the reconstruction
    without any injection. The limit is interpolated between two ``levels``. It is a measure of
    completeness on this one night, and has no stated false-alarm rate.

    References
    ----------
    VIP's ``vip_hci.fm.cube_inject_fakedisk``.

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
    if not flag("radial_gradient", radial_gradient):
        options["radial_gradient"] = False
    for name in options.keys() & set(_ABOUT_ONE_RUN):
        raise ValueError(f"{name} is about a single reconstruction; recovery does not take it")
    needs = Needs(
        joint_channels=options.get("mode") != "adi", frame_psf=options.get("forward") == "full"
    )
    night = read_night(
        cube, angle_list, scale_list, psf, fwhm, needs, wavelengths=wavelengths,
        transmission=transmission, mask=mask, cxy=cxy, cube_ref=cube_ref,
        self_calibrate=options.pop("self_calibrate", True),
    )  # fmt: skip
    separation, masks = measure.annuli(night)
    levels = _checked_levels(levels, required=model is None)
    skies = _standard_set(night) if model is None else {"model": _checked(model, night, masks)}
    _warn_of_little_rotation(night)

    count = 2 + len(skies) * len(levels) + (model is not None)
    field = np.asarray(masks.any(axis=0))
    with tqdm(total=count, desc="recovery", unit="run", disable=not verbose) as bar:
        (own,) = _run_all(_Test(night, options), [None], executor, bar)
        empty = _with_sky(night, -own.sky, options)
        disks = _disks(empty, skies, levels, masks, as_given=model is not None)
        injected = np.array([_frame(night, disk.sky) for disk in disks])
        if measure.stands_out(own.frame[field], injected[:, field]):
            if own.fits_background:
                _warn_of_faint_broad_disks(empty, disks, injected, field)
            else:
                _warn_of_other_speckles()
            # Mirrored about the middle angle, a disk still sweeps over the same speckles.
            empty = replace(empty, angles=night.angles.min() + night.angles.max() - night.angles)
        # The caller's cube has had its warnings. These would describe what we made of it.
        test = _Test(empty, options, silenced=(InputWarning, BlindSpotWarning))
        null, *runs = _run_all(test, [None, *(disk.sky for disk in disks)], executor, bar)

    # False light can fade once a disk is injected, and must not then count against that disk.
    recovered = np.array([np.maximum(run.frame - null.frame, 0) for run in runs])
    shapes = np.array([disk.shape for disk in disks])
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
        limits=measure.limits(shapes, lit, injected, recovered, null.frame, separation, masks),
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


def _checked(model: Any, night: Night, masks: np.ndarray) -> np.ndarray:
    shape = night.transmission.shape
    sky = finite_array("model", model, shape, (len(night.cube), *shape)).reshape(-1, *shape)
    # Rotating or resampling a model leaves slight ripples, which are no mistake.
    if sky.min() < -0.01 * sky.max():
        raise ValueError(f"model must not be negative, got values down to {sky.min():.3g}")
    if sky[:, masks.any(axis=0)].sum() <= 0:
        raise ValueError(
            "model has no light between 1.5 FWHM from the star and the nearest edge of the frame"
        )
    return sky


def _warn_of_little_rotation(night: Night) -> None:
    if np.ptp(night.angles) < _LEAST_ROTATION:
        warn(
            f"The field turns by only {np.ptp(night.angles):.3g} degrees, so what rexpaco misses "
            "of a disk in the cube stays under the injected one, and can raise the flux kept. If "
            "the cube holds a disk, compare with a model turned by 90 degrees.",
            InputWarning,
        )


def _warn_of_faint_broad_disks(
    night: Night, disks: list[_Disk], frames: np.ndarray, field: np.ndarray
) -> None:
    starlight = np.ma.median(np.ma.masked_invalid(night.cube).mean(axis=(0, 1))[field])
    hazy = [d for d, own in zip(disks, frames) if measure.may_hold_haze(own[field], starlight)]
    if hazy:
        warn(
            f"cube holds a disk, and at levels up to {max(d.level for d in hazy):.3g} the injected "
            f"{hazy[0].shape} is a faint disk that fills the field. Subtracting the cube's own "
            "disk changes the smooth light under it, so its flux kept can be wrong by more than "
            "half. For such a disk, rely on errors=True in rexpaco instead.",
            BlindSpotWarning,
        )


def _warn_of_other_speckles() -> None:
    warn(
        "cube holds a disk, so the test reverses the rotation, and meets other speckles than your "
        "reduction does. With so few channels or frames, the share of flux kept of a faint "
        "injection can then be wrong by 0.3 or more.",
        BlindSpotWarning,
    )


def _standard_set(night: Night) -> dict[str, np.ndarray]:
    """Grey disks around the star, in the largest square that fits."""
    half, (x, y) = int(night.reach), np.rint(night.cxy).astype(int)
    skies = {}
    for name, shape in _STANDARD.items():
        sky = np.zeros((1, *night.transmission.shape))
        sky[0, y - half : y + half + 1, x - half : x + half + 1] = disk_image(shape, 2 * half + 1)
        skies[name] = np.maximum(moved(sky, np.subtract(night.cxy, (x, y))), 0)
    return skies


def _disks(
    night: Night,
    skies: dict[str, np.ndarray],
    levels: np.ndarray,
    masks: np.ndarray,
    as_given: bool,
) -> list[_Disk]:
    """Each sky at each level, after the sky itself if ``as_given``."""
    noise = measure.noise_by_annulus(night, masks)
    known = np.isfinite(noise)
    if not np.any(noise[known] > 0):
        raise ValueError("cube has no pixel that varies from frame to frame where a disk would lie")
    disks = []
    for shape, sky in skies.items():
        frame = _frame(night, sky)
        weights = measure.sums(frame**2, masks)
        own = frame[masks.any(axis=0)].max() / np.average(noise[known], weights=weights[known])
        disks += [_Disk(shape, own, sky)] if as_given else []
        disks += [_Disk(shape, level, sky * level / own) for level in levels]
    return disks


def _frame(night: Night, sky: np.ndarray) -> np.ndarray:
    """What a perfect reconstruction of this sky would give."""
    return blurred(night, sky)[night.alive].mean(axis=0)


def _with_sky(night: Night, sky: np.ndarray, options: dict[str, Any]) -> Night:
    cube = sky_in_frames(night, sky, options.get("radial_gradient", True))
    cube += night.cube
    return replace(night, cube=cube)


def _run_all(test: _Test, skies: list, executor: Executor | None, bar: tqdm) -> list[_Run]:
    runs = {}
    with closing(outcomes(_run, test, skies, executor)) as finished:
        for position, value in finished:
            runs[position] = value
            bar.update()
    return [runs[position] for position in range(len(skies))]


def _run(test: _Test, sky: np.ndarray | None) -> _Run:
    night, options, silenced = test
    if sky is not None:
        night = _with_sky(night, sky, options)
    with recording(silenced=silenced):
        disk = vip_rexpaco.rexpaco(**night.arguments(), verbose=False, full_output=True, **options)
    frame, details = disk.reblurred[night.alive].mean(axis=0), disk.details
    return _Run(frame, disk.deconvolved, details.converged, details.background is not None)
