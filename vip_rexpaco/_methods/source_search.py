"""Find point sources, and learn the statistics with them subtracted.

A source left in the data inflates the covariances along its track, and loses most of its flux. The
bright ones are therefore sought first, under statistics that cannot hold them.
"""

from collections.abc import Iterator

import numpy as np

from .._core.annuli import Annuli
from .._core.data_term import DataTerm
from .._core.point_sources import PointSources
from .detection import calibration, peaks, sensitivity, value_at
from .glaring import add_glaring
from .throughput import throughput

DETECTION = 5.0
_ROUGH_DETECTION = 6.5  # the first statistics leave slow speckles in
_MOST_SOURCES = 40
_MOST_PASSES, _MOST_STEPS = 4, 10
_SIDELOBE = 0.4  # a peak under this share of the strongest waits until that is subtracted
_TOLERANCE = 0.003


class SourceSearch:
    """Sources, and the maps of what they leave, for prior ``spectra`` (priors, channels)."""

    def __init__(self, term: DataTerm, spectra: np.ndarray) -> None:
        self.term, self.spectra = term, spectra
        self.annuli = Annuli(term.imaging.geometry, term.scene.coverage)
        self.sources = PointSources(term)
        self.throughput = np.ones_like(self.annuli.radius)
        self._given = 0

    def run(self, given: np.ndarray) -> Iterator[str]:
        """Search, with sources also at the ``given`` sky positions; names each step first."""
        term, few = self.term, len(self.spectra[0]) <= 4
        self.sources.add(given)
        self._given = len(given)
        yield "bright sources"
        add_glaring(term, self.sources)
        term.start(term.residuals(extra=self.sources.model()), sky_free=True)
        self._measure_slopes()
        self.sensitivity = sensitivity(term, self.annuli, self.spectra, 32 if few else 12)
        self._settle(learn=False)
        self._extend(_ROUGH_DETECTION, learn=False)
        # With few frames, some of a bright source leaks even into these statistics.
        for _ in range(_MOST_STEPS if len(self.sources) else 0):
            term.start(term.residuals(extra=self.sources.model()), sky_free=True)
            self._measure_slopes()
            if self._settle(learn=False) <= 1:
                break
        yield "statistics"
        self._measure_slopes(sweeps=4)
        self._settle(learn=True)
        self.sensitivity = sensitivity(term, self.annuli, self.spectra, 256 if few else 64)
        yield "faint sources"
        self._calibrate()
        noise = self.excess[0] / np.sqrt(self.sensitivity.by_prior[0]) * self.sensitivity.seen
        self.throughput = throughput(term, self.annuli, self.sources.model(), noise)
        if self._retire_faint() | self._extend(DETECTION, learn=True):
            self._retire_faint()
            self.sensitivity = sensitivity(term, self.annuli, self.spectra, 256 if few else 64)
            self._calibrate()

    def filtered(self, slope: np.ndarray) -> np.ndarray:
        """(priors, y, x): the matched filters, from the chi-square's slope."""
        return -np.tensordot(self.spectra.astype(np.float32), slope, 1)

    def snr(self, slope: np.ndarray) -> np.ndarray:
        """(priors, y, x), calibrated."""
        noise = self.excess * np.sqrt(self.sensitivity.by_prior)
        return self.filtered(slope) / noise * self.sensitivity.seen

    def flux(self, slope: np.ndarray) -> np.ndarray:
        """(priors, y, x)."""
        response = self.throughput * self.sensitivity.by_prior
        return self.filtered(slope) / response * self.sensitivity.seen

    def source_snr(self) -> tuple[np.ndarray, np.ndarray]:
        """Calibrated S/N and flux of each source, (sources, priors)."""
        pairs = np.reshape(
            [m.amplitude(self.spectra) for m in self.sources.measurements],
            (-1, 2, len(self.spectra)),
        )
        return pairs[:, 0] / self.source_excess(), pairs[:, 1]

    def source_excess(self) -> np.ndarray:
        """(sources, priors): a measured flux's real noise over the model's."""
        places = self.sources.positions
        return np.array([value_at(image / self.throughput, places) for image in self.excess]).T

    def _measure_slopes(self, sweeps: int = 0) -> None:
        residuals = self.term.residuals(extra=self.sources.model())
        self.term.learn(residuals, sweeps)
        self.slope = self.term.slope(residuals)

    def _calibrate(self) -> None:
        ratios = self.filtered(self.slope) / np.sqrt(self.sensitivity.by_prior)
        seen = self.sensitivity.seen
        self.excess = np.array([calibration(own, self.annuli, seen) for own in ratios[:, None]])
        # Subtracting a source also removes the noise that resembles it, so the statistics are too
        # sure of themselves there: allow no more precision than the rest of the annulus has.
        near = self.sources.nearness(1.0)
        for excess, precision in zip(
            self.excess, self.sensitivity.by_prior if len(self.sources) else ()
        ):
            usual = self.annuli.typical(precision, 1.0, apart=near) + 1e-30
            excess *= 1 + near * (np.sqrt(np.maximum(precision / usual, 1)) - 1)

    def _settle(self, learn: bool) -> int:
        """Fit the sources until their fluxes hold; returns the steps that it took."""
        steps = 0
        while len(self.sources) and steps < _MOST_STEPS:
            steps += 1
            change = self.sources.step(self.slope)
            self._measure_slopes(sweeps=int(learn))
            if change < _TOLERANCE:
                break
        return steps

    def _extend(self, threshold: float, learn: bool) -> bool:
        """Add the peaks above ``threshold``; returns whether there were any."""
        known, geometry = len(self.sources), self.term.imaging.geometry
        self._calibrate()
        for _ in range(_MOST_PASSES):
            snr = geometry.extend(geometry.crop(self.snr(self.slope).max(axis=0)))
            taken = self.sources.positions[self.sources.active]
            found = peaks(snr, max(threshold, _SIDELOBE * snr.max()), geometry.fwhm, taken)
            found = found[: max(_MOST_SOURCES + self._given - len(self.sources), 0)]
            if not len(found):
                break
            self.sources.add(found, reach=geometry.fwhm)
            self._settle(learn)
            self._calibrate()
        return len(self.sources) > known

    def _retire_faint(self) -> bool:
        """Leave in the data what is not a detection: subtracting noise would make it look real."""
        faint = self.sources.active & (self.source_snr()[0].max(axis=1) < DETECTION)
        faint[: self._given] = False
        for index in np.flatnonzero(faint).tolist():
            self.sources.retire(index)
        if faint.any():
            self._measure_slopes(sweeps=2)
            self._settle(learn=True)
        return bool(faint.any())
