"""Simulated sequences with a known disk, and the command line that the scripts here share."""

import argparse
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from vip_rexpaco import rexpaco
from vip_rexpaco.simulate import Sequence, disk_image, inject_disk, simulate


class Case(NamedTuple):
    night: Sequence
    truth: np.ndarray

    @property
    def field(self):
        axis = np.arange(len(self.truth)) - len(self.truth) // 2
        radius = np.hypot(axis, axis[:, None])
        return (radius > 7) & (radius < 0.45 * len(axis))

    @property
    def blurred(self):
        return fftconvolve(self.truth, self.night.psf.mean(axis=0), mode="same")

    def reconstruct(self, **options):
        night = self.night
        arguments = night.cube, night.angles, night.scale_list, night.psf
        return rexpaco(*arguments, verbose=False, full_output=True, **{"nproc": 1, **options})

    def error(self, result):
        """N-RMSE of the deconvolved image's channel mean."""
        return distance(result.deconvolved.mean(axis=0), self.truth, self.field)


def make_case(shape, contrast, channels=6, frames=20, size=61, seed=1, **night_options):
    night = simulate(channels, frames, size, seed=seed, **night_options)
    truth = contrast * disk_image(shape, size, 20.0)
    cube = inject_disk(night.cube, night.angles, night.psf, truth)
    return Case(night._replace(cube=cube), truth)


def distance(image, reference, where):
    return np.linalg.norm((image - reference)[where]) / np.linalg.norm(reference[where])


def run(*parts):
    """Run the parts named on the command line, or all."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", metavar="|".join(by_name))
    for name in parser.parse_args().parts or by_name:
        print(f"== {name}", flush=True)
        by_name[name]()
