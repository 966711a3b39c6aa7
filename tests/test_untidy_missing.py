"""Missing and bad data, through the three functions: the source stays, and nothing else comes."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from untidy_night import (
    CUBE,
    FLUX,
    NIGHT,
    assert_source_alone,
    clean,
    distance_from,
    each_solver,
    model,
    run,
)

from vip_rexpaco import paco, rexpaco, unmix
from vip_rexpaco.exceptions import MissingDataWarning
from vip_rexpaco.simulate import inject_source

Y, X = np.indices((33, 33)) - 16


def scattered(cube):
    places = np.random.default_rng(0).choice(cube.size, 120, replace=False)
    cube.flat[places] = [np.nan, np.inf, -np.inf]


def dead_column(cube):
    """The source crosses it."""
    cube[..., 22] = 0


def nan_stripe(cube):
    cube[..., 9:11, :] = np.nan


def tilted_field(cube):
    """A square field at an angle, which differs between the channels."""
    for channel, turn in zip(cube, np.deg2rad([10, 14])):
        along = (X + 1j * Y) * np.exp(1j * turn)
        channel[:, np.maximum(abs(along.real), abs(along.imag)) > 14.5] = 0


def saturated_core(cube):
    cube[..., np.hypot(X, Y) < 3] = 1e-2


def blank_frame(cube):
    cube[:, 4] = 0


def damaged(*harms, cube=CUBE):
    cube = cube.copy()
    for harm in harms:
        harm(cube)
    return cube


@each_solver
def test_all_kinds_at_once(function):
    cube = damaged(tilted_field, dead_column, saturated_core, scattered, blank_frame)
    before = cube.copy()
    with pytest.warns(MissingDataWarning, match="NaN.*zero borders.*saturated.*blank") as caught:
        assert_source_alone(run(function, cube=cube))
    assert [warning.filename.endswith("untidy_night.py") for warning in caught] == [True]
    assert_array_equal(cube, before)


@each_solver
def test_stripes_leave_no_arc_on_an_empty_night(function):
    with pytest.warns(MissingDataWarning):
        result = run(function, cube=damaged(dead_column, nan_stripe, cube=NIGHT.cube))
    if function is paco:
        assert np.abs(result.snr).max() < 5
    else:
        # Taken for data, the stripes would be as deep as the speckles are bright.
        assert model(result).max() < 0.05 * np.median(NIGHT.cube[..., 22])
        assert result.frame.std() < 1.5 * run(function, cube=NIGHT.cube).frame.std()


@each_solver
def test_a_source_at_the_edge_has_no_artefact_at_the_opposite_one(function):
    xy = np.array([29.0 if function is rexpaco else 30.0, 17.0])
    cube = inject_source(NIGHT.cube, NIGHT.angles - 40, NIGHT.psf, xy, FLUX)
    cube[..., :2] = np.nan
    with pytest.warns(MissingDataWarning):
        result = run(function, cube=cube, angle_list=NIGHT.angles - 40)
    assert np.abs(result.frame[distance_from((0, 17)) < 5]).max() < 0.03 * FLUX.mean()
    assert_source_alone(result, xy)


@pytest.mark.parametrize(
    ("function", "dead", "fill", "options"),
    [
        (rexpaco, 0, np.nan, {"mode": "adi", "scale_list": None}),
        (paco, 0, 0.0, {}),
        (unmix, 1, np.nan, {}),
    ],
)
def test_a_dead_channel_leaves_the_other_right(function, dead, fill, options):
    cube, flux = CUBE.copy(), FLUX.copy()
    cube[dead], flux[dead] = fill, np.nan
    with pytest.warns(MissingDataWarning, match="1 dead channel"):
        assert_source_alone(run(function, cube=cube, **options), flux=flux)


def depth_lost(result):
    """How many times brighter than on the tidy night a source must be for `paco` to see it."""
    field = abs(distance_from((16, 16)) - 9) < 6
    return np.median(result.details.contrast[field] / clean(paco).details.contrast[field])


def test_a_masked_frame_costs_little_depth():
    assert depth_lost(run(paco, mask=np.arange(12) == 7)) < 1.3


@each_solver
def test_a_frame_a_hundred_times_noisier_spoils_nothing(function):
    cube = CUBE.copy()
    noise = np.diff(NIGHT.cube, axis=1).std(axis=1) / np.sqrt(2)
    cube[:, 7] += 100 * noise * np.random.default_rng(0).standard_normal(noise.shape)
    result = run(function, cube=cube)
    assert_source_alone(result, within=0.1)
    if function is paco:
        assert depth_lost(result) < 1.3
    else:
        assert result.details.diagnostics.frame_weights[7] < 0.01
