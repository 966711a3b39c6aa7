import inspect
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from made_results import disk_result, paco_result, unmix_result

import vip_rexpaco
from vip_rexpaco import objects
from vip_rexpaco._runtime.vip import vip_module
from vip_rexpaco.simulate import inject_source, simulate

vip = vip_module("objects")
NIGHT = simulate(2, 12, 33, rotation=80)
CUBE = inject_source(NIGHT.cube, NIGHT.angles, NIGHT.psf, (25, 20), 1e-4)
CLASSES = {"rexpaco": objects.PPRexpaco, "paco": objects.PPPaco, "unmix": objects.PPUnmix}


def dataset(**changes):
    parts = {"wavelengths": NIGHT.scale_list, "psf": NIGHT.psf, "fwhm": 3.5 * NIGHT.wavelengths}
    return vip.Dataset(CUBE, angles=NIGHT.angles, **{**parts, **changes})


@pytest.mark.parametrize("name", CLASSES)
def test_options_are_those_of_the_function(name):
    from_dataset = {"cube", "angle_list", "scale_list", "wavelengths", "psf", "fwhm", "cube_ref"}
    parameters = inspect.signature(getattr(vip_rexpaco, name)).parameters
    expected = parameters.keys() - from_dataset - {"full_output"}
    assert CLASSES[name]()._keywords() == {each: parameters[each].default for each in expected}


def test_an_unmixing_is_unpacked(monkeypatch):
    result = unmix_result()
    monkeypatch.setitem(objects._FUNCTIONS, "unmix", lambda **_: result)
    built = objects.UnmixBuilder(dataset=dataset(), verbose=False).build()
    built.run()
    assert built.frame_final is result.frame
    assert built.disk is result.disk and built.source_table is result.sources


@pytest.mark.filterwarnings("ignore:Keyword name .postproc_")
def test_sessions_stand_beside_pca_and_survive_a_file(calls, tmp_path):
    results = vip.PPResult()
    data = vip.Dataset(CUBE[0], angles=NIGHT.angles, psf=NIGHT.psf[0], fwhm=3.5)
    vip.PCABuilder(dataset=data, results=results, verbose=False).build().run()
    detection = objects.PPPaco(data, False, results, cxy=(16, 16), sources=[(25, 20)])
    detection.run()
    disk = objects.PPRexpaco(data, False, results)
    disk.run()
    assert [session.algo_name for session in results.sessions] == ["pca", "paco", "rexpaco"]
    assert [session.snr_map is None for session in results.sessions] == [True, False, True]
    with pytest.raises(ValueError, match="does not match"):
        disk.get_params_from_results(1)

    del results.sessions[0]
    results.results_to_fits(str(tmp_path / "sessions.fits"))
    again = objects.PPPaco(data, results=vip.PPResult(str(tmp_path / "sessions.fits")))
    again.get_params_from_results(0)
    assert (again.cxy, again.sources) == ([16, 16], [[25, 20]])
    again.run()
    np.testing.assert_equal(calls[-1], calls[0])


@pytest.fixture
def calls(monkeypatch):
    """The keywords of each call of `rexpaco` or `paco`, which made-up results replace."""
    calls = []

    def stand_in(result, **keywords):
        calls.append(keywords)
        return result

    monkeypatch.setitem(objects._FUNCTIONS, "rexpaco", partial(stand_in, disk_result()))
    monkeypatch.setitem(objects._FUNCTIONS, "paco", partial(stand_in, paco_result()))
    return calls


@pytest.mark.filterwarnings("ignore:Keyword name .postproc_")
def test_options_reach_the_function_again_from_a_saved_session(calls, tmp_path):
    changed, results = {"radial_gradient": False, "preset": "paper"}, vip.PPResult()
    objects.RexpacoBuilder(dataset=dataset(), results=results, **changed).build().run()
    results.results_to_fits(str(tmp_path / "sessions.fits"))
    again = objects.PPRexpaco(dataset(), results=vip.PPResult(str(tmp_path / "sessions.fits")))
    again.get_params_from_results(0)
    again.run()
    assert [{name: call[name] for name in changed} for call in calls] == [changed, changed]


def test_vips_snr_map_goes_to_the_right_session(calls):
    results = vip.PPResult()
    results.register_session(np.zeros((41, 41)), "earlier", {})
    disk = objects.PPRexpaco(dataset(), False, results)
    disk.run()
    disk.make_snrmap(approximated=True, nproc=1)
    assert results.sessions[0].snr_map is None
    assert results.sessions[1].snr_map is disk.snr_map is disk.vip_snr_map is not None


def test_paco_finds_the_source_and_vips_snr_map_leaves_the_calibrated_one(capsys):
    results, data = vip.PPResult(), dataset()
    detection = objects.PacoBuilder(dataset=data, results=results, verbose=False).build()
    capsys.readouterr()
    detection.run()
    assert not capsys.readouterr().out
    frame = detection.frame_final
    assert frame is detection.output.frame and frame.max() == pytest.approx(1e-4, rel=0.15)
    assert np.unravel_index(frame.argmax(), frame.shape) == (20, 25)
    calibrated = detection.output.snr.copy()
    detection.make_snrmap(approximated=True, nproc=1)
    for kept in (detection.snr_map, detection.detection_map, results.sessions[0].snr_map):
        np.testing.assert_array_equal(kept, calibrated)
    vips = vip_module("metrics").snrmap(
        detection.frame_final, data.fwhm.mean(), approximated=True, nproc=1, verbose=False
    )
    np.testing.assert_array_equal(detection.vip_snr_map, vips)


@pytest.mark.parametrize(
    ("values", "keyword"),
    [
        (NIGHT.wavelengths, "wavelengths"),  # whose least is 1, like that of factors
        (1000 * NIGHT.wavelengths, "wavelengths"),
        (NIGHT.scale_list, "scale_list"),
        (NIGHT.scale_list / 1.3, "scale_list"),
    ],
)
def test_speckles_tell_wavelengths_from_factors(values, keyword):
    assert objects.PPPaco(dataset(wavelengths=values))._data()[keyword] is values


@pytest.mark.parametrize(("least", "keyword"), [(1.0, "scale_list"), (2.1, "wavelengths")])
def test_without_speckles_factors_begin_at_one(least, keyword):
    noise = np.random.default_rng(0).standard_normal(CUBE.shape)
    data = vip.Dataset(noise, angles=NIGHT.angles, wavelengths=least * NIGHT.wavelengths)
    assert keyword in objects.PPPaco(data)._data()


def test_normalised_psf_comes_first():
    data = dataset(psfn=NIGHT.psf / 7)
    assert objects.PPPaco(data)._data()["psf"] is data.psfn
    assert objects.PPPaco(data, use_psfn=False)._data()["psf"] is data.psf


def test_the_star_may_move_in_a_spectral_dataset():
    assert "scale_list" in objects.PPPaco(dataset(), cxy=np.full((12, 2), 16))._data()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="dataset must be a VIP Dataset"):
        objects.PPPaco().run()
    with pytest.raises(ValueError, match="unknown option 'ncomp'"):
        objects.PPRexpaco(dataset()).run(ncomp=3)


def test_import_leaves_warnings_visible():
    code = "import warnings, vip_rexpaco.objects; warnings.warn('still shown')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "still shown" in done.stderr
