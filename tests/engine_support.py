"""Small observations, and dense versions of what the engine keeps in factors."""

from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

import numpy as np
from scipy import ndimage, sparse

from vip_rexpaco._api.alignment import make_model
from vip_rexpaco._covariance.covariances import Structure, uncorrelated
from vip_rexpaco._covariance.learning import Statistics, updated_statistics
from vip_rexpaco._inputs.observation import Observation
from vip_rexpaco._likelihood.approximate_model import ApproximateModel, DirectModel, Signal
from vip_rexpaco._operators.geometry import turns_of
from vip_rexpaco._operators.patches import Patch, Timeline
from vip_rexpaco._operators.patchwork import Patchwork
from vip_rexpaco._runtime.threads import Team
from vip_rexpaco._tuning import TUNING

ALONE = Team()
PAPER = Structure(pooled=False, speckle_modes=0, mean_prior=False, all_samples=False)
STRUCTURES = {"default": Structure(), "paper": PAPER}

# (frame shape, star as (x, y))
FRAMES = {
    "odd": ((25, 25), (12.0, 12.0)),
    "even": ((24, 24), (12.0, 12.0)),
    "oblong, star between pixels": ((21, 30), (16.3, 9.6)),
}


def tuned(**choices):
    """A context in which some of the estimator's constants differ."""
    assert choices.keys() <= vars(TUNING).keys()
    return mock.patch.dict(vars(TUNING), choices)


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def inner(a, b):
    assert np.shape(a) == np.shape(b)
    return float(np.sum(np.asarray(a, float) * b))


def error(found, expected):
    """Norm of the difference, over the expected norm."""
    assert np.shape(found) == np.shape(expected)
    return np.linalg.norm(np.asarray(found, float) - expected) / np.linalg.norm(expected)


def assert_adjoint(forward, adjoint, x, y):
    """The dot test, also on a pair whose product is large."""
    seen = forward(x)
    assert np.any(seen)
    for other in (y, seen.copy()):
        gap = inner(seen, other) - inner(x, adjoint(other.copy()))
        assert abs(gap) < 5e-6 * np.linalg.norm(seen) * np.linalg.norm(other)


def finite_differences(cost, images, step=1e-5):
    nudges = step * np.eye(images.size).reshape(-1, *images.shape)
    slopes = [(cost(images + nudge) - cost(images - nudge)) / (2 * step) for nudge in nudges]
    return np.reshape(slopes, images.shape)


def gaussian(shape, centre, fwhm):
    """A spot of peak 1 at ``centre``; that and ``fwhm`` are (x, y)."""
    y, x = np.indices(shape)
    wide, high = np.broadcast_to(fwhm, 2)
    return 0.5 ** (4 * (((x - centre[0]) / wide) ** 2 + ((y - centre[1]) / high) ** 2))


def in_frame(offset, angle):
    """Where a source at ``offset`` on the sky lies in a frame, by VIP's convention."""
    cos, sin = np.cos(np.deg2rad(angle)), np.sin(np.deg2rad(angle))
    return np.array([offset[0] * cos + offset[1] * sin, offset[1] * cos - offset[0] * sin])


def one_row_each(angles):
    return Timeline(angles, sparse.eye_array(len(angles), format="csr"))


@dataclass
class ArrayFrames:
    cube: np.ndarray

    @property
    def shape(self):
        return self.cube.shape

    def read(self, channel, frames):
        return self.cube[channel, frames].astype(np.float32)


def speckles(shape, seed=0):
    """(channels, frames, y, x): correlated along every axis, over a static pattern."""
    slow = ndimage.gaussian_filter(noise(shape, seed), (1.5, 1, 1, 1))
    static = ndimage.gaussian_filter(noise(shape[2:], 1000), 1)
    return 20 + 30 * static + slow / slow.std() + 0.5 * noise(shape, seed + 1)


