"""A finished, or interrupted, state as the caller's result."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from astropy.table import Table

from .._inference.detection import Search, search_of
from .._inference.errors import blind_pixels, error_draw, unseen_axisymmetric
from .._inference.state import State
from .._operators.annuli import smooth
from .._runtime.warn import recorded, warn
from .._tuning import TUNING
from ..exceptions import BlindSpotWarning
from ..results import RexpacoDetails, RexpacoResult
from .diagnostics import diagnose
from .session import Session
from .source_table import source_table
from .watch import Watch


@dataclass(frozen=True)
class Finished:
    """The last state of a run, and what its result is made from."""

    session: Session
    state: State
    converged: bool
    watch: Watch
    sure: Table | None = None

    @cached_property
    def search(self) -> Search:
        return search_of(self.state)

    @cached_property
    def disk(self) -> np.ndarray:
        """(channels, y, x). The little that lies below 0 is the model's error, not light."""
        return np.maximum(self.state.disk(), 0)

    @cached_property
    def residual(self) -> np.ndarray:
        """(y, x), in the cube's units: what the model left, scaled to a point's true flux."""
        units = self.session.units
        left = units.geometry.crop(self.search.residual_flux()) * units.observation.unit
        return left + units.reblurred(self.state.disk() - self.disk).mean(axis=0)

    def frame(self) -> np.ndarray:
        """The restored image."""
        model = self.session.units.reblurred(self.disk + self.state.sources.sky())
        return model.mean(axis=0) + self.residual

    def checked(self) -> "Finished":
        """Warn if much of the disk may lie where these data cannot show it."""
        units, likelihood = self.session.units, self.state.likelihood
        light = likelihood.annuli.blur(self.disk.mean(axis=0))
        unseen, weight = unseen_axisymmetric(self.state), (light / likelihood.noise) ** 2
        unseen, light, weight = units.geometry.crop(np.array([unseen, light, weight], float))
        evident = weight.sum() > TUNING.evident_disk
        if evident and not self.watch.interrupted and np.vdot(weight, unseen - light / 4) > 0:
            warn(
                "the disk reaches most of the way around the star, so it probably has an "
                "axisymmetric part, which these data hardly show: its flux is a lower limit. Pass "
                "a reference star as cube_ref, or use errors=True, which allows for this.",
                BlindSpotWarning,
            )
        return self

    def result(self, with_sources: bool = True, **options: Any) -> RexpacoResult:
        """Of the whole sky, or of the disk alone; ``options`` join those of the setup."""
        state, units, watch = self.state, self.session.units, self.watch
        sky = self.disk + state.sources.sky() if with_sources else self.disk
        reblurred, nuisances = units.reblurred(sky), state.likelihood.model.nuisances
        levels = state.amplitudes[nuisances.halo_size :].astype(float) * units.observation.unit
        bars: dict[str, Any] = dict.fromkeys(("sigma", "significance", "error_samples"))
        if self.session.options.errors and not watch.interrupted:
            bars |= self._error_bars(reblurred.mean(axis=0), with_sources)
        sources = source_table(self.search, units)[state.sources.active] if with_sources else None
        details = RexpacoDetails(
            setup=self.session.setup(**options),
            diagnostics=diagnose(state, units),
            regularization=state.plan.weights,
            converged=self.converged and not watch.interrupted,
            interrupted=watch.interrupted,
            history=Table(rows=state.history, names=("iterations", "evaluations", "change")),
            sure=self.sure,
            background=units.by_channel(levels) if nuisances.size else None,
            sources=sources,
            warnings=recorded(),
            **bars,
        )
        frame = reblurred.mean(axis=0) + self.residual
        return RexpacoResult(
            frame, units.cube(units.deconvolved(sky)), units.cube(reblurred), details
        )

    def _error_bars(self, model: np.ndarray, with_sources: bool) -> dict[str, Any]:
        state, units, count = self.state, self.session.units, TUNING.error_draws
        tasks = [(kind, n) for kind in ("noise", "prior") for n in range(count)] + [("estimate", 0)]
        draws = self.watch.gather("Error bars", error_draw, state, tasks, units)
        if draws is None:
            return {}
        if with_sources:
            random, measured = np.random.default_rng(0), self.search.measured()
            for draw in draws[:count]:
                draw += measured.drawn(random).sky() - measured.sky()
        draws.append(state.spectrum[:, None, None] * unseen_axisymmetric(state))
        # The squares of these add up to the variance.
        parts = np.array([units.reblurred(sky) for sky in draws], np.float32)
        parts[: 2 * count] /= np.sqrt(count)
        of_noise, of_unseen = map(self._standard_deviation, (parts[:count], parts[count:]))
        samples = parts * np.float32(np.sqrt(len(parts)))
        return {
            "sigma": np.hypot(of_noise, of_unseen),
            "sigma_statistical": of_noise,
            "sigma_unseen": of_unseen,
            "significance": model / of_noise,
            "error_samples": units.by_channel(samples, 1),
            "blind": units.geometry.crop(blind_pixels(state)),
        }

    def _standard_deviation(self, parts: np.ndarray) -> np.ndarray:
        """(y, x): of the channel mean. Neighbouring pixels steady the few draws."""
        variance = np.sum(parts.mean(axis=1, dtype=float) ** 2, axis=0)
        width = self.session.units.geometry.fwhm
        return np.sqrt(smooth(variance, width) / smooth(np.ones_like(variance), width) + 1e-300)
