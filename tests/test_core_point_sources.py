"""Point sources fitted under known statistics, on frames that hold nothing else."""

import numpy as np
import pytest
from core_support import ALONE, data_term, error, gaussian, in_frame, observe, speckles

from vip_rexpaco._core.nuisance import Structure
from vip_rexpaco._core.point_sources import PointSources
from vip_rexpaco._methods.scene import make_scene

OFFSET, FLUX = np.array([7.3, -4.6]), np.array([100.0, 300, 200])


@pytest.fixture(scope="module")
def term_and_data():
    observation = observe(speckles((3, 10, 37, 37)), fwhm=3.5)
    places = [18 + in_frame(OFFSET, angle) for angle in observation.angles]
    cube = np.array([[gaussian((37, 37), at, fwhm) for at in places] for fwhm in observation.fwhm])
    source, _ = make_scene(observe(FLUX[:, None, None, None] * cube, fwhm=3.5), 6, ALONE)
    return data_term(observation, Structure(mean_prior=False)), source.patches


def fit(term_and_data, start, steps, **options):
    term, patches = term_and_data
    geometry, sources = term.imaging.geometry, PointSources(term)
    sources.add(geometry.sky_star + np.array([start]), reach=1.5)
    for _ in range(steps):
        model = sources.model()
        slope = term.slope(lambda n, model=model: patches[n].residual(model, geometry.model_star))
        sources.step(slope, **options)
    return sources, sources.positions[0] - geometry.sky_star


def test_a_source_between_pixels_is_found_from_a_pixel_away(term_and_data):
    sources, offset = fit(term_and_data, (8, -4), 6)
    np.testing.assert_allclose(offset, OFFSET, atol=0.01)
    np.testing.assert_allclose(sources.measurements[0].flux, FLUX, rtol=0.01)
    np.testing.assert_allclose(sources.sky().sum(axis=(1, 2)), FLUX, rtol=0.01)


def test_one_step_gives_the_flux_at_a_known_place(term_and_data):
    sources, offset = fit(term_and_data, OFFSET, 1, move=False)
    np.testing.assert_allclose(offset, OFFSET)
    np.testing.assert_allclose(sources.fluxes[0], FLUX, rtol=0.01)


def test_a_source_stays_within_reach_of_its_start(term_and_data):
    _, offset = fit(term_and_data, OFFSET + (2, 0), 8)
    assert offset[0] == pytest.approx(OFFSET[0] + 0.5)


def test_errors_invert_the_curvature_in_fluxes_and_position(term_and_data):
    term, (sources, _) = term_and_data[0], fit(term_and_data, OFFSET, 1, move=False)
    stamp, *shifts = sources.stamps(0)
    changes = [np.multiply.outer(row, stamp) for row in np.eye(3)]
    changes = np.array(changes + [np.multiply.outer(FLUX, shift) for shift in shifts], np.float32)
    fisher = np.tensordot([term.curvature(change) for change in changes], changes, [(1, 2, 3)] * 2)
    expected, found = np.linalg.inv(fisher), sources.measurements[0].covariance
    np.testing.assert_allclose(np.diag(found), np.diag(expected), rtol=0.02)
    assert error(found, expected) < 0.02
