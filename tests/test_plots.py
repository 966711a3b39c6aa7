from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table, vstack
from made_results import (
    disk_result,
    drawn_text,
    fit_result,
    negative_source,
    paco_result,
    searched_unmixing,
    spot,
    unmix_result,
    with_details,
    with_options,
)
from photutils.aperture import CircularAperture
from untidy_night import clean

from vip_rexpaco import paco, plots, regions, rexpaco, unmix
from vip_rexpaco.simulate import disk_image

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AWKWARD = '_β Pic "$\\frac{$ 5%'


def pictures(figure):
    return [image for axes in figure.axes for image in axes.images]


def shows(figure, array):
    drawn_text(figure)
    shown = [np.ma.filled(image.get_array(), np.nan) for image in pictures(figure)]
    return any(np.array_equal(image, array, equal_nan=True) for image in shown)


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (disk_result(), "hatched: blind"),
        (disk_result(1, errors=False, contrast=0), "1 under half of the median"),
        (paco_result(), "14.0"),
        (paco_result(1, sources=0), "no source"),
        (unmix_result(errors=True), "2: disk"),
        (searched_unmixing(), "2: negative"),
        (unmix_result(1, sources=0), "no source"),
    ],
)
def test_summary_of_each_kind(result, words):
    text = drawn_text(plots.summary(result, title=AWKWARD))
    assert words in text
    assert AWKWARD in text


@pytest.mark.parametrize("function", [rexpaco, paco, unmix])
def test_summary_of_a_computed_result(function):
    result = clean(function)
    assert shows(plots.summary(result), result.snr if function is paco else result.frame)


def noisy(disk):
    """With a frame that differs from the model, as a real one does."""
    return disk._replace(frame=disk.frame + 10 * disk.details.diagnostics.residual)


def test_the_summary_shows_the_frame_and_the_model_on_one_scale():
    result = noisy(disk_result())
    frame, model, *_ = pictures(plots.summary(result))
    np.testing.assert_array_equal(frame.get_array(), result.frame)
    np.testing.assert_allclose(model.get_array(), result.reblurred.mean(axis=0))
    assert frame.get_clim() == model.get_clim() and frame.get_clim()[0] < 0


def test_a_bright_source_in_the_model_does_not_hide_the_disk():
    alone, planet = disk_result(), np.pad([[1e-3]], [(8, 32), (32, 8)])
    images = {name: getattr(alone, name) + planet for name in ("frame", "deconvolved", "reblurred")}
    sources = Table({"x": [32.0], "y": [8.0], "status": ["source"]})
    result = with_details(alone._replace(**images), sources=sources)
    for plot in (plots.summary, plots.errors):
        found, expected = (pictures(plot(each)) for each in (result, alone))
        assert [image.get_clim() for image in found] == [image.get_clim() for image in expected]
        assert any(ring.center == (32, 8) for image in found for ring in image.axes.patches)
    colours = regions.pseudo_colour(result)
    np.testing.assert_array_equal(colours[9:], regions.pseudo_colour(alone)[9:])
    assert colours.max() == 1


def test_models_are_drawn_as_the_mean_of_the_live_channels():
    result = noisy(disk_result())
    result.reblurred[0] = result.deconvolved[0] = 0
    sharp = pictures(plots.summary(result))[2].get_array()
    np.testing.assert_allclose(sharp, result.deconvolved[1:].mean(axis=0))
    model = pictures(plots.errors(result))[0].get_array()
    np.testing.assert_allclose(model, result.reblurred[1:].mean(axis=0))


def test_summary_marks_an_unfinished_result():
    result = disk_result(errors=False)
    details = replace(result.details, interrupted=True, history=result.details.history[:0])
    assert "UNFINISHED" in drawn_text(plots.summary(result._replace(details=details)))


def test_images_share_a_scale_and_keep_their_titles():
    frames = {AWKWARD: np.eye(5), "long " * 30: 3 * np.ones((2, 5, 5)), "": np.full((5, 5), np.nan)}
    figure = plots.images(frames, unit="$")
    assert [image.get_clim() for image in pictures(figure)] == [(0, 3)] * 3
    assert all(image.origin == "lower" for image in pictures(figure))
    assert AWKWARD in drawn_text(figure)


@pytest.mark.parametrize(("vmax", "top"), [(None, "neither"), (2, "max")])
def test_colour_bar_tells_when_any_panel_is_clipped(vmax, top):
    figure = plots.images({"bright": 3 * np.eye(5), "faint": np.eye(5)}, vmax=vmax)
    assert pictures(figure)[-1].colorbar.extend == top


def test_figures_show_in_notebooks_without_pyplot():
    figure = plots.images(np.eye(5))
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None


@pytest.mark.parametrize(
    ("plot", "thing"),
    [
        (plots.whitened_residuals, disk_result()),
        (plots.convergence, unmix_result()),
        (plots.contrast_curve, paco_result()),
        (lambda frames: plots.profiles(frames, (0, 0), (4, 4)), np.eye(5)),
    ],
)
def test_comparisons_keep_their_labels(plot, thing):
    text = drawn_text(plot({AWKWARD: thing, "other": thing}))
    assert AWKWARD in text
    assert "other" in text


