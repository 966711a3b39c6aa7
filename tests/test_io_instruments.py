"""Each pipeline's folder, through `read` and through the command line."""

import shutil

import numpy as np
import pipeline_folders as made
import pytest
from astropy import units as u
from astropy.io import fits
from cli_support import answering, replace_the_work
from files_support import made_up
from numpy.testing import assert_allclose, assert_array_equal
from pipeline_folders import unix_compressed
from scipy import ndimage, optimize

from vip_rexpaco import paco, read
from vip_rexpaco._cli import main
from vip_rexpaco._runtime.warn import warn
from vip_rexpaco.batch import run_batch
from vip_rexpaco.exceptions import InputWarning

lenient = pytest.mark.filterwarnings("ignore::vip_rexpaco.exceptions.RexpacoWarning")


def quietly(path, **options):
    return read(path, verbose=False, **options)


def change(path, extension=0, **cards):
    with fits.open(path, mode="update") as hdus:
        for keyword, value in cards.items():
            if value is None:
                del hdus[extension].header[keyword]
            else:
                hdus[extension].header[keyword] = value


def assert_companion(data):
    """By the manual's conventions: a least-squares fit to the centred frames, less their mean."""
    cube = np.nan_to_num(data.cube).reshape(-1, *data.cube.shape[-3:])
    middle = made.SIZE // 2
    stars = np.broadcast_to(data.cxy, (*cube.shape[:2], 2))
    for index in np.ndindex(cube.shape[:2]):
        cube[index] = ndimage.shift(cube[index], middle - stars[index][::-1], order=5)

    def misfit(parameters):
        separation, position_angle, peak = parameters
        places = separation * 1j * np.exp(1j * np.radians(position_angle - data.angle_list))
        left = cube - [peak * made.spot(middle + at.real, middle + at.imag) for at in places]
        return (left - left.mean(axis=1, keepdims=True)).ravel()

    start = [made.SEPARATION + 0.5, made.POSITION_ANGLE + 2, 100]
    separation, position_angle, peak = optimize.least_squares(misfit, start).x
    assert abs(position_angle - made.POSITION_ANGLE) < 0.2
    assert abs(separation - made.SEPARATION) < 0.15
    star = made.STAR if data.psf is None else data.psf.max(axis=(-2, -1))
    assert_allclose(peak / star, made.CONTRAST, rtol=0.05)


def assert_paco_finds_it(data):
    # Left to calibrate itself, paco would mend a star that the reader had misplaced.
    result = paco(**data, self_calibrate=False, verbose=False, nproc=1, full_output=True)
    sources = result.details.sources
    best = sources[np.argmin(np.abs(sources["position_angle"] - made.POSITION_ANGLE))]
    assert abs(best["position_angle"] - made.POSITION_ANGLE) < 0.2
    assert abs(best["separation"] - made.SEPARATION) < 0.15
    assert_allclose(best["flux"], made.CONTRAST, rtol=0.05)


def folder(write, **keywords):
    return lambda path: write(path, **keywords)


