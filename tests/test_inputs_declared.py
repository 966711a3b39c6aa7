"""The one declaration of the methods' options."""

import inspect

import numpy as np
import pytest

import vip_rexpaco
from vip_rexpaco._inputs.options import DECLARED, Options


@pytest.mark.parametrize("method", ["rexpaco", "paco", "unmix", "DiskLikelihood"])
def test_each_signature_has_the_declared_options_and_defaults(method):
    parameters = inspect.signature(getattr(vip_rexpaco, method)).parameters
    defaults = {name: parameters[name].default for name in DECLARED if name in parameters}
    assert defaults == Options(method).taken()


def test_values_become_plain():
    given = {"max_iter": np.int64(3), "errors": np.True_, "radial_gradient": 0, "cube": "not one"}
    options = Options.of("unmix", given | {"regularization": np.array([1, 0])})
    assert options.max_iter == 3 and type(options.max_iter) is int
    assert options.errors is True and options.radial_gradient is False
    assert options.regularization == (1.0, 0.0)


def test_the_published_estimator_does_not_calibrate():
    assert Options().calibrates and not Options(preset="paper").calibrates


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mode": "ADI"}, "mode.*'asdi', 'adi'; got 'ADI'"),
        ({"mode": np.ones(2)}, "mode must be one of"),
        ({"max_iter": True}, "max_iter must be a whole number.*got True"),
        ({"max_iter": 2.5}, "got 2.5"),
        ({"patch_size": 2}, "at least 3, got 2"),
        ({"nproc": 0}, "nproc must be a whole number of at least 1, got 0"),
        ({"errors": "no"}, "errors must be True or False, got 'no'"),
        ({"regularization": "best"}, "regularization must be 'auto', 'sure' or"),
        ({"regularization": 1.0}, "regularization must be"),
        ({"regularization": (1, -1)}, r"got \(1, -1\)"),
        ({"regularization": (1, np.inf)}, "two finite weights"),
        ({"regularization": (1, np.nan)}, "two finite weights"),
        ({"errors": True, "full_output": False}, "needs full_output=True"),
        ({"solver": "adam"}, "needs forward='full'"),
        ({"mode": "adi", "covariance": "spectral"}, "cannot be combined with mode='adi'"),
        ({"method": "unmix", "regularization": "sure"}, "in unmix, got 'sure'"),
        ({"method": "paco", "errors": True}, "errors is for rexpaco and unmix, not for paco"),
    ],
)
def test_refusals_name_their_cause(given, message):
    with pytest.raises(ValueError, match=message):
        Options(**given)
