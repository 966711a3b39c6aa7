"""Astrometry and detection limits in the units of a paper."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from made_results import (
    disk_result,
    fit_result,
    paco_result,
    searched_unmixing,
    unmix_result,
    with_details,
    with_options,
)
from numpy.testing import assert_allclose

from vip_rexpaco import load, regions
from vip_rexpaco.results import Conditions

NONE = {"pixel_scale_error": 0, "true_north_error": 0, "centring_error": 0}


def measured(dx, dy, covariance):
    """The table of one source, at this offset from the star."""
    separation, covariance = np.hypot(dx, dy), np.array(covariance)
    outwards, across = np.array([[dx, dy], [-dy, dx]]) / separation
    row = {
        "separation": separation,
        "position_angle": np.degrees(np.arctan2(-dx, dy)) % 360,
        "x_err": covariance[0, 0] ** 0.5,
        "y_err": covariance[1, 1] ** 0.5,
        "separation_err": np.sqrt(outwards @ covariance @ outwards),
        "position_angle_err": np.degrees(np.sqrt(across @ covariance @ across) / separation),
    }
    return Table([row | {"snr": 12.0, "status": "source"}])


def found(sources, corrected=(), star_offset_error=None):
    night = Conditions(None, None, None, None, 0, corrected, None, star_offset_error)
    result = paco_result()
    return with_details(
        result, sources=sources, setup=replace(result.details.setup, conditions=night)
    )


def test_a_source_due_east_by_hand():
    result = found(measured(-50, 0, np.diag([0.2, 0.1]) ** 2))
    errors = {"pixel_scale_error": 0.06 * u.mas, "true_north_error": np.degrees(0.004)}
    table = regions.astrometry(result, 10 * u.mas, centring_error=0.6, **errors)
    # In mas, outwards: noise 2, scale 3, centring 6. Across: noise 1, north 2, centring 6.
    expected = {
        "separation": (500, 7, 2),
        "position_angle": (90, np.degrees(41**0.5 / 500), np.degrees(1 / 500)),
        "ra_offset": (500, 7, 2),
        "dec_offset": (0, 41**0.5, 1),
    }
    for name, values in expected.items():
        assert_allclose(list(table[0][name, f"{name}_err", f"{name}_stat_err"]), values, atol=1e-9)
        assert table[f"{name}_err"].unit == (u.deg if name == "position_angle" else u.mas)
    assert table.meta["comments"][0] == "plate scale 10 +/- 0.06 mas a pixel"


@pytest.mark.parametrize(("offset", "north"), [((30, 40), -1.75), ((-12, -35), 136), ((1, 30), 5)])
def test_errors_match_the_scatter_of_simulated_calibrations(offset, north):
    rng, count, covariance = np.random.default_rng(0), 200_000, [[0.04, 0.03], [0.03, 0.09]]
    errors = {"pixel_scale_error": 5e-5, "true_north_error": 0.3, "centring_error": 1.5 * u.mas}
    result = found(measured(*offset, covariance))
    (row,) = regions.astrometry(result, 0.01, true_north=north, **errors)
    for suffix, on in (("stat_err", 0), ("err", 1)):
        x, y = rng.multivariate_normal(offset, covariance, count).T + rng.normal(
            0, on * 0.15, (2, count)
        )
        separation = np.hypot(x, y) * rng.normal(10, on * 0.05, count)
        angle = np.arctan2(-x, y) + np.radians(rng.normal(north, on * 0.3, count))
        ra, dec = separation * np.sin(angle), separation * np.cos(angle)
        drawn = {"separation": separation, "position_angle": np.degrees(angle) % 360}
        for name, values in (drawn | {"ra_offset": ra, "dec_offset": dec}).items():
            assert row[name] == pytest.approx(values.mean(), abs=0.02 * values.std())
            assert row[f"{name}_{suffix}"] == pytest.approx(values.std(), rel=0.01)
    assert row["ra_dec_correlation"] == pytest.approx(np.corrcoef(ra, dec)[0, 1], abs=0.01)


@pytest.mark.parametrize(
    ("corrected", "given", "statistical", "whole"),
    [
        (("star_offset",), 0, 3, 5),
        (("star_offset",), 0.2, 3, 5),
        (("star_offset",), 0.72, 3, 7.8),
        (("drift",), 1.2, 5, 13),
    ],
)
def test_the_error_of_a_corrected_centre_counts_once(corrected, given, statistical, whole):
    result = found(measured(9, 20, 0.5**2 * np.eye(2)), corrected, star_offset_error=0.4)
    (row,) = regions.astrometry(result, 0.01, **NONE | {"centring_error": given})
    for name in ("separation", "ra_offset", "dec_offset"):
        assert_allclose([row[f"{name}_stat_err"], row[f"{name}_err"]], [statistical, whole])


@pytest.mark.parametrize("rows", [0, 1])
def test_every_result_with_sources_has_astrometry(rows):
    sources = measured(0, 30, np.eye(2))[:rows]
    for result in (
        unmix_result()._replace(sources=sources),
        with_details(disk_result(), sources=sources),
        replace(fit_result(), sources=sources),
    ):
        assert_allclose(regions.astrometry(result, 0.01, **NONE)["dec_offset"], [300] * rows)


def test_a_position_that_is_not_known_has_no_errors():
    sources = measured(3, 30, np.eye(2))
    for name in ("x_err", "y_err", "separation_err", "position_angle_err"):
        sources[name] = np.inf
    assert np.isnan(regions.astrometry(found(sources), 0.01, **NONE)["ra_offset_err"][0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"result": disk_result()}, "no table of point sources"),
        ({"result": np.eye(3)}, "full_output=True"),
        ({"pixel_scale": None}, "pixel_scale is None"),
        ({"pixel_scale": -1}, "pixel_scale is -1"),
        ({"pixel_scale_error": 0.02}, "pixel_scale_error is 200% of pixel_scale"),
        ({"true_north_error": -0.1}, "true_north_error must be at least 0"),
        ({"true_north": "north"}, "true_north must be numeric"),
        ({"centring_error": 2 * u.s}, "centring_error must be in pix"),
    ],
)
def test_a_bad_calibration_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        regions.astrometry(**{"result": paco_result(), "pixel_scale": 0.01, **NONE, **change})


@pytest.mark.parametrize("made", [paco_result, searched_unmixing])
def test_limits_in_arcseconds_and_magnitudes(made):
    result = with_options(made(), false_alarm=1e-3, completeness=0.95)
    table = regions.detection_limits(result, 12.5 * u.mas)
    # At 9 pixels the made-up limit is one millionth.
    assert_allclose(list(table[9]), [9, 0.1125, 1e-6, 15, 1e-3, 0.95])
    assert [column.unit for column in table.itercols()][:4] == [u.pix, u.arcsec, None, u.mag]
    assert np.isnan(table["delta_mag"][:3]).all()
    assert "false-alarm probability 0.001, completeness 95 %" in table.meta["comments"][0]
    assert "separation_arcsec" not in regions.detection_limits(result).colnames
    assert result.details.contrast_curve["separation"].unit is None


def test_magnitudes_are_left_out_with_the_reason():
    counts = Table({"separation": [5.0, 6.0], "contrast": [90.0, 40.0]})
    old = load(Path(__file__).parent / "data" / "format1_paco.fits.gz")
    for result, reason in (
        (with_options(paco_result(), psf="gaussian"), "without psf"),
        (with_details(paco_result(), contrast_curve=counts), "not scaled to the star"),
        (old, "does not record"),
    ):
        table = regions.detection_limits(result, 0.01)
        assert "delta_mag" not in table.colnames and reason in table.meta["comments"][1]
    assert np.isnan(table["completeness"]).all() and "no stated" in table.meta["comments"][0]


@pytest.mark.parametrize(
    ("result", "message"), [(unmix_result(), "no detection limits"), (disk_result(), "PacoResult")]
)
def test_a_result_without_limits_is_refused(result, message):
    with pytest.raises(ValueError, match=message):
        regions.detection_limits(result)
