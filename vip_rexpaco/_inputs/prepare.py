"""From what the caller passed to an `Observation`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._calibration.background import flattened
from .._calibration.calibration import calibration
from .._calibration.hot_pixels import without_hot_pixels
from .._calibration.window import Window, as_xy, windows_on
from .._runtime.warn import warn
from ..exceptions import MissingDataWarning
from ..results import Setup
from .angles import LEAST_ROTATION, checked_angles
from .arrays import counted, vector
from .channels import check_growth, checked_channels
from .frames import LazyFrames, checked_cube, checked_mask, checked_reference
from .memory import require_memory
from .missing import scan
from .observation import Observation
from .options import flag
from .psf import checked_psf
from .psf_match import oriented, warn_if_unlike_speckles
from .reference import aligned_reference
from .register import registered, star_positions
from .repeats import without_repeats
from .rotation import checked_rotation
from .transmission import transmission_map

_LEAST_FRAMES = 2
_LEAST_SPECTRAL_RANGE = 1.001
_WIDEST_PATCH = 32  # pixels; more in oversampled frames, which are shrunk


@dataclass(frozen=True)
class Needs:
    """What a method asks of its inputs."""

    joint_channels: bool = True  # if each is treated on its own, scale factors are optional
    frame_psf: bool = False  # whether a PSF's exposures are one a frame, or are to be averaged
    patch_size: int | None = None  # pixels; None for twice the FWHM of the bluest channel
    # Bytes, from the cube's (channels, frames, y, x) and the number of reference frames.
    memory: Callable[[tuple[int, int, int, int], int], int] | None = None


def prepare(
    cube: Any,
    angle_list: Any,
    scale_list: Any = None,
    psf: Any = None,
    fwhm: Any = None,
    *,
    wavelengths: Any = None,
    transmission: Any = None,
    mask: Any = None,
    cxy: Any = None,
    cube_ref: Any = None,
    self_calibrate: bool = True,
    needs: Needs,
) -> Observation:
    """Check the arguments that all methods share, and put them in canonical form.

    The cube is neither copied nor changed.
    """
    self_calibrate = flag("self_calibrate", self_calibrate)
    cube = checked_cube(cube)
    shape, cube = cube.shape, cube if cube.ndim == 4 else cube[None]
    mask = checked_mask(mask, shape)
    cube_ref = None if cube_ref is None else checked_reference(cube_ref, shape)
    angles = checked_angles(angle_list, shape)
    scales, lengths, unit = checked_channels(scale_list, wavelengths, shape, needs.joint_channels)
    positions = star_positions(cxy, shape)
    star = float(positions[0, 0, 0]), float(positions[0, 0, 1])
    if needs.memory is not None:
        references = 0 if cube_ref is None else cube_ref.shape[1]
        require_memory(needs.memory(cube.shape, references), shape)

    found, library = _usable(cube, cube_ref, mask, star)
    alive = np.asarray(found.usable.any(axis=1))
    references = 0 if library is None else int(library.usable.any(axis=0).sum())
    _require_diversity(angles[found.usable.any(axis=0)], scales[alive], references, needs)
    psfs, widths, faulty = checked_psf(psf, fwhm, shape, scales, alive, needs.frame_psf)
    _require_room_for_patch(shape, widths[scales.argmax()], needs.patch_size)
    throughput = transmission_map(transmission, shape, star, widths.min())
    setup = Setup(star, angles, scales, lengths, unit, widths, {})

    # From here on, channels run from blue to red, and frames by increasing angle.
    channel_order = np.argsort(-scales, kind="stable")
    frame_order = np.argsort(angles, kind="stable")
    angles, in_order = angles[frame_order], np.ix_(channel_order, frame_order)
    scales, widths, psfs = scales[channel_order], widths[channel_order], psfs[channel_order]
    as_taken = replace(found, channel_order=channel_order, frame_order=frame_order)
    usable = found.usable[in_order]
    frames, hot = without_hot_pixels(as_taken, usable, widths) if self_calibrate else (as_taken, 0)
    frames = registered(frames, (star - positions)[in_order])
    if needs.joint_channels:
        factors = None if scale_list is None or unit else vector("scale_list", scale_list)
        check_growth(frames, cube.data, setup, factors, alive)

    # A few frames of one channel tell how the field turns, and whether the PSF suits them.
    windows = windows_on(frames, usable, star, widths)
    window, telling = windows[0], channel_order[windows[0].channel]
    if not faulty[telling]:  # a fault changes its width too, and was named
        given_psf = None if psf is None else psfs[window.channel].mean(axis=0)
        warn_if_unlike_speckles(window, angles, given_psf)
    if (brightest := checked_rotation(window, angles)) is not None:
        psfs = oriented(psfs, window, brightest)
    reference = None
    if library is not None and references:
        library = replace(library, unit=found.unit, channel_order=channel_order)
        reference = aligned_reference(library, library.usable[telling], window)

    observation = Observation(
        cube=frames,
        reference=reference,
        unit=found.unit,
        angles=angles,
        scales=scales,
        psf=psfs.mean(axis=1),
        frame_psf=None if psfs.shape[1] == 1 else psfs[:, frame_order],
        fwhm=widths,
        transmission=throughput,
        cxy=star,
        spectral=len(shape) == 4,
        channel_order=channel_order,
        frame_order=frame_order,
        setup=setup,
    )
    return _calibrated(observation, windows, hot) if self_calibrate else observation


def _usable(
    cube: np.ma.MaskedArray, cube_ref: Any, mask: np.ndarray, star: tuple[float, float]
) -> tuple[LazyFrames, LazyFrames | None]:
    """Both cubes, with no weight on what is missing or repeats other frames."""
    scans = [scan("cube", cube, mask)]
    if cube_ref is not None:  # it shares a mask that is not about particular frames
        scans.append(scan("cube_ref", cube_ref, mask if mask.shape[1] == 1 else False))
    if missing := "; ".join(f"in {own.name}: {lacks}" for own, lacks in scans if lacks):
        warn(f"Given no weight {missing}. Mask them to silence this warning.", MissingDataWarning)
    found, *library = without_repeats([own for own, _ in scans], star)
    return found, library[0] if library else None


def _calibrated(seen: Observation, windows: list[Window], hot_pixels: int) -> Observation:
    """With the confirmed corrections, and with its conditions in the caller's order and unit."""
    found, reference = calibration(windows, seen.angles, seen.scales, hot_pixels), seen.reference
    if reference is not None:  # it was taken and centred like the cube
        if found.background is not None:
            reference = flattened(reference, found.background.steady(), seen.cxy)
        reference = registered(reference, -as_xy(found.offsets[:, None]))
    by_channel, by_frame = np.argsort(seen.channel_order), np.argsort(seen.frame_order)
    measured, background = found.conditions, found.conditions.uneven_background
    if background is not None:
        background = seen.unit * background[np.ix_(by_channel, by_frame)]
    conditions = replace(
        measured,
        transparency=measured.transparency[by_frame],
        drift=measured.drift[by_frame],
        star_offset=measured.star_offset[by_channel],
        uneven_background=background,
    )
    return replace(
        seen,
        cube=registered(found.cube, -as_xy(found.offsets[:, None] + found.drift)),
        reference=reference,
        scales=found.scales,
        setup=replace(seen.setup, conditions=conditions),
    )