NO_TELESCOPE = {"PARANG": None, "ROTPOSN": None}
# Each follows the source that is named beside it.
FOLDERS = {
    # pyKLIP's SPHERE.py: the angles are minus rotnth.
    "IRDIS": (made.data_centre, 12.255),
    "IFS": (folder(made.data_centre, ifs=True), 7.462),
    # vlt-sphere's toolbox.py: science_derot has every offset.
    "vlt-sphere": (made.vlt_sphere, 7.46),
    # gpi_update_wcs_basic.pro: a mirrored CD matrix, at AVPARANG + 23.5 - 90.
    "GPI": (made.gpi, 14.161),
    # gpi_rotate_north_up.pro flips the cube, turns it, and moves the CD and SATS cards with it.
    "GPI north up": (folder(made.gpi, ending="spdc-northup"), 14.161),
    # pyKLIP's GPI.ini: APOD_H_J_2, for the order in SATSORDR.
    # The pipeline writes SATSi_j only where it found the spot j of the slice i.
    "GPI second order, without a channel, a slice and a spot": (
        folder(
            made.gpi,
            band="J",
            order=2,
            ratio=1.41e-4,
            lacking=lambda time, card: (
                card[4] == "0" or card[6] == "2" or (time, card[4]) == (3, "1")
            ),
        ),
        14.161,
    ),
    # charis-dep's extractcube.py: PARANG + 113.
    "CHARIS": (made.charis, 16.15),
    # get_charis_sat_contrast.pro: 7.504 magnitudes before MJD 57995.
    # pyKLIP's global_centroid.py: two opposite spots if X_GRDST is X, Y, Xdiag or Ydiag.
    "CHARIS in 2016, with two spots": (
        folder(made.charis, ratio=9.96e-4, MJD=57700, corners=(1 + 1j, -1 - 1j), X_GRDST="Xdiag"),
        16.15,
    ),
    # charis_northup.pro adds the angoffset of charis_get_constant.pro, 2.2 degrees.
    "CHARIS registered": (folder(made.charis, name="n{:04}reg", north=115.2), 16.15),
    # pyKLIP's CHARIS.py writes TOT_ROT = -(PARANG + 113.5) as it corrects the plate scale.
    "CHARIS plate scale": (
        folder(
            made.charis,
            name="CRSA{:08}_cube_platecal",
            north=113.5,
            TOT_ROT=lambda time: -made.PARALLACTIC[time] - 113.5,
        ),
        16.15,
    ),
    # pyKLIP's JWST.py: ROLL_REF - V3I_YANG x VPARITY.
    "JWST": (made.jwst, 63),
    # get_pa of pyKLIP's NIRC2.py: PARANG + ROTPOSN - INSTANGL - 0.262, at mid-exposure.
    "NIRC2": (made.nirc2, 9.971),
    # The same writes ROTNORTH as that angle; its earlier versions, as the negative.
    "NIRC2 ROTNORTH": (folder(made.nirc2, north_sign=1, **NO_TELESCOPE), 9.971),
    "NIRC2 old ROTNORTH": (folder(made.nirc2, north_sign=-1, HA=None), 9.971),
    # And each coadd takes ITIME + (MULTISAM - 1) x 0.18 s x (NAXIS1 / 1024)^2. Frames this small
    # need many reads to take as long as whole ones.
    "NIRC2 readout": (
        folder(
            made.nirc2,
            seconds_a_frame=30 * (2 + 4000 * 0.18 * (44 / 1024) ** 2),
            SAMPMODE=3,
            MULTISAM=4001,
        ),
        9.971,
    ),
}


@lenient
@pytest.mark.parametrize("name", FOLDERS)
def test_a_companion_comes_back_where_it_is_on_the_sky(name, tmp_path):
    write, mas = FOLDERS[name]
    write(tmp_path)
    data = quietly(tmp_path, fwhm=made.FWHM if name.startswith(("JWST", "NIRC2")) else None)
    assert_companion(data)
    assert_allclose(data.pixel_scale, mas / 1000)
    if name == "GPI":  # A star that moves, and a PSF from the spots.
        assert_paco_finds_it(data)


@lenient
def test_speckle_aligned_gpi_cubes_are_never_read(tmp_path):
    """gpi_speckle_alignment.pro rescales the slices, and sets SPKALIGN."""
    made.gpi(tmp_path, "spdc_distorcorr-specalign")
    with pytest.raises(ValueError, match="already rescaled.*before that step"):
        quietly(tmp_path)
    made.gpi(tmp_path)
    data = quietly(tmp_path)
    assert "S20160101S0009_spdc_distorcorr-specalign.fits" in data.notes[-1]
    assert data.cube.shape[1] == made.FRAMES


@lenient
def test_sphere_cubes_of_the_charis_pipeline_are_refused_with_a_cure_that_works(tmp_path):
    """charis-dep's metadata_SPHERE writes DEROT ANGLE, and resamples its hexagonal cubes."""
    ups = made.PARALLACTIC + 33.76
    for time, planes in enumerate(made.centred_cube(ups, 2).swapaxes(0, 1)):
        cards = {"PARANG": ups[time] - 33.76, "HIERARCH DEROT ANGLE": ups[time], "LAM_MIN": 950.0}
        for ending in ("cube", "cube_resampled"):
            made.write(tmp_path / f"night{time}_{ending}.fits", cards, ("", {}, planes))
    with pytest.raises(ValueError, match="is a SPHERE cube.*_cube_resampled.*'DEROT ANGLE'"):
        quietly(tmp_path)
    np.savetxt(tmp_path / "bands.txt", [1, 1.1])
    given = {"angles": "DEROT ANGLE", "wavelengths": tmp_path / "bands.txt", "cxy": (22, 22)}
    psf = made.write(tmp_path / "psf.fits", ({}, made.psf_exposures(2)))
    assert_companion(quietly(tmp_path / "*_resampled.fits", **given, psf=psf))


