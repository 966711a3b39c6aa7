"""Detection limits mean what they say, on a disk too."""

import numpy as np
import pytest
from methods_support import (
    RADIUS,
    SIZE,
    call,
    may_be_blind,
    night,
    of_empty_night,
    with_disk,
    with_source,
)
from scipy import stats

from vip_rexpaco import paco, unmix
from vip_rexpaco.simulate import disk_image


def test_about_half_of_the_sources_at_the_limit_pass_the_threshold():
    plain = call(paco, night(channels=2))
    noise = call(paco, night(channels=2), false_alarm=0.5, completeness=stats.norm.cdf(1))
    shares = []
    for turn in range(4):
        offsets = np.array([11, 15, 18]) * np.exp(1j * (1.5 * turn + np.array([0, 2.1, 4.2])))
        x, y = np.round([offsets.real, offsets.imag]).astype(int) + SIZE // 2
        sequence, limits = night(channels=2), plain.details.contrast[y, x]
        for place, flux in zip(zip(x, y), limits):
            sequence = with_source(sequence, place, flux)
        thresholds = limits / noise.details.contrast[y, x]
        shares += list(call(paco, sequence).snr[y, x] / thresholds)
    assert np.median(shares) == pytest.approx(1, abs=0.2)


def test_the_limit_rises_with_the_completeness_and_with_few_samples():
    half, most, one_sigma = (
        call(paco, night(channels=2), **options).details.contrast
        for options in ({}, {"completeness": 0.95}, {"false_alarm": 0.5, "completeness": 0.841345})
    )
    seen = np.isfinite(half)
    np.testing.assert_allclose((most[seen] - half[seen]) / one_sigma[seen], 1.645, atol=0.01)
    near, far = (half[ring] / one_sigma[ring] for ring in (np.abs(RADIUS - r) < 1 for r in (5, 20)))
    assert near.mean() > 6 and 5 < far.mean() < 5.5


@pytest.mark.parametrize(
    "options", [{"completeness": 95}, {"false_alarm": 0.0}, {"false_alarm": "5"}]
)
def test_a_probability_out_of_range_is_refused(options):
    with pytest.raises(ValueError, match="must lie between 0 and 1"):
        call(paco, night(), **options)


@may_be_blind
def test_a_disk_makes_the_limit_shallower_and_a_source_at_twice_that_is_found():
    truth = 2e-6 * disk_image("ellipse", SIZE, 35.0)
    sequence = with_disk(night(), truth)
    y, x = np.unravel_index(np.argmax(truth * (np.arange(SIZE) == 35)), truth.shape)
    details = call(unmix, sequence).details
    assert details.contrast[y, x] > 1.2 * of_empty_night(paco).details.contrast[y, x]
    assert np.all(details.candidates["snr"] < 5)
    found = call(unmix, with_source(sequence, (x, y), 2 * details.contrast[y, x])).details
    best = found.candidates[0]
    assert (best["x"], best["y"]) == pytest.approx((x, y), abs=1)
    assert found.snr[y, x] > 7
    fainter = call(unmix, with_source(sequence, (x, y), details.contrast[y, x] / 3)).details
    assert fainter.snr[y, x] < 5


@may_be_blind
def test_sources_at_twice_the_limit_on_a_bright_belt_keep_their_flux():
    truth = 3e-5 * disk_image("ellipse", SIZE, 35.0)
    sequence = with_disk(night(), truth)
    limit, columns = call(unmix, sequence).details.contrast, np.array([10, 22, 35])
    places = list(zip(columns, truth[:, columns].argmax(axis=0)))
    for x, y in places:
        sequence = with_source(sequence, (x, y), 2 * limit[y, x])
    found = call(unmix, sequence).sources
    found = found[found["status"] == "source"]
    found.sort("x")
    expected = [2 * limit[y, x] for x, y in places]
    np.testing.assert_allclose(found["flux"].mean(axis=1), expected, rtol=0.2)
