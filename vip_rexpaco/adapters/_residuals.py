"""Residual cubes, as VIP's ``pca(full_output=True)`` gives them."""

from typing import Any

import numpy as np
from astropy import units
from scipy import ndimage

from .._inputs.observation import Observation, whole
from .._inputs.options import flag
from .._inputs.prepare import Needs, prepare
from .._inputs.register import star_positions
from .._inputs.sky import disk_of, require_result
from .._runtime.vip import safe_angles, vip_module
from .._runtime.warn import warn
from ..regions._parts import sources_of
from ..results import PacoResult, RexpacoResult, UnmixResult
from ._observed import blurred, centred, with_sky

Result = RexpacoResult | PacoResult | UnmixResult


def residual_cube(
    cube: Any,
    result: Result,
    psf: Any,
    *,
    rescaled: bool = False,
    derotated: bool = False,
    imlib: Any = "vip-fft",
    interpolation: Any = "lanczos4",
    transmission: Any = None,
    mask: Any = None,
    cxy: Any = None,
    cube_ref: Any = None,
    mask_rdi: Any = None,
) -> np.ndarray:
    """Subtract the starlight from each frame, for VIP's STIM maps and for inspection.

    As with PCA, the residuals hold the sky, plus what is left of the starlight.

    Parameters
    ----------
    cube : array, (channels, frames, y, x) or (frames, y, x)
        The cube that gave ``result``.
    result : RexpacoResult, PacoResult or UnmixResult
        From ``full_output=True`` or `vip_rexpaco.load`. It holds the angles, the wavelengths and
        the coronagraph's model, ``radial_gradient``.
    psf : array or None
        The PSF that gave ``result``; None if it was made from ``fwhm`` alone.
    rescaled : bool
        Align the speckles of the channels with VIP's ``cube_rescaling_wavelengths``, which
        enlarges the frames by the largest scale factor. The sky is then not aligned.
    derotated : bool
        Align the sky of the frames with VIP's ``cube_derotate``, after any rescaling.
    imlib, interpolation : str
        VIP's, for those two steps. With ``"skimage"``, VIP's ``"ndimage"`` rescales.
    transmission, mask, cxy, cube_ref : optional
        Those that gave ``result``. ``cxy`` is needed only if it had one position a frame.
    mask_rdi : optional
        Accepted and unused.

    Returns
    -------
    ndarray, like ``cube`` unless rescaled or cropped, float32
        In the cube's units, not corrected for the coronagraph, and 0 where a pixel was ignored.
        VIP needs square frames with the star on pixel ``n // 2``. Other cubes are cropped and
        shifted to that form, with a warning that gives the offset.

    Notes
    -----
    The starlight is a simple estimate, made here and not inside the method. The result's sky (its
    disk, and the sources in its table) is subtracted from each frame. The starlight of a channel is
    the mean of what remains over the frames, each weighted by the inverse of its variance. So the
    sky does not subtract itself, but speckles that change during the sequence stay in the
    residuals, although the method itself discounts them. ``cube_ref`` is not used in this mean.

    Whatever the result holds is spared in this way, a false feature too. A STIM map of these cubes
    is therefore not an independent confirmation of it.

    Examples
    --------
    >>> from vip_rexpaco import paco
    >>> from vip_rexpaco.simulate import inject_source, simulate
    >>> night = simulate(channels=1, frames=12, size=33, rotation=80)
    >>> psf = night.psf[0]
    >>> cube = inject_source(night.cube[0], night.angles, psf, (25, 20), 1e-4)
    >>> found = paco(cube, night.angles, psf=psf, verbose=False, full_output=True)
    >>> frame = residual_cube(cube, found, psf, derotated=True).mean(axis=0)
    >>> bool(frame[20, 25] == frame.max())
    True
    """
    require_result(result, RexpacoResult, PacoResult, UnmixResult)
    rescaled, derotated = flag("rescaled", rescaled), flag("derotated", derotated)
    observation = _observation_of(
        cube, result, psf, transmission=transmission, mask=mask, cxy=cxy, cube_ref=cube_ref
    )
    residuals = whole(observation.cube)
    residuals -= _starlight(observation, result)
    residuals *= observation.unit
    channels, frames = np.argsort(observation.channel_order), np.argsort(observation.frame_order)
    residuals = _for_vip(residuals, observation)[np.ix_(channels, frames)]
    np.nan_to_num(residuals, copy=False)
    scales, angles = observation.scales[channels], observation.angles[frames]
    if rescaled and np.ptp(scales) > 0:
        residuals = _rescaled(residuals, scales, imlib, interpolation)
    if derotated:
        # With scikit-image, VIP would fill the corners with the frame's lowest value.
        border = "edge" if imlib == "skimage" else "constant"
        for channel in residuals:
            channel[:] = vip_module("preproc").cube_derotate(
                channel, safe_angles(angles), imlib, interpolation, border_mode=border
            )
    return residuals if observation.spectral else residuals[0]


