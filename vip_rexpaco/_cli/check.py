"""What a job would read, and every doubt about it, without computing its result."""

from functools import partial
from typing import Any

import numpy as np

from .._api.session import memory_needed
from .._inputs.options import thread_count
from .._inputs.prepare import Needs, prepare
from .._runtime.warn import warn
from ..exceptions import InputWarning
from .arguments import Inputs

_CHECKED = ("scale_list", "psf", "fwhm", "wavelengths", "transmission", "mask", "cxy", "cube_ref")


def check_inputs(inputs: Inputs) -> None:
    """Warn and refuse as the functions would before they start."""
    given = inputs.arguments
    arguments: dict[str, Any] = {name: given.get(name) for name in _CHECKED}
    if "psf" not in given and "fwhm" not in given:
        warn("there is no PSF; a run will need --psf or --fwhm", InputWarning)
        # A stand-in of an ordinary width lets the other checks go on.
        arguments["psf"] = 0.5 ** (np.sum((np.indices((13, 13)) - 6) ** 2, axis=0) / 1.5**2)
    needs = Needs(
        joint_channels=given.get("mode") != "adi",
        frame_psf=given.get("forward") == "full",
        patch_size=given.get("patch_size"),
        memory=partial(memory_needed, threads=thread_count(given.get("nproc"))),
    )
    arguments["self_calibrate"] = given.get("self_calibrate", True) and "preset" not in given
    prepare(given["cube"], given["angle_list"], **arguments, needs=needs)
