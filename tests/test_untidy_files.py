"""Untidy files through the command line, and real results through a file."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from cli_support import answering
from files_support import assert_same, made_up
from numpy.testing import assert_array_equal
from untidy_night import CUBE, NIGHT, assert_source_alone, clean, difference, each_function, run

from vip_rexpaco import load, paco, rexpaco, save, unmix
from vip_rexpaco._cli import main

COMMANDS = {rexpaco: "disk", paco: "detect", unmix: "unmix"}


@pytest.fixture(autouse=True)
def tidy_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("cube.fits", CUBE)
    fits.writeto("psf.fits", NIGHT.psf)
    np.savetxt("angles.txt", NIGHT.angles)
    np.savetxt("wavelengths.txt", NIGHT.wavelengths)


def command(function=paco, cube="cube.fits", more=""):
    files = "--angles angles.txt --wavelengths wavelengths.txt --psf psf.fits"
    line = f"{COMMANDS[function]} {cube} {files} -o out.fits --nproc 1 --quiet --no-png {more}"
    return main(line.split())


def write_untidy_cube(name):
    """Gzipped scaled integers, 5 of them blank, in an extension; a spare axis; a bad card."""
    step, zero, blank = 1e-12, 1e-4, -(2**31)
    counts = np.round((CUBE.astype(float) - zero) / step).astype(np.int32)
    counts[0, :5, 3, 4] = blank
    image = fits.ImageHDU(counts[None], name="SCI")
    image.header.update(BSCALE=step, BZERO=zero, BLANK=blank, OBJECT="HD 1", SEEING=0.75)
    fits.HDUList([fits.PrimaryHDU(), image]).writeto("plain.fits")
    content = Path("plain.fits").read_bytes()
    card = str(image.header.cards["SEEING"]).encode()
    assert card in content
    Path(name).write_bytes(gzip.compress(content.replace(card, b"SEEING  = 0.7.5 '\xb5".ljust(80))))


def test_untidy_fits_and_text_give_a_saved_result(capsys):
    write_untidy_cube("cube.fits.gz")
    rows = [f"{index};{angle:.6f}".replace(".", ",") for index, angle in enumerate(NIGHT.angles)]
    Path("angles.txt").write_bytes("\r\n".join(["frame;parang", *rows]).encode("utf-16"))
    Path("wavelengths.txt").write_text("Filtres été\n# nm\n1000 1300\n", encoding="utf-8-sig")
    assert command(cube="cube.fits.gz") == 0
    blank, malformed = capsys.readouterr().err.splitlines()
    assert "warning: " in blank and "5 NaN" in blank
    assert "warning: malformed" in malformed and "SEEING" in malformed
    result = load("out.fits")
    assert_source_alone(result, within=0.1)
    assert difference(result.frame, clean(paco).frame) < 0.05
    assert fits.getheader("out.fits")["OBJECT"] == "HD 1"


def test_a_transmission_a_mask_and_the_star_reach_the_function(monkeypatch):
    mock = answering(monkeypatch, paco, made_up("paco"))
    table, mask = np.array([[0, 0], [3, 0], [13, 1]]), np.eye(31, 33)
    fits.writeto("cut.fits", CUBE[..., 2:, :])
    fits.writeto("mask.fits", mask)
    np.savetxt("throughput.txt", table, header="separation transmission")
    more = "--transmission throughput.txt --mask mask.fits --cxy 16 14"
    assert command(cube="cut.fits", more=more) == 0
    given = mock.call_args.kwargs
    assert_array_equal(given["cube"], CUBE[..., 2:, :])
    assert_array_equal(given["transmission"], table.T)
    assert_array_equal(given["mask"], mask[None, None])
    assert given["cxy"] == (16, 14)


@each_function
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("cube.fits", lambda old: old[: len(old) // 2], "truncated"),
        ("cube.fits", lambda old: b"<html>404</html>", "not a FITS file"),
        ("angles.txt", lambda old: b"30\n" * 11 + b"nan\n", "finite"),
        ("wavelengths.txt", lambda old: b"0\n1.3\n", "positive"),
    ],
    ids=["truncated", "not FITS", "NaN angle", "zero wavelength"],
)
def test_a_bad_file_is_refused_in_one_line(function, name, content, message, capsys):
    Path(name).write_bytes(content(Path(name).read_bytes()))
    assert command(function) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("vip-rexpaco: error: ") and message in line
    assert not Path("out.fits").exists()


def test_doubts_are_told_and_the_result_is_still_saved(capsys):
    np.savetxt("angles.txt", np.deg2rad(NIGHT.angles))
    assert command(rexpaco, more="--max-iter 3") == 0
    radians, early = capsys.readouterr().err.splitlines()
    assert "looks like radians" in radians and "had not converged" in early
    assert not load("out.fits").details.converged


@each_function
def test_a_result_comes_back_whole(function):
    save(clean(function), "result.fits", pixel_scale=0.01225)
    assert_same(load("result.fits"), clean(function))


def test_a_result_with_no_source_and_with_error_bars_comes_back_whole():
    result = run(unmix, cube=NIGHT.cube, errors=True)
    assert len(result.sources) == 0
    save(result, "result.fits")
    assert_same(load("result.fits"), result)
