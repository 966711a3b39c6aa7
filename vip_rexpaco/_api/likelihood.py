"""The likelihood of a user's own disk model."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._inference.marginal import marginal_likelihood
from .._inference.nights import Night, reconstruct_together, residual_snr, with_other_nights
from .._inference.on_disk import SearchOnDisk
from .._inference.reconstruction import reconstruct
from .._inputs.observation import ArrayFrames
from .._inputs.options import Options, flag
from .._inputs.sky import arcsec_per_pixel
from .._runtime.threads import Team, team_of
from .._runtime.warn import recorded, recording, warn
from .._tuning import TUNING
from ..exceptions import InputWarning
from ..results import RexpacoResult, Setup
from .reporting import disk_result, finished_search, warn_of_doubtful_light
from .session import session_of
from .units import Units
from .watch import Watch


@dataclass(frozen=True)
class _Parts:
    """One night's finished reconstruction."""

    search: SearchOnDisk
    units: Units
    setup: Setup
    converged: bool
    threads: int
    pixel_scale: float | None


class DiskLikelihood:
    """The log-likelihood of a disk model, under the statistics that `rexpaco` learns.

    Making it costs a little more than one reconstruction. Each call then costs two of its
    iterations, and never touches the cube. It can be pickled, and called from several threads.

    ``a + b`` is the likelihood of two nights, for models on the pixels and the channels of ``a``.
    Each night keeps its own point sources, so a planet may move. A night with other channels keeps
    its own spectrum, and its brightness is matched on the disk.

    Parameters
    ----------
    cube, angle_list, scale_list, psf, fwhm, verbose, wavelengths, transmission, mask, cxy, nproc, \
patch_size, cube_ref, radial_gradient, self_calibrate
        As in `rexpaco`.
    sources : (x, y) pairs, optional
        As in `unmix`. A model need not hold the point sources: they are fitted beside it.
    pixel_scale : float or astropy.units.Quantity, optional
        Arcseconds per pixel, for adding nights whose pixels differ.

    Attributes
    ----------
    deconvolved : ndarray, (channels, y, x) or (y, x)
        The first night's reconstruction, without its point sources.
    noise_excess : float
        That night's real noise over that of its statistics, for shapes like the disk's. The
        chi-square is divided by its square.

    Notes
    -----
    It is minus the first term of equation 29 of the paper, under the noise that was measured on the
    night. The halo, the background, the sources and the light beyond the frame are marginalized.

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
        sources: Any = None,
        pixel_scale: Any = None,
    ) -> None:
        arguments = dict(locals())
        options, watch = Options.of("DiskLikelihood", arguments), Watch(verbose)
        scale = arcsec_per_pixel(pixel_scale)
        with session_of(options, arguments) as session:
            problem, units = session.problem(), session.units
            rounds = reconstruct(problem, session.first_state(problem))
            state, converged = watch.follow("REXPACO", rounds, units, problem.plan.max_iter)
            search = finished_search(problem, state)
            likelihood = marginal_likelihood(search)
            setup = session.setup()
            self._warnings = recorded() or ()
        empty = ArrayFrames(np.zeros((0, 0, 0, 0)))
        units = replace(units, observation=replace(units.observation, cube=empty, reference=None))
        self._parts = _Parts(_on(search, Team()), units, setup, converged, session.team.size, scale)
        self._nights = [Night(likelihood, units.geometry, np.eye(len(likelihood.origin)))]
        self.deconvolved = units.cube(likelihood.origin.astype(float) * units.flux)
        self.noise_excess = likelihood.excess

    def __call__(self, model: Any) -> float:
        """The log-likelihood, relative to that of each night's own reconstruction.

        Parameters
        ----------
        model : array, (y, x) or (channels, y, x)
            Flux in each pixel before any blur, in the units and on the grid of ``deconvolved``.
            One image stands for every channel.
        """
        disk = self._disk(model)
        with team_of(1):
            return -sum(night.cost(disk)[0] for night in self._nights)

    def snr(self, model: Any) -> np.ndarray:
        """The S/N map, (y, x), of a grey point in the data less a ``model`` and the sources."""
        return residual_snr(self._nights, self._disk(model))

    def reconstruct(self, errors: bool = False, verbose: bool = False) -> RexpacoResult:
        """What `rexpaco` returns with ``full_output=True``, from all the nights.

        Parameters
        ----------
        errors, verbose : bool
            As in `rexpaco`.

        Returns
        -------
        RexpacoResult
            Its point sources, its setup and its diagnostics are those of the first night.
        """
        parts, watch = self._parts, Watch(verbose)
        setup = replace(
            parts.setup,
            options=parts.setup.options
            | {"errors": flag("errors", errors), "nights": len(self._nights)},
        )
        with recording(), team_of(parts.threads) as team:
            search, converged = _on(parts.search, team), parts.converged
            if len(self._nights) > 1:
                problem, state = with_other_nights(search.problem, search.state, self._nights)
                rounds = reconstruct_together(problem, state)
                state, converged = watch.follow(
                    "REXPACO", rounds, parts.units, problem.plan.max_iter
                )
                search = finished_search(problem, state)
            warn_of_doubtful_light(search.problem, search.state, converged)
            result = disk_result(search, converged, parts.units, watch, setup)
        warnings = self._warnings + (result.details.warnings or ())
        return result._replace(details=replace(result.details, warnings=warnings))

    def __add__(self, other: "DiskLikelihood") -> "DiskLikelihood":
        if not isinstance(other, DiskLikelihood):
            return NotImplemented
        if any(a.likelihood is b.likelihood for a in self._nights for b in other._nights):
            raise ValueError("a night cannot be added to itself: its noise would count as new")
        pixel, channels = _relation(self._parts, other._parts)
        frame, total = self._parts.units.geometry, copy.copy(self)
        seen = Night(other._nights[0].likelihood, frame, channels, pixel)
        with recording():
            gain = _matched_gain(self._nights[0], seen, _same_channels(self._parts, other._parts))
            total._warnings = self._warnings + other._warnings + (recorded() or ())
        total._nights = self._nights + [
            Night(
                own.likelihood,
                frame,
                own.channels @ channels * gain,
                own.pixel * pixel,
                own.has_own_gain or gain != 1,
            )
            for own in other._nights
        ]
        return total

    def __radd__(self, other: int) -> "DiskLikelihood":
        """`sum` starts from 0."""
        return self if other == 0 else NotImplemented

    def _disk(self, model: Any) -> np.ndarray:
        return np.broadcast_to(
            self._parts.units.canonical(model), self._nights[0].likelihood.origin.shape
        )


def _on(search: SearchOnDisk, team: Team) -> SearchOnDisk:
    model = replace(search.problem.approximate, team=team)
    return replace(search, problem=replace(search.problem, approximate=model, model=model))


def _same_channels(one: _Parts, other: _Parts) -> bool:
    known = one.setup.wavelengths is not None and other.setup.wavelengths is not None
    first, second = (
        np.sort(getattr(own.setup, "wavelengths" if known else "scale_list"))
        for own in (one, other)
    )
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-2)


def _relation(one: _Parts, other: _Parts) -> tuple[float, np.ndarray]:
    """The other night's pixel in those of the first, and its channels from the first's."""
    if (one.pixel_scale is None) != (other.pixel_scale is None):
        raise ValueError(
            "pixel_scale must be given for both nights, or for neither if it is the same"
        )
    ours, theirs = one.search.state.spectrum, other.search.state.spectrum
    channels = (
        np.eye(len(ours))
        if _same_channels(one, other)
        else np.outer(theirs, np.ones(len(ours)) / len(ours))
    )
    return (other.pixel_scale or 1) / (
        one.pixel_scale or 1
    ), channels * one.units.flux / other.units.flux


def _matched_gain(first: Night, second: Night, same_channels: bool) -> float:
    """The second night's photometry over the first's, or 1 if the PSFs' scales can stand.

    Each night's reconstruction is fitted to the other night. Both hold noise and have lost some
    flux, which cancels in the ratio of the two gains, and leaves their product near 1.
    """
    back = Night(
        first.likelihood,
        second.likelihood.model.data.geometry,
        np.linalg.pinv(second.channels),
        1 / second.pixel,
    )
    there, there_error = second.gain(first.likelihood.origin)
    here, here_error = back.gain(second.likelihood.origin)
    least = TUNING.least_agreement
    if (abs(there) + 3 * there_error) * (abs(here) + 3 * here_error) < least**2:
        warn(
            "the nights disagree on the disk: neither's image fits the other's data. Check that "
            "they show one target, and their angles, parity and pixel_scale.",
            InputWarning,
        )
        return 1.0
    if min(there / there_error, here / here_error) < TUNING.detection:
        return 1.0
    gain = float(np.sqrt(there / here))
    if same_channels and least < gain < 1 / least:
        return 1.0
    if same_channels:
        warn(
            f"the disk is {gain:.3g} times as bright in the second night, so the PSFs are probably "
            "not on one scale. The second night was matched to the first.",
            InputWarning,
        )
    return gain