@lenient
def test_a_jwst_star_that_only_repeats_the_mask_is_not_taken_as_measured(tmp_path):
    """spaceKLIP writes STARCENX and MASKCENX alike until it has centred a file."""
    made.jwst(tmp_path)
    files = [tmp_path / f"jw{number}_calints.fits" for number in (0, 1)]
    for file in files:
        change(file, 1, MASKCENX=20.0, MASKCENY=20.0)
    assert quietly(tmp_path).doubts == ()
    for file in files:
        change(file, 1, STARCENX=20.0, STARCENY=20.0)
    assert "nominal position in jw0_calints.fits, jw1" in quietly(tmp_path).doubts[0]
    np.savetxt(tmp_path / "stars.txt", np.repeat(made.WANDER[:2], 3, axis=0))
    assert_companion(quietly(files, cxy_file=tmp_path / "stars.txt", fwhm=made.FWHM))


@pytest.mark.parametrize(
    "cards",
    [
        {"PIXAR_SR": (0.063 * u.arcsec).to_value(u.rad) ** 2},
        {"CTYPE1": "RA---TAN", "CD1_2": 0.063 / 3600, "CD2_1": 0.063 / 3600},
        {"CTYPE1": "RA---TAN", "CDELT1": 0.063 / 3600, "CDELT2": 0.063 / 3600, "PC1_1": -1.0},
    ],
)
def test_jwst_files_without_photometry_have_their_pixel_scale(cards, tmp_path):
    file = tmp_path / "jw_calints.fits"
    made.calints(file, 10.0, (22, 22), 0)
    change(file, 1, PIXAR_A2=None, **cards)
    assert_allclose(quietly(tmp_path).pixel_scale, 0.063)


@lenient
def test_a_psf_is_smoothed_as_the_jwst_frames_were(tmp_path):
    """spaceKLIP's BLURFWHM is the FWHM, in pixels, of the Gaussian that smoothed the frames."""
    made.jwst(tmp_path / "night")
    sharp = made.STAR * (3 / 2) ** 2 * made.spot(7, 7, 15, fwhm=2)
    psf = made.write(tmp_path / "psf.fits", ({}, sharp))
    for file in (tmp_path / "night").glob("*.fits"):
        change(file, BLURFWHM=np.sqrt(3**2 - 2**2))
    data = quietly(tmp_path / "night", psf=psf)
    assert "smoothed to match" in data.doubts[0]
    assert data.cube_ref is None  # The packed references were not smoothed.
    assert_companion(data)
    change(psf, BLURFWHM=np.sqrt(3**2 - 2**2))
    data = quietly(tmp_path / "night", psf=psf)
    assert data.doubts == () and np.array_equal(data.psf, sharp)
    change(psf, BLURFWHM=4.0, HPFSIZE=5.0)
    passed, smoothed = quietly(tmp_path / "night", psf=psf).doubts
    assert "HPFSIZE" in passed and "smoothed more than the frames" in smoothed


@lenient
def test_a_collapsed_vlt_sphere_cube_is_one_frame_of_many_channels(tmp_path):
    made.vlt_sphere(tmp_path)
    cube = tmp_path / "products" / "science_cube.fits"
    made.write(cube, ({}, fits.getdata(cube)[:, :1]))
    with pytest.raises(ValueError, match=r"shape \(3, 1, 44, 44\).*frames collapsed"):
        quietly(tmp_path)
    made.write(cube.with_name("science_derot.fits"), ({}, np.array([12.0])))
    data = quietly(tmp_path)
    assert data.cube.shape == (3, 1, 44, 44) and "collapse_science=False" in data.doubts[0]


def test_no_file_of_a_folder_is_passed_over_in_silence(tmp_path):
    made.jwst(tmp_path)
    expected, second = quietly(tmp_path).cube, tmp_path / "jw1_calints.fits"
    packed = second.with_suffix(".fits.Z")
    packed.write_bytes(unix_compressed(second.read_bytes()))
    second.unlink()
    (tmp_path / "log.txt").write_text("clouds")
    data = quietly(tmp_path)
    assert_array_equal(data.cube, expected)
    assert data.notes[-1] == "not used: jw4_calints.fits, jw5_calints.fits, log.txt"
    packed.rename(second.with_suffix(".fits.part"))
    with pytest.warns(InputWarning, match="jw1_calints.fits.part may hold frames"):
        quietly(tmp_path)


