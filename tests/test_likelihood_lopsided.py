"""A PSF with a lobe on one side, which stands still while the sky turns."""

from dataclasses import replace

import numpy as np
import pytest
from engine_support import error, gaussian, model_of, observe, speckles
from methods_support import RADIUS, SIZE, may_be_blind, night, with_disk

from vip_rexpaco import DiskLikelihood
from vip_rexpaco._likelihood.approximate_model import Signal
from vip_rexpaco._likelihood.full_model import FullModel
from vip_rexpaco._likelihood.lopsided import lopsided_light
from vip_rexpaco._operators.frame_imaging import FrameImaging


def with_lobe(psf):
    size = psf.shape[-1]
    return psf + 0.1 * gaussian((size, size), (size // 2 + 4, size // 2 + 1), 3)


def changes(model, residuals):
    """What the frames show of a sky, about its mean in time."""
    seen = [patch.data - residuals(n) for n, patch in enumerate(model.data.patches)]
    return np.concatenate([(own - own.mean(axis=0)).ravel() for own in seen])


@pytest.mark.parametrize("channels", [2, 6])
def test_the_correction_gives_what_blurring_every_frame_does(channels):
    observation = observe(speckles((channels, 12, 33, 33)))
    model = model_of(replace(observation, psf=with_lobe(observation.psf)))
    geometry = model.data.geometry
    offsets = geometry.sky_offsets()
    ring = np.exp(-((np.abs(offsets) - 9) ** 2) / 8) * (1 + offsets.real / 30)
    sky = np.array([ring] * channels, np.float32)
    frames = FrameImaging(geometry, observation.angles, model.frame_psf[:, None])
    exact = changes(model, FullModel(model, frames).residuals(Signal(sky)))
    approximate, light = model.residuals(Signal(sky)), lopsided_light(model, sky)
    corrected = error(changes(model, lambda n: approximate(n) - light(n)), exact)
    assert corrected < min(0.02, error(changes(model, approximate), exact) / 3)


@may_be_blind
def test_a_broad_disk_in_one_channel_keeps_its_flux():
    y, x = np.indices((SIZE, SIZE)) - SIZE // 2
    shape = np.exp(-((RADIUS - 13) ** 2) / 18) * (1 + x / 40 + x * y / 600)
    misses = []
    for seed in range(3):
        empty = night(channels=1, seed=seed)
        seen = with_disk(empty._replace(psf=with_lobe(empty.psf)), 2e-4 * shape)
        likelihood = DiskLikelihood(seen.cube[0], seen.angles, psf=seen.psf[0], verbose=False)
        down, here, up = (likelihood((1 + step) * 2e-4 * shape) for step in (-0.1, 0, 0.1))
        curvature = (2 * here - up - down) / 0.1**2
        miss = (up - down) / 0.2 / curvature
        assert abs(miss) < 0.02
        misses.append(miss * np.sqrt(curvature))
    assert np.sqrt(np.mean(np.square(misses))) < 2
