"""Detect point sources under the likelihood (after Flasseur et al. 2020), on a disk or without."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._likelihood.approximate_model import Signal
from .._likelihood.point_sources import Sources
from .._tuning import TUNING
from .learning import learn
from .maps import Absorption, Sensitivity, absorption, calibration, sensitivity, value_at
from .sources import isolated, settled, with_peaks
from .state import State


@dataclass(frozen=True)
class Search:
    """The maps of what a state leaves in the data, for prior ``spectra`` (priors, channels).

    If the state has a regularization, they allow for what its extended image could absorb.
    """

    state: State
    spectra: np.ndarray
    sensitivity: Sensitivity

    @cached_property
    def gradient(self) -> np.ndarray:
        """(channels, y, x), of half the chi-square."""
        return self.state.likelihood.gradient(self.state.signal(), by_channel=True).images

    @cached_property
    def absorbed(self) -> Absorption:
        return absorption(self.state)

    @cached_property
    def excess(self) -> np.ndarray:
        """(priors, y, x): the matched filters' real noise over the model's."""
        annuli, (precisions, _, seen) = self.state.likelihood.annuli, self.sensitivity
        ratios = self._filtered(self.gradient) / np.sqrt(precisions) / self.absorbed.scatter
        weight = seen * (1 - self.state.sources.nearness(0.5))  # their fit took the noise there
        excess = np.array([calibration(own[None], annuli, weight) for own in ratios])
        # An image that absorbs much leaves little to measure; the likelihood's own noise stands.
        return excess if self.state.regularization is None else np.maximum(excess, 1)

    @cached_property
    def flux_error(self) -> np.ndarray:
        """(priors, y, x): of a source on each pixel."""
        return self.excess * self.absorbed.widening / np.sqrt(self.sensitivity.by_prior)

    def residual_flux(self) -> np.ndarray:
        """(y, x): what is left in the data, as the flux of a point on each pixel."""
        precision, seen = self.sensitivity.by_prior[0], self.sensitivity.seen
        return self._filtered(self.gradient)[0] / precision * seen

    def gradient_with_sources(self) -> np.ndarray:
        """As if they had been put back."""
        if not self.state.sources.lit.any():
            return self.gradient
        of_sources = self.state.likelihood.hessian(Signal(self.state.sources.sky())).images
        return self.gradient - self.absorbed.signal * of_sources

    def maps(self, with_sources: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """S/N and flux (priors, y, x) of a source on each pixel."""
        filtered = self._filtered(self.gradient_with_sources() if with_sources else self.gradient)
        flux = filtered * self.sensitivity.seen / (self.sensitivity.by_prior * self.absorbed.signal)
        return flux / self.flux_error, flux

    def source_snr(self) -> tuple[np.ndarray, np.ndarray]:
        """S/N and flux of each source, (sources, priors)."""
        sources = self.state.sources
        pairs = [one.amplitude(self.spectra) for one in sources.measurements]
        snr, flux = np.reshape(pairs, (-1, 2, len(self.spectra))).swapaxes(0, 1)
        widening = [
            value_at(own * self.absorbed.widening, sources.positions) for own in self.excess
        ]
        return snr / np.transpose(widening), flux

    def measured(self) -> Sources:
        """The sources, with errors that hold the real noise and what the disk could take."""
        state, sources = self.state, self.state.sources
        excess, of_flux, of_place = (
            value_at(own, sources.positions)
            for own in (self.excess[0], self.absorbed.widening, absorption(state, power=2).widening)
        )
        measurements = [
            one.widened(excess[n], of_flux[n], of_place[n], state.spectrum)
            for n, one in enumerate(sources.measurements)
        ]
        return replace(sources, measurements=tuple(measurements))

    def _filtered(self, gradient: np.ndarray) -> np.ndarray:
        return -np.tensordot(self.spectra.astype(np.float32), gradient, 1)


def search_of(state: State, spectra: np.ndarray | None = None) -> Search:
    """By default, for a flat spectrum."""
    spectra = np.ones((1, len(state.spectrum))) if spectra is None else spectra
    draws = max(TUNING.map_draws[0] // len(state.spectrum), TUNING.map_draws[1])
    return Search(state, spectra, sensitivity(state.likelihood, spectra, draws))


def detect(state: State, spectra: np.ndarray) -> Generator[State, None, tuple[Search, np.ndarray]]:
    """In a sky of points alone. Also returns which of them lie on extended light after all."""
    named = len(state.sources)
    state = yield from learn(state)
    search = found_in(search_of(_without_image(state), spectra), named)
    sources, on_ridge = search.state.sources, ~isolated(replace(state, images=state.sky()))
    bright = np.abs(search.source_snr()[0]).max(axis=1, initial=0) > TUNING.detection
    return search, sources.active & bright & (value_at(1.0 * on_ridge, sources.positions) == 1)


def found_in(search: Search, named: int) -> Search:
    """With every detection fitted as a source. The first ``named`` stay, detected or not."""
    search = replace(search, state=settled(search.state))
    for _ in range(TUNING.most_rounds):
        state = with_peaks(search.state, np.abs(search.maps()[0]).max(axis=0), TUNING.detection)
        if state is search.state:
            break
        search = replace(search, state=replace(state, images=search.state.images))
    # Subtracting noise would make it look real.
    sources = search.state.sources
    faint = sources.active & (np.abs(search.source_snr()[0]).max(axis=1) < TUNING.detection)
    faint[:named] = False
    if not faint.any():
        return search
    return replace(search, state=settled(replace(search.state, sources=sources.retiring(faint))))


def _without_image(state: State) -> State:
    """With the halo and the background fitted beside the sources alone."""
    state = settled(replace(state, images=0 * state.images[:1], amplitudes=0 * state.amplitudes))
    likelihood, amplitudes = state.likelihood, state.amplitudes
    if len(amplitudes):
        nothing = state.images, state.colours
        hessian = LinearOperator(
            (len(amplitudes),) * 2,
            lambda own: likelihood.hessian(Signal(*nothing, own.astype(np.float32))).amplitudes,
            dtype=float,
        )
        guide = likelihood.preconditioner.of_nuisances(likelihood.nuisance_precision)
        gradient = likelihood.gradient(state.signal()).amplitudes
        amplitudes = -cg(hessian, gradient, M=np.linalg.inv(guide), maxiter=TUNING.iterations)[0]
    return replace(state, amplitudes=amplitudes.astype(np.float32), regularization=None)
