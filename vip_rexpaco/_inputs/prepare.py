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
from .arrays import counted
from .channels import (
    checked_channels,
    grows_with,
    refuse_swapped_axes,
    warn_if_inverted,
    widths_shrink,
)
from .frames import raw_cube, raw_reference
from .memory import require_memory
from .missing import scan
from .observation import Observation
from .options import flag
from .psf import checked_psf
from .psf_faults import warn_of_faults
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

    The cube is neither copied nor changed, and is read only once everything else has passed.
    """
    self_calibrate = flag("self_calibrate", self_calibrate)
    raw = raw_cube(cube, mask)
    raw_refs = [] if cube_ref is None else [raw_reference(cube_ref, raw, mask)]
    shape = raw.given_shape
    angles = checked_angles(angle_list, shape)
    channels = checked_channels(scale_list, wavelengths, shape, required=needs.joint_channels)
    scales = channels.scales
    reference_frames = sum(each.data.shape[1] for each in raw_refs)
    _require_diversity(angles, scales, reference_frames, needs)
    positions = star_positions(cxy, shape)
    star = float(positions[0, 0, 0]), float(positions[0, 0, 1])
    blur = checked_psf(psf, fwhm, shape, scales, needs.frame_psf)
    channel_order = np.argsort(-scales, kind="stable")
    frame_order = np.argsort(angles, kind="stable")
    _require_room_for_patch(shape, blur.fwhm[channel_order[0]], needs.patch_size)
    throughput = transmission_map(transmission, shape, star, blur.fwhm.min())
    if needs.memory is not None:
        require_memory(needs.memory(raw.data.shape, reference_frames), shape)

    scanned, lacks = zip(*map(scan, [raw, *raw_refs]))
    found, *references = without_repeats(list(scanned), star)
    alive = np.asarray(found.usable.any(axis=1))
    reference_frames = sum(int(each.usable.any(axis=0).sum()) for each in references)
    _require_diversity(angles[found.usable.any(axis=0)], scales[alive], reference_frames, needs)
    if (blur.empty & alive).any():
        raise ValueError(
            f"psf is empty in channel {np.argmax(blur.empty & alive)}, or only noise, where cube "
            "has data; expected an image of the star, or a mask on that channel"
        )
    if missing := "; ".join(f"in {each.name}: {own}" for each, own in zip(scanned, lacks) if own):
        warn(f"Given no weight {missing}. Mask them to silence this warning.", MissingDataWarning)
    warn_of_faults(blur.faults, blur.fwhm, alive)
    as_taken = replace(found, channel_order=channel_order, frame_order=frame_order)
    in_order = np.ix_(channel_order, frame_order)
    usable, widths = found.usable[in_order], blur.fwhm[channel_order]
    frames, hot = without_hot_pixels(as_taken, usable, widths) if self_calibrate else (as_taken, 0)
    frames = registered(frames, (star - positions)[in_order])
    if needs.joint_channels:
        speckles_agree = grows_with(frames, 1 / scales[channel_order], star)
        if speckles_agree is None:
            refuse_swapped_axes(raw.data, scales, star)
        warn_if_inverted(channels, speckles_agree, widths_shrink(scales[alive], blur.fwhm[alive]))

    # A few frames of one channel tell how the field turns, and whether the PSF suits them.
    windows = windows_on(frames, usable, star, widths)
    window, telling = windows[0], channel_order[windows[0].channel]
    if not any(blur.faults[telling]):  # they change its width too, and were named
        given_psf = None if psf is None else blur.images[telling]
        warn_if_unlike_speckles(window, angles[frame_order], given_psf)
    if (brightest := checked_rotation(window, angles[frame_order])) is not None:
        blur = oriented(blur, telling, window, brightest)
    reference = None
    if reference_frames:
        given = replace(references[0], unit=found.unit, channel_order=channel_order)
        reference = aligned_reference(given, given.usable[telling], window)

    observation = Observation(
        cube=frames,
        reference=reference,
        unit=found.unit,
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
