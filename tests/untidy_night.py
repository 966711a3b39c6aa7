"""A small night with one source, and what any result of it must show."""

import inspect
from functools import cache

import numpy as np
import pytest
from photutils.centroids import centroid_quadratic

from vip_rexpaco import paco, rexpaco, unmix
from vip_rexpaco._runtime.vip import pca_frame
from vip_rexpaco.results import PacoResult, UnmixResult
from vip_rexpaco.simulate import inject_source, simulate

NIGHT = simulate(2, 12, 33, rotation=80)
SOURCE = np.array([23.0, 21.66])  # 9 pixels from the star
FLUX = np.array([1e-4, 1.5e-4])
CUBE = inject_source(NIGHT.cube, NIGHT.angles, NIGHT.psf, SOURCE, FLUX)
FWHM = 3.5 * NIGHT.wavelengths
CUBE.flags.writeable = False

each_function = pytest.mark.parametrize("function", [rexpaco, paco, unmix])
# `unmix` is made of these two, and takes longer than both.
each_solver = pytest.mark.parametrize("function", [rexpaco, paco])


def run(function, **changes):
    """The full result for the night, with some arguments replaced."""
    arguments = {"cube": CUBE, "angle_list": NIGHT.angles, "psf": NIGHT.psf}
    if "wavelengths" not in changes:
        arguments["scale_list"] = NIGHT.scale_list
    return function(**arguments | {"verbose": False, "nproc": 1, "full_output": True} | changes)


@cache
def clean(function):
    return run(function)


def quick_paco(*args, **keywords):
    """VIP's PCA behind `paco`'s signature, for the tools that call an algorithm many times."""
    given = inspect.signature(paco).bind(*args, **keywords).arguments
    return pca_frame(np.asarray(given["cube"]), np.asarray(given["angle_list"]), None, 1)


quick_paco.__signature__ = inspect.signature(paco)


def distance_from(xy, shape=(33, 33)):
    y, x = np.indices(shape)
    return np.hypot(x - xy[0], y - xy[1])


def difference(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def model(result):
    """The re-blurred model of a reconstruction or of an unmixing, without the frame's noise."""
    if isinstance(result, UnmixResult):
        return model(result.disk) + result.frame - result.disk.frame
    return result.reblurred.reshape(-1, *result.frame.shape).mean(axis=0)


def source_table(result):
    """The sources of `paco` or `unmix`; None for `rexpaco`."""
    if isinstance(result, UnmixResult):
        return result.sources[result.sources["status"] == "source"]
    return result.details.sources if isinstance(result, PacoResult) else None


def position(result):
    """The (x, y) of the one source: as tabulated, or else the frame's peak."""
    table = source_table(result)
    if table is None:
        return centroid_quadratic(result.frame, fit_boxsize=3)
    (source,) = table
    return np.array([source["x"], source["y"]])


def spectrum(result):
    """The flux of the one source in each channel: as tabulated, or else its peaks."""
    table = source_table(result)
    if table is None:
        return np.atleast_1d(result.reblurred.max(axis=(-2, -1)))
    (source,) = table
    return np.array(source["flux"])


def assert_source_alone(result, xy=SOURCE, flux=FLUX, within=0.25):
    """The images are finite, the source is as injected, and nothing else shows.

    Channels whose `flux` is NaN are not checked.
    """
    flux = np.atleast_1d(flux)
    known = np.isfinite(flux)
    for image in result[:3]:
        assert not isinstance(image, np.ndarray) or np.isfinite(image).all()
    assert np.hypot(*(position(result) - xy)) < within
    np.testing.assert_allclose(spectrum(result)[known], flux[known], rtol=0.15)
    if isinstance(result, PacoResult):
        assert np.count_nonzero(result.details.candidates["snr"] > 5) == 1
    else:
        # The source's own second ring holds 0.4 % of its peak, and the speckles as much as it.
        elsewhere = distance_from(xy, result.frame.shape) > 2 * FWHM.max()
        assert model(result)[elsewhere].max() < 0.05 * flux[known].mean()
