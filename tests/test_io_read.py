"""Files of no known pipeline: many as one cube, cards, flags, PSFs, tables and sizes."""

import bz2
import gzip
import io
import subprocess
import sys

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from pipeline_folders import spot, write

import vip_rexpaco
from vip_rexpaco._cli.job import make_job
from vip_rexpaco._cli.targets import read_targets
from vip_rexpaco._io.images import fits_input
from vip_rexpaco._io.tables.quantities import read_angles, read_positions, read_transmission
from vip_rexpaco.exceptions import InputWarning

CUBE = np.random.default_rng(0).normal(size=(3, 12, 14, 17)).astype(np.float32)
ANGLES = np.linspace(-20, 35, 12)
PSF = spot(5, 5, 11)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("angles.txt", ANGLES)
    np.savetxt("bands.txt", [1, 1.1, 1.2])
    write("cube.fits", ({}, CUBE[0]))


def read(path="cube.fits", angles="angles.txt", **options):
    return vip_rexpaco.read(path, angles=angles, verbose=False, **options)


def one_file_a_frame(frames=CUBE[0], **cards):
    """Each card has one value, or one a frame."""
    cards = {key: np.broadcast_to(value, 12).tolist() for key, value in cards.items()}
    for t, frame in enumerate(frames):
        own = {"PARANG": ANGLES[t]} | {key: values[t] for key, values in cards.items()}
        write(f"f{t}.fits", (own, frame))
    return [f"f{t}.fits" for t in range(12)]


def test_one_file_a_frame_with_its_angle_and_star_in_cards():
    files = one_file_a_frame(SX=7 + ANGLES / 50, SY=6.0, CRPIX1=9.0, CRPIX2=8.0)
    data = read(files, "parang", cxy=("SX", "SY"), crop=9)
    assert_array_equal(data.cube, CUBE[0, :, 2:11, 3:12])
    assert_allclose(data.angle_list, ANGLES)
    assert_allclose(data.cxy, np.column_stack([4 + ANGLES / 50, np.full(12, 4)]))
    assert read(files, cxy="CRPIX1 CRPIX2").cxy == (8, 7)


def test_an_angle_in_a_long_card_or_in_radians():
    for t, name in enumerate(one_file_a_frame()):
        fits.setval(name, "HIERARCH ESO ADA POSANG", value=np.radians(ANGLES[t]), comment="[rad]")
    assert_allclose(read("f*.fits", "ESO ADA POSANG").angle_list, ANGLES)


def test_a_pattern_is_sorted_by_number_and_a_shells_order_is_told():
    files = one_file_a_frame()
    assert_array_equal(read("f*.fits").cube, CUBE[0])
    with pytest.warns(InputWarning, match="puts 10 before 2"):
        read(sorted(files))
    one_file_a_frame(MJD=57000 - ANGLES / 1e4)
    with pytest.warns(InputWarning, match="not in the order of their MJD"):
        read(files)


def test_the_counts_tell_whether_planes_are_channels_or_frames():
    files = one_file_a_frame(CUBE.swapaxes(0, 1))
    assert_array_equal(read(files, "PARANG", wavelengths="bands.txt", channels="1:").cube, CUBE[1:])
    with pytest.warns(InputWarning, match="read as frames.*give --wavelengths"):
        assert_allclose(read(files, "PARANG").angle_list, np.repeat(ANGLES, 3))
    by_channel = [write(f"c{n}.fits", ({}, frames)) for n, frames in enumerate(CUBE)]
    assert_array_equal(read(by_channel, wavelengths="bands.txt", channels=":2").cube, CUBE[:2])
    halves = [write("a.fits", ({}, CUBE[:, :5])), write("b.fits.gz", ({}, CUBE[:, 5:]))]
    assert_array_equal(read(halves).cube, CUBE)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"angles": "ROT"}, "f0.fits has no card ROT.*Nor is there a file"),
        ({"cxy": "A B"}, "cxy: f0.fits has no card A"),
        ({"path": ["f0.fits", "f1.fits", "./f0.fits"]}, "each file once"),
        ({"path": "g*.fits"}, "a pattern that matches"),
        ({"path": ["f0.fits", "small.fits"]}, r"small.fits has shape \(11, 11\)"),
        ({"select": "H"}, "no known pipeline"),
        ({"psf_factor": 2}, "there is no PSF"),
        ({"mask_bits": 1}, "without mask"),
        ({"cxy_file": "bands.txt"}, "cxy_file: .*expected two"),
        ({"psf": PSF}, "expected a file name"),
        ({"colour": 1}, "no option 'colour'"),
        ({"angles": None}, "angles is missing"),
    ],
)
def test_faults_are_named(arguments, message):
    write("small.fits", ({}, PSF))
    with pytest.raises(ValueError, match=message):
        read(**{"path": one_file_a_frame()} | arguments)


