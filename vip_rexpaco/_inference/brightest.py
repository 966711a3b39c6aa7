"""Sources so bright that they outweigh the speckles' own fluctuations.

In a short sequence such a source leaks into any statistics, and into the calibration. It is known
by needing none: plain least squares explains most of what moves along its track.
"""

from dataclasses import replace

import numpy as np

from .._covariance.learning import Residuals
from .._kernels.warp import spread_rotated
from .._likelihood.approximate_model import ApproximateModel, Signal
from .._likelihood.point_sources import Sources, patches_near, stamp
from .._operators.frame_imaging import exposed_points
from .._operators.patches import along_time
from .._tuning import TUNING
from .matched_filter import peaks_and_dips, prominence, value_at


def with_brightest(model: ApproximateModel, sources: Sources, blind: bool = True) -> Sources:
    """With a first flux for the very bright among ``sources`` and, if ``blind``, any others."""
    geometry = model.data.geometry

    def lit(sources: Sources, index: int) -> Sources:
        fluxes = sources.fluxes.copy()
        fluxes[index] += _plain_flux(
            model, model.residuals(sources.signal()), sources.positions[index]
        )
        return replace(sources, fluxes=fluxes)

    for index in range(len(sources)):
        sources = lit(sources, index)
    for _ in range(3 * blind):
        known, image = len(sources), _plain_map(model, model.residuals(sources.signal()))
        image = geometry.extend(geometry.crop(prominence(image, geometry.fwhm, least=1 / 3)))
        least = TUNING.sidelobe * np.abs(image).max()
        for place in peaks_and_dips(image, least, geometry.fwhm, sources.positions)[:3]:
            trial = lit(sources.adding(place[None], geometry.fwhm), -1)
            sources = trial if trial.fluxes[-1].any() else sources
        if len(sources) == known:
            break
    return sources


def model_errors(model: ApproximateModel, sources: Sources) -> list[np.ndarray]:
    """For each patch, the sources as every frame shows them, less the approximate model of them.

    Its PSF turns with the sky, which would leave artefacts of a thousandth of a source.
    """
    data, geometry, residuals = model.data, model.data.geometry, model.residuals(sources.signal())
    assert model.frame_psf is not None
    dimming = value_at(model.imaging.dimming * np.ones(geometry.sky_shape), sources.positions)
    offsets, fluxes = sources.positions - geometry.sky_star, sources.fluxes * dimming[:, None]
    exact = exposed_points(geometry, data.timeline.angles, model.frame_psf, offsets, fluxes)
    rows = data.timeline.shares.toarray().astype(np.float32)

    def error(n: int) -> np.ndarray:
        patch, (y, x) = data.patches[n], data.patches[n].pixels
        seen = exact[:, y, x, : patch.data.shape[2]] * patch.transmission
        return along_time(rows[patch.rows], seen) - (patch.data - residuals(n))

    return model.team.map(error, data.numbers)


def corrected_for(model: ApproximateModel, sources: Sources) -> ApproximateModel:
    """With data from which the approximate model subtracts these sources exactly."""
    errors = model_errors(model, sources)
    return replace(model, data=model.data.holding(lambda n: model.data.patches[n].data - errors[n]))


def _plain_map(model: ApproximateModel, residuals: Residuals) -> np.ndarray:
    data, star = model.data, model.data.geometry.model_star

    def add(member: int, grid: np.ndarray) -> None:
        for n in data.numbers[member :: model.team.size]:
            patch = data.patches[n]
            nodes = np.tensordot(patch.blend.T - patch.blend.mean(axis=0)[:, None], residuals(n), 1)
            spread_rotated(nodes, star, patch.points, patch.turns, patch.transmission, grid)

    grid = model.team.accumulate(add, data.grid_shape)
    return model.adjoint(grid, np.ones((grid.shape[2], 1))).images[0]


def _plain_flux(model: ApproximateModel, residuals: Residuals, place: np.ndarray) -> float:
    """Of a grey source at ``place``, or 0 if it is not very bright."""
    geometry, sums = model.data.geometry, [np.zeros(3)]
    grid = model.grid(Signal(stamp(geometry, place)[None], np.ones((len(geometry.zooms), 1))))
    for n in patches_near(model.data, place):
        patch = model.data.patches[n]
        seen = np.tensordot(patch.blend, patch.sample(grid, geometry.model_star), 1)
        seen, data = ((a - a.mean(axis=0))[..., patch.channels] for a in (seen, residuals(n)))
        sums.append(np.array([np.vdot(seen, seen), np.vdot(seen, data), np.vdot(data, data)]))
    table = np.array(sums)
    own, shared, total = table[table[:, 0] > 0.1 * table[:, 0].max()].sum(axis=0)
    return (
        float(shared / own) if abs(shared) > np.sqrt(TUNING.brightest_share * own * total) else 0.0
    )
