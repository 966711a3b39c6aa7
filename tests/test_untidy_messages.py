"""What the three functions refuse, and what they warn of."""

import numpy as np
import pytest
from untidy_night import CUBE, NIGHT, SOURCE, each_function, run

from vip_rexpaco import paco, rexpaco, unmix
from vip_rexpaco.exceptions import InputWarning

# One from each stage of the checks, whose own tests have the rest.
REFUSALS = {
    "angle_list has 11 angles, but cube has 12 frames": {"angle_list": NIGHT.angles[1:]},
    'neither scale_list nor wavelengths.*mode="adi"': {"scale_list": None},
    "psf is empty": {"psf": np.zeros((9, 9))},
    "neither psf nor fwhm": {"psf": None},
    "cube has 1 usable frame, but at least 2": {"cube": CUBE[:, :1], "angle_list": [0]},
    "cube's frames of 5 by 5 pixels are smaller than a patch": {"cube": CUBE[..., :5, :5]},
    "angle_list shows no rotation.*no spectral range": {
        "angle_list": np.full(12, 30.0),
        "scale_list": [1, 1],
    },
    "cube has no usable pixel": {"cube": np.full(CUBE.shape, np.nan)},
    "cxy must lie in the frame": {"cxy": (16, 40)},
    "nproc must be .*got 0": {"nproc": 0},
}


@each_function
@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_before_any_progress(function, message, capfd):
    with pytest.raises(ValueError, match=message):
        run(function, **REFUSALS[message], verbose=True)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("function", "option", "valid"),
    [
        (rexpaco, "strategy", "'hierarchical', 'partial', 'alternating'"),
        (rexpaco, "covariance", "'full', 'spatial', 'spectral', 'diagonal'"),
        (rexpaco, "mode", "'asdi', 'adi'"),
        (rexpaco, "preset", "'paper'"),
        (rexpaco, "forward", "'approximate', 'full'"),
        (rexpaco, "solver", "'vmlmb', 'adam'"),
        (rexpaco, "regularization", "'auto'"),
        (unmix, "regularization", "'auto'"),
    ],
)
def test_an_unknown_option_is_refused_with_the_valid_ones(function, option, valid):
    with pytest.raises(ValueError, match=f"{option} must be .*{valid}.*'best'"):
        run(function, **{option: "best"})


@pytest.mark.parametrize("function", [paco, unmix])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sources": [(40, 3)]}, "outside the field"),
        ({"sources": [SOURCE, SOURCE + 0.2]}, "given twice"),
        ({"sources": [SOURCE], "mask": np.indices((33, 33))[1] > 16}, "on ignored pixels"),
    ],
)
def test_a_source_that_cannot_be_measured_is_refused(function, changes, message):
    with pytest.raises(ValueError, match=message):
        run(function, **changes)


@each_function
def test_a_job_too_large_is_refused_before_it_is_read(function, monkeypatch):
    """The frames are all alike, so a job that read them would get another refusal."""
    monkeypatch.setattr("vip_rexpaco._inputs.memory.available_memory", lambda: 500_000_000)
    cube = np.broadcast_to(np.eye(290, dtype=np.float32), (39, 100, 290, 290))
    with pytest.raises(ValueError, match=r"needs about .+ GB .*only 500 MB.*crop.*bin"):
        function(cube, np.arange(100), np.linspace(1.4, 1, 39), NIGHT.psf[0], verbose=False)


SLIPS = {
    "wavelengths as factors": (
        {"scale_list": NIGHT.wavelengths},
        "scale_list seems to be inverted.*wavelengths=",
    ),
    "radians": ({"angle_list": np.deg2rad(NIGHT.angles)}, "looks like radians.*rad2deg"),
    "arcseconds": (
        {"transmission": [[0, 0.1, 0.3], [0, 0.5, 1]]},
        "looks like arcseconds.*pixel scale",
    ),
}


@each_function
@pytest.mark.parametrize("slip", SLIPS)
def test_a_likely_slip_is_told_with_its_cure_before_any_progress(function, slip, capfd):
    changes, message = SLIPS[slip]
    with pytest.raises(InputWarning, match=message):  # the package's warnings are errors in tests
        run(function, **changes, verbose=True)
    assert capfd.readouterr() == ("", "")


def test_all_slips_at_once_still_give_a_finite_frame():
    changes = {name: value for slip, _ in SLIPS.values() for name, value in slip.items()}
    with pytest.warns(InputWarning):
        assert np.isfinite(run(paco, **changes).frame).all()
