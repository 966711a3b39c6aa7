"""Point sources: their model, and their measurement under the statistics."""

from dataclasses import dataclass

import numpy as np

from .align import resampling_matrix
from .data_term import DataTerm
from .geometry import derotate

_SHIFT = 0.05  # pixels, for derivatives
_BOX_HALF_WIDTH = 1.5  # pixels
_LONGEST_STEP = 0.7  # pixels


@dataclass(frozen=True)
class Measurement:
    """One source's spectrum and errors, before the noise is calibrated."""

    flux: np.ndarray  # (channels,) each channel free
    smooth_flux: np.ndarray
    smooth_covariance: np.ndarray
    covariance: np.ndarray  # of the channels' fluxes, then x and y
    evidence: np.ndarray  # B: the flux weighed by its precision
    precision: np.ndarray  # A

    def amplitude(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S/N and flux for each prior spectrum."""
        power = np.einsum("pl,lm,pm->p", spectra, self.precision, spectra) + 1e-30
        return spectra @ self.evidence / np.sqrt(power), spectra @ self.evidence / power


class PointSources:
    """Sources at ``positions`` (n, 2) on the sky grid."""

    def __init__(self, term: DataTerm) -> None:
        self._term = term
        self._geometry = term.imaging.geometry
        self._boxes = np.zeros((0, 2, 2))
        self.positions = np.zeros((0, 2))
        self.fluxes = np.zeros((0, len(self._geometry.zooms)))
        self.active = np.zeros(0, bool)  # the others are measured, but not subtracted
        self.measurements: list[Measurement] = []

    def __len__(self) -> int:
        return len(self.positions)

    def add(self, positions: np.ndarray, reach: float = _BOX_HALF_WIDTH) -> None:
        """New sources, which may move ``reach`` pixels in x and in y."""
        self._boxes = np.vstack([self._boxes, np.stack([positions - reach, positions + reach], 1)])
        self.positions = np.vstack([self.positions, positions])
        self.fluxes = np.pad(self.fluxes, ((0, len(positions)), (0, 0)))
        self.active = np.append(self.active, np.ones(len(positions), bool))

    def retire(self, index: int) -> None:
        self.active[index], self.fluxes[index] = False, 0

    def stamp(self, position: np.ndarray) -> np.ndarray:
        """A unit of flux between pixels."""
        x, y = (
            resampling_matrix(np.array([place]), size, 1.0)[0]
            for place, size in zip(position, self._geometry.sky_shape[::-1])
        )
        return np.outer(y, x)

    def stamps(self, index: int) -> np.ndarray:
        """(3, y, x): a source of unit flux, and its derivatives in x and y."""
        position = self.positions[index]
        shifted = [self.stamp(position + d) - self.stamp(position - d) for d in _SHIFT * np.eye(2)]
        return np.array([self.stamp(position), *(s / (2 * _SHIFT) for s in shifted)])

    def nearness(self, width: float) -> np.ndarray:
        """(y, x): 1 on an active source, falling as a Gaussian whose sigma is ``width`` FWHM."""
        y, x = np.indices(self._geometry.sky_shape)
        squared = np.full(x.shape, np.inf)
        for place in self.positions[self.active]:
            squared = np.minimum(squared, (x - place[0]) ** 2 + (y - place[1]) ** 2)
        exponent = squared / (2 * (width * self._geometry.fwhm) ** 2)
        return np.exp(-np.minimum(exponent, 30)).astype(np.float32)

    def at_edge(self) -> np.ndarray:
        """Which sources were stopped by their box."""
        return np.any(self.positions[:, None] == self._boxes, axis=(1, 2))

    def shift(self, index: int, step: np.ndarray) -> None:
        step = step * min(1.0, _LONGEST_STEP / (np.hypot(*step) + 1e-30))
        self.positions[index] = np.clip(self.positions[index] + step, *self._boxes[index])

    def sky(self) -> np.ndarray:
        """(channels, y, x)."""
        sky = np.zeros((self.fluxes.shape[1], *self._geometry.sky_shape), np.float32)
        for position, flux in zip(self.positions, self.fluxes):
            stamp = self.stamp(position)
            y, x = np.nonzero(stamp)
            sky[:, y, x] += flux[:, None] * stamp[y, x]
        return sky

    def model(self) -> np.ndarray | None:
        """On the model grid."""
        return (
            self._term.imaging.forward(self.sky(), self._term.team) if self.fluxes.any() else None
        )

    def step(self, slope: np.ndarray, move: bool = True) -> float:
        """One Gauss-Newton step for all, given the chi-square's ``slope`` (channels, y, x).

        Returns the relative change of the fluxes.
        """
        before = self.fluxes.copy()
        self.measurements = [self._fit(index, slope, move) for index in range(len(self))]
        return float(np.linalg.norm(self.fluxes - before) / (np.linalg.norm(self.fluxes) + 1e-30))

    def _fit(self, index: int, slope: np.ndarray, move: bool) -> Measurement:
        term, position, channels = self._term, self.positions[index], len(slope)
        stamps = self.stamps(index)
        grey = np.ones((channels, 1))
        models = [term.imaging.forward(stamp[None], term.team, grey) for stamp in stamps]
        products = term.channel_products(models, self.patches_near(position))
        pulls = -np.tensordot(stamps, slope, ((1, 2), (1, 2))).astype(float)

        precision = products[:channels, :channels]
        evidence = pulls[0] + precision @ self.fluxes[index]
        smooth_flux, smooth_covariance = smoothed_spectrum(precision, evidence)
        # From the templates' channels to the parameters: each channel's flux, then x and y.
        chain = np.zeros((3 * channels, channels + 2))
        chain[:channels, :channels] = np.eye(channels)
        chain[channels : 2 * channels, -2] = chain[2 * channels :, -1] = smooth_flux
        # A channel that says nothing keeps the smooth value, with a vast error.
        vague = 1e-7 * np.diag(precision).max() + 1e-30
        fisher = chain.T @ products @ chain + np.diag(
            [vague] * channels + [_BOX_HALF_WIDTH**-2] * 2
        )
        flux = np.linalg.solve(fisher[:channels, :channels], evidence + vague * smooth_flux)

        if self.active[index]:
            if move and smooth_flux @ evidence > 4 and smooth_flux.sum() > 0:
                left = pulls.ravel() - products[:, :channels] @ (smooth_flux - self.fluxes[index])
                self.shift(index, np.linalg.solve(fisher[-2:, -2:], chain[:, -2:].T @ left))
            self.fluxes[index] = smooth_flux if smooth_flux.sum() > 0 else 0
        return Measurement(
            flux, smooth_flux, smooth_covariance, np.linalg.inv(fisher), evidence, precision
        )

    def patches_near(self, position: np.ndarray) -> list[int]:
        """Those that the source's core and first rings cross."""
        geometry, scene = self._geometry, self._term.scene
        offset = position - geometry.sky_star
        reach = 0.71 * scene.patch_width + 2.5 * geometry.fwhm
        track = offset / np.linspace(1, geometry.zooms.max(), 12)[:, None]
        radii = np.hypot(*track.T)
        near = []
        for n, patch in enumerate(scene.patches):
            if radii.min() - reach < np.hypot(*patch.centre) < radii.max() + reach:
                seen = derotate(patch.centre[None], patch.angles) - track
                if np.hypot(*seen.T).min() < reach:
                    near.append(n)
        return near


def smoothed_spectrum(precision: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum and its covariance, under the likeliest penalty on first differences."""
    channels = len(evidence)
    differences = np.diff(np.eye(channels), axis=0)
    scale = np.trace(precision) / channels + 1e-30
    weights = scale * np.logspace(-6, 4, 41)
    trials = precision + weights[:, None, None] * (differences.T @ differences)
    trials += 1e-9 * scale * np.eye(channels)
    spectra = np.linalg.solve(trials, evidence)
    merit = spectra @ evidence - np.linalg.slogdet(trials)[1] + (channels - 1) * np.log(weights)
    # Averaged over weights, so that the result does not jump from one round to the next.
    odds = np.exp((merit - merit.max()) / 2)
    odds /= odds.sum()
    return odds @ spectra, np.tensordot(odds, np.linalg.inv(trials), 1)
