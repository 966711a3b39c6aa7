"""The likelihood of a user's own disk model."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._inference.reconstruction import reconstruct
from .._inference.state import first_state
from .._inputs.arrays import floats
from .._inputs.options import Options
from .._likelihood.approximate_model import Signal
from .._likelihood.hessian import Hessian
from .._runtime.threads import Team, team_of
from .._solvers.cost import dot
from .session import session_of
from .watch import Watch


class DiskLikelihood:
    """The log-likelihood of a disk model, under the statistics that `rexpaco` learns.

    Making it costs one reconstruction. Each call then costs one or two of its iterations, and
    never touches the cube. It can be pickled, and called from several threads.

    Parameters
    ----------
    cube, angle_list, scale_list, psf, fwhm, verbose, wavelengths, transmission, mask, cxy, nproc, \
patch_size, cube_ref, radial_gradient, self_calibrate
        As in `rexpaco`.

    Attributes
    ----------
    deconvolved : ndarray, (channels, y, x) or (y, x)
        The reconstruction, as `rexpaco` gives it.
    noise_excess : float
        The measured noise over the model's, where the disk is. The chi-square is divided by its
        square.

    Notes
    -----
    It is minus the first term of equation 29 of the paper, with the statistics, the halo and the
    background held at the reconstruction's. Its formal errors are too small by a factor of several:
    measure them by injection.

    References
    ----------
    Flasseur, Denis, Thiébaut & Langlois (2024), "REXPACO ASDI: joint unmixing and deconvolution of
    the circumstellar environment by angular and spectral differential imaging",
    arXiv:2109.12644v2.

    Examples
    --------
    >>> from vip_rexpaco.simulate import simulate
    >>> night = simulate(channels=2, frames=12, size=33)
    >>> likelihood = DiskLikelihood(
    ...     night.cube, night.angles, night.scale_list, night.psf, verbose=False
    ... )
    >>> likelihood(np.zeros((33, 33))) > likelihood(np.eye(33) * 1e-4)
    True
    """

    def __init__(
        self,
        cube: Any,
        angle_list: Any,
        scale_list: Any = None,
        psf: Any = None,
        fwhm: Any = None,
        verbose: bool = True,
        *,
        wavelengths: Any = None,
        transmission: Any = None,
        mask: Any = None,
        cxy: Any = None,
        nproc: int | None = None,
        patch_size: int | None = None,
        cube_ref: Any = None,
        radial_gradient: bool = True,
        self_calibrate: bool = True,
    ) -> None:
        arguments = dict(locals())
        options, watch = Options.of("DiskLikelihood", arguments), Watch(verbose)
        with session_of(options, arguments) as session:
            problem, units = session.problem(), session.units
            model, rounds = (
                problem.approximate,
                reconstruct(problem, first_state(problem.approximate)),
            )
            state, _ = watch.follow("REXPACO", rounds, units, problem.plan.max_iter)
            excess = state.excess
            self._gradient = model.gradient(state.statistics, state.residuals(model)).images
        self._model = replace(model, team=Team())
        self._hessian = Hessian(model.data, state.statistics, self._model.team)
        self._origin, self._flux, self._order = (
            state.disk(),
            units.flux,
            units.observation.channel_order,
        )
        self.deconvolved = units.cube(units.deconvolved(self._origin))
        evidence = (
            self._origin.mean(axis=0) / state.probed.noise
        ) ** 2 + 1e-6 * model.data.coverage
        self.noise_excess = float(np.sqrt(np.average(excess**2, weights=evidence)))

    def __call__(self, model: Any) -> float:
        """The log-likelihood, relative to the reconstruction's.

        Parameters
        ----------
        model : array, (y, x) or (channels, y, x)
            Flux in each pixel before any blur, in the units and on the grid of ``deconvolved``.
            One image stands for every channel. Light from beyond the frame is the reconstruction's.
        """
        model, geometry = floats("model", model), self._model.data.geometry
        shapes = geometry.frame_shape, (len(self._order), *geometry.frame_shape)
        if model.shape not in shapes or not np.isfinite(model).all():
            raise ValueError(
                f"model must be finite, of shape {shapes[0]} or {shapes[1]}; got {model.shape}"
            )
        canonical = model if model.ndim == 2 else model[self._order]
        step = geometry.extend(canonical / self._flux - geometry.crop(self._origin))
        with team_of(1):
            grid = self._model.grid(Signal(step))
            quadratic = dot(grid, self._hessian(grid))
        return -(dot(step, self._gradient) + quadratic / 2) / self.noise_excess**2
