"""Point sources fitted under known statistics, on frames that hold nothing else."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from engine_support import (
    error,
    gaussian,
    in_frame,
    likelihood_of,
    model_of,
    noise,
    observe,
    speckles,
)

from vip_rexpaco._covariance.covariances import Structure
from vip_rexpaco._likelihood.approximate_model import Signal
from vip_rexpaco._likelihood.point_sources import no_sources, stamp_and_shifts
from vip_rexpaco._likelihood.source_fit import refitted

OFFSET, FLUX = np.array([7.3, -4.6]), np.array([100.0, 300, 200])


@pytest.fixture(scope="module")
def term_and_data():
    observation = observe(speckles((3, 10, 37, 37)), fwhm=3.5)
    places = [18 + in_frame(OFFSET, angle) for angle in observation.angles]
    cube = np.array([[gaussian((37, 37), at, fwhm) for at in places] for fwhm in observation.fwhm])
    source = model_of(observe(FLUX[:, None, None, None] * cube, fwhm=3.5))
    return likelihood_of(observation, Structure(mean_prior=False)), source


@pytest.fixture
def pair(term_and_data):
    sources = no_sources(term_and_data[0].geometry).adding(np.array([[20.0, 30], [31.5, 22]]), 1.0)
    return replace(sources, fluxes=np.array([FLUX, FLUX[::-1]]))


def step(term_and_data, sources):
    term, source = term_and_data
    gradient = term.model.gradient(term.statistics, source.residuals(sources.signal())).images
    return refitted(term.model, term.statistics, sources, gradient)


def fit(term_and_data, start, steps, reach=1.5):
    geometry = term_and_data[0].geometry
    sources = no_sources(geometry).adding(geometry.sky_star + np.array([start]), reach)
    for _ in range(steps):
        sources = step(term_and_data, sources)
    return sources, sources.positions[0] - geometry.sky_star


def test_a_source_between_pixels_is_found_from_a_pixel_away(term_and_data):
    sources, offset = fit(term_and_data, (8, -4), 6)
    np.testing.assert_allclose(offset, OFFSET, atol=0.01)
    np.testing.assert_allclose(sources.measurements[0].flux, FLUX, rtol=0.01)
    np.testing.assert_allclose(sources.sky().sum(axis=(1, 2)), FLUX, rtol=0.01)


def test_one_step_gives_the_flux_at_a_known_place(term_and_data):
    sources, offset = fit(term_and_data, OFFSET, 1, reach=0)
    np.testing.assert_allclose(offset, OFFSET)
    np.testing.assert_allclose(sources.fluxes[0], FLUX, rtol=0.01)


def test_a_source_stays_within_reach_of_its_start(term_and_data):
    sources, offset = fit(term_and_data, OFFSET + (2, 0), 8)
    assert sources.at_edge().all()
    assert offset[0] == pytest.approx(OFFSET[0] + 0.5)


def test_errors_invert_the_hessian_in_fluxes_and_position(term_and_data):
    term, (sources, _) = term_and_data[0], fit(term_and_data, OFFSET, 1, reach=0)
    stamp, *shifts = stamp_and_shifts(term.geometry, sources.positions[0])
    changes = [np.multiply.outer(row, stamp) for row in np.eye(3)]
    changes = np.array(changes + [np.multiply.outer(FLUX, shift) for shift in shifts], np.float32)
    fisher = np.tensordot([term.hessian(change) for change in changes], changes, [(1, 2, 3)] * 2)
    expected, found = np.linalg.inv(fisher), sources.measurements[0].covariance
    np.testing.assert_allclose(np.diag(found), np.diag(expected), rtol=0.02)
    assert error(found, expected) < 0.02


def test_sources_never_change(term_and_data, pair):
    before = deepcopy(pair)
    pair.adding(np.array([[9.0, 9]]))
    pair.retiring(np.array([True, False]))
    pair.shifted(np.ones((2, 2)))
    step(term_and_data, pair)
    for name in ("positions", "boxes", "fluxes", "active", "measurements"):
        np.testing.assert_array_equal(getattr(pair, name), getattr(before, name))


def test_each_source_keeps_to_its_own_box(pair):
    moved = sources = pair.adding(np.array([[9.0, 12]]), 3.0)
    assert not sources.at_edge().any() and not sources.fluxes[2].any()
    for _ in range(20):
        moved = moved.shifted(np.array([[5.0, -5], [0, 0.01], [-9, 0]]))
    np.testing.assert_allclose(moved.positions - sources.positions, [[1, -1], [0, 0.2], [-3, 0]])
    assert list(moved.at_edge()) == [True, False, True]


def test_a_retired_source_is_measured_but_not_subtracted(term_and_data):
    sources, _ = fit(term_and_data, OFFSET, 1)
    retired = step(term_and_data, sources.retiring(np.array([True])))
    assert retired.signal() is None and not retired.sky().any()
    assert retired.nearness(1.0).max() < 1e-6 and sources.nearness(1.0).max() > 0.95
    np.testing.assert_allclose(retired.measurements[0].flux, FLUX, rtol=0.01)


def test_the_signal_is_the_sources_beside_the_disk(pair):
    disk = Signal(noise((2, *pair.geometry.sky_shape)), noise((3, 2), 1), noise(4))
    alone, both = pair.signal(), pair.signal(disk)
    assert error(np.tensordot(alone.colours, alone.images, 1), pair.sky()) < 1e-6
    expected = pair.sky() + np.tensordot(disk.colours, disk.images, 1)
    assert error(np.tensordot(both.colours, both.images, 1), expected) < 1e-6
    assert both.amplitudes is disk.amplitudes and both.images.dtype == np.float32


def test_no_sources_are_an_empty_sky(term_and_data):
    geometry = term_and_data[0].geometry
    none = step(term_and_data, no_sources(geometry).adding(np.zeros((0, 2))))
    disk = Signal(noise((1, *geometry.sky_shape)), np.ones((3, 1)))
    assert len(none) == len(none.measurements) == len(none.at_edge()) == 0
    assert none.signal() is None and none.signal(disk) is disk
    np.testing.assert_array_equal(none.sky(), np.zeros((3, *geometry.sky_shape)))
