"""The work and the time of one product with the likelihood's Hessian."""

from typing import NamedTuple

import numpy as np

from ..._api.session import Inputs, session_of
from ..._inference.reconstruction import reconstruct
from ..._inference.state import Plan, completed, first_state
from ..._kernels.hessian import hessian_operations
from ..._likelihood.hessian import Hessian
from ...simulate import Sequence
from .machine import best_time

_TRIALS = 20


class HotLoop(NamedTuple):
    """One product, over all patches and threads."""

    operations: int
    traffic: int  # bytes
    seconds: float


def measure_hot_loop(night: Sequence, threads: int) -> HotLoop:
    """With the statistics and the nodes on which a default reconstruction ends."""
    inputs = Inputs(
        night.cube, night.angles, night.scale_list, night.psf, fwhm=None, wavelengths=None,
        transmission=None, mask=None, cxy=None, cube_ref=None, nproc=threads, patch_size=None,
        radial_gradient=True,
        self_calibrate=False,
    )  # fmt: skip
    with session_of(inputs, joint_channels=True) as session:
        problem = session.problem(Plan())
        state = completed(reconstruct(problem, first_state(problem.approximate)))
        data = problem.approximate.data
        hessian = Hessian(data, state.statistics, session.team)
        grid = np.random.default_rng(0).standard_normal(data.grid_shape, np.float32)
        seconds = best_time(lambda: hessian(grid, state.thinned), _TRIALS)
    return HotLoop(*work_of(hessian, grid, state.thinned), seconds)


def work_of(hessian: Hessian, grid: np.ndarray, thinned: bool) -> tuple[int, int]:
    """The operations of a product, and the fewest bytes that it could move.

    Those bytes are the packed patches and the grid, each read once, and the result, written once.
    """
    shares = [block[thinned] for block in hessian._blocks if block]
    operations = sum(hessian_operations(sizes) for sizes, *_ in shares)
    packed = sum(array.nbytes for _, *arrays in shares for array in arrays)
    return operations, packed + 2 * grid.nbytes
