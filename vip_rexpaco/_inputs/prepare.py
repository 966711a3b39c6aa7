"""From what the caller passed to an `Observation`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._calibration.background import flattened
from .._calibration.calibration import calibration
from .._calibration.frames import Frames
from .._calibration.hot_pixels import without_hot_pixels
from .._calibration.window import Window, as_xy, windows_on
from ..results import Setup
from .angles import LEAST_ROTATION, checked_angles
from .arrays import counted
from .channels import checked_channels, warn_if_inverted, widths_shrink
from .frames import LazyFrames, RawCube, raw_cube, raw_reference
from .memory import require_memory
from .missing import Scan, scan, warn_of_missing
from .observation import Observation
from .options import flag
from .psf import Psf, checked_psf
from .psf_faults import warn_of_faults
from .psf_match import oriented, warn_if_unlike_speckles
from .reference import aligned_reference
from .register import registered, star_positions
from .repeats import without_repeats
from .rotation import checked_rotation
from .speckles import frames_grow_with, refuse_swapped_axes
from .transmission import transmission_map

_LEAST_FRAMES = 2
_LEAST_SPECTRAL_RANGE = 1.001
_WIDEST_PATCH = 32  # pixels; more in oversampled frames, which are shrunk


@dataclass(frozen=True)
class Needs:
    """What a method asks of its inputs.

    Attributes
    ----------
    joint_channels : bool
        False if each channel is treated on its own: scale factors are then optional.
    frame_psf : bool
        Whether a PSF's exposure axis is one PSF a frame, instead of being averaged.
    patch_size : int or None
        Width of a patch in pixels; None for twice the FWHM of the bluest channel.
    memory : callable or None
        Bytes that the job needs, from the cube's (channels, frames, y, x) and the number of
        reference frames.
    """

    joint_channels: bool = True
    frame_psf: bool = False
    patch_size: int | None = None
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

    The cube is neither copied nor changed, and is read only once everything else has passed.

    Raises
    ------
    ValueError
        Naming the argument, what came and what was expected.
    """
    self_calibrate, raw = flag("self_calibrate", self_calibrate), raw_cube(cube, mask)
    raw_ref = None if cube_ref is None else raw_reference(cube_ref, raw, mask)
    shape = raw.given_shape
    angles = checked_angles(angle_list, shape)
    channels = checked_channels(scale_list, wavelengths, shape, required=needs.joint_channels)
    scales = channels.scales
    reference_frames = 0 if raw_ref is None else raw_ref.data.shape[1]
    _require_diversity(angles, scales, reference_frames, needs)
    positions = star_positions(cxy, shape)
    star = float(positions[0, 0, 0]), float(positions[0, 0, 1])
    blur = checked_psf(psf, fwhm, shape, scales, needs.frame_psf)
    channel_order = np.argsort(-scales, kind="stable")
    frame_order = np.argsort(angles, kind="stable")
    _require_room_for_patch(shape, blur.fwhm[channel_order[0]], needs.patch_size)
    throughput = transmission_map(transmission, shape, star, blur.fwhm.min())
    if needs.memory is not None:
        sizes = (scales.size, angles.size, shape[-2], shape[-1])
        require_memory(needs.memory(sizes, reference_frames), shape)

    cubes = [raw] if raw_ref is None else [raw, raw_ref]
    scans = without_repeats(cubes, [scan(each) for each in cubes], star)
    found, found_ref = scans[0], None if raw_ref is None else scans[1]
    _require_enough_left(found, found_ref, angles, scales, blur, needs)
    warn_of_missing(*scans)
    alive = np.asarray(found.usable.any(axis=1))
    warn_of_faults(blur.faults, blur.fwhm, alive)
    as_taken = LazyFrames(raw.data, found.ignored, found.typical, channel_order, frame_order)
    in_order = np.ix_(channel_order, frame_order)
    usable, widths = found.usable[in_order], blur.fwhm[channel_order]
    frames, hot = without_hot_pixels(as_taken, usable, widths) if self_calibrate else (as_taken, 0)
    frames = registered(frames, (star - positions)[in_order])
    if needs.joint_channels:
        speckles_agree = frames_grow_with(frames, 1 / scales[channel_order], star)
        if speckles_agree is None:
            refuse_swapped_axes(raw, scales, star)
        warn_if_inverted(channels, speckles_agree, widths_shrink(scales[alive], blur.fwhm[alive]))

    # A few frames of one channel tell how the field turns, and whether the PSF suits them.
    windows = windows_on(frames, usable, star, widths)
    window, telling = windows[0], channel_order[windows[0].channel]
    if not any(blur.faults[telling]):  # they change its width too, and were named
        warn_if_unlike_speckles(
            window, angles[frame_order], None if psf is None else blur.images[telling]
        )
    if (brightest := checked_rotation(window, angles[frame_order])) is not None:
        blur = oriented(blur, telling, window, brightest)
    reference = _reference_frames(raw_ref, found_ref, as_taken)
    if reference is not None and found_ref is not None:
        reference = aligned_reference(reference, found_ref.usable[telling], window)

    observation = Observation(
        cube=frames,
        reference=reference,
        unit=found.typical,
        angles=angles[frame_order],
        scales=scales[channel_order],
        psf=blur.images[channel_order],
        frame_psf=None if blur.per_frame is None else blur.per_frame[in_order],
        fwhm=widths,
        transmission=throughput,
        cxy=star,
        spectral=len(shape) == 4,
        channel_order=channel_order,
        frame_order=frame_order,
        setup=Setup(
            star, angles, scales, channels.wavelengths, channels.wavelength_unit, blur.fwhm, {}
        ),
    )
    return _calibrated(observation, windows, hot) if self_calibrate else observation


