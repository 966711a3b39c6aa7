import gzip
import mmap

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from files_support import made_up, ramp
from numpy.testing import assert_allclose, assert_array_equal

from vip_rexpaco import save
from vip_rexpaco._io.images.fits_input import science_image
from vip_rexpaco._io.tables import quantities
from vip_rexpaco._io.tables.quantities import read_angles, read_wavelengths
from vip_rexpaco.exceptions import InputWarning

CUBE = ramp(3, 20, 30)
ANGLES = [-12.5, 0.25, 7.0]


def read_image(path):
    return science_image(path).read()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input.fits"


@pytest.fixture
def text_file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "input.txt").write_bytes(text.encode(encoding))
        return tmp_path / "input.txt"

    return write


def test_a_plain_cube_is_mapped_to_memory_without_axes_of_length_1(path):
    fits.writeto(path, CUBE[None, :, None])
    cube = read_image(path)
    assert_array_equal(cube, CUBE)
    while isinstance(cube, np.ndarray):
        cube = cube.base
    assert isinstance(cube, mmap.mmap)


@pytest.mark.parametrize("hdu", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("zipped", [False, True])
def test_a_compressed_cube_or_one_in_an_extension(path, hdu, zipped):
    counts = (CUBE * 8).astype(np.int16)
    primary = fits.PrimaryHDU(header=fits.Header({"OBJECT": "star"}))
    fits.HDUList([primary, hdu(counts * 0, name="ERR"), hdu(counts, name="SCI")]).writeto(path)
    if zipped:
        path.write_bytes(gzip.compress(path.read_bytes()))
    assert_array_equal(read_image(path), counts)
    assert science_image(path).header["OBJECT"] == "star"
    assert not read_image(f"{path}[err]").any() and not read_image(f"{path}[1]").any()
    with pytest.raises(ValueError, match="no extension 'DQ'; it has PRIMARY, ERR, SCI"):
        read_image(f"{path}[DQ]")


def test_a_choice_among_unnamed_images_is_told(path):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(CUBE), fits.ImageHDU(-CUBE)]).writeto(path)
    with pytest.warns(InputWarning, match="2 images and the first was read"):
        assert_array_equal(read_image(path), CUBE)


@pytest.mark.parametrize(("scale", "zero", "blank"), [(0.5, 10, -7), (1, 32768, -7), (1, 0, 0)])
def test_scaled_integers(path, scale, zero, blank):
    stored = np.array([[blank, 1], [-300, 32767]], np.int16)
    hdu = fits.PrimaryHDU(stored)
    hdu.header.update(BSCALE=scale, BZERO=zero, BLANK=blank)
    hdu.writeto(path)
    expected = np.where(stored == blank, np.nan, stored * float(scale) + zero)
    assert_array_equal(read_image(path), expected)


@pytest.mark.parametrize("card", [b"SEEING  = 0.8.1 x", b"OBJECT  = '\xe9t\xe9", b"no key\t here"])
def test_a_malformed_card_does_not_hide_the_data(path, card):
    fits.writeto(path, CUBE, fits.Header({"SPARE": 1}))
    content = path.read_bytes()
    start = content.index(b"SPARE")
    path.write_bytes(content[:start] + card.ljust(80) + content[start + 80 :])
    assert_array_equal(read_image(path), CUBE)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:5000], "truncated"),
        (lambda content: content[:300], "truncated"),
        (lambda content: gzip.compress(content)[:1500], "truncated"),
        (lambda content: gzip.compress(content[:5000]), "truncated"),
        (lambda content: gzip.compress(b"1 2 3"), "not valid FITS"),
        (lambda content: b"<html>Not found</html>", "not a FITS file"),
        (lambda content: b"", "is empty"),
    ],
)
def test_damaged_files_are_refused(path, damage, message):
    fits.writeto(path, CUBE)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=f"input.fits .*{message}"):
        read_image(path)


