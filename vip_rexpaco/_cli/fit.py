"""The command ``fit``: a disk's measurements, from one night or several."""

import math
from argparse import Namespace
from typing import Any

from ..results import FitResult
from .console import DONE
from .job import make_job
from .nights import Nights, read_nights, several_nights, summed_likelihood
from .parser import setting_texts
from .reduce import checked_output, print_sources, save_with_history


def run(arguments: Namespace) -> int:
    """Fit the default model, and save it. There is no partial result for a signal to wait for."""
    nights, verbose = several_nights(arguments), not arguments.quiet
    if nights is None:
        job = make_job("fit", setting_texts(arguments))
        nights = Nights(job.name, {"": job})
    jobs = list(nights.jobs.values())
    output, readings = checked_output(nights.name, jobs, arguments), read_nights(nights, verbose)
    result = _fitted(summed_likelihood(nights, readings, verbose), arguments.samples)
    path = save_with_history(result, jobs, readings, output)
    if verbose:
        _print_parameters(result)
        print_sources(result)
        print(f"Wrote {path}")
    return DONE


def _fitted(likelihood: Any, samples: int) -> FitResult:
    from .._api.fit import fit_disk  # A faulty file need not wait for numba.

    return fit_disk(likelihood, samples=samples)


def _print_parameters(result: FitResult) -> None:
    for name, value, error, unit in result.parameters.iterrows("name", "value", "error", "unit"):
        # Two digits of the error, and the value to the same place.
        places = max(0, 1 - math.floor(math.log10(error))) if 0 < error < math.inf else 2
        print(f"{name:<15}{value:9.{places}f} +/- {error:.{places}f} {unit}".rstrip())
    verdict = "The model fits" if result.details.fits else "THE MODEL DOES NOT FIT"
    print(f"{verdict}: what it leaves is {result.details.misfit:.1f} times the noise.")