def _observation_of(cube: Any, result: Result, psf: Any, cxy: Any, **about: Any) -> Observation:
    """The observation behind a result, refused where it cannot be that one."""
    setup = result.details.setup
    expected = (len(setup.scale_list), len(setup.angles), *result.frame.shape)
    if np.shape(cube) != expected and (1, *np.shape(cube)) != expected:
        raise ValueError(
            f"cube must be the one that gave result, of shape {expected}; got {np.shape(cube)}"
        )
    about["cxy"] = setup.cxy if cxy is None else cxy
    star = tuple(star_positions(about["cxy"], np.shape(cube))[0, 0].tolist())
    if not np.allclose(star, setup.cxy, atol=1e-3):
        raise ValueError(f"cxy must be the one that gave result, {setup.cxy}; got {star}")
    about["self_calibrate"] = setup.conditions is not None
    about["needs"] = Needs(joint_channels=bool(np.ptp(setup.scale_list) > 0))
    angles = setup.angles * units.deg
    observation = prepare(cube, angles, setup.scale_list, psf, setup.fwhm, **about)
    _require_same_psf(observation, result)
    return observation.in_memory()


def _require_same_psf(observation: Observation, result: Result) -> None:
    """A PSF that is normalised otherwise would put the wrong amount of sky in the frames."""
    if isinstance(result, PacoResult):
        # Its frame is its flux times a peak, and the channels' peaks differ.
        peaks = observation.psf.max(axis=(1, 2)) * np.abs(result.flux).sum()
        least, most, held = peaks.min(), peaks.max(), np.abs(result.frame).sum()
    else:
        disk = disk_of(result)
        sharp = disk.deconvolved.reshape(-1, *disk.frame.shape)[observation.channel_order]
        least = most = blurred(observation, sharp).sum()
        held = disk.reblurred.sum()
    if not 0.7 * least <= held <= most / 0.7:
        raise ValueError(
            f"psf must be the one that gave result, but it is about {most / held:.3g} times as "
            "bright; pass it with the same normalisation"
        )


def _starlight(observation: Observation, result: Result) -> np.ndarray:
    """The (channels, 1, y, x) weighted mean of the frames without the result's sky, over `unit`."""
    channels, _, height, width = observation.cube.shape
    radial_gradient = result.details.setup.options.get("radial_gradient", True)
    sky = _sky(result, channels)[observation.channel_order]
    frames = with_sky(observation, -sky, radial_gradient).cube
    starlight = np.zeros((channels, 1, height, width), np.float32)
    for index in observation.live_channels:
        channel = np.ma.masked_invalid(frames.read(index, slice(None)).astype(float))
        variance = ((channel - np.ma.median(channel, axis=0)) ** 2).mean(axis=(1, 2))
        # The frame that lies nearest the median must not take all the weight.
        least = max(np.ma.median(variance) / 2, np.finfo(np.float32).tiny)
        weights = 1 / np.maximum(np.ma.filled(variance, np.inf), least)
        starlight[index] = np.ma.filled(np.ma.average(channel, axis=0, weights=weights), 0)
    return starlight


def _sky(result: Result, channels: int) -> np.ndarray:
    """The (channels, y, x) flux of the disk and of the point sources, before any blur."""
    sky = np.zeros((channels, *result.frame.shape))
    if not isinstance(result, PacoResult):
        sky += disk_of(result).deconvolved
    if not isinstance(result, RexpacoResult):
        for source in sources_of(result):
            point = np.zeros(result.frame.shape)
            point[tuple(np.array(point.shape) // 2)] = 1
            offset = np.array([source["y"], source["x"]]) - np.array(point.shape) // 2
            fluxes = np.nan_to_num(np.reshape(source["flux"], (-1, 1, 1)))
            sky += fluxes * ndimage.shift(point, offset, order=5)
    return sky


def _for_vip(cube: np.ndarray, observation: Observation) -> np.ndarray:
    """Square frames with the star on pixel ``n // 2``."""
    (height, width), (x, y) = cube.shape[-2:], observation.cxy
    if height == width and x == y == width // 2:
        return cube
    cube = centred(cube, observation)
    half = cube.shape[-1] // 2
    warn(
        f"VIP needs square frames with the star in the middle, so the residuals are cropped to "
        f"{2 * half + 1} pixels around it. Add ({x - half:g}, {y - half:g}) to an (x, y) in them, "
        "unless rescaled, to get the result's."
    )
    return cube


def _rescaled(cube: np.ndarray, scales: np.ndarray, imlib: Any, interpolation: Any) -> np.ndarray:
    rescale = vip_module("preproc").cube_rescaling_wavelengths
    options = {"imlib": "ndimage" if imlib == "skimage" else imlib, "interpolation": interpolation}
    frames = [
        rescale(channels, scales, **options)[0].astype(np.float32)
        for channels in cube.swapaxes(0, 1)
    ]
    return np.stack(frames, axis=1)
