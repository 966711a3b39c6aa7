"""The frames as the estimator takes them: aligned on the speckles, and binned in time."""

import numpy as np
from scipy import sparse

from .._calibration.frames import Frames, pieces, scaled
from .._calibration.window import known_mean
from .._operators.align import ChannelAligner
from .._operators.geometry import Geometry
from .._operators.patches import Timeline
from .._runtime.threads import Team
from .._tuning import TUNING
from .observation import Observation
from .reference import gains_and_weights, match_star


def aligned_sequence(
    observation: Observation, geometry: Geometry, aligners: list[ChannelAligner], team: Team
) -> tuple[np.ndarray, Timeline]:
    """(channels, rows, y, x), with the reference star's rows last."""
    arc = np.deg2rad(np.ptp(observation.angles)) * max(geometry.frame_shape) / 2
    rows = int(np.clip(2 * arc / geometry.fwhm, *TUNING.rows))
    shares = _bins(observation.cube, rows)
    aligned = _align(observation.cube, shares, aligners, team)
    _drop_ruined(aligned)
    if observation.reference is not None:
        reference = _reference_rows(observation.reference, aligned, geometry, aligners, team)
        aligned = np.concatenate([aligned, reference], axis=1)
        no_sky = sparse.csr_array((reference.shape[1], shares.shape[1]))
        shares = sparse.vstack([shares, no_sky]).tocsr()
    return aligned, Timeline(observation.angles, shares)


def _reference_rows(
    frames: Frames,
    target: np.ndarray,
    geometry: Geometry,
    aligners: list[ChannelAligner],
    team: Team,
) -> np.ndarray:
    """(channels, rows, y, x): each frame is scaled to the target, and weighted by its match."""
    means = np.array([known_mean(rows) for rows in target])
    fwhm, radius = geometry.fwhm / geometry.data_step, np.hypot(*np.meshgrid(*geometry.data_axes))
    gains, weights = gains_and_weights(frames, means, aligners, fwhm)
    if not weights.any():
        return target[:, :0]
    rows = _align(scaled(frames, gains), _shares(weights, TUNING.rows[0]), aligners, team)
    for mean, own in zip(means, rows):
        match_star(mean, own, fwhm, radius)
    return rows


def _drop_ruined(aligned: np.ndarray) -> None:
    """Even at a tiny weight, a row of pure noise would count as one sample of the covariances."""
    some = aligned[:: max(len(aligned) // 3, 1), :, ::2, ::2].swapaxes(0, 1)
    some = np.ma.masked_invalid(some.reshape(len(some), -1))
    spread = np.ma.median(abs(some - np.ma.median(some, axis=0)), axis=1)
    typical = np.ma.median(spread)
    if len(spread) > 8 and typical > 0:
        aligned[:, np.ma.filled(spread > TUNING.ruined * typical, False)] = np.nan


def _bins(frames: Frames, rows: int) -> sparse.csr_array:
    """(rows, frames) means of neighbouring frames, in which noisy ones count less."""
    channels, count = frames.shape[:2]
    if count <= rows:
        return sparse.eye_array(count, format="csr")
    jumps, values, filled = np.zeros(count + 1), np.zeros(count + 1), np.zeros(count, bool)
    for channel in {0, channels // 2, channels - 1}:
        for piece in pieces(frames):
            block = frames.read(channel, slice(piece.start, min(piece.stop + 1, count)))
            filled[piece.start :][: len(block)] |= np.isfinite(block).any(axis=(1, 2))
            steps = np.diff(block, axis=0)
            where = slice(piece.start + 1, piece.start + len(block))
            jumps[where] += np.nansum(steps**2, axis=(1, 2))
            values[where] += np.isfinite(steps).sum(axis=(1, 2))
    jumps = np.where(values > 0, jumps / np.maximum(values, 1), np.inf)
    noise = np.minimum(jumps[:-1], jumps[1:])  # a bad frame differs from both its neighbours
    known = np.isfinite(noise) & (noise > 0)
    typical = np.median(noise[known]) if known.any() else 1.0
    weights = np.where(known, 1 / np.maximum(noise / typical, 0.5), np.maximum(filled, 1e-6))
    return _shares(weights, rows)


def _shares(weights: np.ndarray, rows: int) -> sparse.csr_array:
    """Weighted means of runs of frames, of which those with no weight are in none."""
    frames = np.flatnonzero(weights)
    rows = min(rows, len(frames))
    row = np.arange(len(frames)) * rows // len(frames)
    values = weights[frames] / np.bincount(row, weights[frames])[row]
    return sparse.csr_array((values, (row, frames)), shape=(rows, len(weights)))


def _align(
    frames: Frames, shares: sparse.csr_array, aligners: list[ChannelAligner], team: Team
) -> np.ndarray:
    aligned = np.zeros((len(aligners), shares.shape[0], *aligners[0].shape), np.float32)
    by_frame = shares.astype(np.float32).tocsc()

    def one(channel: int) -> None:
        out = aligned[channel].reshape(shares.shape[0], -1)
        seen = np.zeros_like(out)
        for piece in pieces(frames):
            values = aligners[channel].align(frames.read(channel, piece)).reshape(-1, out.shape[1])
            rows = np.unique(by_frame[:, piece].indices)
            part = by_frame[:, piece][rows]
            known = np.isfinite(values)
            out[rows] += part @ np.where(known, values, 0)
            seen[rows] += part @ known.astype(np.float32)
        out /= np.where(seen > 0.5, seen, np.nan)

    team.map(one, range(len(aligners)))
    return aligned