def test_a_star_that_moves_is_registered_before_binning():
    stars = np.column_stack([7 + np.arange(12) % 3, 7 + np.arange(12) % 2 / 2])
    write("cube.fits", ({}, np.array([[spot(*star, 16) for star in stars]] * 3)))
    np.savetxt("stars.txt", np.column_stack([ANGLES, stars[:, ::-1]]), header="pa cy cx")
    write("stars.fits", ({}, np.array([stars + 5, stars, stars])))
    for file in ("stars.txt", "stars.fits"):
        data = read(cxy_file=file, bin=3, channels="1:")
        assert data.cxy == (7, 7)
        assert_allclose(data.cube[1, 2, :12, :12], spot(7, 7, 12), atol=0.01)


@pytest.mark.parametrize("names", [["SCI"] * 3, ["ROLL1", "ROLL2", "ROLL3"], [""] * 3])
def test_several_science_extensions_are_one_cube(names):
    parts = [(name, {}, part) for name, part in zip(names, np.split(CUBE[0], 3))]
    write("cube.fits", {}, parts[0], ("ERR", {}, CUBE[1, :4]), *parts[1:])
    assert_array_equal(read().cube, CUBE[0])
    np.savetxt("angles.txt", ANGLES[:4])
    with pytest.warns(InputWarning, match="3 images and the first was read"):
        assert_array_equal(read().cube, CUBE[0, :4])
    assert_array_equal(read("cube.fits[3]").cube, CUBE[0, 4:8])


def test_extensions_that_are_frames_channels_references_or_something_else():
    write("cube.fits", {}, *[("", {"ROT": a}, frame) for a, frame in zip(ANGLES, CUBE[0])])
    write("ref.fits", {}, *[("SCI", {}, part) for part in np.split(CUBE[1], 2)])
    data = read(angles="ROT", cube_ref="ref.fits")
    assert_array_equal([data.cube, data.cube_ref], CUBE[:2])
    write("cube.fits", {}, *[(f"H{n}", {}, frames) for n, frames in enumerate(CUBE)])
    assert_array_equal(read(wavelengths="bands.txt").cube, CUBE)
    write("cube.fits", ({}, CUBE[0]), ("LEFT", {}, CUBE[1]), ("RIGHT", {}, CUBE[2]))
    with pytest.warns(InputWarning, match="not the extension.s. 1 LEFT, 2 RIGHT"):
        read()
    write("cube.fits", ({}, CUBE[0]), ("VARIANCE", {}, CUBE[1]), ("PARANG", {}, ANGLES))
    assert_array_equal(read(angles="cube.fits").cube, CUBE[0])


@pytest.mark.parametrize(("card", "unit"), [("EXPTIME", "ADU"), ("DIT", "counts"), ("ITIME", "e-")])
def test_counts_are_scaled_to_the_first_exposure_time(card, unit):
    times = np.repeat([8.0, 2], 6)
    files = one_file_a_frame(CUBE[0] * times[:, None, None] / 8, BUNIT=unit, **{card: times})
    with pytest.warns(InputWarning, match=f"{card}.*from 2 to 8 s.*scaled to the first's 8 s"):
        assert_allclose(read(files).cube, CUBE[0], rtol=1e-6)


def test_rates_are_left_alone_and_an_unknown_unit_is_told():
    times = np.repeat([8.0, 2], 6)
    assert_array_equal(read(one_file_a_frame(EXPTIME=times, BUNIT="DN/s")).cube, CUBE[0])
    files = one_file_a_frame(EXPTIME=times)
    with pytest.warns(InputWarning, match="none was scaled. Give --unit adu"):
        assert_array_equal(read(files).cube, CUBE[0])
    assert_array_equal(read(files, unit="adu/s").cube, CUBE[0])


