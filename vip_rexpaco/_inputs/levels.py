"""A change of exposure time, told by a step in the brightness of the speckles."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._runtime.warn import warn
from ..exceptions import InputWarning
from .observation import Frames
from .samples import LEAST_PIXELS, differences, listed, pixel_triples

_LEAST_STEP = np.log(1.55)  # thin cloud and a bad frame together reach about 1.5
_LEAST_STEP_IF_STEADY = np.log(1.35)
# Between two groups of frames in any order: their medians, and their nearest members.
_LEAST_CONTRAST, _LEAST_GAP = np.log(1.7), np.log(1.25)
_LEAST_CORRELATION = 0.5  # of a frame with the speckles' pattern, for its level to be known


def warn_if_exposure_changes(
    cube: Frames, channel: int, frames: np.ndarray, given: np.ndarray, cxy: tuple, fwhm: float
) -> bool:
    """Whether it does in `frames`, which the caller knows by the indices `given`.

    Bad seeing brightens the halo but hardly the static speckles, so only those are measured.
    """
    if len(frames) < 4:
        return False
    values = differences(pixel_triples(cube, channel, frames, cxy, lag=max(1, round(fwhm))))
    if values.shape[1] < LEAST_PIXELS:
        return False
    sizes = np.maximum(np.linalg.norm(values, axis=1), 1e-30)
    pattern = np.median(values / sizes[:, None], axis=0)
    levels = values @ pattern / max(np.linalg.norm(pattern), 1e-30)
    # An open loop or a closed shutter leaves no speckles, and says nothing of the exposure. In
    # pure noise, a frame correlates with a pattern that it helped to make.
    known = levels > max(_LEAST_CORRELATION, 1.5 / np.sqrt(len(frames))) * sizes
    levels, given = np.log(levels[known]), given[known]
    if len(levels) < 4:
        return False
    for order in (np.argsort(given), np.arange(len(given))):  # either may be that of time
        if step := _step(levels[order]):
            start, change = step
            where = f"from frame {given[order[start]]} on, the frames"
            _warn(where, change, "those before")
            return True
    order = np.argsort(levels)
    least = max(3, len(levels) // 5)  # fewer are bad frames
    gaps = np.diff(levels[order])[least - 1 : len(levels) - least]
    if gaps.size and gaps.max() > _LEAST_GAP:
        faint, bright = np.split(order, [least + int(gaps.argmax())])
        change = np.median(levels[faint]) - np.median(levels[bright])
        if -change > _LEAST_CONTRAST:
            _warn(listed(given[faint], "frame"), change, "the others")
            return True
    return False


def _step(levels: np.ndarray) -> tuple[int, float] | None:
    """The first frame after the largest step that is sudden and lasts, and its height."""
    run = 3 if len(levels) >= 8 else 2
    windows = sliding_window_view(levels, 2 * run)
    before, after = windows[:, :run], windows[:, run:]
    changes = np.median(after, axis=1) - np.median(before, axis=1)
    apart = np.maximum(after.min(1) - before.max(1), before.min(1) - after.max(1))
    sudden = np.abs(after[:, 0] - before[:, -1])
    wander = np.median(np.abs(np.diff(levels)))
    least = max(_LEAST_STEP, 5 * wander)
    if run == 3:  # enough frames to know that the sky is steady
        least = min(least, max(_LEAST_STEP_IF_STEADY, 12 * wander))
    steps = (np.minimum(np.abs(changes), sudden) > least) & (apart > _LEAST_STEP / 2)
    if not steps.any():
        return None
    best = int(np.argmax(sudden * steps))
    return best + run, float(changes[best])


def _warn(frames: str, change: float, others: str) -> None:
    warn(
        f"In cube, {frames} are {np.exp(change):.2g} times as bright as {others}. Fluxes will be "
        "wrong if the exposure time or a filter changed: divide each frame, and psf, by its own "
        "exposure time. If it is thick cloud, mask the faint frames.",
        InputWarning,
    )
