"""The options of `rexpaco`, checked one by one and together."""

from dataclasses import dataclass, replace
from typing import Any

from .._core.nuisance import Structure
from .._inputs.options import choice, flag, positive_int, weights
from .estimate import Plan

_PAPER = Plan(
    structure=Structure(temporal=False, speckle_modes=0, mean_prior=False, all_samples=False),
    weights=(0.2, 0.08),
    paper=True,
    max_iter=3000,
)
_SLOW_STRATEGY_ITERATIONS = 100_000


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
    patch_size: int | None = None
    max_iter: int | None = None

    def checked(self) -> "DiskOptions":
        options = DiskOptions(
            weights(self.regularization),
            choice("strategy", self.strategy, ("hierarchical", "partial", "alternating")),
            choice("covariance", self.covariance, ("full", "spatial", "spectral", "diagonal")),
            choice("mode", self.mode, ("asdi", "adi")),
            choice("preset", self.preset, (None, "paper")),
            choice("forward", self.forward, ("approximate", "full")),
            choice("solver", self.solver, ("vmlmb", "adam")),
            flag("errors", self.errors),
            positive_int("patch_size", self.patch_size, minimum=3),
            positive_int("max_iter", self.max_iter),
        )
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

    def plan(self) -> Plan:
        plan = _PAPER if self.preset == "paper" else Plan()
        slow = _SLOW_STRATEGY_ITERATIONS if self.strategy != "hierarchical" else None
        return replace(
            plan,
            structure=replace(
                plan.structure,
                spatial=self.covariance in ("full", "spatial"),
                spectral=self.covariance in ("full", "spectral"),
            ),
            weights=plan.weights if isinstance(self.regularization, str) else self.regularization,
            strategy=self.strategy,
            max_iter=self.max_iter or slow or plan.max_iter,
        )