def test_values_per_coadd_do_not_follow_the_number_of_coadds():
    files = one_file_a_frame(BUNIT="ADU per coadd", ITIME=2.0, COADDS=np.repeat([10, 30], 6))
    assert_array_equal(read(files).cube, CUBE[0])


def test_exposure_times_count_though_the_first_file_has_none():
    files = one_file_a_frame(BUNIT="ADU", EXPTIME=["?"] + [8] * 10 + [2])
    with pytest.warns(InputWarning, match="from 2 to 8 s"):
        assert_allclose(read(files).cube[[0, -1]], [CUBE[0, 0], 4 * CUBE[0, -1]])


@pytest.mark.parametrize("card", ["FILTER", "OBJECT", "NDFILTER", "IMAGETYP"])
def test_a_file_of_another_kind_among_the_frames_is_told(card):
    assert read(one_file_a_frame(**{card: "A"})).doubts == ()
    with pytest.warns(InputWarning, match=f"f11.fits has {card} = 'B' but f0.fits has 'A'"):
        read(one_file_a_frame(**{card: ["A"] * 11 + ["B"]}))


def test_a_star_that_the_cards_put_elsewhere_is_told():
    assert read(one_file_a_frame(STARCENX=9, STARCENY=8)).doubts == ()
    with pytest.warns(InputWarning, match="--cxy STARLOCX STARLOCY"):
        read(one_file_a_frame(STARLOCX=[8] * 6 + [11] * 6, STARLOCY=7))
    files = one_file_a_frame(PSFCENTX=8, PSFCENTY=4)
    with pytest.warns(InputWarning, match="3.00 pixels.*--cxy PSFCENTX PSFCENTY, or --cxy 8 7"):
        read(files)
    assert read(files, cxy="PSFCENTX PSFCENTY").cxy == (8, 4)


@pytest.mark.parametrize(("x", "y"), [("CD1_1", "CD2_2"), ("CDELT1", "CDELT2"), ("CD1_2", "CD2_1")])
def test_mirrored_frames_are_told(x, y):
    usual = 1 if x == "CD1_2" else -1
    assert read(one_file_a_frame(CTYPE1="RA---TAN", **{x: usual * 3e-6, y: 3e-6})).doubts == ()
    with pytest.warns(InputWarning, match="the frames are mirrored"):
        read(one_file_a_frame(CTYPE1="RA---TAN", **{x: -usual * 3e-6, y: 3e-6}))


def test_bad_pixels_that_a_file_flags_are_not_used_in_silence():
    flags = np.full(CUBE[0].shape, 4, np.uint32)
    write("a.fits", {"TELESCOP": "JWST"}, ("SCI", {}, CUBE[0]), ("DQ", {}, flags))
    assert read("a.fits").doubts == ()
    flags[:, 2, 3] = 1
    write("a.fits", {"TELESCOP": "JWST"}, ("SCI", {}, CUBE[0]), ("DQ", {}, flags))
    with pytest.warns(InputWarning, match=r"flags pixels.*--mask 'a.fits\[DQ\]'"):
        read("a.fits")
    assert read("a.fits", mask="a.fits[DQ]").mask.sum() == 12
    with pytest.warns(InputWarning, match="cube_ref: a.fits flags pixels"):
        read(cube_ref="a.fits")


def test_a_reference_is_moved_by_the_same_cards_and_its_filter_is_compared():
    write("cube.fits", ({"SX": 8, "SY": 7, "FILTER": "H"}, CUBE[0]))
    write("ref.fits", ({"SX": 10, "SY": 7, "FILTER": "K"}, CUBE[1]))
    with pytest.warns(InputWarning, match="cube_ref: ref.fits has FILTER = 'K'"):
        data = read(cube_ref="ref.fits", cxy="SX SY")
    assert_array_equal(data.cube_ref[..., :-2], CUBE[1, ..., 2:])


@pytest.mark.parametrize("options", [{"cxy": "SX SY"}, {"cxy_file": "stars.txt", "bin": 2}])
def test_a_masked_pixel_does_not_come_back_in_a_reference(options):
    mask = np.zeros((14, 17))
    mask[5, 6] = 1
    write("cube.fits", ({"SX": 8, "SY": 7}, CUBE[0]))
    write("ref.fits", ({"SX": 10, "SY": 7}, CUBE[1] + 1e6 * mask))
    np.savetxt("stars.txt", [(8, 7), (9, 7)] * 6)
    data = read(cube_ref="ref.fits", mask=write("mask.fits", ({}, mask)), **options)
    assert np.nanmax(data.cube_ref) < 10


