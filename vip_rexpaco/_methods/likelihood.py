"""The likelihood of a user's own disk model."""

from functools import partial
from typing import Any

import numpy as np

from .._core.data_term import DataTerm
from .._core.threads import Team, team_of
from .._core.vmlmb import dot
from .._inputs.arrays import floats
from .._inputs.options import flag, positive_int, thread_count
from .._inputs.prepare import Needs, prepare
from .estimate import Estimate, Plan
from .reporting import Watch
from .scene import Units, make_scene, memory_needed, require_information, useful_threads


class DiskLikelihood:
    """The log-likelihood of a disk model, under the statistics that `rexpaco` learns.

    Making it costs one reconstruction. Each call then costs one or two of its iterations, and
    never touches the cube. It can be pickled, and called from several threads.

    Parameters
    ----------
    cube, angle_list, scale_list, psf, fwhm, verbose, wavelengths, transmission, mask, cxy, nproc, \
patch_size, cube_ref
        As in `rexpaco`.

    Attributes
    ----------
    deconvolved : ndarray, (channels, y, x) or (y, x)
        The reconstruction, as `rexpaco` gives it.
    noise_excess : float
        The measured noise over the model's, where the disk is. The chi-square is divided by its
        square.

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
    ) -> None:
        watch, threads, plan = Watch(flag("verbose", verbose)), thread_count(nproc), Plan()
        patch_size = positive_int("patch_size", patch_size, minimum=3)
        needs = Needs(patch_size=patch_size, memory=partial(memory_needed, threads=threads))
        observation = prepare(
            cube, angle_list, scale_list, psf, fwhm, wavelengths=wavelengths,
            transmission=transmission, mask=mask, cxy=cxy, cube_ref=cube_ref, needs=needs,
        )  # fmt: skip
        require_information(observation, plan.structure)
        with team_of(useful_threads(observation, threads)) as team:
            scene, _ = make_scene(observation, patch_size, team)
            estimate = Estimate(DataTerm(scene, plan.structure, team), plan)
            units = Units(observation, estimate.geometry)
            watch.follow("REXPACO", estimate.rounds(), estimate, units)
            watch.warn_unless_converged(estimate)
            real_noise = estimate.real_noise()
            self._slope = estimate.term.slope(estimate.final_residuals())
        self._term = estimate.term.led_by(Team(team.size))
        self._origin, self._flux, self._order = (
            estimate.sky(),
            units.flux,
            observation.channel_order,
        )
        self.deconvolved = units.cube(units.deconvolved(self._origin))
        evidence = (self._origin.mean(axis=0) / estimate.noise.flux) ** 2 + 1e-6 * scene.coverage
        self.noise_excess = float(np.sqrt(np.average(real_noise**2, weights=evidence)))

    def __call__(self, model: Any) -> float:
        """The log-likelihood, relative to the reconstruction's.

        Parameters
        ----------
        model : array, (y, x) or (channels, y, x)
            Flux in each pixel before any blur, in the units and on the grid of ``deconvolved``.
            One image stands for every channel. Light from beyond the frame is the reconstruction's.
        """
        model, geometry = floats("model", model), self._term.imaging.geometry
        shapes = geometry.frame_shape, (len(self._order), *geometry.frame_shape)
        if model.shape not in shapes or not np.isfinite(model).all():
            raise ValueError(
                f"model must be finite, of shape {shapes[0]} or {shapes[1]}; got {model.shape}"
            )
        canonical = model if model.ndim == 2 else model[self._order]
        step = geometry.extend(canonical / self._flux - geometry.crop(self._origin))
        with team_of(self._term.team.size) as team:
            pull = self._term.led_by(team).curvature(step)
        return -(dot(step, self._slope) + dot(step, pull) / 2) / self.noise_excess**2