@pytest.mark.parametrize(
    "text",
    [
        "-12.5\n0.25\n7\n",
        "-12.5 0.25 7",
        "-12.5,0.25,7",
        "PA in degrees\n-12.5 0.25 7",
        "-12.5, 0.25, 7,\n",
        "[-12.5  0.25\n 7.]",
        "-12,5\r\n0,25\r\n7,0\r\n",
        "-12,5;0,25;7",
        "-12,5 0,25 7,0",
        '"-12,5","0,25","7"',
        "angle\r-12.5\r\r0.25\r7",
        "HD 100546\nPA (deg)\n-----\n−12.5\n+2.5D-1\n7°\n",
        "# night of 2024-03-01\n-12.5 # clouds\n% skipped\n0.25\n7\n",
        "sep=;\nframe;angle\n0;-12,5\n1;0,25\n2;7\n;\n",
        "file,parang,seeing\na.fits,-12.5,0.8\nb.fits,0.25,0.7\nc.fits,7,0.9",
        "# mjd pa\n5.1 -12.5\n5.2 0.25\n5.3 7",
        ",0\n0,-12.5\n1,0.25\n2,7",
        "angles\t-12.5\t0.25\t7",
    ],
)
def test_angles_as_text(text_file, text):
    assert_array_equal(read_angles(text_file(text)), ANGLES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(text_file, encoding):
    assert_array_equal(read_angles(text_file("Été\n-12.5\n0.25\n7\n", encoding)), ANGLES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5\n2.S\n3.5\n4", "line 2: found '2.S'"),
        ("1O.5\n11.5\n12.5", "line 1: found '1O.5'"),
        ("1.5\n#N/A\n3.5", "line 2: found '#N/A'"),
        ("1.5\n2.5 2.6\n3.5", "line 2"),
        ("0,10\n1,20\n2,30", "line 1: '0,10' may be one number or two"),
        ("950\n1,650", "line 2: the comma in '1,650' is ambiguous"),
        ("1.5\n2,5\n3.5", "line 2"),
        ("5 1.5\n9 2.5\n4 3.5", "3 rows of 2 numbers; expected one row or one column"),
        ("angle\nn/a\n2.5\n3.5", "line 2: found 'n/a'"),
        ("frame,angle\n1,\n2,\n3,", "numbers only under 'frame'"),
        ("a.fits,1.5\nb.fits,2.5\nTotal,4", "line 3 is a summary"),
        ("# nothing\n", "holds no numbers"),
        ("\x93NUMPY\0\1" + "abc" * 20, "binary file"),
    ],
)
def test_ambiguous_or_broken_text_is_refused(text_file, text, message):
    with pytest.raises(ValueError, match=message):
        read_angles(text_file(text))


def test_a_column_can_be_chosen(text_file):
    path = text_file("start end\n1.5 -12.5\n2.5 0.25\n3.5 7")
    assert_array_equal(read_angles(f"{path}[End]"), ANGLES)
    assert_array_equal(read_angles(f"{path}[1]"), ANGLES)
    with pytest.raises(ValueError, match="'mid'; its columns: start, end"):
        read_angles(f"{path}[mid]")


@pytest.mark.parametrize(
    "content",
    [
        fits.PrimaryHDU(np.reshape(ANGLES, (1, 3, 1))),
        fits.PrimaryHDU(np.radians(ANGLES), fits.Header({"BUNIT": "RAD"})),
        fits.HDUList([fits.PrimaryHDU(CUBE), fits.ImageHDU(np.array(ANGLES), name="PARANG")]),
        fits.BinTableHDU(Table({"MJD": [1.5, 2.5, 3.5], "PARANG": np.radians(ANGLES) * u.rad})),
        fits.BinTableHDU(Table({"night": [4], "values": [ANGLES]})),
        fits.TableHDU.from_columns([fits.Column("rot", "F8.3", array=ANGLES)]),
    ],
)
def test_angles_as_fits(path, content):
    content.writeto(path)
    assert_allclose(read_angles(path), ANGLES)