def test_a_cube_that_is_rescaled_by_wavelength_is_told():
    with pytest.warns(InputWarning, match="already rescaled"):
        read(write("science_cube_scaled.fits", ({}, CUBE)), wavelengths="bands.txt")


def test_a_name_selects_every_extension_that_bears_it():
    write("cube.fits", {}, *[("SCI", {"ROT": a}, frame) for a, frame in zip(ANGLES, CUBE[0])])
    assert_array_equal(read("cube.fits[SCI]", "ROT").cube, CUBE[0])
    write("flags.fits", {}, *[("DQ", {}, np.eye(14, 17))] * 12)
    with pytest.warns(InputWarning, match="12 images and the first was read"):
        read("cube.fits", "ROT", mask="flags.fits[DQ]")


def test_frames_in_other_units_are_converted_or_refused():
    files = one_file_a_frame(BUNIT=["Jy"] * 11 + ["mJy"])
    assert_allclose(read(files).cube[-1], CUBE[0, -1] / 1000, rtol=1e-6)
    with pytest.raises(ValueError, match="f11.fits has BUNIT = 'ADU' but f0.fits has 'Jy'"):
        read(one_file_a_frame(BUNIT=["Jy"] * 11 + ["ADU"]))


def psf_with(cube, psf, values=PSF, **options):
    write("cube.fits", (cube, CUBE[0]))
    return read(psf=write("psf.fits", (psf, values)), **options).psf


@pytest.mark.parametrize(
    ("cube", "psf", "factor", "message"),
    [
        ({"BUNIT": "Jy"}, {"BUNIT": "mJy"}, 1e-3, "multiplied by 0.001"),
        ({"BUNIT": "uJy/arcsec2"}, {"BUNIT": "MJy/sr"}, 23.5044, "multiplied by 23.5"),
        ({"BUNIT": "ADU"}, {"BUNIT": "ADU/s"}, 1, "not contrasts.*--psf-factor"),
        ({"BUNIT": "ADU", "EXPTIME": 66}, {"EXPTIME": 2}, 1, "exposure time.*--psf-factor 33,"),
        ({"DIT": 16}, {"ITIME": 0.1, "COADDS": 20}, 1, "--psf-factor 8,"),
        ({"NDFILTER": "OPEN"}, {"NDFILTER": "ND_2.0"}, 1, "'ND_2.0'.*neutral density"),
        ({"BUNIT": "ADU/s", "NDFILTER": "OPEN"}, {"NDFILTER": "ND_1"}, 1, "neutral density"),
        ({"FLUXUNIT": "Jy"}, {"FLUXUNIT": "mJy"}, 1e-3, "multiplied by 0.001"),
        ({"FILTER": "F444W"}, {"FILTER": "F356W"}, 1, "psf.fits has FILTER = 'F356W'"),
        ({"PIXSCALE": 0.012}, {"PIXSCALE": 0.027}, 1, "pixel scale .* is 2.25 times"),
    ],
)
def test_a_psf_whose_cards_differ_is_converted_or_told(cube, psf, factor, message):
    with pytest.warns(InputWarning, match=message):
        assert_allclose(psf_with(cube, psf), factor * PSF, rtol=1e-5)


@pytest.mark.parametrize(
    ("cube", "psf"),
    [
        ({"BUNIT": "ADU per coadd", "EXPTIME": 4}, {"BUNIT": "DN", "EXPTIME": 4.001}),
        ({"BUNIT": "e-/s", "EXPTIME": 66}, {"BUNIT": "ELECTRONS/S", "EXPTIME": 2}),
        ({"BUNIT": "contrast", "CDELT2": 3e-6}, {"BUNIT": "Contrast", "CDELT2": 1.0}),
        ({"BUNIT": "mJy", "NDFILTER": "OPEN", "FILTER": "H"}, {"NDFILTER": "ND_1", "FILTER": "h"}),
        ({"BUNIT": "ADU per coadd", "ITIME": 2, "COADDS": 30}, {"ITIME": 2, "COADDS": 5}),
        ({"BUNIT": "mJy", "EXPTIME": 66}, {"OVERSAMP": 1}),
    ],
)
def test_a_psf_whose_cards_agree_is_taken_in_silence(cube, psf):
    assert_array_equal(psf_with(cube, psf), PSF)


