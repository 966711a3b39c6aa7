"""The search for point sources beside an extended image, which can take some of their light."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._likelihood.point_sources import Measurement, Sources
from .._operators.annuli import smooth
from .._operators.colours import band_places
from .._tuning import TUNING
from .absorption import clear_share, disk_light, linear_residual, point_area, unabsorbed_share
from .matched_filter import calibration, ridge, value_at
from .search import Search
from .state import Problem, State


@dataclass(frozen=True)
class SearchOnDisk(Search):
    """Beside an extended image, whose ``throughput`` is what it leaves of a point."""

    state: State

    @property
    def noise_excess(self) -> np.ndarray:
        assert self.state.point_excess is not None
        return self.state.point_excess

    @cached_property
    def excess(self) -> np.ndarray:
        """A point must also stand out from the disk's knots, and from its bump at that place."""
        annuli = self.problem.annuli
        light = annuli.blur(self.state.images.mean(axis=0))
        reach, share = TUNING.bumps
        bump = share * (light - ridge(light, reach * annuli.fwhm)).clip(0) * point_area(annuli.fwhm)
        whole = np.hypot(self.least_error, bump * clear_share(self.problem, self.state))
        return self.throughput * whole * np.sqrt(self.sensitivity.by_prior)

    @cached_property
    def least_error(self) -> np.ndarray:
        """(y, x): of a source's flux, were the disk smooth under it."""
        fwhm, (precision,) = self.problem.annuli.fwhm, self.sensitivity.by_prior
        light = disk_light(self.problem, self.state) * point_area(fwhm)
        knots = TUNING.knots * np.maximum(light, smooth(light, fwhm))  # its wings may be lost
        return np.hypot(self.noise_excess / np.sqrt(self.throughput * precision), knots)

    @property
    def fitted_error(self) -> np.ndarray:
        """The disk is smoother under a source that is fitted, and takes less of it."""
        state, more = self.state, TUNING.smoother_under_sources
        smoother = state.prior.scaled((1 + more) / (1 + more * state.sources.nearness(0.5)), 1)
        share = unabsorbed_share(self.problem, replace(state, regularization=smoother))
        return replace(self, throughput=share).flux_error

    @property
    def measurements(self) -> tuple[Measurement, ...]:
        """A source trades a slope with the disk too, which the channels' weights would magnify."""
        slope = 2 * band_places(self.sources.geometry.zooms) - 1
        of_noise = 1 / (self.throughput * self.sensitivity.by_prior[0])
        of_disk = ((self.flux_error[0] / self.noise_excess) ** 2 - of_noise).clip(0)
        widths = value_at(of_disk, self.sources.positions) ** 0.5
        return tuple(one.without(w * slope) for one, w in zip(self.sources.measurements, widths))

    def widened_sources(self) -> Sources:
        """With errors that allow for what the disk could take or give, but not for the noise."""
        (precision,) = self.sensitivity.by_prior
        shifts = unabsorbed_share(self.problem, self.state, 2)
        whole = self.flux_error[0] ** 2 * precision / self.noise_excess**2
        # The disk's own structure is smooth enough to change a flux more than a position.
        of_place = 1 / shifts + (whole - 1 / self.throughput).clip(0) * TUNING.on_position**2
        of_flux, of_place = (
            value_at(own, self.sources.positions) ** 0.5 for own in (whole, of_place)
        )
        fluxes = np.abs(self.sources.fluxes).mean(axis=1) / value_at(
            self.noise_excess, self.sources.positions
        )
        of_model = TUNING.model_error * fluxes * value_at(precision, self.sources.positions) ** 0.5
        of_flux, of_place = np.hypot(of_flux, of_model), np.hypot(of_place, of_model)
        widened = [
            one.widened(of_flux[n], of_place[n], self.state.spectrum)
            for n, one in enumerate(self.sources.measurements)
        ]
        return replace(self.sources, measurements=tuple(widened))


def search_on_disk(problem: Problem, state: State, linear: bool = False) -> SearchOnDisk:
    """Of what a regularized state leaves, for a flat spectrum.

    Only a ``linear`` one has maps of a known noise and throughput. The first measures that noise.
    """
    known = state.sensitivity
    assert known is not None
    flat, share = np.ones((1, len(state.spectrum))), unabsorbed_share(problem, state)
    gradient = linear_residual(problem, state) if linear else state.whole_gradient(problem)
    if state.point_excess is None:
        # Where the image absorbs least, the residuals say most of the noise.
        (precision,), _, seen, *_ = known
        left = unabsorbed_share(problem, state, times=2)
        weight = seen * share * (1 - state.sources.nearness(0.5))
        ratios = gradient.sum(axis=0, keepdims=True) / np.sqrt(precision * left)
        state = replace(state, point_excess=calibration(ratios, problem.annuli, weight).clip(1))
    return SearchOnDisk(
        problem, flat, state.sources, state.statistics, gradient, known, share, state
    )