def test_wavelengths_keep_their_unit(text_file, tmp_path):
    assert_array_equal(read_wavelengths(text_file("λ [µm]\n1,593\n1,667")), [1.593, 1.667] * u.um)
    Table({"wave": [950, 1650] * u.nm}).write(tmp_path / "w.ecsv")
    assert_array_equal(read_wavelengths(tmp_path / "w.ecsv"), [950, 1650] * u.nm)


@pytest.mark.parametrize(
    "text",
    [
        "0 2 4\n0 0.5 1",
        "Transmission curve\n0 0\n2 0.5\n4 1",
        "throughput,separation\n0,0\n0.5,2\n1,4",
        "r [mas];T [%]\n0;0\n20;50\n40;100",
    ],
)
def test_transmission_tables(text_file, text):
    assert_allclose(quantities.read_transmission(text_file(text), 0.01), [[0, 2, 4], [0, 0.5, 1]])


def test_angular_separations_need_the_pixel_scale(text_file):
    with pytest.raises(ValueError, match="in arcsec; give the pixel scale"):
        quantities.read_transmission(text_file("# sep [arcsec] trans\n0 0\n0.1 1"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("25,16", [[25, 16]]),
        ("25,16\n3,4", [[25, 16], [3, 4]]),
        ("25,5;16", [[25.5, 16]]),
        ("name y x snr\nb 16 25 9\nc 4 3 5", [[25, 16], [3, 4]]),
        ("1 2 3\n7 8 9", [[1, 7], [2, 8], [3, 9]]),
    ],
)
def test_positions(text_file, text, expected):
    assert_array_equal(quantities.read_positions(text_file(text)), expected)


def test_polar_positions_are_not_taken_for_pixels(text_file):
    with pytest.raises(ValueError, match="expected x and y in pixels"):
        quantities.read_positions(text_file("sep pa\n9 120"))


def test_positions_of_a_cropped_result_return_to_the_cube(path):
    save(made_up("paco", sources=1), path, header={"CROPX0": 10, "CROPY0": 20})
    assert_array_equal(quantities.read_positions(path), [[11, 23]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3\n2\n5", [[3, 2, 5]]),
        ("3 2 5\n1 1 1", [[3, 2, 5], [1, 1, 1]]),
        ("Planet spectrum\n1 3\n1.2 2\n1.4 5", [[3, 2, 5]]),
        ("1000 3\n1200 2\n1400 5", [[3, 2, 5]]),
        ("wavelength,hot,hot_err,cold\n1,3,.1,1\n1.2,2,.1,1\n1.4,5,.1,2", [[3, 2, 5], [1, 1, 2]]),
    ],
)
def test_spectra(text_file, text, expected):
    spectra = quantities.read_spectra(text_file(text), 3, np.array([1, 1.2, 1.4]))
    assert_array_equal(spectra, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [("1\n2\n3", "expected 2 a"), ("1 5\n2 6", "add a header"), ("wl f\n2 5\n1 6", "other wave")],
)
def test_doubtful_spectra_are_refused(text_file, text, message):
    with pytest.raises(ValueError, match=message):
        quantities.read_spectra(text_file(text), 2, np.array([1.0, 2.0]))


def test_real_files_load_as_they_are(real_data):
    irdis, ifs = real_data / "sphere_irdis_rylup", real_data / "sphere_ifs_v471tau"
    assert read_angles(real_data / "naco_betapic" / "pa.fits").shape == (61,)
    assert read_angles(irdis / "rotation.fits").shape == (80,)
    assert read_wavelengths(irdis / "lambda.fits").shape == (1,)
    assert_array_equal(read_wavelengths(ifs / "wl.fits"), fits.getdata(ifs / "wl.fits"))
    assert quantities.read_transmission(irdis / "transmission.fits").shape == (284, 284)
    assert read_image(ifs / "psf.fits").shape == (39, 25, 25)