def test_the_users_factor_replaces_the_cards():
    assert_allclose(psf_with({"BUNIT": "Jy"}, {"BUNIT": "mJy"}, psf_factor=33), 33 * PSF)


@pytest.mark.parametrize(
    ("cube", "psf", "factor", "side"),
    [
        ({}, {"OVERSAMP": 3}, 3, 33),
        ({}, {"OVERSAMP": 8, "DET_SAMP": 4}, 4, 40),
        ({"PIXAR_A2": 0.0036}, {"PIXELSCL": 0.03}, 2, 21),
    ],
)
def test_an_oversampled_psf_is_summed_about_its_centre(cube, psf, factor, side):
    fine = spot((side - 1) / 2, (side - 1) / 2, side, 3 * factor) / factor**2
    with pytest.warns(InputWarning, match=f"oversampled {factor} times"):
        coarse = psf_with(cube, psf, fine)
    halves = np.pad(np.kron(fine, np.full((2, 2), 0.25)), 11 * factor - side)
    assert_allclose(coarse, halves.reshape(11, 2 * factor, 11, -1).sum(axis=(1, 3)))


def test_a_model_psf_is_taken_at_the_detectors_sampling():
    fine = ({"EXTNAME": "OVERSAMP", "DET_SAMP": 3}, np.ones((33, 33)))
    write("psf.fits", fine, ("DET_SAMP", {}, 2 * PSF), ("DET_DIST", {"DET_SAMP": 3}, PSF))
    assert_array_equal(read(psf="psf.fits").psf, PSF)
    write("psf.fits", fine, ("DET_SAMP", {"OVERSAMP": 1, "DET_SAMP": 1}, 2 * PSF))
    assert_array_equal(read(psf="psf.fits").psf, 2 * PSF)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"psf": "psf.fits"}, "only with pixel_scale"),
        ({"pixel_scale": "0.01", "fwhm": "3"}, "needs a PSF as bright as the star"),
        ({"star_flux": "1 2"}, "star_flux has 2 values"),
    ],
)
def test_a_star_flux_that_cannot_serve_is_refused_before_the_run(settings, message, tmp_path):
    write("psf.fits", ({}, PSF))
    texts = {"cube": "cube.fits", "angles": "angles.txt", "star_flux": "2"} | settings
    with pytest.raises(ValueError, match=message):
        make_job("disk", texts, tmp_path).read()


def test_only_the_bad_bits_of_quality_flags_mask():
    flags = np.full((14, 17), 1 << 31, np.uint32)
    flags[0, :3] += np.array([1, 512, 4], np.uint32)
    write("jwst.fits", {"TELESCOP": "JWST"}, ("DQ", {}, flags))
    assert np.flatnonzero(read(mask="jwst.fits[DQ]").mask).tolist() == [0, 1]
    write("other.fits", ({}, flags))
    with pytest.warns(InputWarning, match="100% of the pixels.*--mask-bits"):
        assert read(mask="other.fits").mask.all()
    assert np.flatnonzero(read(mask="other.fits", mask_bits="0x5").mask).tolist() == [0, 2]
    write("plain.fits", ({}, 255 * np.eye(14, 17, dtype=np.uint8)))
    assert read(mask="plain.fits").mask.sum() == 14


def table(delimiter=",", **columns):
    rows = [columns, *zip(*columns.values())]
    with open("table.csv", "w") as stream:
        stream.writelines(delimiter.join(map(str, row)) + "\n" for row in rows)
    return "table.csv"


@pytest.mark.parametrize("name", ["DEROT ANGLE", "DEROT", "derotation [deg]", "DerotAng"])
def test_the_derotation_angle_comes_before_the_parallactic_one(name):
    columns = {"PARANG": ANGLES - 35.5, "HOUR ANGLE": ANGLES / 40, name: ANGLES}
    assert_array_equal(read_angles(table(**columns)), ANGLES)


