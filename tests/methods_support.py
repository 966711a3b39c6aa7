"""Small simulated sequences with a known sky."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import fftconvolve

from vip_rexpaco import paco, rexpaco
from vip_rexpaco.simulate import disk_image, inject_disk, inject_source, simulate

SIZE = 45
RADIUS = np.hypot(*(np.indices((SIZE, SIZE)) - SIZE // 2))
FIELD = (RADIUS > 6) & (RADIUS < 20)

# For a disk that fills most of its circles, as any ring does in so small a field.
may_be_blind = pytest.mark.filterwarnings("ignore::vip_rexpaco.exceptions.BlindSpotWarning")


@cache
def night(channels=6, frames=16, seed=4):
    return simulate(channels, frames, SIZE, rotation=60, seed=seed)


def with_disk(sequence, image):
    return sequence._replace(cube=inject_disk(sequence.cube, sequence.angles, sequence.psf, image))


def call(method, sequence, **options):
    arguments = sequence.cube, sequence.angles, sequence.scale_list, sequence.psf
    return method(*arguments, **{"verbose": False, "full_output": True, "nproc": 1} | options)


@cache
def of_empty_night(method):
    return call(method, night())


def point_noise():
    """Of `paco`'s flux, 12 pixels from the star."""
    return of_empty_night(paco).flux[np.abs(RADIUS - 12) < 2].std()


def model(result):
    """The re-blurred model, averaged over the channels."""
    return result.reblurred.mean(axis=0) if result.reblurred.ndim == 3 else result.reblurred


def with_source(sequence, xy, flux):
    cube = inject_source(sequence.cube, sequence.angles, sequence.psf, xy, flux)
    return sequence._replace(cube=cube)


def nrmse(image, truth):
    return np.linalg.norm((image - truth)[FIELD]) / np.linalg.norm(truth[FIELD])


def blurred(image, sequence):
    return fftconvolve(image, sequence.psf.mean(axis=0), mode="same")


@cache
def belt():
    """The sequence, its disk and the default reconstruction."""
    truth = 2e-5 * disk_image("ellipse", SIZE, 35.0)
    sequence = with_disk(night(), truth)
    return sequence, truth, call(rexpaco, sequence)