def _require_room_for_patch(cube_shape: tuple[int, ...], fwhm: float, size: int | None) -> None:
    height, width = cube_shape[-2:]
    patch = round(2 * fwhm) if size is None else size
    if patch > min(height, width):
        origin = f"twice the FWHM of {fwhm:.3g}" if size is None else "patch_size"
        raise ValueError(
            f"cube's frames of {height} by {width} pixels are smaller than a patch of {patch} "
            f"pixels ({origin}); pass larger frames or a smaller patch_size, or bin psf if it is "
            "oversampled"
        )
    if patch > (limit := max(_WIDEST_PATCH, round(8 * fwhm))):
        raise ValueError(
            f"patch_size must be at most {limit} pixels here, got {patch}: the time grows as its "
            f"sixth power. About twice the FWHM of {fwhm:.3g} is best"
        )


def _require_diversity(
    angles: np.ndarray, scales: np.ndarray, reference_frames: int, needs: Needs
) -> None:
    """Refuse data in which nothing tells the starlight from the sky."""
    if angles.size + reference_frames < _LEAST_FRAMES:
        reference = f" and cube_ref has {reference_frames}" if reference_frames else ""
        raise ValueError(
            f"cube has {counted(angles.size, 'usable frame')}{reference}, but at least "
            f"{_LEAST_FRAMES} are needed to learn the starlight"
        )
    spectral_range = scales.max() / scales.min() >= _LEAST_SPECTRAL_RANGE
    if reference_frames or np.ptp(angles) >= LEAST_ROTATION:
        return
    if not (spectral_range and needs.joint_channels):
        channels = "each channel is on its own" if spectral_range else "there is no spectral range"
        raise ValueError(
            f"angle_list shows no rotation (every usable frame is at {angles[0]:.6g} degrees) and "
            f"{channels}; expected angles that vary, several wavelengths, or a cube_ref"
        )