def test_so_it_does_among_extensions():
    write("a.fits", {}, ("PARANG", {}, ANGLES - 35.5), ("DEROT", {}, ANGLES))
    assert_array_equal(read_angles("a.fits"), ANGLES)


@pytest.mark.parametrize("name", ["derot_rad", "Derotation in radians", "derot / rad"])
def test_a_unit_may_end_the_name_of_the_angles(name):
    found = read_angles(table(parang_deg=ANGLES - 35.5, **{name: np.radians(ANGLES)}))
    assert_allclose(found, ANGLES)


@pytest.mark.parametrize("name", ["sep_mas", "radius in mas", "Separation/mas", "offset_mas"])
def test_or_that_of_the_separations_in_either_column(name):
    columns = {name: [0, 50, 100], "transmission": [0, 0.5, 1]}
    for order in (columns, dict(reversed(columns.items()))):
        assert_allclose(read_transmission(table(**order), 0.01), [[0, 5, 10], [0, 0.5, 1]])


@pytest.mark.parametrize("name", ["sep [lambda/D]", "r (l/D)", "sep_lod", "radius_au"])
def test_separations_that_cannot_become_pixels_are_refused(name):
    with pytest.raises(ValueError, match="has separations in .*expected pixels"):
        read_transmission(table(**{name: [0, 2, 4], "t": [0, 0.5, 1]}), 0.01)


@pytest.mark.parametrize(
    ("x", "y", "first"),
    [("xcen", "ycen", 0), ("x_px", "y_px", 0), ("X_IMAGE", "Y_IMAGE", 1), ("CRPIX1", "CRPIX2", 1)],
)
def test_positions_follow_their_columns_names(x, y, first):
    stars = np.column_stack([8 + ANGLES / 50, 6 - ANGLES / 70])
    columns = {x: stars[:, 0] + first, y: stars[:, 1] + first}
    file = table(**(columns if x == "CRPIX1" else dict(reversed(columns.items()))))
    assert_allclose([read_positions(file), read(cxy_file=file).cxy], [stars, stars])


def test_offsets_on_the_sky_are_no_pixels():
    with pytest.raises(ValueError, match="expected x and y in pixels"):
        read(cxy_file=table(x_mas=ANGLES, y_mas=ANGLES))


@pytest.mark.parametrize(
    ("columns", "other"),
    [
        ({"parang": ANGLES, "rotnth": -ANGLES - 134}, "rotnth"),
        ({"angle": ANGLES, "north angle": ANGLES + 2}, "north angle"),
        ({"parang": 2 * ANGLES, "derot": ANGLES}, "parang"),
    ],
)
def test_a_rival_column_of_angles_is_told(columns, other):
    with pytest.warns(InputWarning, match=f"others under '{other}'"):
        assert_array_equal(read_angles(table(**columns)), ANGLES)
    assert_array_equal(read_angles(f"table.csv[{other}]"), columns[other])


def test_columns_that_are_no_rivals():
    others = {"hour angle": ANGLES / 9, "range": ANGLES**2, "parang_end": ANGLES + 0.4}
    assert_array_equal(read_angles(table(parang=ANGLES, pa=ANGLES + 360, **others)), ANGLES)


@pytest.mark.parametrize("row", [0, 5, 11])
@pytest.mark.parametrize(
    ("delimiter", "cell"), [(",", ""), (";", "#N/A"), ("\t", ""), (" ", "--"), (",", "nan")]
)
def test_a_gap_harms_only_its_own_column(delimiter, cell, row):
    seeing, notes = [0.8] * 12, ["clear"] * 12
    seeing[row] = notes[row] = cell
    for columns in ({"seeing": seeing, "pa": ANGLES}, {"pa": ANGLES, "sky": notes, "r0": seeing}):
        assert_array_equal(read_angles(table(delimiter, **columns)), ANGLES)
    if cell != "nan":
        with pytest.raises(ValueError, match=f"line {row + 2}: .*a number under 'pa'"):
            read_angles(table(delimiter, mjd=ANGLES, pa=seeing))


def test_a_note_on_the_first_row_alone_does_not_make_it_a_title():
    file = table(x=[1, 2, 3], y=[4, 5, 6], note=["bright", "", ""])
    assert_array_equal(read_positions(file), [[1, 4], [2, 5], [3, 6]])


