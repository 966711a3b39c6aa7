"""Point sources: their model, and the record of their measurement."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._covariance.learning import Statistics
from .._operators.align import resampling_matrix
from .._operators.geometry import Geometry, derotate
from .._operators.patchwork import Patchwork
from .._tuning import TUNING
from .approximate_model import Signal

_SHIFT = 0.05  # pixels, for derivatives
_LONGEST_STEP = 0.7  # pixels, over which a shift is still about linear


class Products(NamedTuple):
    """The Hessian between every channel of a source and of its two shifts, and where it holds."""

    hessian: np.ndarray
    position: np.ndarray
    statistics: Statistics


@dataclass(frozen=True)
class Measurement:
    """One source's spectrum and errors, before the noise is calibrated."""

    flux: np.ndarray  # (channels,) each channel free
    smooth_flux: np.ndarray
    smooth_covariance: np.ndarray
    covariance: np.ndarray  # of the channels' fluxes, then x and y
    evidence: np.ndarray  # PACO's b: the flux weighed by its precision
    precision: np.ndarray  # PACO's a
    products: Products

    def widened(self, of_flux: float, of_place: float, spectrum: np.ndarray) -> "Measurement":
        """With its errors multiplied: of the flux in a disk's ``spectrum``, and of the place."""
        shared = (of_flux**2 - 1) * np.outer(spectrum, spectrum)
        shared /= spectrum @ self.precision @ spectrum + 1e-30
        scales = np.append(np.ones(len(spectrum)), [of_place, of_place])
        return replace(
            self,
            covariance=(self.covariance + np.pad(shared, (0, 2))) * np.outer(scales, scales),
            smooth_covariance=self.smooth_covariance + shared,
        )

    def without(self, tint: np.ndarray) -> "Measurement":
        """Less the likeliest multiple of a spectrum, whose standard deviation is the ``tint``."""
        spectra = np.array([tint, np.ones_like(tint)])
        products = spectra @ self.precision @ spectra.T + np.diag([1, 1e-30])
        share = np.linalg.solve(products, spectra @ self.evidence)[0]
        return replace(self, evidence=self.evidence - share * self.precision @ tint)

    def best_snr(self, excess: float) -> float:
        """That of a flat spectrum or, if it is clearly higher, that of an emission line."""
        flat = float(self.amplitude(np.ones((1, len(self.flux))))[0][0]) / excess
        line = self.amplitude(np.eye(len(self.flux)))[0].max() / excess - TUNING.line_penalty
        return float(line) if line > abs(flat) else flat

    def amplitude(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S/N and flux for each prior spectrum."""
        power = np.einsum("pl,lm,pm->p", spectra, self.precision, spectra) + 1e-30
        return spectra @ self.evidence / np.sqrt(power), spectra @ self.evidence / power


@dataclass(frozen=True)
class Sources:
    """Sources on the sky grid."""

    geometry: Geometry
    positions: np.ndarray  # (n, 2)
    boxes: np.ndarray  # (n, 2, 2) the corners between which each may move
    fluxes: np.ndarray  # (n, channels): the paper's alpha
    active: np.ndarray  # (n,) the others are measured, but not subtracted
    measurements: tuple[Measurement, ...] = ()

    def __len__(self) -> int:
        return len(self.positions)

    def adding(self, places: np.ndarray, reach: float = TUNING.source_box) -> "Sources":
        """With new sources, which may move ``reach`` pixels in x and in y."""
        return replace(
            self,
            positions=np.vstack([self.positions, places]),
            boxes=np.vstack([self.boxes, np.stack([places - reach, places + reach], 1)]),
            fluxes=np.pad(self.fluxes, ((0, len(places)), (0, 0))),
            active=np.append(self.active, np.ones(len(places), bool)),
        )

    def retiring(self, which: np.ndarray) -> "Sources":
        return replace(self, active=self.active & ~which, fluxes=self.fluxes * ~which[:, None])

    def restored(self, earlier: "Sources") -> "Sources":
        """With the first ones as they were ``earlier``."""
        count = len(earlier)
        return replace(
            self,
            positions=np.vstack([earlier.positions, self.positions[count:]]),
            fluxes=np.vstack([earlier.fluxes, self.fluxes[count:]]),
            active=np.append(earlier.active, self.active[count:]),
            measurements=earlier.measurements + self.measurements[count:],
        )

    def shifted(self, steps: np.ndarray) -> "Sources":
        steps = steps * np.minimum(1, _LONGEST_STEP / (np.hypot(*steps.T) + 1e-30))[:, None]
        return replace(self, positions=np.clip(self.positions + steps, *self.boxes.swapaxes(0, 1)))

    def at_edge(self) -> np.ndarray:
        """Which sources were stopped by their box."""
        return np.any(self.positions[:, None] == self.boxes, axis=(1, 2))

    @property
    def lit(self) -> np.ndarray:
        return np.asarray(self.fluxes.any(axis=1))

    def nearness(self, width: float) -> np.ndarray:
        """(y, x): 1 on an active source, falling as a Gaussian whose sigma is ``width`` FWHM."""
        y, x = np.indices(self.geometry.sky_shape)
        squared = np.full(x.shape, np.inf)
        for place in self.positions[self.active]:
            squared = np.minimum(squared, (x - place[0]) ** 2 + (y - place[1]) ** 2)
        exponent = squared / (2 * (width * self.geometry.fwhm) ** 2)
        return np.exp(-np.minimum(exponent, 30)).astype(np.float32)

    def signal(self, disk: Signal | None = None) -> Signal | None:
        """The sources, beside a ``disk`` that has colours; None if there is neither."""
        lit = self.lit
        if not lit.any():
            return disk
        images = np.array([stamp(self.geometry, place) for place in self.positions[lit]])
        if disk is None or disk.colours is None:
            return Signal(images, self.fluxes[lit].T)
        colours = np.hstack([disk.colours, self.fluxes[lit].T])
        return Signal(np.concatenate([disk.images, images]), colours, disk.amplitudes)

    def sky(self) -> np.ndarray:
        """(channels, y, x)."""
        stamps = np.array([stamp(self.geometry, place) for place in self.positions], np.float32)
        stamps = stamps.reshape(-1, *self.geometry.sky_shape)
        return np.tensordot(self.fluxes.T.astype(np.float32), stamps, 1)

    def sharp_sky(self) -> np.ndarray:
        """(channels, y, x): each source on its four nearest pixels, without `stamp`'s ringing."""
        y, x = (np.arange(size) for size in self.geometry.sky_shape)
        sky = np.zeros((self.fluxes.shape[1], len(y), len(x)), np.float32)
        for place, flux in zip(self.positions[self.lit], self.fluxes[self.lit]):
            shares = [(1 - np.abs(axis - own)).clip(0) for axis, own in zip((y, x), place[::-1])]
            sky += flux[:, None, None] * np.outer(*shares)
        return sky


def no_sources(geometry: Geometry) -> Sources:
    fluxes = np.zeros((0, len(geometry.zooms)))
    return Sources(geometry, np.zeros((0, 2)), np.zeros((0, 2, 2)), fluxes, np.zeros(0, bool))


def stamp(geometry: Geometry, position: np.ndarray) -> np.ndarray:
    """(y, x): a unit of flux between pixels."""
    x, y = (
        resampling_matrix(np.array([place]), size, 1.0)[0]
        for place, size in zip(position, geometry.sky_shape[::-1])
    )
    return np.outer(y, x)


def stamp_and_shifts(geometry: Geometry, position: np.ndarray) -> np.ndarray:
    """(3, y, x): a unit of flux, and its derivatives in x and y."""
    shifts = [
        stamp(geometry, position + d) - stamp(geometry, position - d) for d in _SHIFT * np.eye(2)
    ]
    return np.array([stamp(geometry, position), *(shift / (2 * _SHIFT) for shift in shifts)])


def patches_near(data: Patchwork, position: np.ndarray) -> list[int]:
    """Those that a source's core and first rings cross."""
    geometry = data.geometry
    reach = 0.71 * data.side * geometry.data_step + 2.5 * geometry.fwhm
    track = (position - geometry.sky_star) / np.linspace(1, geometry.zooms.max(), 12)[:, None]
    radii = np.hypot(*track.T)
    return [
        n
        for n, patch in enumerate(data.patches)
        if radii.min() - reach < np.hypot(*patch.centre) < radii.max() + reach
        and np.hypot(*(derotate(patch.centre[None], patch.angles) - track).T).min() < reach
    ]
