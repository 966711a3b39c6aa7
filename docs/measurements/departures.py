"""What each departure from the paper is worth: undo it alone, by patching private names."""

import time
import warnings
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np
from cases import make_case, run

from vip_rexpaco._core import geometry, nuisance, penalties
from vip_rexpaco._core.data_term import DataTerm
from vip_rexpaco._core.nuisance import Structure
from vip_rexpaco._methods import disk_options, estimate, variants


def structure(**changes):
    return patch.object(disk_options, "Plan", partial(estimate.Plan, Structure(**changes)))


def plain_start(term, residuals, sky_free, start=DataTerm.start):
    start(term, residuals, sky_free=False)
    term.learn(residuals, sweeps=3)


def compare(changes, cases, **options):
    for name, undone in changes.items():
        start = time.process_time()
        with undone, warnings.catch_warnings(action="ignore"):
            errors = [case.error(case.reconstruct(nproc=1, **options)) for case in cases]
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
        "no sky-free start": patch.object(DataTerm, "start", plain_start),
        "sparsity not reweighted": patch.object(penalties, "_EVIDENT", 1e9),
        "smoothing not steered": patch.object(estimate, "steered_penalty", lambda plain, *_: plain),
        "flux not given back": patch.object(estimate, "_MOST_GAIN", 1.0),
        "statistics never held": patch.object(estimate, "_LEARNING_ROUNDS", 1000),
        "frames not shrunk": patch.object(geometry, "DATA_FWHM", 1e9),
    }
    compare(changes, cases)


def preset():
    changes = {
        "preset": nullcontext(),
        "tolerance 1e-6": patch.object(variants, "_PAPER_TOLERANCE", 1e-6),
        "variances not corrected": patch.object(nuisance, "_MOST_OWN_WEIGHT", 0.0),
        "frames not shrunk": patch.object(geometry, "DATA_FWHM", 1e9),
    }
    compare(changes, [make_case("ellipse", 2e-6, channels=4, size=45)], preset="paper")


if __name__ == "__main__":
    run(defaults, preset)
