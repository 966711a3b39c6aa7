"""Small observations, and dense versions of what the core keeps in factors."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from vip_rexpaco._core.data_term import DataTerm
from vip_rexpaco._core.geometry import turns_of
from vip_rexpaco._core.nuisance import Nuisance, Structure
from vip_rexpaco._core.patches import Patch, Timeline
from vip_rexpaco._core.threads import Team
from vip_rexpaco._inputs.observation import Observation
from vip_rexpaco._methods.scene import make_scene

ALONE = Team()
PAPER = Structure(temporal=False, speckle_modes=0, mean_prior=False, all_samples=False)
STRUCTURES = {"default": Structure(), "paper": PAPER}

# (frame shape, star as (x, y))
FRAMES = {
    "odd": ((25, 25), (12.0, 12.0)),
    "even": ((24, 24), (12.0, 12.0)),
    "oblong, star between pixels": ((21, 30), (16.3, 9.6)),
}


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


def seen_by_patches(scene, sky):
    """(frames, y, x, channels), NaN where no patch lies."""
    geometry = scene.imaging.geometry
    model = scene.imaging.forward(sky, ALONE)
    rows = max(len(patch.rows) for patch in scene.patches)
    seen = np.full((rows, *map(len, geometry.data_axes[::-1]), len(sky)), np.nan)
    for patch in scene.patches:
        block = np.tensordot(patch.blend, patch.sample(model, geometry.model_star), 1)
        seen[:, *patch.pixels, : block.shape[2]] = block
    return seen


def learnt(term):
    residuals = term.residuals()
    term.start(residuals, sky_free=False)
    term.learn(residuals, sweeps=2)
    term.slope(residuals)
    return term


def data_term(observation, structure=STRUCTURES["default"], team=ALONE):
    return learnt(DataTerm(make_scene(observation, 6, team)[0], structure, team))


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
        gain=np.ones((pixels, depth), np.float32),
        turns=turns_of(np.zeros(rows)),
        blend=np.eye(rows, dtype=np.float32),
        drift=np.eye(rows, dtype=np.float32),
    )


def statistics_of(blocks, structure, sweeps=8):
    """Of patches that all lie at one place."""
    patches = [patch_of(block) for block in blocks]
    nuisance = Nuisance(patches, structure, 5.0)
    for patch, statistics in zip(patches, nuisance.patches):
        statistics.start(patch.data.copy(), None)
    for _ in range(sweeps):
        nuisance.update(lambda n: patches[n].data.copy(), ALONE)
    return nuisance.patches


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