def _calibrated(seen: Observation, windows: list[Window], hot_pixels: int) -> Observation:
    """With the confirmed corrections, and with its conditions in the caller's order and unit."""
    found, reference = calibration(windows, seen.angles, seen.scales, hot_pixels), seen.reference
    if reference is not None:  # it was taken and centred like the cube
        if found.background is not None:
            reference = flattened(reference, found.background.steady(), seen.cxy)
        reference = registered(reference, -as_xy(found.offsets[:, None]))
    by_channel, by_frame = np.argsort(seen.channel_order), np.argsort(seen.frame_order)
    measured, background = found.conditions, found.conditions.uneven_background
    conditions = replace(
        measured,
        transparency=measured.transparency[by_frame],
        drift=measured.drift[by_frame],
        star_offset=measured.star_offset[by_channel],
        uneven_background=(
            None if background is None else seen.unit * background[np.ix_(by_channel, by_frame)]
        ),
    )
    return replace(
        seen,
        cube=registered(found.cube, -as_xy(found.offsets[:, None] + found.drift)),
        reference=reference,
        scales=found.scales,
        setup=replace(seen.setup, conditions=conditions),
    )


def _reference_frames(
    raw: RawCube | None, found: Scan | None, science: LazyFrames
) -> Frames | None:
    if raw is None or found is None or not found.usable.any():
        return None
    as_given = np.arange(raw.data.shape[1])
    return LazyFrames(raw.data, found.ignored, science.unit, science.channel_order, as_given)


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
            f"patch_size must be at most {limit} pixels here, got {patch}: the time that a patch's "
            "covariance takes grows as the sixth power of its width. About twice the FWHM of "
            f"{fwhm:.3g} is best"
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


def _require_enough_left(
    found: Scan,
    found_ref: Scan | None,
    angles: np.ndarray,
    scales: np.ndarray,
    blur: Psf,
    needs: Needs,
) -> None:
    """Repeat the checks on the frames and channels that hold data."""
    alive = found.usable.any(axis=1)
    reference_frames = 0 if found_ref is None else int(found_ref.usable.any(axis=0).sum())
    _require_diversity(angles[found.usable.any(axis=0)], scales[alive], reference_frames, needs)
    lacking = np.flatnonzero(blur.empty & alive)
    if lacking.size:
        raise ValueError(
            f"psf is empty or has no positive peak in channel {lacking[0]}, where cube has data; "
            "expected an image of the star, or a mask on that channel. A PSF that is only noise "
            "counts as empty"
        )
