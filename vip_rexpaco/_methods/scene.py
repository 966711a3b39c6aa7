"""From a checked observation to aligned patches, and from the sky grid back to the caller's."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, sparse

from .._core.align import ChannelAligner
from .._core.annuli import smooth
from .._core.data_term import Scene
from .._core.geometry import Geometry, derotate, make_geometry
from .._core.imaging import Imaging, derotated_psf, padded_shape, transfer_function
from .._core.nuisance import MEAN_PRIOR_CHANNELS, Structure
from .._core.patches import MIN_FRAMES, Patch, Timeline, cut_patches
from .._core.threads import Team
from .._inputs.angles import LEAST_ROTATION
from .._inputs.observation import Frames, Observation

_MOST_ROWS = 96  # longer sequences are averaged in time, so that costs stay linear
_MOST_ROWS_IF_SMEARED = 384
_RUINED = 25.0  # times the typical frame's fluctuations
_PIECE = 2**21  # values read at a time
_WORTH_THREADS = 2**18  # values in the cube


@dataclass(frozen=True)
class Units:
    """Converts images between the sky grid's canonical form and the caller's."""

    observation: Observation
    geometry: Geometry

    @property
    def psf_peak(self) -> float:
        return float(self.observation.psf.max(axis=(1, 2)).mean())

    @property
    def flux(self) -> float:
        """The caller's flux for an internal flux of 1."""
        return self.observation.unit / self.psf_peak

    def by_channel(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """In the caller's order of channels."""
        return np.take(values, np.argsort(self.observation.channel_order), axis)

    def cube(self, images: np.ndarray) -> np.ndarray:
        """(channels, y, x) in the caller's order, or (y, x) if the caller has no channels."""
        return self.by_channel(images) if self.observation.spectral else images[0]

    def sky(self, deconvolved: np.ndarray) -> np.ndarray:
        return self.geometry.extend(deconvolved / self.flux)

    def deconvolved(self, sky: np.ndarray) -> np.ndarray:
        return self.geometry.crop(sky).astype(float) * self.flux

    def reblurred(self, sky: np.ndarray) -> np.ndarray:
        """Each channel of the sky through its PSF, light from beyond the frame included."""
        psf = self.observation.psf / self.psf_peak
        shape = padded_shape(self.geometry.sky_shape, psf.shape[-1])
        out = np.empty((len(sky), *self.geometry.frame_shape))
        for channel, image in enumerate(sky):
            spectrum = fft.rfft2(image, shape) * transfer_function(psf[channel], shape)
            out[channel] = self.geometry.crop(fft.irfft2(spectrum, shape))
        return out * self.observation.unit


def memory_needed(
    shape: tuple[int, int, int, int], references: int, threads: int, copies: int = 1
) -> int:
    """A generous count of the bytes that a run adds, with ``copies`` of the aligned data."""
    channels, frames, height, width = shape
    rows = min(frames, _MOST_ROWS_IF_SMEARED) + min(references, _MOST_ROWS)
    pixels = height * width
    groups = min(channels, 5)
    # A patch has at most about as many nodes as rows, and a few matrices of that size besides.
    statistics = pixels / 60 * (groups * 2 * (rows**2 + 64**2) + (groups + 3) * rows**2)
    sky = 2.2 * pixels * (channels * (28 + 2 * threads) + 120)
    return int(4 * ((0.5 + copies) * channels * rows * pixels + statistics + sky)) + 2**27


def useful_threads(observation: Observation, threads: int) -> int:
    """Threads slow a tiny cube down, and its result is the most easily swayed by their rounding."""
    return threads if np.prod(observation.cube.shape) > _WORTH_THREADS else 1


def require_information(observation: Observation, structure: Structure) -> None:
    """Without rotation or a reference star, only the prior on the mean can tell sky from star."""
    if np.ptp(observation.angles) >= LEAST_ROTATION or observation.reference is not None:
        return
    channels = len(observation.scales)
    if channels < MEAN_PRIOR_CHANNELS or not (structure.mean_prior and structure.spectral):
        raise ValueError(
            f"angle_list spans no rotation: that needs cube_ref, or at least {MEAN_PRIOR_CHANNELS} "
            f"channels (got {channels}) with the default preset and covariance"
        )


def geometry_of(observation: Observation) -> Geometry:
    return make_geometry(
        observation.cube.shape[2:],
        observation.cxy,
        observation.angles,
        observation.scales,
        observation.fwhm,
    )


def make_scene(
    observation: Observation, patch_size: int | None, team: Team
) -> tuple[Scene, Timeline]:
    """Align, and cut into patches ``patch_size`` pixels wide."""
    geometry = geometry_of(observation)
    channels = len(observation.scales)
    # The fewer the channels, the more a temporal correlation relies on a patch's pixels.
    width = patch_size or geometry.fwhm * (2.2 if channels > 4 else 2.9)
    side = max(round(width / geometry.data_step), 2)
    aligners = [ChannelAligner(geometry, channel) for channel in range(channels)]
    aligned, timeline = _aligned_sequence(observation, geometry, aligners, team)
    transmission = observation.transmission.astype(np.float32)
    gain = np.array([aligner.resample(transmission) for aligner in aligners]).clip(0)
    patches = cut_patches(aligned, gain, geometry, timeline, side, team)
    if not patches:
        raise ValueError(
            f"cube has no patch of {width:.0f} pixels square with enough valid pixels and frames; "
            "check mask and the missing pixels, or lower patch_size"
        )
    psf = observation.psf / Units(observation, geometry).psf_peak
    psf = np.array(team.map(lambda own: derotated_psf(own, observation.angles), psf))
    middle = float(observation.angles.min() + observation.angles.max()) / 2
    coverage = coverage_of(patches, geometry, team)
    return Scene(
        patches, Imaging(geometry, psf), side * geometry.data_step, middle, coverage
    ), timeline


def coverage_of(patches: list[Patch], geometry: Geometry, team: Team) -> np.ndarray:
    """Share of the sequence in which some patch sees each sky pixel."""
    height, width = geometry.sky_shape
    some = np.unique(np.linspace(0, len(geometry.zooms) - 1, 5).round().astype(int))

    def add(member: int, hits: np.ndarray) -> None:
        for patch in patches[member :: team.size]:
            zooms = geometry.zooms[some[some <= patch.channels[-1]], None]
            offsets = derotate(patch.offsets, patch.angles).reshape(-1, 2)
            x, y = (
                np.clip(star + zooms * along, 0, size - 1).round().astype(int)
                for star, along, size in zip(geometry.sky_star, offsets.T, (width, height))
            )
            shares = (zooms * geometry.data_step) ** 2 / len(patch.turns) / len(some)
            np.add.at(hits, (y * width + x).ravel(), shares.astype(np.float32).repeat(len(offsets)))

    hits = team.accumulate(add, (height * width,))
    return smooth(hits.reshape(height, width), geometry.fwhm / 2.355)


def _aligned_sequence(
    observation: Observation, geometry: Geometry, aligners: list[ChannelAligner], team: Team
) -> tuple[np.ndarray, Timeline]:
    """(channels, rows, y, x), with the reference star's rows last."""
    arc = np.deg2rad(np.ptp(observation.angles)) * max(geometry.frame_shape) / 2
    rows = int(np.clip(2 * arc / geometry.fwhm, _MOST_ROWS, _MOST_ROWS_IF_SMEARED))
    shares = _bins(observation.cube, rows)
    aligned = _align(observation.cube, shares, aligners, team)
    _drop_ruined(aligned)
    if observation.reference is not None:
        bins = _bins(observation.reference, _MOST_ROWS)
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
    if len(spread) > 2 * MIN_FRAMES and typical > 0:
        aligned[:, np.ma.filled(spread > _RUINED * typical, False)] = np.nan


def _pieces(frames: Frames) -> list[slice]:
    _, count, height, width = frames.shape
    length = max(_PIECE // (height * width), 3)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def _bins(frames: Frames, rows: int) -> sparse.csr_array:
    """(rows, frames) means of neighbouring frames, in which noisy ones count less."""
    channels, count = frames.shape[:2]
    if count <= rows:
        return sparse.eye_array(count, format="csr")
    jumps, values, filled = np.zeros(count + 1), np.zeros(count + 1), np.zeros(count, bool)
    for channel in {0, channels // 2, channels - 1}:
        for piece in _pieces(frames):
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
        for piece in _pieces(frames):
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
