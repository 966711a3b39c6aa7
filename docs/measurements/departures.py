"""What each departure from the paper is worth: undo it alone, by patching private names."""

import time
import warnings
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from cases import make_case, run

from vip_rexpaco._core import align, geometry, nuisance, penalties, thinning
from vip_rexpaco._core.data_term import DataTerm
from vip_rexpaco._core.nuisance import Structure
from vip_rexpaco._methods import disk_options, estimate, scene, sure, variants


def structure(**changes):
    return patch.object(disk_options, "Plan", partial(estimate.Plan, Structure(**changes)))


@contextmanager
def plain_start(start=DataTerm.start):
    def with_the_sky(term, residuals, sky_free):
        start(term, residuals, sky_free=False)
        term.learn(residuals, sweeps=3)

    with patch.object(DataTerm, "start", with_the_sky), patch.object(estimate, "_LEAK", np.inf):
        yield


def one_noise_level(self, null, share, by_annulus=estimate.Estimate._set_noise):
    by_annulus(self, null, share)
    seen = self.annuli.coverage > 0.5 * self.annuli.coverage.max()
    maps = self.noise.slope, self.noise.flux
    self.noise = penalties.Noise(*(np.full_like(one, np.median(one[seen])) for one in maps))


@contextmanager
def onto_the_reddest(resample=align.resampling_matrix):
    def finer(*arguments):
        plain = geometry.make_geometry(*arguments)
        step, ends = 1 / plain.zooms.max(), np.array(plain.frame_shape[::-1]) - 1
        axes = tuple(geometry._data_axis(star, end, step) for star, end in zip(plain.star, ends))
        return replace(plain, data_step=step, data_axes=axes)

    def enlarge(positions, size, stretch):
        return resample(positions, size, max(stretch, 1))

    with (
        patch.object(scene, "make_geometry", finer),
        patch.object(align, "resampling_matrix", enlarge),
    ):
        yield


def weighted_shrinkage(self, freeze=nuisance.PatchStatistics.freeze_shrinkage):
    """The paper's formula, which needs the same ratio of traces as that for equal weights."""
    weights = 1 / self.variances[0] / np.sum(1 / self.variances[0])
    epsilon, zeta = np.sum(weights**2), np.sum(weights**3)
    nu, eta = 1 - epsilon - 2 * zeta + 2 * epsilon**2, epsilon - 2 * zeta + epsilon**2
    traces = self.shrinkages * len(weights) - 1
    weighted = np.clip(1 + (eta * traces - (1 - epsilon) ** 2) / nu, 0, 1)
    self.shrinkages = np.where(self.shrinkages < 1, weighted, 1)
    freeze(self)


def compare(changes, cases, **options):
    for name, undone in changes.items():
        start = time.process_time()
        with undone, warnings.catch_warnings(action="ignore"):
            errors = [case.error(case.reconstruct(**options)) for case in cases]
        print(f"{name:32} {np.round(errors, 3)} {time.process_time() - start:5.1f} s", flush=True)


def defaults():
    print("ellipse at 1e-6, spiral at 1e-6, circle at 1e-5, ring at 5e-6")
    shapes = ("ellipse", 1e-6), ("spiral", 1e-6), ("circle", 1e-5), ("ring", 5e-6)
    cases = [make_case(*shape, channels=8) for shape in shapes]
    changes = {
        "defaults": nullcontext(),
        "no temporal covariance": structure(temporal=False),
        "one factor for all modes": structure(speckle_modes=0),
        "no prior on the mean": structure(mean_prior=False),
        "shrinkage counts frames only": structure(all_samples=False),
        "no sky-free start": plain_start(),
        "sparsity not reweighted": patch.object(penalties, "_EVIDENT", 1e9),
        "smoothing not steered": patch.object(estimate, "steered_penalty", lambda plain, *_: plain),
        "flux not given back": patch.object(estimate, "_MOST_GAIN", 1.0),
        "statistics never held": patch.object(estimate, "_LEARNING_ROUNDS", 1000),
        "one noise level": patch.object(estimate.Estimate, "_set_noise", one_noise_level),
        "no colour penalty": patch.object(penalties, "_TINT_PER_NOISE", 1e6),
    }
    compare(changes, cases)


def special_cases():
    """Departures that the cases above do not call on."""
    bright = make_case("circle", 1e-3, channels=8)
    oversampled = make_case("ellipse", 1e-6, size=101, fwhm=8)
    long_arcs = make_case("ellipse", 1e-6, frames=40, size=101, rotation=90)
    for name, undone, case in (
        ("bright disk outlined once", patch.object(estimate, "_MOST_OUTLINES", 1), bright),
        ("frames not shrunk", patch.object(geometry, "DATA_FWHM", 1e9), oversampled),
        ("steps take every node", patch.object(thinning, "MOST_NODES", 1000), long_arcs),
    ):
        compare({"defaults": nullcontext(), name: undone}, [case])
    cases = [make_case(shape, 2e-6, seed=2) for shape in ("ellipse", "circle", "spiral")]
    plain = patch.object(sure, "_FREEDOM_WEIGHT", 1.0)
    compare({"SURE": nullcontext(), "plain SURE": plain}, cases, regularization="sure")


def preset():
    changes = {
        "preset": nullcontext(),
        "tolerance 1e-6": patch.object(variants, "_SOLVER_TOLERANCE", 1e-6),
        "variances not corrected": patch.object(nuisance, "_MOST_OWN_WEIGHT", 0.0),
        "enlarged onto the reddest": onto_the_reddest(),
        "weighted shrinkage": patch.object(
            nuisance.PatchStatistics, "freeze_shrinkage", weighted_shrinkage
        ),
    }
    cases = [make_case(shape, 2e-6, channels=4, size=45) for shape in ("ellipse", "spiral")]
    compare(changes, cases, preset="paper")


if __name__ == "__main__":
    run(defaults, special_cases, preset)
