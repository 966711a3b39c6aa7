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
        """(y, x), in the cube's units: what the model left in the data, with a point's true flux."""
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
        draws = self.watch.gather("Error bars", error_draw, state, range(count), units)
        if draws is None:
            return {}
        statistical, unseen = (np.array(own) for own in zip(*draws))
        if with_sources:
            random, measured = np.random.default_rng(0), self.search.measured()
            statistical += np.array([measured.drawn(random).sky() for _ in draws])
            statistical -= state.sources.sky()
        # Half of the draws have the opposite sign, so that this part adds to the others' variance.
        signs = np.resize([1, -1], count)[:, None, None, None]
        unseen += signs * state.spectrum[:, None, None] * unseen_axisymmetric(state)
        statistical, unseen = (
            np.array([units.reblurred(sky) for sky in own], np.float32)
            for own in (statistical, unseen)
        )
        of_noise, of_unseen = (self._standard_deviation(own) for own in (statistical, unseen))
        samples = np.sqrt(2, dtype=np.float32) * np.concatenate([statistical, unseen])
        return {
            "sigma": np.hypot(of_noise, of_unseen),
            "sigma_statistical": of_noise,
            "sigma_unseen": of_unseen,
            "significance": model / of_noise,
            "error_samples": units.by_channel(samples, 1),
            "blind": units.geometry.crop(blind_pixels(state)),
        }

    def _standard_deviation(self, samples: np.ndarray) -> np.ndarray:
        """(y, x): of the channel mean. Neighbouring pixels steady the few draws."""
        variance = np.mean(samples.mean(axis=1, dtype=float) ** 2, axis=0)
        width = self.session.units.geometry.fwhm
        return np.sqrt(smooth(variance, width) / smooth(np.ones_like(variance), width) + 1e-300)
