"""Sources so bright that they outweigh the speckles' own fluctuations.

In a short sequence such a source leaks into any statistics, and into the calibration. It is known
by needing none: plain least squares explains most of what moves along its track.
"""

import numpy as np

from .._core.data_term import DataTerm
from .._core.point_sources import PointSources
from .._kernels.warp import spread_rotated
from .detection import peaks

_EXPLAINED = 0.4
_TRIED, _PASSES = 4, 3


def add_glaring(term: DataTerm, sources: PointSources) -> None:
    """Give a first flux to the glaring ones among ``sources``, and add any others."""
    geometry = term.imaging.geometry
    for index, place in enumerate(sources.positions):
        sources.fluxes[index] = _plain_flux(term, sources, place)
    for _ in range(_PASSES):
        known = len(sources)
        image = geometry.extend(geometry.crop(_plain_map(term, sources)))
        for place in peaks(image, 0.2 * image.max(), geometry.fwhm, sources.positions)[:_TRIED]:
            flux = _plain_flux(term, sources, place)
            if flux:
                sources.add(place[None], reach=geometry.fwhm)
                sources.fluxes[-1] = flux
        if len(sources) == known:
            return


def _plain_map(term: DataTerm, sources: PointSources) -> np.ndarray:
    residuals, star = term.residuals(extra=sources.model()), term.imaging.geometry.model_star

    def add(member: int, model: np.ndarray) -> None:
        for n in range(member, len(term.patches), term.team.size):
            patch = term.patches[n]
            nodes = np.tensordot(patch.blend.T - patch.blend.mean(axis=0)[:, None], residuals(n), 1)
            spread_rotated(nodes, star, patch.points, patch.turns, patch.gain, model)

    model = term.team.accumulate(add, term.imaging.shape)
    return term.imaging.adjoint(model, term.team, np.ones((model.shape[2], 1)))[0]


def _plain_flux(term: DataTerm, sources: PointSources, place: np.ndarray) -> float:
    """Of a grey source at ``place``, or 0 if it does not glare."""
    grey = np.ones((term.imaging.shape[2], 1))
    model = term.imaging.forward(sources.stamp(place)[None], term.team, grey)
    residuals, sums = term.residuals(extra=sources.model()), [np.zeros(3)]
    for n in sources.patches_near(place):
        patch, data = term.patches[n], residuals(n)
        seen = np.tensordot(patch.blend, patch.sample(model, term.imaging.geometry.model_star), 1)
        seen, data = ((a - a.mean(axis=0))[..., patch.channels] for a in (seen, data))
        sums.append(np.array([np.vdot(seen, seen), np.vdot(seen, data), np.vdot(data, data)]))
    table = np.array(sums)
    own, shared, total = table[table[:, 0] > 0.1 * table[:, 0].max()].sum(axis=0)
    return float(shared / own) if shared > np.sqrt(_EXPLAINED * own * total) else 0.0