@pytest.mark.parametrize("write", [made.vlt_sphere, made.jwst, made.gpi])
def test_a_folder_that_leaves_no_doubt_gives_no_warning(write, tmp_path, capsys):
    write(tmp_path)
    data = read(tmp_path)
    assert data.doubts == ()
    assert capsys.readouterr().out.splitlines() == list(data.notes)


@pytest.mark.parametrize(
    ("write", "topics"),
    [
        (made.data_centre, ["psf"]),
        (lambda folder: made.data_centre(folder, ifs=True), ["angles", "cxy", "psf"]),
        (made.charis, ["angles"]),
        (made.nirc2, ["angles"]),
    ],
)
def test_what_is_unconfirmed_is_a_warning_and_is_recorded(write, topics, tmp_path):
    write(tmp_path)
    with pytest.warns(InputWarning, match="unconfirmed") as caught:
        data = quietly(tmp_path)
    assert tuple(str(warning.message) for warning in caught) == data.doubts
    assert [doubt.split(":")[0] for doubt in data.doubts] == topics
    assert all("--" in doubt for doubt in data.doubts)
    assert sum(line.startswith("warning ") for line in data.header["HISTORY"]) == len(topics)


def test_options_override_and_silence_what_they_replace(tmp_path):
    made.data_centre(tmp_path, ifs=True)
    next(tmp_path.glob("*-lam.fits")).write_text("damaged")
    np.savetxt(tmp_path / "a.txt", np.arange(10.0))
    np.savetxt(tmp_path / "w.txt", [1, 2, 3])
    fits.writeto(tmp_path / "mine.fits", np.eye(5))
    files = {"angles": "a.txt", "wavelengths": "w.txt", "psf": "mine.fits"}
    files = {name: tmp_path / file for name, file in files.items()}
    data = quietly(
        tmp_path, **files, cxy=(20, 21.5), pixel_scale=7.4 * u.mas, angle_offset=-2, psf_factor=3
    )
    assert_array_equal(data.angle_list, np.arange(10) - 2)
    assert_array_equal(data.psf, 3 * np.eye(5))
    assert (list(data.wavelengths), data.cxy, data.doubts) == ([1, 2, 3], (20, 21.5), ())
    assert_allclose(data.pixel_scale, 0.0074)


@lenient
def test_the_data_centre_never_pairs_sorted_with_unsorted(tmp_path):
    made.data_centre(tmp_path, ifs=True)
    assert_array_equal(quietly(tmp_path).wavelengths, [1, 1.1, 1.2] * u.um)
    next(tmp_path.glob("*rotnth_sorted.fits")).unlink()
    with pytest.raises(ValueError, match="no .*rotnth_sorted.fits lies beside"):
        quietly(tmp_path)


@lenient
def test_a_folder_with_both_arms_needs_a_choice(tmp_path):
    made.data_centre(tmp_path)
    made.data_centre(tmp_path, ifs=True)
    with pytest.raises(ValueError, match="2 sequence.*--select"):
        quietly(tmp_path)
    assert [len(quietly(tmp_path, select=arm).cube) for arm in ("irdis", "IFS")] == [2, 3]


def test_the_data_centres_angles_given_by_hand_are_told(tmp_path):
    made.data_centre(tmp_path)
    cube, angles = (next(tmp_path.glob(f"*-{end}.fits")) for end in ("center_im", "rotnth"))
    with pytest.warns(InputWarning, match="sign is the opposite"):
        assert_array_equal(quietly(cube, angles=angles).angle_list, fits.getdata(angles))


def test_vlt_sphere_without_true_north_or_cpix(tmp_path):
    made.vlt_sphere(tmp_path, true_north=0, cpix=False)
    (tmp_path / "products" / "science_derot.fits").unlink()
    with pytest.warns(InputWarning) as caught:
        data = quietly(tmp_path)
    north, star = (str(warning.message) for warning in caught)
    assert "lack true north" in north and "--angle-offset -1.75" in north and "cpix" in star
    assert data.cxy == (21.5, 21.5) and data.wavelengths.unit == u.nm
    assert_allclose(data.angle_list, made.PARALLACTIC + 35.51)


