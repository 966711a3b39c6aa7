"""A calibrated likelihood, the models that are fitted under it, and several nights."""

from functools import cache

import numpy as np
import pytest
from methods_support import (
    SIZE,
    blurred,
    call,
    may_be_blind,
    model,
    night,
    nrmse,
    with_disk,
    with_source,
)

from vip_rexpaco import DiskLikelihood, fit_disk, load, rexpaco, save
from vip_rexpaco._inference.fit.belt import Belt
from vip_rexpaco._operators.geometry import make_geometry
from vip_rexpaco.exceptions import InputWarning
from vip_rexpaco.simulate import disk_image, simulate

TRUTH = {"radius": 16.0, "inclination": 58.0, "position_angle": 25.0, "asymmetry": 0.3}
SPECTRUM = np.array([1.2, 1.0, 0.8])


def ring(flux=4e-6, radius=16.0, inclination=58.0, position_angle=25.0, size=SIZE, pixel=1.0):
    y, x = (np.indices((size, size)) - size // 2) * pixel
    tilt, angle = np.deg2rad([inclination, position_angle])
    along = y * np.cos(angle) - x * np.sin(angle)
    across = (x * np.cos(angle) + y * np.sin(angle)) / np.cos(tilt)
    distance = np.hypot(along, across) + 1e-9
    phase = (1.09 / (1.09 - 0.6 * np.sin(tilt) * across / distance)) ** 1.5
    return flux * pixel**2 * phase * np.exp(-((distance - radius) ** 2) / 12)


def likelihood_of(sequence, **options):
    arguments = sequence.cube, sequence.angles, sequence.scale_list, sequence.psf
    return DiskLikelihood(*arguments, verbose=False, nproc=1, **options)


@cache
def observed(seed=4, flux=4e-6):
    return with_disk(night(channels=3, seed=seed), ring(flux) * SPECTRUM[:, None, None])


@cache
def likelihood(seed=4, flux=4e-6):
    return likelihood_of(observed(seed, flux))


@cache
def fitted(seed=4):
    return fit_disk(likelihood(seed))


def misses(result, truth):
    rows = [result.parameters.loc[name] for name in truth]
    return np.array([(row["value"] - truth[row["name"]]) / row["error"] for row in rows])


def test_the_belts_image_is_the_ring_drawn_pixel_by_pixel():
    belt = Belt(make_geometry((SIZE, SIZE), (22, 22), np.zeros(1), np.ones(1), np.array([3.5])))
    radii, values = np.arange(0, 30, 0.1), np.zeros(len(belt.lower))
    _, terms, profile = belt.split(values)
    values[:2] = 58, 25
    profile[:] = np.linalg.lstsq(
        belt.splines(radii), np.exp(-((radii - 16) ** 2) / 12), rcond=None
    )[0]
    sines = np.linspace(-1, 1)
    basis = np.polynomial.legendre.legvander(sines, 6)
    phase = -1.5 * np.log(1 + 0.6 * np.sin(np.deg2rad(58)) * sines / 1.09)
    terms[:] = np.linalg.lstsq(basis, phase, rcond=None)[0][1:]
    assert nrmse(belt.image(values) * np.cos(np.deg2rad(58)), ring(1)) < 0.02
    step = 1e-3 * np.random.default_rng(0).normal(size=len(values))
    change = (belt.image(values + step) - belt.image(values - step)) / 2
    assert nrmse(np.tensordot(step, belt.jacobian(values), 1), change) < 0.02


def test_a_belts_geometry_and_spectrum_come_back_within_their_errors():
    sigmas = []
    for seed in range(4):
        found = fitted(seed)
        assert found.details.fits
        assert [found.parameters.loc[name]["value"] for name in TRUTH] == pytest.approx(
            [*TRUTH.values()], abs=1
        )
        spectrum = found.spectrum
        sigmas += [
            *misses(found, TRUTH),
            *(spectrum["reflectance"] - SPECTRUM) / spectrum["reflectance_err"],
        ]
    assert 0.5 < np.sqrt(np.mean(np.square(sigmas))) < 1.5


def test_the_tables_hold_the_profile_the_phase_function_and_the_flux():
    found = fitted()
    peak = found.profile[found.profile["radius"] == 16]["brightness"][0]
    assert peak == pytest.approx(4e-6 * np.cos(np.deg2rad(58)), rel=0.15)
    cosines = np.cos(np.deg2rad(found.phase_function["scattering_angle"]))
    np.testing.assert_allclose(
        found.phase_function["value"], (1.09 / (1.09 - 0.6 * cosines)) ** 1.5, rtol=0.15
    )
    assert found.phase_function.meta["near_side"] == pytest.approx(295, abs=1)
    assert found.spectrum["flux"].mean() == pytest.approx(ring().sum(), rel=0.1)
    covariance = found.spectrum["reflectance_covariance"]  # the mean is 1, with no error
    assert abs(covariance.sum()) < 1e-3 * np.trace(covariance)
    assert nrmse(model(found), blurred(ring(), observed())) < 0.1
    assert np.abs(found.snr).max() < 5


def test_a_fit_is_saved_and_loaded(tmp_path):
    save(fitted(), tmp_path / "fit.fits")
    again = load(tmp_path / "fit.fits")
    np.testing.assert_array_equal(again.covariance, fitted().covariance)
    assert again.parameters.loc["radius"]["value"] == fitted().parameters.loc["radius"]["value"]
    assert again.phase_function.meta["near_side"] == fitted().phase_function.meta["near_side"]


def test_a_spiral_does_not_fit_and_gets_no_small_errors():
    spiral = likelihood_of(with_disk(night(channels=3), 2e-5 * disk_image("spiral", SIZE)))
    with pytest.warns(InputWarning, match="does not describe the disk"):
        found = fit_disk(spiral)
    assert not found.details.fits and np.abs(found.snr).max() > 10
    assert found.parameters.loc["inclination"]["error"] > 1


def test_a_planet_is_fitted_beside_the_disk():
    found = fit_disk(likelihood_of(with_source(observed(), (28, 10), 1e-4)))
    (planet,) = found.sources
    assert planet["flux"].mean() == pytest.approx(1e-4, rel=0.05)
    assert found.details.fits and np.abs(misses(found, TRUTH)).max() < 3


def test_a_function_of_named_parameters_is_fitted_and_sampled():
    start = {"flux": 3e-6, "radius": 15, "inclination": 55}
    found = fit_disk(likelihood(), ring, start, samples=80)
    assert np.abs(misses(found, {"flux": 4e-6, "radius": 16, "inclination": 58})).max() < 3
    assert found.profile is None and found.details.samples.shape == (80, 3)
    np.testing.assert_allclose(
        found.details.samples.std(axis=0), found.parameters["error"], rtol=0.5
    )


def test_vips_scattered_light_disk_is_fitted_and_left_as_it_was():
    from vip_hci.fm import ScatteredLightDisk

    def disk(a, itilt, pa, flux_max):
        density = {
            "name": "2PowerLaws",
            "a": a,
            "ain": 8,
            "aout": -8,
            "ksi0": 0.5,
            "gamma": 2,
            "beta": 1,
        }
        phase = {"name": "HG", "g": 0.3, "polar": False}
        return ScatteredLightDisk(SIZE, SIZE, 100, itilt, 0, 0.01, pa, flux_max, density, phase)

    truth, guess = disk(16, 58, 25, 1e-5).compute_scattered_light(), disk(15, 55, 28, 7e-6)
    found = fit_disk(likelihood_of(with_disk(night(channels=3), truth)), guess)
    assert np.abs(misses(found, {"a": 16, "itilt": 58, "pa": 25, "g": 0.3})).max() < 3
    assert found.parameters.loc["a"]["error"] < 0.3 and guess.itilt == 55


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda flux=1.0: flux * np.ones((3, 3)),), "model must be finite, of shape"),
        ((lambda flux: flux * ring(),), "first value for flux"),
        ((ring, {"radious": 3}), "start names 'radious'"),
        ((ring, {"radius": "big"}), "start of radius must be numeric"),
        ((lambda flux=1.0, idle=1.0: flux * ring(),), "does not change with idle"),
        ((ring(),), "model must be None, a function"),
        ((None, {"radius": 3}), "the default model needs none"),
    ],
)
def test_a_bad_model_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit_disk(likelihood(), *arguments)


