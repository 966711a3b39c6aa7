"""The likelihood of a user's own disk model."""

from typing import Any

import numpy as np

from .._inference.marginal import MarginalLikelihood
from .._inputs.arrays import floats
from .._inputs.options import Options
from .._runtime.threads import team_of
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
        The reconstruction's extended image, without its point sources.
    noise_excess : float
        The night's measured noise over that of the learnt statistics, in a typical patch. The
        likelihood already allows for it.

    Notes
    -----
    It is minus the first term of equation 29 of the paper, with the statistics held. The halo, the
    background, the light beyond the frame, the point sources and the forward model's own error are
    marginalized, so a model describes only the disk.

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
            units, rounds = session.units, session.algorithm(session.first_state(), None)
            state, _ = watch.follow("REXPACO", rounds, units)
            self._marginal = MarginalLikelihood(state)
        self._flux, self._order = units.flux, units.observation.channel_order
        self.deconvolved = units.cube(units.deconvolved(self._marginal.origin))
        self.noise_excess = state.likelihood.excess

    def __call__(self, model: Any) -> float:
        """The log-likelihood, relative to the reconstruction's.

        Parameters
        ----------
        model : array, (y, x) or (channels, y, x)
            Flux in each pixel before any blur, in the units and on the grid of ``deconvolved``.
            One image stands for every channel.
        """
        model, geometry = floats("model", model), self._marginal.geometry
        shapes = geometry.frame_shape, (len(self._order), *geometry.frame_shape)
        if model.shape not in shapes or not np.isfinite(model).all():
            raise ValueError(
                f"model must be finite, of shape {shapes[0]} or {shapes[1]}; got {model.shape}"
            )
        canonical = model if model.ndim == 2 else model[self._order]
        with team_of(1):
            return self._marginal(canonical / self._flux)