@lenient
def test_what_the_user_gives_for_gpi_is_mirrored_with_the_cube(tmp_path):
    made.gpi(tmp_path)
    first = fits.getdata(next(iter(sorted(tmp_path.glob("S*")))))
    fits.writeto(tmp_path / "mask.fits", (first[0] > 100).astype(np.uint8))
    fits.writeto(tmp_path / "psf.fits", made.spot(8, 8, 16) + 0.1 * made.spot(12, 8, 16))
    data = quietly(tmp_path, cxy=(20, 22), mask=tmp_path / "mask.fits", psf=tmp_path / "psf.fits")
    assert_array_equal(data.cube[:, 0], first[..., ::-1])
    assert_array_equal(data.mask[0, 0], data.cube[0, 0] > 100)
    assert data.cxy == (23, 22) and data.psf.shape == (16, 17)
    assert data.psf[8].argmax() == 8 and data.psf[8, 4] > 5 * data.psf[8, 12]


@lenient
def test_gpi_does_not_count_two_steps_of_one_exposure(tmp_path):
    made.gpi(tmp_path)
    made.gpi(tmp_path, "spdc")
    with pytest.raises(ValueError, match=r"HD 1,H,spdc \(10\); HD 1,H,spdc_distorcorr \(10\)"):
        quietly(tmp_path)
    assert quietly(tmp_path, select="hd 1, spdc").cube.shape == (3, 10, 44, 44)


@lenient
def test_gpi_spots_that_are_missing_or_of_unknown_brightness(tmp_path):
    made.gpi(tmp_path)
    files = sorted(tmp_path.iterdir())
    change(files[0], 1, SATSORDR=2)
    assert "not contrasts" in quietly(tmp_path).doubts[-1]
    made.gpi(tmp_path, lacking=lambda time, _: time == 3)
    data = quietly(tmp_path)
    assert f"too few satellite spots (SATSi_j) in {files[3].name}" in data.doubts[0]
    assert_allclose(data.cxy[:, 3], data.cxy[:, [2, 4]].mean(axis=1))
    change(files[3], 1, PSFCENTX=20.0, PSFCENTY=21.0)
    assert_allclose(quietly(tmp_path).cxy[:, 3], [(23, 21)] * 3)
    made.gpi(tmp_path, lacking=lambda *_: True)
    with pytest.raises(ValueError, match="cxy: no file has its satellite spots"):
        quietly(tmp_path)


@lenient
def test_charis_wavelengths_weights_and_a_missing_angle(tmp_path):
    made.charis(tmp_path)
    data = quietly(tmp_path)
    assert_allclose(data.wavelengths.to_value(u.nm), [1500, 1500 * np.exp(0.034)])
    assert np.isnan(data.cube).sum() == 10 and np.isnan(data.cube[1, :, 20, 3]).all()
    change(tmp_path / "CRSA00000004_cube.fits", PARANG="unavailable")
    with pytest.raises(ValueError, match="CRSA00000004_cube.fits.* has PARANG = 'unavailable'"):
        quietly(tmp_path)
    change(tmp_path / "CRSA00000004_cube.fits", TOT_ROT=-data.angle_list[4])
    assert_allclose(quietly(tmp_path).angle_list, data.angle_list)


@lenient
def test_charis_prefers_registered_cubes_and_distrusts_their_old_spots(tmp_path):
    made.charis(tmp_path)
    for number, path in enumerate(sorted(tmp_path.iterdir())):
        copy = shutil.copy(path, tmp_path / f"n{number:04}reg_cal.fits")
        change(copy, 1, PSFCENTX=25.0, PSFCENTY=25.0, FLUXUNIT="mJy")
    data = quietly(tmp_path)
    assert (data.cube.shape[1], data.cxy, data.unit, data.psf) == (10, (25, 25), "mJy", None)
    assert "before the registration" in data.doubts[-1]


def test_jwst_flags_references_and_their_registration(tmp_path):
    made.jwst(tmp_path)
    data = quietly(tmp_path)
    assert data.cube.shape == data.cube_ref.shape == (6, 44, 44) and data.unit == "MJy/sr"
    assert np.isnan(data.cube).sum() == 8 and np.isnan(data.cube[[1, 4], 5, 7]).all()
    named = [note.split()[-1] for note in data.notes if "reference star OTHER" in note]
    assert named == ["jw2_calints.fits.gz", "jw3_calints.fits.gz"]
    for frames in (data.cube_ref[:3], data.cube_ref[3:]):
        # The median is blind to the companion. Unmoved, the speckles would leave several units.
        assert np.nanmedian(np.abs(frames - data.cube[:3])) < 1.1


