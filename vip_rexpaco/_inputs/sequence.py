"""The frames as the estimator takes them: aligned on the speckles, and binned in time."""

import numpy as np
from scipy import ndimage, sparse

from .._operators.align import ChannelAligner
from .._operators.annuli import smooth
from .._operators.geometry import Geometry
from .._operators.patches import Timeline
from .._runtime.threads import Team
from .._tuning import TUNING
from .observation import Frames, Observation, pieces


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
        bins = _bins(observation.reference, TUNING.rows[0])
        reference = _align(observation.reference, bins, aligners, team)
        for target, other in zip(aligned, reference):
            _match_star(target, other, geometry)
        aligned = np.concatenate([aligned, reference], axis=1)
        shares = sparse.vstack([shares, sparse.csr_array((bins.shape[0], shares.shape[1]))]).tocsr()
    return aligned, Timeline(observation.angles, shares)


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
    row = np.arange(count) * rows // count
    return sparse.csr_array((weights / np.bincount(row, weights)[row], (row, np.arange(count))))


def _align(
    frames: Frames, shares: sparse.csr_array, aligners: list[ChannelAligner], team: Team
) -> np.ndarray:
    aligned = np.zeros((len(aligners), shares.shape[0], *aligners[0].shape), np.float32)
    by_frame = shares.astype(np.float32).tocsc()

    def one(channel: int) -> None:
        out = aligned[channel].reshape(shares.shape[0], -1)
        seen = np.zeros_like(out) if shares.shape[0] < shares.shape[1] else None
        for piece in pieces(frames):
            values = aligners[channel].align(frames.read(channel, piece)).reshape(-1, out.shape[1])
            if seen is None:
                out[piece] = values
                continue
            rows = slice(by_frame.indices[piece.start], by_frame.indices[piece.stop - 1] + 1)
            known = np.isfinite(values)
            out[rows] += by_frame[rows, piece] @ np.where(known, values, 0)
            seen[rows] += by_frame[rows, piece] @ known.astype(np.float32)
        if seen is not None:
            out /= np.where(seen > 0.5, seen, np.nan)

    team.map(one, range(len(aligners)))
    return aligned


def _match_star(target: np.ndarray, reference: np.ndarray, geometry: Geometry) -> None:
    """Give the reference's rows (n, y, x) the target's flux and background, in place.

    The flux comes from the speckles' fine structure, which a disk hardly shares.
    """
    counts = [np.isfinite(rows).sum(axis=0) for rows in (target, reference)]
    known = (counts[0] > 0) & (counts[1] > 0)
    sigma = geometry.fwhm / geometry.data_step / 2
    inside = ndimage.minimum_filter(known, 2 * round(sigma) + 1)
    if not inside.any():
        reference[:] = np.nan
        return
    means = [
        np.nansum(rows, axis=0) / np.maximum(n, 1) * known
        for rows, n in zip((target, reference), counts)
    ]
    support = np.maximum(smooth(known.astype(float), sigma), 1e-6)
    ours, theirs = ((mean - smooth(mean, sigma) / support)[inside] for mean in means)
    likeness = ours @ theirs / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-30)
    if not likeness > 0.3:
        raise ValueError(
            f"cube_ref does not show the speckles of cube (correlation {likeness:.2f}, expected "
            "above 0.3); check its centring, orientation and order of channels"
        )
    factor = ours @ theirs / (theirs @ theirs)
    radius = np.hypot(*np.meshgrid(*geometry.data_axes))[known]
    outer = (means[0] - factor * means[1])[known][radius >= np.quantile(radius, 0.8)]
    reference *= factor
    reference += np.median(outer)