def test_nor_does_it_between_spaces(tmp_path):
    (tmp_path / "a.txt").write_text("x y\n1 4 bright\n2 5\n3 6\n")
    assert_array_equal(read_positions(tmp_path / "a.txt"), [[1, 4], [2, 5], [3, 6]])


def test_gaps_beside_positions_and_throughputs():
    assert_array_equal(read_angles(table(sky=["clear", "nan"], value=[1.5, 2.5])), [1.5, 2.5])
    assert_array_equal(read_positions(table(x=[1, 2], snr=["", 5], y=[3, 4])), [[1, 3], [2, 4]])
    found = read_transmission(table(sep=[0, 2, 4], err=[0.1, "n/a", 0.1], trans=[0, 0.5, 1]))
    assert_array_equal(found, [[0, 2, 4], [0, 0.5, 1]])


@pytest.mark.parametrize(
    "text", ["angle, degrees\n-12,5\n0,25\n7\n", "t\tpa\tr0\n1\t\t-12.5\t3\n2\t0.25\t3\n3\t7\t3\n"]
)
def test_a_short_or_padded_row_is_not_taken_for_a_gap(text, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    assert_array_equal(read_angles("a.txt"), [-12.5, 0.25, 7])


@pytest.mark.parametrize(
    "text",
    [
        "file;mjd;pa\n;d;rad\na;5,5;1\nb;5,6;2\n",
        "file,r0,pa [rad]\n,-,-\na,,1\nb,5.6,2\n",
        "# mjd pa\n# [d] [rad]\n5.5 1\n5.6 2\n",
        'sky,pa [rad],r0\n"thin,\ncirrus",1,\nclear,2,0.5\n',
        'sky;pa [rad];log\n"thin\n""cirrus""";1;"one\ntwo"\nclear;2;\n',
    ],
)
def test_a_row_of_units_and_a_cell_of_two_lines(text, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    assert_allclose(read_angles("a.txt"), np.degrees([1, 2]))


def test_an_empty_column_is_not_replaced_in_silence():
    with pytest.warns(InputWarning, match="no number under 'derot'"):
        data = read(angles=table(parang=ANGLES, mjd=ANGLES + 57000, derot=[""] * 12))
    assert "no number under 'derot'" in data.doubts[0]
    with pytest.raises(ValueError, match="names both x and y"):
        read(cxy_file=table(frame=range(12), x=[8.5] * 12, y=[""] * 12))


def test_one_extension_of_many_files():
    for t, frame in enumerate(CUBE[0]):
        write(f"f{t}.fits", {"PARANG": ANGLES[t]}, ("LEFT", {}, -frame), ("RIGHT", {}, frame))
    assert_array_equal(read("f*.fits[RIGHT]", "PARANG").cube, CUBE[0])


def declaring(*shape, first=False, **cards):
    """A header's bytes, for data that are not there."""
    start = [("SIMPLE", True)] if first else [("XTENSION", "IMAGE")]
    axes = [(f"NAXIS{n + 1}", length) for n, length in enumerate(shape[::-1])]
    listed = [*start, ("BITPIX", -32), ("NAXIS", len(shape)), *axes, *cards.items()]
    return fits.Header(listed).tostring().encode()


def under_a_cap(line):
    resource = pytest.importorskip("resource")
    start = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    done = subprocess.run(
        [sys.executable, "-m", "vip_rexpaco", *line.split()],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    return done.stderr, resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - start


linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")


@linux_only
def test_a_packed_giant_is_refused_at_once(tmp_path):
    # 20 GB of real zeros, which would take far longer to unpack than is allowed here.
    zeros = gzip.compress(bytes(10**7)) * 2000
    header = gzip.compress(declaring(40, 1000, 1000, 1000, first=True))
    (tmp_path / "giant.fits.gz").write_bytes(header + zeros)
    message, seconds = under_a_cap("disk giant.fits.gz --angles angles.txt --fwhm 4")
    assert "declares 160.0 GB" in message and "unpack" in message and seconds < 5


@linux_only
def test_a_sound_file_beyond_the_cap_is_not_called_invalid():
    with open("big.fits", "wb") as stream:
        stream.write(declaring(12, 8280, 8280, first=True))
        stream.truncate(2880 + 12 * 8280 * 8280 * 4)
    message, _ = under_a_cap("disk big.fits --angles angles.txt --fwhm 4")
    assert "3.3 GB" in message and "ulimit -v" in message


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_a_giant_in_an_extension_is_refused_before_any_count(pack, tmp_path):
    content = declaring(first=True) + declaring(4000, 1000, 1000, 1000, PCOUNT=0, GCOUNT=1)
    (tmp_path / "giant.fits").write_bytes(pack(content))
    with pytest.raises(ValueError, match="declares 16000.0 GB"):
        read("giant.fits")


def test_stacking_and_scaling_count_only_the_part_that_is_kept(monkeypatch):
    files = one_file_a_frame()
    write("cube.fits", ({}, np.ones((12, 14, 17), np.uint16)))
    monkeypatch.setattr(fits_input, "available_memory", lambda: 8000)
    for path in (files, "cube.fits"):
        with pytest.raises(ValueError, match="reading needs .* use --crop"):
            read(path)
        assert read(path, crop=9).cube.shape == (12, 9, 9)
    write("cube.fits", ({}, CUBE))
    with pytest.raises(ValueError, match="the cube to bin .* use --crop"):
        read(bin=2)


@pytest.mark.parametrize("cards", [{"CTYPE3": "WAVE", "CTYPE4": "TIME"}, {"CTYPE4": "FRAME"}])
def test_the_cards_tell_that_the_frames_axis_comes_first(cards):
    for frames in (3, 12):
        np.savetxt("angles.txt", ANGLES[:frames])
        stored = CUBE[:, :frames].swapaxes(0, 1)
        write("cube.fits", (cards, stored), ("MASK", {}, (stored > 1) * 1))
        given = {"mask": "cube.fits[MASK]", "cube_ref": "cube.fits", "channels": "1:"}
        data = read(wavelengths="bands.txt", **given)
        assert_array_equal([data.cube, data.cube_ref], [CUBE[1:, :frames]] * 2)
        assert_array_equal(data.mask, data.cube > 1)


def test_a_spectral_card_that_is_left_from_one_frame_does_not_outweigh_the_counts():
    write("cube.fits", ({"CTYPE3": "WAVE"}, CUBE))
    assert_array_equal(read(wavelengths="bands.txt").cube, CUBE)
    np.savetxt("angles.txt", ANGLES[:3])
    write("cube.fits", ({"CTYPE3": "TIME", "CTYPE4": "WAVE"}, CUBE[:, :3]))
    assert_array_equal(read(wavelengths="bands.txt").cube, CUBE[:, :3])
    write("cube.fits", ({"CTYPE3": "WAVE"}, CUBE[:, :3]))
    with pytest.warns(InputWarning, match="axes were swapped.*remove CTYPE3"):
        assert_array_equal(read(wavelengths="bands.txt").cube, CUBE[:, :3].swapaxes(0, 1))


def test_a_greek_name_is_printed_on_a_windows_console(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    vip_rexpaco.read(write("η Tél.fits", ({}, CUBE[0])), angles="angles.txt")
    sys.stdout.seek(0)
    assert "cube: \\u03b7 Tél.fits" in sys.stdout.read()


@pytest.mark.parametrize(
    ("option", "value"),
    [("crop", 2.5), ("bin", 0), ("fwhm", -1), ("cxy", (1, 2, 3)), ("channels", (3, 3))]
    + [("pixel_scale", 12.25), ("angle_offset", np.nan), ("star_flux", 5 * u.mag)],
)
def test_a_bad_value_is_refused_by_name(option, value):
    with pytest.raises(ValueError, match=f"{option} is .*; expected"):
        read(**{option: value})


def test_options_may_be_quantities():
    data = read(pixel_scale=12 * u.mas / u.pix, angle_offset=0.5 * u.rad, unit=u.MJy / u.sr)
    assert_allclose([data.pixel_scale, data.angle_list[0]], [0.012, np.degrees(0.5) - 20])
    assert data.unit == "MJy/sr"


def test_a_row_of_dashes_under_a_batchs_header_is_no_target():
    (target,) = read_targets(table(cube=["", "a.fits"], angles=["", "pa"], fwhm=["-", 3]))
    assert target.cells == {"cube": "a.fits", "angles": "pa", "fwhm": "3"}
