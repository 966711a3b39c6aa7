"""An estimate of a disk and of point sources.

A disk image can mimic a point source, so updating each with the other held moves flux between them
by a fraction of a percent a time. Here the disk's solver also carries each source's amplitude and
position, and a second step fits the spectra.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._core.annuli import smooth
from .._core.data_term import DataTerm
from .._core.point_sources import Measurement, PointSources
from .._core.vmlmb import Vmlmb, dot
from .detection import peaks, value_at
from .estimate import Estimate, Plan
from .source_search import DETECTION

_TOLERANCE = 1e-3
_ITERATIONS, _ERROR_ITERATIONS = 15, 35
_MOST_FOUND = 10
_FAINT = 50.0  # times the noise
_FREE = 4.0  # shifts are counted from here, out of reach of the solver's bound at 0
_GREY_ROUNDS = 7


class JointEstimate(Estimate):
    """An `Estimate` with sources that start at ``places`` (n, 2) on the sky grid."""

    def __init__(
        self, term: DataTerm, plan: Plan, initial: np.ndarray | None, places: np.ndarray
    ) -> None:
        super().__init__(term, plan, initial)
        self.sources = PointSources(term)
        self.sources.add(places)
        self.source_change = np.inf
        self.grey_rounds = _GREY_ROUNDS
        self._moving = self._fresh = self._searched = False
        self._carried = np.zeros(0, int)
        self._real_noise: np.ndarray | None = None
        self._disk_variances: dict[int, np.ndarray] = {}

    def search(self) -> Iterator[None]:
        """As `stages`, but also take for sources the point-like parts of a first disk.

        A disk raises the noise that `paco` measures, and can hide a bright planet from it.
        """
        self._searched = True
        yield from self._from_nothing()
        geometry, snr = self.geometry, self.point_snr() * self.excess / self.real_noise()
        snr = geometry.extend(geometry.crop(snr)) * (self.annuli.radius > geometry.fwhm)
        found = peaks(snr, max(DETECTION, 0.3 * snr.max()), geometry.fwhm, self.sources.positions)
        if len(found):
            self.sources.add(found[:_MOST_FOUND])
            yield from self._from_nothing()
        yield from self._finish()

    def stages(self) -> Iterator[None]:
        yield from self._from_nothing()
        yield from self._finish()

    def _from_nothing(self) -> Iterator[None]:
        if self.history:
            self.images, self.gain = np.zeros_like(self.images[:1]), 1.0
            self.sources.fluxes[:], self.extra = 0, None
            self._adaptations = 0
            self.solver.forget()
        self._fresh, self._moving = True, False
        for number, _ in enumerate(self.outline()):
            self._moving = number >= 1
            yield
        yield from self.refine()

    def _finish(self) -> Iterator[None]:
        while True:
            while self.source_change > _TOLERANCE and not self._on_bumps().any():
                self.round()
                yield
            self.measure_errors()
            if not self._retire_knots():
                break
            self._adaptations = 3  # the penalties must let the disk take that flux
            yield from self.refine()
        yield from self.free_channels()

    def _descend_held(self) -> float:
        if self._fresh:  # sources go first, or the disk would grow around them
            self._fresh = False
            self._fit_spectra()
        before, fluxes = self.images, self.sources.fluxes.copy()
        carried = np.flatnonzero(fluxes.any(axis=1))
        if not np.array_equal(carried, self._carried):
            self.solver.forget()
        self._carried = carried
        self.images, moves = self._solve(self.solver, _ITERATIONS)
        for index, (growth, *shift) in zip(carried.tolist(), moves):
            self.sources.fluxes[index] += growth * fluxes[index].mean() * self.spectrum
            if self._moving:
                self.sources.shift(index, np.array(shift) / max(1 + growth, 0.5))
        self.extra = self.sources.model()
        self._fit_spectra()
        now = self.sources.fluxes
        # A flux that is fading away never settles in proportion to itself.
        noise = value_at(self.noise.flux, self.sources.positions)[:, None]
        scale = np.linalg.norm(np.maximum(np.abs(now), _FAINT * noise))
        self.source_change = float(np.linalg.norm(now - fluxes) / (scale + 1e-30))
        return self._record(before)

    def _fit_spectra(self) -> None:
        if len(self.sources):
            self.sources.step(self.term.slope(self.residuals()), self._moving)
            self.extra = self.sources.model()

    def _solve(
        self, solver: Vmlmb, iterations: int, push: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """New images, and each carried source's growth and shifts, given a ``push`` on those."""
        origin, count, shape = self.images, len(self.images), self.images.shape
        fluxes = self.sources.fluxes[self._carried]
        stamps = np.reshape(
            [self.sources.stamps(i) for i in self._carried], (-1, *shape[1:])
        ).astype(np.float32)
        # What the disk gives or takes has the disk's spectrum.
        spectra = np.stack([fluxes.mean(axis=1)[:, None] * self.spectrum, fluxes, fluxes], axis=1)
        colours = np.hstack([self.colours, spectra.reshape(-1, len(self.spectrum)).T])

        def packed(gradient: np.ndarray) -> np.ndarray:
            on_sources = np.einsum("nyx,nyx->n", gradient[count:], stamps)
            return np.concatenate([gradient[:count].ravel(), on_sources])

        start = np.concatenate(
            [origin.ravel(), np.tile(np.array([1, _FREE, _FREE], np.float32), len(fluxes))]
        )
        slope = packed(self.term.slope(self.residuals(), colours))
        slope[origin.size :] -= np.ravel(push)

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            step = x - start
            stack = np.concatenate(
                [step[: origin.size].reshape(shape), step[origin.size :, None, None] * stamps]
            )
            gradient = packed(self.term.curvature(stack, colours))
            cost = dot(step, slope) + dot(step, gradient) / 2
            gradient += slope
            images, on_images = (
                x[: origin.size].reshape(shape),
                gradient[: origin.size].reshape(shape),
            )
            return cost + self.penalty.add(images, origin, on_images, self.term.team), gradient

        for_disk = self.preconditioner.including(self.penalty, origin)
        own = 1 / self._source_curvatures().ravel().astype(np.float32)
        # Moving flux between a source and the pixels under it costs only the penalty.
        under = (
            smooth(stamps, 0.5)
            * np.repeat(fluxes.mean(axis=1), 3).astype(np.float32)[:, None, None]
        )
        roughness = np.diff(under, axis=1, append=0) ** 2 + np.diff(under, axis=2, append=0) ** 2
        stiffness = np.tensordot(roughness, self.penalty.stiffness(origin.mean(axis=0)), 2)
        traded = (1 / (stiffness + 0.003 / own)).astype(np.float32)

        def precondition(gradient: np.ndarray) -> np.ndarray:
            on_images, on_sources = gradient[: origin.size].reshape(shape), gradient[origin.size :]
            trade = traded * (on_sources - np.tensordot(under, on_images.sum(axis=0), 2))
            images = for_disk(on_images) - np.tensordot(trade, under, 1)
            return np.concatenate([images.ravel(), own * on_sources + trade])

        x = solver.minimize(objective, start, iterations, precondition)
        return x[: origin.size].reshape(shape), (x - start)[origin.size :].reshape(-1, 3).astype(
            float
        )

    def _source_curvatures(self) -> np.ndarray:
        """(carried, 3): the chi-square's, in growth and shifts, with the disk held."""
        curvatures = np.zeros((len(self._carried), 3))
        for row, index in zip(curvatures, self._carried):
            measurement, flux = (
                self.sources.measurements[index],
                self.sources.fluxes[index].mean() * self.spectrum,
            )
            row[:] = flux @ measurement.precision @ flux, *1 / np.diag(measurement.covariance)[-2:]
        return curvatures + 1e-6

    def _set_penalty(self, rough: bool) -> None:
        """Sparsity under a source would hand it the disk's flux."""
        super()._set_penalty(rough)
        away = 1 - self.sources.nearness(0.5)
        self.penalty = replace(self.penalty, sparse=self.penalty.sparse * away)

    def source_excess(self) -> np.ndarray:
        return value_at(
            self.excess if self._real_noise is None else self._real_noise, self.sources.positions
        )

    def source_snr(self) -> np.ndarray:
        """Of a flat spectrum's amplitude; cautious, as it calibrates the disk's share too."""
        snr = []
        for one in self._widened(np.ones(len(self.sources))):
            weights = one.precision.sum(axis=1)
            variance = weights @ one.covariance[:-2, :-2] @ weights
            snr.append(weights @ one.flux / np.sqrt(variance + 1e-30))
        return np.array(snr) / self.source_excess()

    def measurements(self) -> list[Measurement]:
        """The sources', with errors widened by what the disk could take from them or give them."""
        # That share comes from the penalties, not the noise: undo the calibration to come.
        return self._widened(self.source_excess() ** -2.0)

    def _widened(self, shares: np.ndarray) -> list[Measurement]:
        widened = []
        for index, one in enumerate(self.sources.measurements):
            flux, *shifts = shares[index] * self._disk_variances.get(index, np.zeros(3))
            shared = flux * np.outer(self.spectrum, self.spectrum)
            covariance = one.covariance + np.diag([0] * len(shared) + shifts)
            covariance[:-2, :-2] += shared
            widened.append(
                replace(
                    one, covariance=covariance, smooth_covariance=one.smooth_covariance + shared
                )
            )
        return widened

    def measure_errors(self) -> None:
        """A parameter's variance is how far it gives way to a unit force when all may follow."""
        self._carried = np.flatnonzero(self.sources.fluxes.any(axis=1))
        self._real_noise = self.real_noise() if len(self.sources) else None
        if not len(self._carried):
            return
        held = self._source_curvatures()
        still = self._solve(Vmlmb(self.term.team), _ERROR_ITERATIONS)[1]
        variances = np.zeros_like(held)
        for kinds in ([0], [1, 2]):
            push = np.zeros_like(held)
            push[:, kinds] = np.sqrt(held[:, kinds])
            moved = self._solve(Vmlmb(self.term.team), _ERROR_ITERATIONS, push)[1] - still
            variances[:, kinds] = np.maximum(
                moved[:, kinds] / push[:, kinds] - 1 / held[:, kinds], 0
            )
        variances[:, 0] *= self.sources.fluxes[self._carried].mean(axis=1) ** 2
        self._disk_variances = dict(zip(self._carried, variances))

    def _bumps(self) -> np.ndarray:
        """Flux of the disk's own bump under each source, above the ridge that it sits on."""
        fwhm = self.geometry.fwhm
        disk = smooth(self.images.mean(axis=0), fwhm / 2.355)
        turn = 1.5 * fwhm * np.exp(2j * np.pi * np.arange(24) / 24)
        bumps = []
        for position in self.sources.positions:
            around = value_at(disk, position + np.column_stack([turn.real, turn.imag]))
            ridge = np.max(around[:12] + around[12:]) / 2
            bumps.append((value_at(disk, position[None])[0] - ridge) * np.pi * fwhm**2)
        return np.array(bumps)

    def _on_bumps(self) -> np.ndarray:
        return self.sources.active & (self._bumps() > self.sources.fluxes.mean(axis=1))

    def _retire_knots(self) -> bool:
        """Give the disk those sources that are the tip of a bump of its own, or lost on it."""
        sources, fwhm = self.sources, self.geometry.fwhm
        flux = sources.fluxes.mean(axis=1)
        disk = smooth(self.images.mean(axis=0), fwhm / 2.355)
        on_disk = value_at(disk, sources.positions) * np.pi * fwhm**2 / 4 > flux
        doubtful = (self.source_snr() < DETECTION) | sources.at_edge()
        bumps = self._bumps()
        doubtful |= bumps < -flux  # it only fills a dip of its own making
        knots = sources.active & ((bumps > flux) | ((on_disk | self._searched) & doubtful))
        for index in np.flatnonzero(knots).tolist():
            self.images = self.images + np.float32(flux[index]) * np.maximum(
                smooth(sources.stamps(index)[0], 0.7), 0
            )
            sources.retire(index)
        self.extra = sources.model()
        return bool(knots.any())