@pytest.mark.parametrize(
    ("plot", "part"),
    [
        (plots.shrinkage, lambda result: result.details.diagnostics.spectral_shrinkage),
        (plots.residual, lambda result: result.details.diagnostics.residual),
        (plots.correlations, lambda result: result.details.diagnostics.spectral_correlation[0]),
        (plots.errors, lambda result: result.details.sigma),
        (plots.pseudo_colour, regions.pseudo_colour),
    ],
)
def test_maps_show_the_result(plot, part):
    result = disk_result()
    assert shows(plot(result), part(result))


def test_nearly_equal_correlations_get_their_own_scale():
    result = disk_result()
    result.details.diagnostics.spectral_correlation[0] = 0.999 + 0.001 * np.eye(4)
    limits = [image.get_clim() for image in pictures(plots.correlations(result))]
    assert limits == [(-1, 1), (0.999, 1)]
    assert pictures(plots.correlations(result, patch=1))[1].get_clim() == (-1, 1)  # all NaN


def test_bad_frames_are_marked():
    assert plots.frame_weights(disk_result()).axes[0].lines[1].get_xdata().tolist() == [4]


def test_sure_curve_names_the_choice():
    assert "smooth = 1, sparse = 0.3" in drawn_text(plots.sure_curve(disk_result()))


def test_invariant_flux_is_given_as_a_share():
    text = drawn_text(plots.invariant_flux(disk_image("spiral", 33), [0, 90]))
    assert "SDI: invariant, 100% of the flux" in text


@pytest.mark.parametrize("region", [CircularAperture((20, 26), 3), np.ones((41, 41), bool)])
def test_region_spectrum_has_its_error_bars(region):
    result = disk_result()
    figure = plots.region_spectrum(result, region)
    for axes, name in zip(figure.axes[1:], ("flux_err", "brightness_err"), strict=True):
        bars = axes.containers[0].lines[2][0].get_segments()
        expected = regions.region_spectrum(result, region)[name]
        np.testing.assert_allclose([np.ptp(bar[:, 1]) / 2 for bar in bars], expected)
    assert "wavelength (um)" in drawn_text(figure)


def test_candidates_are_ringed_at_x_y():
    rings = plots.detections(paco_result()).axes[0].patches
    assert [ring.center for ring in rings] == [(30.2, 28), (12, 9.5)]
    assert [ring.get_linestyle() for ring in rings] == ["-", "--"]


@pytest.mark.parametrize(("measured", "listed"), [(True, False), (True, True), (False, True)])
def test_a_negative_source_is_marked_once_on_top_of_the_disk(measured, listed):
    result = searched_unmixing()
    candidates = vstack([result.details.candidates, negative_source(4)["x", "y", "snr"][:listed]])
    result = with_details(
        result._replace(sources=result.sources[: 2 + measured]), candidates=candidates
    )
    (axes,) = plots.detections(result).axes
    np.testing.assert_array_equal(axes.images[0].get_array(), result.details.snr)
    rings = [
        (*ring.center, ring.get_linestyle(), text.get_text())
        for ring, text in zip(axes.patches, axes.texts)
    ]
    expected = [(11, 30, ":", "-9.0, negative"), (12, 9.5, "--", "4.1"), (30.2, 28, "-", "14.0")]
    assert sorted(rings) == expected


def test_the_contrast_curve_is_in_arcseconds_and_magnitudes():
    result = with_options(searched_unmixing(), false_alarm=1e-3, completeness=0.95)
    axes, magnitudes = plots.contrast_curve(result, 0.0125).axes
    np.testing.assert_allclose(axes.lines[0].get_xydata()[9], [0.1125, 1e-6])
    assert "probability 0.001, completeness 95 %" in axes.get_title().replace("\n", " ")
    axes.set_ylim(1e-7, 1e-3)
    np.testing.assert_allclose(magnitudes.get_ylim(), [17.5, 7.5])


def test_curves_state_what_differs_and_why_there_are_no_magnitudes():
    other = with_options(paco_result(), completeness=0.9, psf="gaussian")
    figure = plots.contrast_curve({"one": paco_result(), "other": other})
    text = drawn_text(figure)
    assert len(figure.axes) == 1 and "No magnitudes" in text
    assert "completeness 50 %" in text and "completeness 90 %" in text


def test_the_summary_of_a_fit():
    fit = fit_result()
    figure = plots.summary(fit)
    model, residual, parameters, profile, phase, spectrum = figure.axes
    np.testing.assert_allclose(model.images[0].get_array(), fit.reblurred.mean(axis=0))
    np.testing.assert_array_equal(residual.images[0].get_array(), fit.snr)
    assert all(image.colorbar is not None for image in pictures(figure))
    for axes, table, x, y in (
        (profile, fit.profile, "radius", "brightness"),
        (phase, fit.phase_function, "scattering_angle", "value"),
        (spectrum, fit.spectrum, "wavelength", "reflectance"),
    ):
        np.testing.assert_array_equal(axes.lines[0].get_data(), [table[x], table[y]])
    for words in ("13.247 ± 0.043 pix", "61.3 ± 1.3 deg", "(3.142 ± 0.027)e-5"):
        assert words in parameters.texts[0].get_text()


