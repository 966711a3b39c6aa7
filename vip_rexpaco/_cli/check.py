"""What a job would read, and every doubt about it, without computing its result."""

from argparse import Namespace
from collections import defaultdict
from typing import Any

import numpy as np

from .._api.session import session_of
from .._inputs.options import Options
from .._runtime.warn import warn
from ..exceptions import InputWarning
from .console import DONE, warnings_so_far
from .job import make_job
from .parser import setting_texts
from .settings import FUNCTIONS, SETTINGS


def run(arguments: Namespace) -> int:
    """The command ``check``, for the first method that takes all the settings given."""
    texts = setting_texts(arguments)
    fitting = (name for name in FUNCTIONS if all(name in SETTINGS[key].commands for key in texts))
    job = make_job(next(fitting, "disk"), texts)
    _check(job.arguments(job.read(verbose=True)), job.options)
    doubts = len(warnings_so_far())
    print(f"{doubts} doubt(s), given as warnings." if doubts else "No doubt.")
    return DONE


def _check(given: dict[str, Any], options: Options) -> None:
    """Warn and refuse as the functions would before they start."""
    if "psf" not in given and "fwhm" not in given:
        warn("there is no PSF; a run will need --psf or --fwhm", InputWarning)
        # A stand-in of an ordinary width lets the other checks go on.
        given["psf"] = 0.5 ** (np.sum((np.indices((13, 13)) - 6) ** 2, axis=0) / 1.5**2)
    with session_of(options, defaultdict(lambda: None, given)):
        pass
