"""Find the pixels that hold no measurement."""

from collections import Counter

import numpy as np

from .frames import LazyFrames, RawCube, unpacked

_PIECE_VALUES = 1 << 18  # small enough to stay in the processor's cache
_SAMPLE_VALUES = 100_000
_LEAST_FRAMES_TO_BE_CONSTANT = 3

# What is counted, as the warning words it.
_NOT_FINITE = "NaN or infinite value{s}"
_ZERO_BORDER = "value{s} in zero borders"
_CONSTANT = "value{s} saturated or constant in time"
_BLANK = "blank frame{s}{each}"
_DEAD = "dead channel{s}"


def scan(cube: RawCube) -> tuple[LazyFrames, str]:
    """The cube in units of a typical value, and in words what it lacks besides what was masked."""
    channels, frames = cube.data.shape[:2]
    counts = Counter(dict.fromkeys((_NOT_FINITE, _ZERO_BORDER, _CONSTANT, _BLANK, _DEAD), 0))
    ignored, usable, samples = {}, np.zeros((channels, frames), bool), []
    for index in range(channels):
        channel = _ChannelScan(cube, index)
        if channel.bits.any():
            ignored[index] = channel.bits
        usable[index] = channel.usable
        samples.append(channel.sample(max(16, _SAMPLE_VALUES // (channels * frames))))
        if channel.usable.any():
            counts.update(channel.counts)
        elif channel.counts.total():
            counts[_DEAD] += 1
    if not usable.any():
        raise ValueError(
            f"{cube.name} has no usable pixel: every one is masked, NaN, infinite or constant; "
            "expected frames with noise, and a mask that is True only where pixels are ignored"
        )
    sample = np.concatenate(samples)
    each = " (counted in each channel)" if channels > 1 else ""
    unit = float(np.median(sample)) if sample.size else 1.0
    lacks = [f"{n} {kind.format(s='s' * (n > 1), each=each)}" for kind, n in counts.items() if n]
    orders = np.arange(channels), np.arange(frames)
    return LazyFrames(cube.name, cube.data, ignored, usable, unit, *orders), ", ".join(lacks)


class _ChannelScan:
    """One channel's ignored pixels, as packed bits, and their counts."""

    def __init__(self, cube: RawCube, channel: int) -> None:
        self.data = cube.data[channel]
        self.masks = [np.broadcast_to(mask, cube.data.shape)[channel] for mask in cube.masks]
        frames, height, width = self.data.shape
        self.bits = np.zeros((frames, height, -(-width // 8)), np.uint8)
        self.usable = np.zeros(frames, bool)
        self.counts: Counter[str] = Counter()
        # Each pixel's extremes and number of measurements over time.
        self.dtype = np.promote_types(self.data.dtype, np.float32)
        self.low = np.full((height, width), np.nan, self.dtype)
        self.high = self.low.copy()
        self.measured = np.zeros((height, width), np.int32)
        step = max(1, _PIECE_VALUES // (height * width))
        self.pieces = [slice(start, start + step) for start in range(0, frames, step)]
        for piece in self.pieces:
            self._scan_frames(piece)
        self._ignore_constant_pixels()

    def _scan_frames(self, frames: slice) -> None:
        """Ignore what each frame shows on its own: NaN, zero borders, or being blank."""
        values = np.array(self.data[frames], self.dtype, order="C")
        masked = np.zeros(values.shape, bool)
        for mask in self.masks:
            masked |= mask[frames]
        not_finite = ~(np.isfinite(values) | masked)
        ignored = masked | not_finite
        border = _zero_borders(values, ignored)
        ignored |= border
        if ignored.any():
            np.copyto(values, np.nan, where=ignored)
        usable = np.fmax.reduce(values, axis=(1, 2)) > np.fmin.reduce(values, axis=(1, 2))
        if not usable.all():
            self.counts[_BLANK] += int(np.count_nonzero(~usable & ~masked.all(axis=(1, 2))))
            ignored[~usable] = True
            values, not_finite, border = values[usable], not_finite[usable], border[usable]
        self.counts[_NOT_FINITE] += int(np.count_nonzero(not_finite))
        self.counts[_ZERO_BORDER] += int(np.count_nonzero(border))
        self.usable[frames] = usable
        self.bits[frames] = np.packbits(ignored, axis=-1)
        if usable.any():
            np.fmin(self.low, np.fmin.reduce(values), out=self.low)
            np.fmax(self.high, np.fmax.reduce(values), out=self.high)
            self.measured += len(ignored) - ignored.sum(axis=0, dtype=np.int32)

    def _ignore_constant_pixels(self) -> None:
        constant = (self.low == self.high) & (self.measured >= _LEAST_FRAMES_TO_BE_CONSTANT)
        if not constant.any():
            return
        # A core stuck at the highest value is saturated, and so is its rim in some frames.
        ceiling = np.nanmax(self.high)
        saturated = (self.high[constant] == ceiling).any()
        for frames in self.pieces:
            ignored = unpacked(self.bits[frames], self.data.shape[-1])
            stuck = constant | (self.data[frames] == ceiling) if saturated else constant
            self.counts[_CONSTANT] += int(np.count_nonzero(stuck & ~ignored))
            ignored |= stuck
            self.usable[frames] = ~ignored.all(axis=(1, 2))
            self.bits[frames] = np.packbits(ignored, axis=-1)
        self.measured[constant] = 0

    def sample(self, pixels: int) -> np.ndarray:
        """The non-zero magnitudes of a few usable pixels spread over the field, in all frames."""
        candidates = np.flatnonzero(self.measured)
        picks = np.linspace(0, candidates.size - 1, min(pixels, candidates.size)).astype(int)
        y, x = np.unravel_index(candidates[picks], self.measured.shape)
        kept = (self.bits[:, y, x // 8] >> (7 - x % 8)) & 1 == 0
        magnitudes = np.abs(self.data[:, y, x][kept].astype(np.float64))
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