def test_the_summary_of_a_user_s_model_that_does_not_fit():
    rows = [(AWKWARD, 0.0, np.inf, ""), *((f"p{n}", -1e9 * n, 10.0**-n, "") for n in range(20))]
    fit = with_details(fit_result(1, own_model=True), fits=False)
    fit = replace(fit, parameters=Table(rows=rows, names=fit.parameters.colnames))
    text = drawn_text(plots.summary(fit))
    for words in (AWKWARD, "DOES NOT FIT", "and 8 more", "not known for this model"):
        assert words in text


def test_spectra_leave_out_what_faded_into_the_disk():
    result = unmix_result()
    drawn = [bars.lines[0].get_ydata() for bars in plots.source_spectra(result).axes[0].containers]
    np.testing.assert_array_equal(drawn, result.sources["flux"][:2])


def test_unmixing_shows_the_frame_and_both_models():
    made = unmix_result()
    disk, sources = noisy(made.disk), made.frame - made.disk.frame
    result = made._replace(frame=disk.frame + sources, disk=disk)
    shown = [image.get_array() for image in pictures(plots.unmixing(result))]
    expected = [result.frame, disk.reblurred.mean(axis=0), sources]
    np.testing.assert_allclose(shown, expected, atol=1e-15)


def iterated(count, maps=True, sources=2):
    """An unmixing in which half of what the disk holds of a source leaves it at each iteration."""
    result, left = unmix_result(sources=sources), 0.5 ** np.arange(1, count + 1)
    rows = [
        (number, index, source["x"], source["y"], source["snr"], (1 - share) * source["flux"])
        for number, share in enumerate(left, start=1)
        for index, source in enumerate(result.sources)
    ]
    disks = result.disk.frame + np.multiply.outer(left, 3e-5 * spot(30.2, 28))
    details = replace(
        result.details,
        history=Table(rows=rows or None, names=("iteration", "source", "x", "y", "snr", "flux")),
        disk_history=np.array([result.frame, *disks]),
        snr_history=np.multiply.outer(1 - left, paco_result().snr) if maps else None,
    )
    return result._replace(details=details)


@pytest.mark.parametrize(
    ("count", "numbers"), [(1, [1]), (3, [1, 2, 3]), (4, [1, 2, 3, 4]), (13, [1, 2, 6, 13])]
)
def test_iterations_run_from_the_first_to_the_last(count, numbers):
    details = (result := iterated(count)).details
    figure = plots.iterations(result)
    assert f"Disk, iteration {count}" in drawn_text(figure)
    expected = [*details.snr_history[np.subtract(numbers, 1)], *details.disk_history[numbers]]
    np.testing.assert_array_equal([image.get_array() for image in pictures(figure)], expected)
    for line, flux in zip(figure.axes[-1].lines[:2], result.sources["flux"], strict=True):
        steps = np.arange(1, count + 1)
        np.testing.assert_allclose(line.get_data(), [steps, (1 - 0.5**steps) * flux.mean()])


@pytest.mark.parametrize(("sources", "words"), [(3, "source 2"), (0, "no source")])
def test_iterations_of_the_joint_fit_have_no_snr_maps(sources, words):
    figure = plots.iterations(iterated(20, maps=False, sources=sources))
    text = drawn_text(figure)
    assert len(pictures(figure)) == 4
    assert words in text
    assert "S/N" not in text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.summary(np.eye(3)), "full_output=True"),
        (lambda: plots.detections(disk_result()), "must be PacoResult"),
        (lambda: plots.detections(unmix_result()), "holds no S/N map"),
        (lambda: plots.contrast_curve(unmix_result()), "holds no detection limits"),
        (lambda: plots.contrast_curve(paco_result(), "fine"), "pixel_scale is 'fine'"),
        (lambda: plots.errors(disk_result(errors=False)), "errors=True"),
        (lambda: plots.sure_curve(disk_result(errors=False)), 'regularization="sure"'),
        (lambda: plots.correlations(disk_result(), 2), "patch must be .* 0 to 1"),
        (lambda: plots.iterations(paco_result()), "must be UnmixResult"),
        (lambda: plots.iterations(iterated(0)), "holds no iteration"),
        (lambda: plots.images({}), "frames must hold at least one"),
        (lambda: plots.images(disk_result()), "use its frame"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_summary_keeps_its_panels_when_no_frame_is_bad():
    result = disk_result()
    result.details.diagnostics.frame_weights[:] = 1
    figure = plots.summary(result)
    figure.draw_without_rendering()
    assert min(axes.get_position().width for axes in figure.axes) > 0.12