def test_jwst_references_are_registered_however_they_and_the_star_are_named(tmp_path):
    made.jwst(tmp_path)
    expected = quietly(tmp_path).cube_ref
    assert_array_equal(quietly(tmp_path, cxy="STARCENX STARCENY").cube_ref, expected)
    with pytest.warns(InputWarning, match="cube_ref: .* flags pixels"):
        given = quietly(tmp_path, cube_ref=tmp_path / "jw2_calints.fits.gz").cube_ref
    assert_allclose(given[0, 10:-10, 10:-10], expected[0, 10:-10, 10:-10], atol=1e-3)


@lenient
def test_two_stages_of_one_exposure_and_files_out_of_order_are_told(tmp_path):
    made.nirc2(tmp_path)
    for number in range(5, 15):
        change(tmp_path / f"n{number}.fits", **{"MJD-OBS": 57905.40012 + number / 1440})
    np.savetxt(tmp_path / "angles.txt", made.PARALLACTIC)
    given = {"angles": tmp_path / "angles.txt"}
    assert quietly(tmp_path, **given).doubts == ()
    assert "not in the order" in quietly(sorted(tmp_path.glob("n*")), **given).doubts[0]
    shutil.copy(tmp_path / "n7.fits", tmp_path / "n7_registered.fits")
    assert "n7.fits and n7_registered.fits have the same MJD" in quietly(tmp_path).doubts[0]


def test_jwst_filters_an_uncentred_file_and_a_model_psf(tmp_path):
    made.jwst(tmp_path)
    made.calints(tmp_path / "jw6_calints.fits", 5.0, (22, 22), 6, centred=False, FILTER="F356W")
    for band, size in (("F356W", 9), ("F444W", 11)):
        fine, coarse = ({"FILTER": band, "EXTNAME": "OVERSAMP"}, np.ones((36, 36))), np.eye(size)
        made.write(tmp_path / f"{band}.fits", fine, ("DET_SAMP", {"PIXELSCL": 0.063}, coarse))
    with pytest.raises(ValueError, match="STAR,F444W,MASKA335R .2.; STAR,F356W"):
        quietly(tmp_path)
    with pytest.warns(InputWarning) as caught:
        data = quietly(tmp_path, select="F356W")
    assert "nominal position" in str(caught[0].message) and "F356W.fits" in str(caught[1].message)
    assert (data.cxy, data.psf.shape, len(data.cube_ref)) == ((19, 19), (9, 9), 3)


@lenient
def test_nirc2_angles_are_those_of_mid_exposure(tmp_path):
    made.nirc2(tmp_path)
    hours = np.linspace(-3, 3, made.FRAMES) + 30 / 240
    expected = np.array([made.keck_parallactic(hour, 14.0) for hour in hours]) + 3.468
    assert_allclose(quietly(tmp_path).angle_list, expected, atol=0.02)
    for sign in (1, -1):
        for number, angle in enumerate(expected):
            change(tmp_path / f"n{number + 5}.fits", ROTNORTH=sign * (angle + 0.3))
        assert_allclose(quietly(tmp_path).angle_list, expected + 0.3)


@lenient
def test_nirc2_in_other_modes(tmp_path):
    made.nirc2(tmp_path, ROTMODE="position angle", **{"DATE-OBS": "2010-01-01"})
    data = quietly(tmp_path)
    assert_allclose([*data.angle_list, data.pixel_scale], [3.478] * 10 + [0.009952])
    made.nirc2(tmp_path, HA=None, PSFCENTX=None, CAMNAME="wide")
    start, north, star = quietly(tmp_path).doubts
    assert "exposure's start" in start and "no true north" in north and "(22, 22)" in star
    assert "north may not be up" in quietly(tmp_path, angles="PARANG").doubts[0]
    change(tmp_path / "n7.fits", **{"DATE-OBS": "2018-06-01"})
    assert "several epochs" in quietly(tmp_path).doubts[0]
    change(tmp_path / "n7.fits", ROTMODE="stationary")
    with pytest.raises(ValueError, match="n7.fits has ROTMODE = 'stationary'"):
        quietly(tmp_path)


