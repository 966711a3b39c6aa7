"""Results with known contents, for testing what reads them without running a solver."""

from dataclasses import replace

import numpy as np
from astropy.table import Table, vstack
from matplotlib.text import Text
from scipy.ndimage import gaussian_filter

from vip_rexpaco import results
from vip_rexpaco.simulate import disk_image

SIZE = 41


def made_setup(channels):
    wavelengths = np.linspace(1, 1.3, channels)
    angles = np.linspace(0, 40, 12)
    scales = wavelengths.max() / wavelengths
    options = {"psf": "given", "psf_sum": [15.0] * channels}
    options |= {"false_alarm": 2.87e-7, "completeness": 0.5}
    return results.Setup(
        (20.0, 20.0), angles, scales, wavelengths, "um", 3.5 * wavelengths, options
    )


def with_details(result, **fields):
    details = replace(result.details, **fields)
    return (
        result._replace(details=details)
        if isinstance(result, tuple)
        else replace(result, details=details)
    )


def with_options(result, **options):
    setup = result.details.setup
    return with_details(result, setup=replace(setup, options=setup.options | options))


def drawn_text(figure):
    """Render a figure, which is when bad labels and scales fail, and return its words."""
    figure.set_layout_engine("none")  # It takes most of the time, and has tests of its own.
    figure.draw_without_rendering()
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def correlation(size):
    return 0.8 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def made_diagnostics(channels):
    rng = np.random.default_rng(0)
    density, edges = np.histogram(rng.standard_t(9, 20000), 60, (-6, 6), density=True)
    shrinkage = np.pad(np.kron(rng.random((5, 5)), np.ones((7, 7))), 3, constant_values=np.nan)
    return results.Diagnostics(
        residual=1e-7 * rng.standard_normal((SIZE, SIZE)),
        frame_weights=np.where(np.arange(12) == 4, 0.1, 1.08),
        whitened_bins=(edges[1:] + edges[:-1]) / 2,
        whitened_density=density,
        spatial_shrinkage=shrinkage,
        spectral_shrinkage=shrinkage / 10,
        patch_positions=np.array([[24.0, 20.0], [34.0, 20.0]]),
        spatial_correlation=np.array([np.kron(correlation(7), correlation(7))] * 2),
        spectral_correlation=np.array([correlation(channels), np.nan * correlation(channels)]),
    )


def disk_result(channels=4, errors=True, contrast=1e-6):
    sharp = np.multiply.outer(np.linspace(1, 2, channels), contrast * disk_image("ellipse", SIZE))
    blurred = 15 * gaussian_filter(sharp, (0, 1.6, 1.6))
    frame = blurred.mean(axis=0)
    samples = 4e-6 * np.random.default_rng(1).standard_normal((8, *sharp.shape))
    sigma = samples.mean(axis=1).std(axis=0)
    smooth, sparse = (grid.ravel() for grid in np.meshgrid([0.1, 1, 10], [0, 0.3, 3]))
    risk = 1e4 + np.log(smooth) ** 2 + (sparse - 0.5) ** 2
    details = results.RexpacoDetails(
        setup=made_setup(channels),
        diagnostics=made_diagnostics(channels),
        regularization=(1.0, 0.3),
        converged=True,
        interrupted=False,
        history=Table({"iterations": [8, 16, 24], "change": [1, 0.1, 0.004]}),
        sure=Table({"smooth": smooth, "sparse": sparse, "risk": risk}) if errors else None,
        sigma=sigma if errors else None,
        significance=frame / sigma if errors else None,
        error_samples=samples if errors else None,
        blind=frame > frame.mean() if errors else None,
    )
    return results.RexpacoResult(frame, sharp.squeeze(), blurred.squeeze(), details)


def made_sources(channels):
    flux = np.outer([1e-5, 3e-6, 0], np.linspace(1, 2, channels))
    return Table(
        {
            "x": [30.2, 12.0, 8.0],
            "y": [28.0, 9.5, 21.0],
            "snr": [14.0, 4.1, 0.0],
            "flux": flux * (1 + 0.1 * np.cos(3 * np.arange(channels))),
            "flux_err": np.full(flux.shape, 1e-6),
            "flux_smooth": flux,
            "flux_smooth_err": np.full(flux.shape, 6e-7),
            "status": ["source", "faint", "disk"],
        }
    )


