"""Made-up results, small input files and a local cluster, for the tests of files and commands."""

import dataclasses
from contextlib import contextmanager

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from vip_rexpaco import results

SHAPE = (5, 6)


@contextmanager
def local_dask(workers=2):
    """A client of worker processes that listen on the loopback interface alone."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def ramp(*shape, dtype=np.float32):
    return (np.arange(np.prod(shape)).reshape(shape) / 8).astype(dtype)


def build(cls, **values):
    """An instance with these values; any other field takes its default, or None."""
    for field in dataclasses.fields(cls):
        if field.default is field.default_factory is dataclasses.MISSING:
            values.setdefault(field.name, None)
    return cls(**values)


def source_table(rows, channels):
    return Table(
        {
            "x": ramp(rows, dtype=float) + 1,
            "y": ramp(rows, dtype=float) + 3,
            "flux": ramp(rows, channels),
            "flux_covariance": ramp(rows, channels, channels),
            "status": np.array(["source", "disk", "faint"][:rows], "U6"),
        }
    )


def made_up(kind, channels=2, sources=2, interrupted=False):
    """A result of exact, recognisable numbers. The files in tests/data hold its defaults."""
    setup = build(
        results.Setup,
        cxy=(3.0, 1.5),
        angles=ramp(4, dtype=float),
        scale_list=ramp(channels, dtype=float)[::-1] + 1,
        wavelengths=ramp(channels, dtype=float) + 1,
        wavelength_unit="um",
        fwhm=ramp(channels, dtype=float) + 3,
        options={"mode": "asdi", "preset": None, "errors": True, "regularization": [1.5, 0.1]},
    )
    frame, images = ramp(*SHAPE), ramp(channels, *SHAPE)
    if kind == "paco":
        details = build(
            results.PacoDetails,
            setup=setup,
            candidates=Table({"snr": ramp(sources), "prior": np.arange(sources)}),
            sources=source_table(sources, channels),
            spectra=ramp(1, channels),
            prior_snr=ramp(1, *SHAPE),
            prior_flux=ramp(1, *SHAPE) * 2,
            channel_snr=images,
            contrast=np.where(frame > 0, frame, np.inf),
            contrast_curve=Table({"separation": [1.0, 2.0], "contrast": [np.inf, np.nan]}),
        )
        return results.PacoResult(frame, frame + 1, frame + 2, details)
    disk = _made_up_disk(setup, frame, images, interrupted)
    if kind == "rexpaco":
        return disk
    details = build(
        results.UnmixDetails,
        setup=setup,
        converged=False,
        interrupted=interrupted,
        history=Table({"iteration": np.arange(sources), "flux": ramp(sources, channels)}),
        disk_history=ramp(3, *SHAPE),
    )
    return results.UnmixResult(frame + 5, disk, source_table(sources, channels), details)


def _made_up_disk(setup, frame, images, interrupted):
    channels = len(images)
    diagnostics = build(
        results.Diagnostics,
        residual=-frame,
        frame_weights=ramp(4),
        whitened_bins=ramp(7),
        whitened_density=ramp(7) * 2,
        spatial_shrinkage=np.where(frame > 1, frame / 8, np.nan),
        spectral_shrinkage=frame / 4,
        patch_positions=ramp(1, 2),
        spatial_correlation=ramp(1, 3, 3),
        spectral_correlation=ramp(1, channels, channels),
    )
    details = build(
        results.RexpacoDetails,
        setup=setup,
        diagnostics=diagnostics,
        regularization=(1.5, 0.1),
        converged=True,
        interrupted=interrupted,
        history=Table({"iterations": [5, 9], "evaluations": [6, 11], "change": [1.0, 0.25]}),
        sure=None,
        sigma=frame + 1,
        significance=frame * 4,
        error_samples=ramp(2, channels, *SHAPE),
    )
    return results.RexpacoResult(frame, images, images * 2, details)


def assert_same(found, expected):
    """Equal in type, shape, dtype and value, all the way down."""
    if isinstance(expected, np.generic):
        expected = expected.item()
    assert type(found) is type(expected)
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, Table):
        assert (found.colnames, dict(found.meta)) == (expected.colnames, dict(expected.meta))
        for name in expected.colnames:
            assert found[name].unit == expected[name].unit
            assert_same(np.asarray(found[name]), np.asarray(expected[name]))
            assert_same(np.ma.getmaskarray(found[name]), np.ma.getmaskarray(expected[name]))
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    else:
        np.testing.assert_equal(found, expected)


def write_night(folder, seed=0):
    """Files of a simulated (2, 12, 33, 33) sequence with a bright source at (25, 16)."""
    from vip_rexpaco.simulate import inject_source, simulate

    night = simulate(channels=2, frames=12, size=33, rotation=60, seed=seed)
    cube = inject_source(night.cube, night.angles, night.psf, (25, 16), 3e-4)
    folder.mkdir(exist_ok=True)
    fits.writeto(folder / "cube.fits", cube, fits.Header({"OBJECT": "made up"}))
    fits.writeto(folder / "psf.fits", night.psf)
    np.savetxt(folder / "angles.txt", night.angles)
    np.savetxt(folder / "wavelengths.txt", night.wavelengths)
    return {
        "cube": cube,
        "angle_list": night.angles.astype(float),
        "psf": night.psf,
        "wavelengths": night.wavelengths.astype(float),
    }