def test_a_result_in_the_folder_is_not_read_and_a_frame_is_not_replaced(
    tmp_path, monkeypatch, capsys
):
    replace_the_work(monkeypatch, lambda: warn("No psf was given"))
    made.nirc2(tmp_path)
    line = f"detect {tmp_path} --fwhm 3 --nproc 1 --no-png -q --overwrite -o {tmp_path}"
    assert main(f"{line}/n99.fits".split()) == 0
    assert "No psf was given" in "".join(fits.getheader(tmp_path / "n99.fits")["HISTORY"])
    assert main(f"{line}/n7.fits".split()) == 1
    assert "one of the pipeline's files" in capsys.readouterr().err
    with pytest.warns(InputWarning):
        assert len(quietly(tmp_path).cube) == made.FRAMES


def test_a_batch_of_folders_needs_no_angles(tmp_path, monkeypatch):
    answering(monkeypatch, paco, made_up("paco", channels=3))
    made.vlt_sphere(tmp_path / "a")
    (tmp_path / "targets.csv").write_text("cube;star flux\na;2,5 2 1,5\n")
    report = run_batch(tmp_path / "targets.csv", tmp_path, command="detect", png=False)
    assert list(report["status", "message"][0]) == ["done", ""]
    assert_array_equal(fits.getdata(report["output"][0], "STAR_FLUX"), [2.5, 2, 1.5])
    assert fits.getheader(report["output"][0])["BUNIT"] == "adu/s"


@lenient
def test_a_reading_goes_to_vip(tmp_path):
    from vip_hci.preproc import cube_derotate

    made.gpi(tmp_path)
    data = quietly(tmp_path)
    assert data.keys() == ["cube", "angle_list", "wavelengths", "psf", "cxy"]
    dataset = data.to_dataset()
    assert_allclose(
        [*dataset.wavelengths, dataset.px_scale], [1.65 / 1.55, 1.65 / 1.6, 1, 0.014161]
    )
    frames = np.nan_to_num(dataset.cube[1] - np.nanmedian(dataset.cube[1], axis=0))
    image = cube_derotate(frames, dataset.angles, imlib="skimage").mean(axis=0)
    north, west = np.indices(image.shape) - len(image) // 2
    weights = (image - image.max() / 2).clip(0)
    angle = np.degrees(np.arctan2(-np.sum(weights * west), np.sum(weights * north)))
    assert abs(angle - made.POSITION_ANGLE) < 0.5


@lenient
def test_a_spectral_cube_goes_to_vip_with_one_fwhm_one_psf_and_a_reference(tmp_path):
    made.vlt_sphere(tmp_path)
    psf = made.write(tmp_path / "psf.fits", ({}, made.spot(5, 5, 11)))
    reference = tmp_path / "products" / "starcenter_cube.fits"
    dataset = quietly(tmp_path, psf=psf, fwhm=3.3, cube_ref=reference).to_dataset()
    assert_allclose(dataset.fwhm, [3, 3.3, 3.6])
    assert_array_equal(dataset.psf, [made.spot(5, 5, 11)] * 3)
    assert_array_equal(dataset.cuberef, dataset.cube[:, :2])


def test_check_names_every_doubt_and_writes_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    made.vlt_sphere(tmp_path / "a")
    assert main(["check", "a", "--source", "9", "9"]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("format: vlt-sphere, IFS") and out.endswith("No doubt.\n") and not err
    np.savetxt("angles.txt", np.radians(made.PARALLACTIC))
    (tmp_path / "a" / "products" / "psf_cube.fits").unlink()
    assert main(["check", "a", "--angles", "angles.txt", "--cxy", "22", "22"]) == 0
    out, err = capsys.readouterr()
    assert "2 doubt(s)" in out and "looks like radians" in err and "--psf or --fwhm" in err
    assert main(["check", "a", "--crop", "3"]) == main(["check", "."]) == 1
    assert "holds no product that is known here" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "angles.txt"]


def test_real_jwst_files_agree_with_their_own_cd_matrix(real_data):
    data = quietly(real_data / "jwst_aumic")
    assert (data.cube.shape, data.cube_ref.shape) == ((2, 320, 320), (6, 320, 320))
    up = np.degrees(np.arctan2(data.header["CD1_2"], data.header["CD2_2"]))
    assert abs(data.angle_list[0] - up) < 0.1
    assert (data.cxy, data.doubts) == ((150, 174), ())