def test_an_empty_sky_is_refused_but_gives_an_upper_limit():
    empty = likelihood_of(night(channels=3))
    with pytest.raises(ValueError, match="no disk to fit"):
        fit_disk(empty)
    assert abs(misses(fit_disk(empty, ring, {"flux": 1e-6}), {"flux": 0})[0]) < 3


@may_be_blind
def test_one_nights_likelihood_gives_the_reconstruction_of_rexpaco():
    np.testing.assert_array_equal(likelihood().reconstruct().frame, call(rexpaco, observed()).frame)


@may_be_blind
def test_two_nights_add_and_give_a_better_image():
    one, other = likelihood(1, 4e-7), likelihood(2, 4e-7)
    both = sum([one, other])
    assert both(ring()) == pytest.approx(one(ring()) + other(ring()), rel=1e-4)
    errors = [
        nrmse(model(own.reconstruct()), blurred(ring(4e-7), observed()))
        for own in (one, other, both)
    ]
    assert errors[2] < 0.85 * np.mean(errors[:2])
    with pytest.raises(ValueError, match="added to itself"):
        both + one


@may_be_blind
def test_the_order_of_two_nights_hardly_changes_their_image():
    one, other = likelihood(1, 4e-7), likelihood(2, 4e-7)
    ours, reversed_order = (model(own.reconstruct()) for own in (one + other, other + one))
    apart = nrmse(model(one.reconstruct()), model(other.reconstruct()))
    assert nrmse(ours, reversed_order) < apart / 3


def test_nights_with_other_pixels_channels_and_units_are_fitted_together():
    finer = simulate(1, 16, 61, rotation=50, seed=7, fwhm=4.4)
    finer = with_disk(finer, 0.6 * ring(size=61, pixel=0.75))
    other = likelihood_of(
        finer._replace(cube=1e3 * finer.cube, psf=1e3 * finer.psf), pixel_scale=0.009
    )
    with pytest.raises(ValueError, match="pixel_scale must be given for both"):
        likelihood() + other
    found = fit_disk(likelihood_of(observed(), pixel_scale=0.012) + other)
    assert found.details.fits and np.abs(misses(found, TRUTH)).max() < 3
    assert found.spectrum["flux"].mean() == pytest.approx(ring().sum(), rel=0.05)
    errors = [own.parameters.loc["position_angle"]["error"] for own in (found, fitted())]
    assert errors[0] < errors[1]


def test_nights_that_disagree_are_reported():
    turned = likelihood_of(with_disk(night(channels=3, seed=1), ring(position_angle=65)))
    with pytest.warns(InputWarning, match="nights disagree"):
        likelihood() + turned


def test_a_psf_on_another_scale_is_matched():
    other = likelihood_of(observed(1)._replace(psf=observed(1).psf / 5))
    with pytest.warns(InputWarning, match="not on one scale"):
        both = likelihood() + other
    assert fit_disk(both).spectrum["flux"].mean() == pytest.approx(ring().sum(), rel=0.1)
