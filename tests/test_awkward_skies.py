"""Skies and nights on which the default model must return what the data show."""

import numpy as np
import pytest
from methods_support import (
    FIELD,
    RADIUS,
    SIZE,
    belt,
    blurred,
    call,
    may_be_blind,
    model,
    night,
    nrmse,
    point_noise,
    with_disk,
    with_source,
)

from vip_rexpaco import paco, rexpaco, unmix
from vip_rexpaco.exceptions import BlindSpotWarning, ConvergenceWarning, InputWarning
from vip_rexpaco.simulate import disk_image, simulate

PLACE = 33, 17
DISTANCE = np.hypot(*(np.indices((SIZE, SIZE)).T - PLACE[::-1]).T)


def test_a_faint_planet_is_in_the_model_and_in_its_table():
    flux = 10 * point_noise()
    found = call(rexpaco, with_source(night(), PLACE, flux))
    (source,) = found.details.sources
    assert (source["x"], source["y"]) == pytest.approx(PLACE, abs=0.5)
    assert found.deconvolved.mean(axis=0)[DISTANCE < 3].sum() == pytest.approx(flux, rel=0.3)


def test_an_emission_line_stays_in_its_channel():
    line = np.eye(6)[2]
    found = call(rexpaco, with_source(night(), PLACE, 3e-5 * line + 1e-12))
    np.testing.assert_allclose(
        found.deconvolved[:, DISTANCE < 3].sum(axis=1) / 3e-5, line, atol=0.2
    )


@pytest.mark.parametrize(("method", "snr"), [(paco, 15), (paco, 300), (unmix, 40)])
def test_a_negative_source_is_reported_as_such_and_its_lobes_are_no_planets(method, snr):
    flux = snr * point_noise()
    dark = night()._replace(cube=2 * night().cube - with_source(night(), PLACE, flux).cube)
    found = call(method, dark)
    table = found.details.sources if method is paco else found.sources
    (source,) = table[table["status"] != "disk"]
    assert source["status"] == "negative"
    assert source["flux"].mean() == pytest.approx(-flux, rel=0.25)
    assert np.all(found.details.candidates["snr"] < 5)


def test_a_stellar_companion_does_not_spoil_a_disk():
    sequence, truth, alone = belt()
    found = call(unmix, with_source(sequence, (6, 38), 3e-2)).disk
    expected = blurred(truth, sequence)
    assert nrmse(model(found), expected) < nrmse(model(alone), expected) + 0.05


def test_a_narrow_band_is_as_blind_as_one_channel_and_says_so():
    truth = 1e-4 * disk_image("transition", SIZE, 70.0)
    five = with_disk(simulate(5, 16, SIZE, rotation=60, seed=4, band=(1.0, 1.02)), truth)
    with pytest.warns(BlindSpotWarning, match="lower limit"):
        found = call(rexpaco, five, errors=True)
    expected = blurred(truth, five)
    assert nrmse(model(found), expected) < 0.7
    assert np.mean((np.abs(model(found) - expected) < 3 * found.details.sigma)[FIELD]) > 0.95


def test_a_cavity_under_a_coronagraph_stays_empty():
    clean, transmission = night(channels=5), np.interp(RADIUS, [5, 8], [0.01, 1])
    truth = 2e-5 * np.exp(-(((RADIUS - 15) / 2) ** 2))
    cube = clean.cube + transmission * (with_disk(clean, truth).cube - clean.cube)
    found = model(call(rexpaco, clean._replace(cube=cube), transmission=transmission))
    assert found[RADIUS < 9].max() < 0.5 * blurred(truth, clean).max()


@pytest.mark.filterwarnings("ignore:cube holds a flat background")
def test_grey_sky_under_a_broad_disk_adds_no_flux():
    truth = 1e-4 * disk_image("transition", SIZE, 70.0)
    sequence = with_disk(night(), truth)
    found = call(
        rexpaco, sequence._replace(cube=sequence.cube + 2 * np.median(night().cube[..., 0, :]))
    )
    assert model(found)[FIELD].sum() == pytest.approx(
        blurred(truth, sequence)[FIELD].sum(), rel=0.1
    )


@may_be_blind
def test_a_resumed_run_ends_where_an_unbroken_one_does():
    sequence = with_disk(night(channels=2), belt()[1] / 4)
    whole = call(rexpaco, sequence)
    stop = whole.details.history["iterations"][-1] - 30
    with pytest.warns(ConvergenceWarning):
        part = call(rexpaco, sequence, max_iter=stop)
    with pytest.warns(ConvergenceWarning):
        further = call(rexpaco, sequence, max_iter=20, initial=part)
    assert further.details.history["iterations"][-1] == stop + 20
    resumed = call(rexpaco, sequence, initial=further)
    assert nrmse(model(resumed), model(whole)) < 0.01


def test_paco_names_unmix_where_its_detections_lie_along_a_disk():
    y, x = np.indices((SIZE, SIZE)) - SIZE // 2
    needle = with_disk(night(), 1e-5 * np.exp(-(y**2) - (x / 17.0) ** 8))
    with pytest.warns(InputWarning, match="along extended light.*unmix"):
        call(paco, needle)