def negative_source(channels):
    sources = made_sources(channels)[:1]
    sources["x"], sources["y"], sources["snr"] = 11.0, 30.0, -9.0
    sources.replace_column("status", ["negative"])
    for name in ("flux", "flux_smooth"):
        sources[name] *= -0.6
    return sources


def spot(x, y):
    rows, columns = np.indices((SIZE, SIZE))
    return np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 6)


def paco_result(channels=4, sources=2):
    noise = gaussian_filter(np.random.default_rng(2).standard_normal((SIZE, SIZE)), 1.5)
    snr = noise / noise.std() + 14 * spot(30.2, 28) + 4 * spot(12, 9.5)
    separation = np.arange(20.0)
    contrast = np.where(separation < 3, np.inf, 1e-4 / (1 + separation) ** 2)
    details = results.PacoDetails(
        setup=made_setup(channels),
        candidates=made_sources(channels)["x", "y", "snr"][:sources],
        sources=made_sources(channels)[:sources],
        spectra=np.ones((1, channels)),
        prior_snr=snr[None],
        prior_flux=1e-6 * snr[None],
        channel_snr=np.array([snr] * channels),
        contrast=np.full(snr.shape, 5e-6),
        contrast_curve=Table({"separation": separation, "contrast": contrast}),
    )
    return results.PacoResult(1e-6 * snr, snr, 1e-6 * snr, details)


def unmix_result(channels=4, sources=3, errors=False):
    disk = disk_result(channels, errors)
    frame = disk.frame + 1.5e-5 * spot(30.2, 28) + 4e-6 * spot(12, 9.5)
    history = np.array([frame, disk.frame])
    details = results.UnmixDetails(disk.details.setup, True, False, Table(), history)
    return results.UnmixResult(frame, disk, made_sources(channels)[:sources], details)


def searched_unmixing(channels=4, errors=False):
    """With the maps and limits on top of its disk, and a negative source."""
    result, found = unmix_result(channels, 2, errors), paco_result(channels)
    result = result._replace(sources=vstack([result.sources, negative_source(channels)]))
    maps = {"snr": found.snr - 9 * spot(11, 30), "contrast": 2 * found.details.contrast}
    tables = {name: getattr(found.details, name) for name in ("contrast_curve", "candidates")}
    return with_details(result, **maps, **tables)


def fit_result(channels=4, own_model=False):
    disk, rng = disk_result(channels, errors=False), np.random.default_rng(3)
    parameters = Table(
        rows=[
            ("radius", 13.2468, 0.0432, "pix"),
            ("inclination", 61.27, 1.31, "deg"),
            ("position_angle", 128.512, 0.254, "deg"),
            ("flux", 3.14159e-5, 2.7e-7, ""),
        ],
        names=("name", "value", "error", "unit"),
    )
    setup, flux = disk.details.setup, np.atleast_1d(disk.deconvolved.sum(axis=(-2, -1)))
    spectrum = Table({"channel": np.arange(channels), "wavelength": setup.wavelengths})
    for name, value in (("flux", flux), ("reflectance", flux / flux.mean())):
        spectrum[name], spectrum[f"{name}_err"] = value, 0.04 * value
    radius, angle = np.arange(2.0, 20), np.linspace(29, 151, 13)
    ring = 1e-6 * np.exp(-((radius - 13) ** 2) / 5)
    profile = Table({"radius": radius, "brightness": ring, "brightness_err": 1e-4 / radius**3})
    value = (1.16 / (1.16 - 0.8 * np.cos(np.radians(angle)))) ** 1.5
    phase = Table({"scattering_angle": angle, "value": value, "value_err": 0.1 * abs(value - 1)})
    noise = gaussian_filter(rng.standard_normal((SIZE, SIZE)), 1.5)
    samples = rng.normal(parameters["value"], parameters["error"], (30, 4))
    return results.FitResult(
        parameters=parameters,
        covariance=np.diag(np.array(parameters["error"]) ** 2),
        deconvolved=disk.deconvolved,
        reblurred=disk.reblurred + 1e-4 * spot(30.2, 28),
        snr=noise / noise.std(),
        spectrum=spectrum,
        profile=None if own_model else profile,
        phase_function=None if own_model else phase,
        sources=made_sources(channels)[:1],
        details=results.FitDetails(setup, 1.04, True, None if own_model else samples, ()),
    )
