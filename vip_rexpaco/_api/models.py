"""A caller's own disk model, as the fit needs it."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inference.fit.least_squares import differences
from .._inputs.sky import finite_array

_STEP = 1e-2  # of a parameter, for derivatives: coarser than a ray tracer's own noise
_ANGLES = ("itilt", "pa")


@dataclass(frozen=True)
class NamedModel:
    """A function of named parameters. ``convert`` checks its images, and makes them the fit's."""

    function: Callable[..., Any]
    start: dict[str, float]
    convert: Callable[[Any], np.ndarray]

    @property
    def lower(self) -> np.ndarray:
        return np.full(len(self.start), -np.inf)

    def image(self, values: np.ndarray) -> np.ndarray:
        return self.convert(self.function(**dict(zip(self.start, map(float, values)))))

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        first = np.abs(list(self.start.values()))
        return differences(self.image, values, _STEP * np.where(first > 0, first, 1) / 3)

    def prior(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """None."""
        return values, np.zeros((len(values),) * 2)


def named_model(model: Any, start: Any, convert: Callable[[Any], np.ndarray]) -> NamedModel:
    """From a function, or from VIP's ``ScatteredLightDisk``."""
    if start is not None and not isinstance(start, Mapping):
        raise ValueError(
            f"start must be a dict of parameters and values, got {type(start).__name__}"
        )
    if hasattr(model, "compute_scattered_light"):
        function, defaults = _scattered_light(model)
        names = list(defaults)
    elif callable(model):
        parameters = inspect.signature(model).parameters.values()
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        function, names = model, [p.name for p in named]
        defaults = {p.name: p.default for p in named if p.default is not p.empty}
        names += list(start or {}) if any(p.kind == p.VAR_KEYWORD for p in parameters) else []
    else:
        raise ValueError(
            "model must be None, a function of named parameters, or VIP's ScatteredLightDisk; "
            f"got {type(model).__name__}"
        )
    chosen = dict(defaults if start is None else start)
    if unknown := [name for name in chosen if name not in names]:
        raise ValueError(
            f"start names {unknown[0]!r}, but the model's parameters are {', '.join(names)}"
        )
    if missing := [name for name in names if name not in chosen and name not in defaults]:
        raise ValueError(f"start must give a first value for {', '.join(missing)}")
    if not chosen:
        raise ValueError("model has no parameter to fit; name them in start")
    values = {name: float(finite_array(f"start of {name}", v, ())) for name, v in chosen.items()}
    return NamedModel(function, values, convert)


def _scattered_light(disk: Any) -> tuple[Callable[..., np.ndarray], dict[str, float]]:
    """A function that leaves ``disk`` as it is, and the values that it has."""
    if disk.flux_max is None:
        raise ValueError(
            "the ScatteredLightDisk needs a flux_max: a guess of its brightest pixel's flux"
        )
    dust = disk.dust_density.dust_distribution_calc
    names = "a", "ain", "aout", "e", "ksi0", "gamma", "beta", "amin", "dens_at_r0"
    density = {name: getattr(dust, name) for name in names}
    first = {name: getattr(disk, name) for name in ("flux_max", *_ANGLES)}
    first |= {name: density[name] for name in names[:3]}
    if disk.phase_function.type == "HG":
        first["g"] = disk.phase_function.phase_function_calc.g

    def image(**given: float) -> np.ndarray:
        values, own = first | given, copy.deepcopy(disk)
        own.set_flux_max(values["flux_max"])
        own.set_inclination(values["itilt"])
        own.set_pa(values["pa"])
        own.set_density_distribution({name: values.get(name, density[name]) for name in names})
        if "g" in values:
            own.phase_function.phase_function_calc.set_phase_function(values["g"])
        return own.compute_scattered_light()

    return image, first