def observe(cube, angles=None, star=None, fwhm=3.0, band=1.3, transmission=None, reference=None):
    """``cube`` is (channels, frames, y, x); the PSF is a Gaussian that grows with wavelength."""
    channels, frames, height, width = cube.shape
    zooms = np.linspace(1, band, channels)
    half = int(np.ceil(2 * fwhm * zooms[-1]))
    psf = np.array([gaussian((2 * half + 1,) * 2, (half, half), fwhm * zoom) for zoom in zooms])
    return Observation(
        cube=ArrayFrames(cube),
        reference=None if reference is None else ArrayFrames(reference),
        unit=1.0,
        angles=np.linspace(-15, 45, frames) if angles is None else angles,
        scales=zooms[-1] / zooms,
        psf=psf,
        frame_psf=None,
        fwhm=fwhm * zooms,
        transmission=np.ones((height, width)) if transmission is None else transmission,
        cxy=star or (float(width // 2), float(height // 2)),
        spectral=True,
        channel_order=np.arange(channels),
        frame_order=np.arange(frames),
        setup=None,
    )


def awkward_observation(frame="odd", channels=6, frames=10):
    """With a coronagraph, a hole, a lost frame, and a channel that is dead on one side."""
    shape, star = FRAMES[frame]
    cube = speckles((channels, frames, *shape))
    cube[:, :, 5:8, 6:9] = np.nan
    cube[:, 3, 14:] = np.nan
    if channels > 2:
        cube[1, :, :, 16:] = np.nan
    return observe(cube, star=star, transmission=1 - 0.9 * gaussian(shape, star, 6))


def point(geometry, offset):
    """A sky that is 1 on the pixel nearest ``offset``, and that pixel's own offset."""
    x, y = np.round(geometry.sky_star + offset).astype(int)
    sky = np.zeros((len(geometry.zooms), *geometry.sky_shape), np.float32)
    sky[:, y, x] = 1
    return sky, np.array([x, y]) - geometry.sky_star


def model_of(observation, patch_size=6, structure=STRUCTURES["default"], team=ALONE, **options):
    return make_model(observation, structure, team, patch_size, **options)


def seen_by_patches(model, sky):
    """(frames, y, x, channels), NaN where no patch lies."""
    geometry, grid = model.data.geometry, model.grid(Signal(sky))
    rows = max(len(patch.rows) for patch in model.data.patches)
    seen = np.full((rows, *map(len, geometry.data_axes[::-1]), len(sky)), np.nan)
    for patch in model.data.patches:
        block = np.tensordot(patch.blend, patch.sample(grid, geometry.model_star), 1)
        seen[:, patch.pixels[0], patch.pixels[1], : block.shape[2]] = block
    return seen


def learnt(data, structure, sweeps=2, team=ALONE):
    """Every patch's own statistics, however short the sequence."""
    statistics = [uncorrelated(patch, structure, patch.data.copy()) for patch in data.patches]
    with tuned(few_frames=0):
        for _ in range(sweeps):
            statistics = updated_statistics(
                data, structure, statistics, lambda n: data.patches[n].data.copy(), team
            )
    return statistics


@dataclass(frozen=True)
class Likelihood:
    """Half the chi-square as a function of the sky alone."""

    approximate: ApproximateModel
    model: DirectModel
    statistics: Statistics

    @property
    def geometry(self):
        return self.approximate.data.geometry

    def gradient(self, images, colours=None):
        residuals = self.model.residuals(Signal(images, colours))
        return self.model.gradient(self.statistics, residuals, colours).images

    def hessian(self, images, colours=None, subsampled=False):
        return self.model.hessian(self.statistics)(Signal(images, colours), subsampled).images


def likelihood_of(observation, structure=STRUCTURES["default"], team=ALONE, **options):
    model = model_of(observation, structure=structure, team=team, **options)
    return Likelihood(model, model, learnt(model.data, structure, team=team))


def patch_of(data, channels=None):
    """A patch that holds ``data`` (rows, pixels, depth), for statistics only."""
    rows, pixels, depth = data.shape
    offsets = np.column_stack([np.arange(pixels), np.zeros(pixels)])
    return Patch(
        data=np.ascontiguousarray(data, np.float32),
        rows=np.arange(rows),
        pixels=(np.zeros(pixels, int), np.arange(pixels)),
        channels=np.arange(depth) if channels is None else channels,
        tile=(0, 0),
        offsets=offsets,
        points=offsets,
        transmission=np.ones((pixels, depth), np.float32),
        turns=turns_of(np.zeros(rows)),
        blend=np.eye(rows, dtype=np.float32),
        drift=np.eye(rows, dtype=np.float32),
    )


def patchwork_of(patches):
    """Of patches that all lie at one place, for statistics only."""
    timeline = one_row_each(np.zeros(len(patches[0].rows)))
    side = int(np.ceil(len(patches[0].points) ** 0.5))
    return Patchwork(patches, SimpleNamespace(data_step=1.0), timeline, side, 0.0, None)


def statistics_of(blocks, structure, sweeps=8):
    return learnt(patchwork_of([patch_of(block) for block in blocks]), structure, sweeps)


def chi_square(statistics, block):
    """That of the whitened fluctuations, and that of the mean under its prior."""
    total = np.sum(statistics.whiten(block.astype(np.float32)).astype(float) ** 2)
    for group, part in enumerate(statistics.groups()):
        mean = np.tensordot(statistics.weights[group].astype(float), block, 1)
        white = statistics.spatial[group] @ mean @ statistics.modes[part].T
        total += statistics.mean_precision[group] * np.sum(white**2)
    return total


def gram(whitener):
    return whitener.astype(float).T @ whitener


def kron(temporal, spatial, spectral):
    """For (rows, pixels, channels) blocks, flattened."""
    return np.kron(np.kron(temporal, spatial), spectral)


def dense_precision(statistics):
    total = 0
    for group, part in enumerate(statistics.groups()):
        weights = statistics.weights[group].astype(float)
        temporal = gram(statistics.temporal[group])
        temporal += statistics.mean_precision[group] * np.outer(weights, weights)
        total += kron(temporal, gram(statistics.spatial[group]), gram(statistics.modes[part]))
    return total


def decaying(size, correlation):
    """The correlation matrix of a first-order autoregression."""
    return correlation ** np.abs(np.arange(size) - np.arange(size)[:, None])


def draw(temporal, spatial, spectral, seed=0):
    """A Gaussian block (rows, pixels, channels) with these three covariances."""
    roots = [np.linalg.cholesky(factor) for factor in (temporal, spatial, spectral)]
    white = noise([len(root) for root in roots], seed)
    return np.einsum("tu,kj,cd,ujd->tkc", *roots, white, optimize=True).copy()


def sample_covariance(size, samples=12, seed=0):
    values = draw(np.eye(samples), decaying(size, 0.8), np.eye(1), seed)[..., 0]
    values *= np.linspace(1, 3, size)
    return values.T @ values / samples


def shrunk(covariance, share):
    return (1 - share) * covariance + share * np.diag(np.diag(covariance))
