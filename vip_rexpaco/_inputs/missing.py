"""Find the pixels that hold no measurement."""

from collections import Counter

import numpy as np

from .frames import LazyFrames, unpacked

_PIECE_VALUES = 1 << 18  # small enough to stay in the processor's cache
_SAMPLE_VALUES = 100_000
_LEAST_FRAMES_TO_BE_CONSTANT = 3

# What is counted, as the warning words it.
_NOT_FINITE = "NaN or infinite value{s}"
_ZERO_BORDER = "value{s} in zero borders"
_CONSTANT = "value{s} saturated or constant in time"
_BLANK = "blank frame{s}{each}"
_DEAD = "dead channel{s}"


def scan(name: str, cube: np.ma.MaskedArray, mask: np.ndarray | bool) -> tuple[LazyFrames, str]:
    """A 4D cube in units of a typical value, and in words what it lacks besides what was masked."""
    channels, frames, height, width = cube.shape
    counts = Counter(dict.fromkeys((_NOT_FINITE, _ZERO_BORDER, _CONSTANT, _BLANK, _DEAD), 0))
    kept, samples = np.zeros((channels, frames, height, -(-width // 8)), np.uint8), []
    for channel, masked, bits in zip(cube, np.broadcast_to(mask, cube.shape), kept):
        lacking, varying = _scan_channel(channel, masked, bits)
        counts.update(lacking if bits.any() else {_DEAD: int(lacking.total() > 0)})
        pixels = max(16, _SAMPLE_VALUES // (channels * frames))
        samples.append(_sample(channel.data, bits, varying, pixels))
    if not kept.any():
        raise ValueError(
            f"{name} has no usable pixel: every one is masked, NaN, infinite or constant; "
            "expected frames with noise, and a mask that is True only where pixels are ignored"
        )
    sample = np.concatenate(samples)
    each = " (counted in each channel)" if channels > 1 else ""
    unit = float(np.median(sample)) if sample.size else 1.0
    lacks = [f"{n} {kind.format(s='s' * (n > 1), each=each)}" for kind, n in counts.items() if n]
    usable, orders = np.asarray(kept.any(axis=(2, 3))), (np.arange(channels), np.arange(frames))
    return LazyFrames(name, cube.data, kept, usable, unit, *orders), ", ".join(lacks)


def _scan_channel(
    channel: np.ma.MaskedArray, mask: np.ndarray, bits: np.ndarray
) -> tuple[Counter[str], np.ndarray]:
    """Set the `bits` of the pixels to keep. Returns what is lacking, and which pixels vary."""
    frames, height, width = channel.shape
    step, dtype = max(1, _PIECE_VALUES // (height * width)), np.promote_types(channel.dtype, "f4")
    pieces = [slice(start, start + step) for start in range(0, frames, step)]
    counts: Counter[str] = Counter()
    # Each pixel's extremes and number of measurements over time.
    low, high = np.full((2, height, width), np.nan, dtype)
    measured = np.zeros((height, width), np.int32)
    for piece in pieces:
        values = np.array(channel.data[piece], dtype, order="C")
        masked = np.ma.getmaskarray(channel[piece]) | mask[piece]
        not_finite = ~(np.isfinite(values) | masked)
        border = _zero_borders(values, masked | not_finite)
        np.copyto(values, np.nan, where=masked | not_finite | border)
        usable = np.fmax.reduce(values, axis=(1, 2)) > np.fmin.reduce(values, axis=(1, 2))
        values[~usable] = np.nan
        counts[_BLANK] += int(np.count_nonzero(~masked[~usable].all(axis=(1, 2))))
        counts[_NOT_FINITE] += int(np.count_nonzero(not_finite[usable]))
        counts[_ZERO_BORDER] += int(np.count_nonzero(border[usable]))
        known = ~np.isnan(values)
        bits[piece] = np.packbits(known, axis=-1)
        low, high = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
        measured += known.sum(axis=0, dtype=np.int32)

    constant = (low == high) & (measured >= _LEAST_FRAMES_TO_BE_CONSTANT)
    if constant.any():
        # A core stuck at the highest value is saturated, and so is its rim in some frames.
        ceiling = np.nanmax(high)
        saturated = (high[constant] == ceiling).any()
        for piece in pieces:
            known = unpacked(bits[piece], width)
            stuck = constant | (channel.data[piece] == ceiling) if saturated else constant
            counts[_CONSTANT] += int(np.count_nonzero(known & stuck))
            bits[piece] = np.packbits(known & ~stuck, axis=-1)
    return counts, (measured > 0) & ~constant


def _sample(data: np.ndarray, bits: np.ndarray, varying: np.ndarray, pixels: int) -> np.ndarray:
    """The non-zero magnitudes of a few usable pixels spread over the field, in all frames."""
    places = np.argwhere(varying)
    y, x = places[np.linspace(0, len(places) - 1, min(pixels, len(places))).astype(int)].T
    kept = (bits[:, y, x // 8] >> (7 - x % 8)) & 1 == 1
    magnitudes = np.abs(data[:, y, x][kept].astype(np.float64))
    return magnitudes[magnitudes > 0]


def _empty_lines(zero: np.ndarray, filled: np.ndarray, axis: int) -> np.ndarray:
    """A line that is nearly all masked says nothing of its zeros, unless another frame's does."""
    empty = ~filled.any(axis=axis)
    return empty & (empty & (zero.sum(axis=axis, dtype=np.int32) > 2)).any(axis=0)


def _zero_borders(values: np.ndarray, ignored: np.ndarray) -> np.ndarray:
    """Zeros that pad each frame, as opposed to counts that happen to be zero."""
    zero = (values == 0) & ~ignored
    if not zero.any():
        return zero
    height, width = values.shape[1:]
    filled = ~(zero | ignored)
    empty_rows, empty_columns = (_empty_lines(zero, filled, axis) for axis in (2, 1))
    border = zero & (empty_rows[:, :, None] | empty_columns[:, None, :])

    # A tilted or round field leaves runs of zeros at the ends of its rows. They are padding if
    # there are many, and if zeros are rare inside the field.
    x = np.arange(width, dtype=np.int32)
    first = filled.argmax(axis=2).astype(np.int32)[..., None]
    last = width - 1 - filled[..., ::-1].argmax(axis=2).astype(np.int32)[..., None]
    outside = zero & ((x < first) | (x > last))
    for frame in range(len(values)):
        ragged = np.count_nonzero(outside[frame] & ~border[frame])
        inside = np.count_nonzero(zero[frame] & ~border[frame]) - ragged
        if ragged >= min(height, width) // 2 and inside <= ragged / 4:
            border[frame] |= outside[frame]
    return border
