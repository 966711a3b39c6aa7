"""What says whether to trust a result: its warnings, the reversed rotation, and their figure."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from made_results import (
    disk_result,
    drawn_text,
    made_sources,
    paco_result,
    spot,
    unmix_result,
    with_details,
)
from matplotlib.backends.backend_agg import FigureCanvasAgg
from methods_support import FIELD, call, night, of_empty_night

from vip_rexpaco import load, paco, plots, rexpaco, save, unmix
from vip_rexpaco._likelihood.point_sources import Sources
from vip_rexpaco._runtime.warn import recorded
from vip_rexpaco.simulate import inject_source

AWKWARD = 'InputWarning: _β Pic "$\\frac{$ 5%'
X, Y = 33, 27


def with_source(flux=1e-4):
    empty = night(2, 12)
    return empty._replace(cube=inject_source(empty.cube, empty.angles, empty.psf, (X, Y), flux))


@pytest.mark.parametrize(
    ("method", "options", "last"),
    [
        (rexpaco, {"max_iter": 3}, "had not converged"),
        (rexpaco, {"max_iter": 3, "mode": "adi"}, "had not converged"),
        (paco, {"sources": [(X - 2, Y)]}, "edge of its search box"),
        (unmix, {"sources": [(X, Y)], "max_iter": 3}, "had not converged"),
    ],
)
def test_a_result_keeps_each_warning_of_its_call(method, options, last):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(method, with_source()._replace(psf=None), fwhm=3.5, **options)
    given = tuple(dict.fromkeys(f"{one.category.__name__}: {one.message}" for one in caught))
    assert result.details.warnings == getattr(result, "disk", result).details.warnings == given
    assert given[0].startswith("InputWarning: No psf was given")
    assert any(line.startswith("ConvergenceWarning") and last in line for line in given)


@pytest.mark.filterwarnings("ignore")
def test_an_ignored_warning_about_the_table_is_kept_and_does_not_reach_the_next_call(monkeypatch):
    monkeypatch.setattr(Sources, "at_edge", lambda self: np.ones(len(self), bool))
    result = call(unmix, with_source(), sources=[(X, Y)], max_iter=3)
    assert "edge of its search box" in result.details.warnings[-1]
    assert result.disk.details.warnings == result.details.warnings
    monkeypatch.undo()
    assert call(paco, night(2, 12)).details.warnings == ()
    assert recorded() is None


def test_both_maps_are_unit_noise_on_an_empty_night():
    found = of_empty_night(rexpaco).details.diagnostics
    for image in (found.snr, found.reversed_snr):
        assert image[FIELD].std() == pytest.approx(1, abs=0.25)
        assert np.abs(image).max() < 5
    assert np.corrcoef(found.snr[FIELD], found.reversed_snr[FIELD])[0, 1] < 0.5


@pytest.mark.parametrize(("mode", "least"), [("asdi", 10), ("adi", 9)])
def test_a_source_shows_only_with_the_true_rotation(mode, least):
    found = call(rexpaco, with_source(1e-5), mode=mode).details.diagnostics
    assert np.unravel_index(found.snr.argmax(), found.snr.shape) == (Y, X)
    assert found.snr.max() > least
    assert np.abs(found.reversed_snr).max() < 5


def test_unmix_leaves_its_sources_out_of_the_maps():
    result = call(unmix, with_source(), sources=[(X, Y)])
    assert result.sources["snr"][0] > 30
    assert abs(result.disk.details.diagnostics.snr[Y, X]) < 3


def checked(result):
    """With a source of S/N 20, and a peak of 3 when the rotation is reversed."""
    if hasattr(result, "disk"):
        return result._replace(disk=checked(result.disk))
    maps = {"snr": 20 * spot(30, 28), "reversed_snr": 3 * spot(9, 9)}
    return with_details(result, diagnostics=replace(result.details.diagnostics, **maps))


@pytest.mark.parametrize("errors", [False, True])
@pytest.mark.parametrize("made", [disk_result, unmix_result])
def test_the_summary_shows_every_check(made, errors):
    result = checked(made(errors=errors))
    figure, details = plots.summary(result), getattr(result, "disk", result).details
    panels = {axes.get_title().split("\n")[-1]: axes for axes in figure.axes}
    found = details.diagnostics
    for title, image in (("peak 20.0", found.snr), ("peak 3.0", found.reversed_snr)):
        np.testing.assert_array_equal(panels[title].images[0].get_array(), image)
        assert panels[title].images[0].get_clim() == (-20, 20)
    assert "rotation reversed" in panels["peak 3.0"].get_title()
    for title, values in (
        ("Frame weights", found.frame_weights),
        ("Whitened residuals", found.whitened_density),
    ):
        np.testing.assert_array_equal(panels[title].lines[0].get_ydata(), values)
    if errors:
        shown = panels["Significance (line at 3)"].images[0].get_array()
        np.testing.assert_array_equal(shown, details.significance)
    assert all(axes.has_data() for axes in figure.axes)


@pytest.mark.parametrize(("made", "dpi"), [(disk_result, 100), (paco_result, 70)])
def test_warnings_are_printed_whole_under_the_panels(made, dpi):
    given = (AWKWARD, "W" * 400, *(f"{n} " + "many words " * 30 for n in range(8)))
    figure = plots.summary(with_details(made(), warnings=given))
    figure.set_dpi(dpi)
    FigureCanvasAgg(figure).draw()
    lines = [text for text in figure.texts if text.get_color() == "darkred"]
    assert "".join("".join(line.get_text() for line in lines).split()) == "".join(
        "".join(given).split()
    )
    assert "10 warnings" in figure.get_suptitle()
    lowest = min(axes.get_tightbbox().y0 for axes in figure.axes)
    for box in (line.get_window_extent() for line in lines):
        assert box.x1 < figure.bbox.x1 and 0 < box.y0 < box.y1 < lowest


def test_the_summary_says_when_there_was_no_warning():
    assert "No warnings." in drawn_text(plots.summary(with_details(paco_result(), warnings=())))


def test_warnings_and_maps_come_back_from_a_file(tmp_path):
    given, path = (AWKWARD, "two\nlines 🌍 " * 40), tmp_path / "disk.fits"
    result = with_details(checked(disk_result()), warnings=given)
    save(result, path, pixel_scale=0.01)
    assert load(path).details.warnings == given
    np.testing.assert_array_equal(load(path).details.diagnostics.snr, 20 * spot(30, 28))
    image, header = fits.getdata(path, "REVERSED_SNR", header=True)
    np.testing.assert_array_equal(image, 3 * spot(9, 9))
    assert (header["BUNIT"], header["CTYPE1"]) == ("", "RA---TAN")


@pytest.mark.parametrize("kind", ["rexpaco", "paco", "unmix"])
def test_the_summary_of_a_format_1_file_says_what_it_lacks(kind):
    result = load(Path(__file__).parent / "data" / f"format1_{kind}.fits.gz")
    # The tables of these files have only a few of a real result's columns.
    if kind == "unmix":
        result = result._replace(sources=made_sources(2))
    elif kind == "paco":
        result = with_details(result, sources=made_sources(2), candidates=made_sources(2))
    text = drawn_text(plots.summary(result))
    assert "Warnings were not kept." in text
    assert ("holds no reversed rotation" in text) == (kind != "paco")
