"""Sources so bright that any statistics would learn them: these are found with none."""

from dataclasses import replace

import numpy as np

from .._likelihood.approximate_model import Signal
from .._likelihood.point_sources import patches_near, stamp
from .._tuning import TUNING
from .maps import peaks
from .sources import prominence
from .state import State


def with_brightest_sources(state: State) -> State:
    """With a first flux for each source that explains much of the variance along its track."""
    geometry = state.sources.geometry
    for index in range(len(state.sources)):
        state = _with_plain_flux(state, index)
    for _ in range(3 * state.plan.searches):
        known = len(state.sources)
        image = prominence(_plain_map(state), geometry.fwhm).clip(0)
        image = geometry.extend(geometry.crop(image))
        least = TUNING.sidelobe * image.max()
        for place in peaks(image, least, geometry.fwhm, state.sources.positions)[:3]:
            trial = replace(state, sources=state.sources.adding(place[None], geometry.fwhm))
            trial = _with_plain_flux(trial, -1)
            state = trial if trial.sources.lit[-1] else state
        if len(state.sources) == known:
            break
    return state


def _plain_map(state: State) -> np.ndarray:
    """(y, x): the matched filter of the residuals less their mean, with no weights."""
    model, residuals = state.likelihood.model, state.residuals()

    def at_nodes(n: int) -> np.ndarray:
        blend = model.data.patches[n].blend
        return np.tensordot(blend.T - blend.mean(axis=0)[:, None], residuals(n), 1)

    return model.adjoint(model.derotated(at_nodes), state.spectrum[:, None]).images[0]


def _with_plain_flux(state: State, index: int) -> State:
    """With the least-squares flux of a grey source, if it is bright enough to need one."""
    model, residuals, place = (
        state.likelihood.model,
        state.residuals(),
        state.sources.positions[index],
    )
    geometry, sums = model.data.geometry, [np.zeros(3)]
    grid = model.grid(Signal(stamp(geometry, place)[None], state.spectrum[:, None]))
    for n in patches_near(model.data, place):
        patch = model.data.patches[n]
        seen = np.tensordot(patch.blend, patch.sample(grid, geometry.model_star), 1)
        seen, data = ((a - a.mean(axis=0))[..., patch.channels].astype(float) for a in (seen, residuals(n)))
        sums.append(np.array([np.vdot(seen, seen), np.vdot(seen, data), np.vdot(data, data)]))
    table, fluxes = np.array(sums), state.sources.fluxes.copy()
    own, shared, total = table[table[:, 0] > TUNING.opaque * table[:, 0].max()].sum(axis=0)
    if shared > np.sqrt(TUNING.glaring * own * total):
        fluxes[index] += shared / own
    return replace(state, sources=replace(state.sources, fluxes=fluxes))
