import numpy as np
import pytest
from astropy.io import fits
from methods_support import (
    FIELD,
    SIZE,
    belt,
    call,
    may_be_blind,
    night,
    nrmse,
    of_empty_night,
    with_disk,
    with_source,
)

from vip_rexpaco import paco, unmix
from vip_rexpaco.exceptions import ConvergenceWarning
from vip_rexpaco.simulate import disk_image

SPECTRUM = np.array([1.0, 1.5, 0.7, 0.5, 1.1, 1.2])


def test_noise_alone_has_unit_spread_and_no_detection():
    found = of_empty_night(paco)
    assert found.snr[FIELD].std() == pytest.approx(1, abs=0.15)
    assert found.details.channel_snr[:, FIELD].std() == pytest.approx(1, abs=0.15)
    assert found.snr.max() < 5 and len(found.details.sources) == 0
    assert all(found.details.candidates["false_alarm"] > 1e-3)


@pytest.mark.parametrize("flux", [1e-5, 1e-3])
def test_a_source_keeps_its_flux_however_bright(flux):
    found = call(paco, with_source(night(), (33.4, 16.7), flux * SPECTRUM))
    source, candidate = found.details.sources[0], found.details.candidates[0]
    assert (source["x"], source["y"]) == pytest.approx((33.4, 16.7), abs=0.1)
    assert source["separation"] == pytest.approx(np.hypot(11.4, 5.3), abs=0.1)
    assert source["position_angle"] == pytest.approx(245.07, abs=0.5)
    assert np.all(np.abs(source["flux"] - flux * SPECTRUM) < 3 * source["flux_err"] + 0.02 * flux)
    assert candidate["snr"] > 20 and candidate["false_alarm"] < 1e-10


def test_the_flux_map_holds_a_sources_flux():
    found = call(paco, with_source(night(), (33, 17), 1e-4))
    assert found.flux[17, 33] == pytest.approx(1e-4, rel=0.3)


def test_error_bars_match_the_scatter():
    errors = []
    for seed in range(4):
        offsets = np.array([9, 13, 17]) * np.exp(1j * (seed + np.array([0, 2.1, 4.2])))
        places, sequence = np.column_stack([offsets.real, offsets.imag]) + 22, night(seed=seed)
        for place in places:
            sequence = with_source(sequence, place, 1e-5)
        found = call(paco, sequence, sources=places.round()).details.sources
        errors.append((found["flux"] - 1e-5) / found["flux_err"])
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.4


def test_the_right_prior_gives_the_higher_snr():
    red = np.array([0, 0, 0, 0, 1.0, 2.0])
    found = call(
        paco, with_source(night(), (33, 17), 1e-5 * red + 1e-12), spectrum=[np.ones(6), red]
    )
    flat_snr, red_snr = found.details.prior_snr[:, 17, 33]
    assert red_snr > 1.3 * flat_snr
    assert found.details.candidates["prior"][0] == 1
    assert np.argmax(found.details.channel_snr[:, 17, 33]) == 5


def test_a_source_at_twice_the_contrast_limit_is_detected():
    limit = of_empty_night(paco).details.contrast[30, 12]
    found = call(paco, with_source(night(), (12, 30), 2 * limit))
    assert 5 < found.snr[30, 12] < 15


def test_a_source_outside_its_box_gives_a_warning():
    with pytest.warns(ConvergenceWarning, match="edge of its search box"):
        call(paco, with_source(night(), (33, 17), 1e-4), sources=[(31, 17)])


@pytest.mark.parametrize("named", [True, False])
@may_be_blind
def test_a_planet_on_a_disk_is_unmixed(named):
    truth = 2e-6 * disk_image("ellipse", SIZE, 35.0)
    y, x = np.unravel_index(np.argmax(truth * (np.arange(SIZE) == 35)), truth.shape)
    place = x + 0.3, y + 0.8
    sequence = with_source(with_disk(night(), truth), place, 3e-5 * SPECTRUM)
    found = call(unmix, sequence, sources=[np.round(place)] if named else None)
    (planet,) = found.sources[found.sources["status"] == "source"]
    assert (planet["x"], planet["y"]) == pytest.approx(place, abs=0.2)
    assert np.linalg.norm(planet["flux"] / 3e-5 - SPECTRUM) < 0.15 * np.linalg.norm(SPECTRUM)
    assert nrmse(found.disk.deconvolved.mean(axis=0), truth) < 0.3
    assert found.details.history["iteration"][-1] == len(found.details.disk_history) - 1


@may_be_blind
def test_a_sources_slope_does_not_leak_into_the_disks_colours():
    truth, place = 2e-6 * disk_image("ellipse", SIZE, 35.0), (35, 28)
    spectrum = 3e-5 * np.linspace(0.5, 1.5, 6)
    sequence = with_source(with_disk(night(), truth), place, spectrum)
    (planet,) = call(unmix, sequence, sources=[place]).sources
    assert planet["flux"][-1] - planet["flux"][0] == pytest.approx(3e-5, rel=0.1)


def test_a_knot_ends_up_in_the_disk():
    y, x = np.indices((SIZE, SIZE))
    knot = 1e-5 * 0.5 ** (4 * ((x - 34) ** 2 + (y - 27) ** 2) / (2.5 * 4) ** 2)
    found = call(unmix, with_disk(night(), knot), sources=[(34, 27)])
    assert list(found.sources["status"]) == ["disk"] and not found.sources["flux"].any()
    assert nrmse(found.disk.deconvolved.mean(axis=0), knot) < 0.25


def test_a_disk_alone_yields_no_source():
    sequence, truth, _ = belt()
    found = call(unmix, sequence)
    assert "source" not in found.sources["status"]
    assert nrmse(found.disk.deconvolved.mean(axis=0), truth) < 0.25


def test_beta_pictoris_b_is_the_top_candidate(real_data):
    cube, angles, psf = (
        fits.getdata(real_data / f"naco_betapic/{n}.fits") for n in ("cube", "pa", "psf")
    )
    found = paco(cube[:, 2:, 2:], angles, psf=psf, verbose=False, full_output=True, nproc=1)
    best = found.details.candidates[0]
    assert (best["x"], best["y"]) == pytest.approx((60.83, 60.70), abs=0.3)  # VIP's NEGFC
    assert best["flux"] == pytest.approx(570, rel=0.15) and best["snr"] > 9.9


@pytest.mark.parametrize("frames", [9, 16])
def test_few_frames_or_a_source_masked_in_some_keep_the_flux_within_its_error(frames):
    misses = []
    for seed in range(3):
        sequence = with_source(night(channels=2, frames=frames, seed=seed), (33, 17), 3e-5)
        mask = np.zeros(sequence.cube.shape, bool)
        mask[:, 2 : frames - 7, 6:26, 24:42] = True
        (source,) = call(paco, sequence, sources=[(33, 17)], mask=mask).details.sources
        error = np.sqrt(source["flux_covariance"].sum()) / 2
        misses.append((source["flux"].mean() - 3e-5) / error)
    assert np.sqrt(np.mean(np.square(misses))) < 2
