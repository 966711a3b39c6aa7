"""The options of `rexpaco`, checked one by one and together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._inference.paper import PAPER, reconstruct_as_published
from .._inference.reconstruction import reconstruct
from .._inference.state import Plan, Problem, Rounds, State, Strategy
from .._inputs.options import choice, flag, positive_int, weights
from .._solvers.adam import adam
from .._solvers.vmlmb import vmlmb
from .._tuning import TUNING

SOLVERS = {"vmlmb": vmlmb, "adam": adam}
_SLOW_STRATEGIES = {
    "partial": Strategy(follow="temporal", iterations=TUNING.slow_iterations),
    "alternating": Strategy(hold_mean=True, iterations=TUNING.slow_iterations),
}


@dataclass(frozen=True)
class DiskOptions:
    """As `rexpaco` documents them."""

    regularization: Any = "auto"
    strategy: str = "hierarchical"
    covariance: str = "full"
    mode: str = "asdi"
    preset: str | None = None
    forward: str = "approximate"
    solver: str = "vmlmb"
    errors: bool = False
    max_iter: int | None = None

    def checked(self, full_output: bool) -> "DiskOptions":
        options = DiskOptions(
            weights("regularization", self.regularization),
            choice("strategy", self.strategy, ("hierarchical", *_SLOW_STRATEGIES)),
            choice("covariance", self.covariance, ("full", "spatial", "spectral", "diagonal")),
            choice("mode", self.mode, ("asdi", "adi")),
            choice("preset", self.preset, (None, "paper")),
            choice("forward", self.forward, ("approximate", "full")),
            choice("solver", self.solver, tuple(SOLVERS)),
            flag("errors", self.errors),
            positive_int("max_iter", self.max_iter),
        )
        if options.errors and not flag("full_output", full_output):
            raise ValueError("errors=True needs full_output=True, which returns the error bars")
        options._require_compatible()
        return options

    def _require_compatible(self) -> None:
        full, sure = self.forward == "full", self.regularization == "sure"
        for clash, reason in (
            (
                self.solver == "adam" and not full,
                "solver='adam' needs forward='full': the approximate model does not visit frames "
                "one by one, so subsets of them save nothing",
            ),
            (
                full and self.strategy != "hierarchical",
                f"forward='full' needs strategy='hierarchical', got {self.strategy!r}: it refines "
                "the approximate model's solution in hierarchical rounds",
            ),
            (
                full and self.errors,
                "errors=True cannot be combined with forward='full': its replicas turn the sky the "
                "other way, which only the approximate model can",
            ),
            (
                self.mode == "adi" and sure,
                "regularization='sure' cannot be combined with mode='adi': each channel would get "
                "its own weights; pass the channels one by one",
            ),
            (
                self.mode == "adi" and self.covariance == "spectral",
                "covariance='spectral' cannot be combined with mode='adi', which treats each "
                "channel alone",
            ),
        ):
            if clash:
                raise ValueError(reason)

    def calibrates(self, self_calibrate: Any) -> bool:
        """The published estimator takes the frames as they are."""
        return flag("self_calibrate", self_calibrate) and self.preset is None

    @property
    def algorithm(self) -> Callable[[Problem, State], Rounds]:
        return reconstruct_as_published if self.preset == "paper" else reconstruct

    def plan(self) -> Plan:
        plan = PAPER if self.preset == "paper" else Plan()
        slow = 100_000 if self.strategy in _SLOW_STRATEGIES else None
        return replace(
            plan,
            structure=replace(
                plan.structure,
                spatial=self.covariance in ("full", "spatial"),
                spectral=self.covariance in ("full", "spectral"),
            ),
            weights=plan.weights if isinstance(self.regularization, str) else self.regularization,
            strategy=_SLOW_STRATEGIES.get(self.strategy, plan.strategy),
            solver=SOLVERS[self.solver],
            max_iter=self.max_iter or slow or plan.max_iter,
        )
