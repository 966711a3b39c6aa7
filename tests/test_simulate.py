import numpy as np
import pytest
from astropy import units
from scipy import ndimage

from vip_rexpaco._runtime import vip as _vip
from vip_rexpaco.simulate import DISK_SHAPES, disk_image, inject_disk, inject_source, simulate

ANGLES = np.array([0.0, 20.0, 45.0, 135.0, -135.0, 225.0, 315.0, 400.0])


@pytest.fixture(params=[True, False], ids=["opencv", "no-opencv"])
def either_back_end(request, monkeypatch):
    if not request.param:
        monkeypatch.setattr(_vip, "has_opencv", lambda: False)


def gaussian(shape, x, y, sigma=1.5):
    rows, columns = np.indices(shape)
    return np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * sigma**2))


def assert_on_track(frames, offset, flux):
    x, y = offset
    for frame, angle in zip(frames, np.radians(ANGLES)):
        row, column = ndimage.center_of_mass(frame)
        found = column - frame.shape[1] // 2, row - frame.shape[0] // 2
        expected = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        assert found == pytest.approx(expected, abs=0.05)
        assert frame.sum() == pytest.approx(flux, rel=0.01)


@pytest.mark.parametrize("channels", [1, 3])
def test_sequence_is_consistent(channels):
    night = simulate(channels, 5, 32, rotation=30)
    assert night.cube.shape == (channels, 5, 32, 32)
    assert night.cube.dtype == np.float32
    assert np.ptp(night.angles) == 30
    np.testing.assert_allclose(night.scale_list * night.wavelengths, night.wavelengths.max())
    middle = night.psf.shape[-1] // 2
    np.testing.assert_allclose(night.psf[:, middle, middle], 1)
    fwhm = 2 * np.sqrt((night.psf > 0.5).sum(axis=(1, 2)) / np.pi)
    np.testing.assert_allclose(fwhm, 3.5 * night.wavelengths, rtol=0.15)


def test_seed_decides_the_sequence():
    first, again, other = (simulate(2, 4, 17, seed=seed).cube for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert np.abs(first - other).mean() > 1e-5


def test_speckles_grow_with_wavelength():
    night = simulate(2, 6, 65)
    blue, red = night.cube.mean(axis=1)
    grown = ndimage.map_coordinates(blue, 32 + (np.indices(blue.shape) - 32) / night.scale_list[0])
    assert np.corrcoef(grown.ravel(), red.ravel())[0, 1] > 0.98
    assert np.corrcoef(blue.ravel(), red.ravel())[0, 1] < 0.8


def test_levels_of_speckles_and_noise():
    noisy, clean = (simulate(1, 6, 65, noise=noise).cube for noise in (1e-6, 0))
    assert 1e-5 < clean.mean() < 1e-4
    assert (noisy - clean).std() == pytest.approx(1e-6, rel=0.4)


def test_speckles_drift_slowly():
    cube = simulate(1, 40, 33, noise=0, bad_fraction=0).cube[0]
    assert (cube[20:] - cube[:-20]).std() > 2 * (cube[1:] - cube[:-1]).std()


def test_bad_frames_stand_out():
    cube = simulate(1, 20, 33, bad_fraction=0.1).cube[0]
    scatter = (cube - np.median(cube, axis=0)).std(axis=(1, 2))
    assert (scatter > 1.8 * np.median(scatter)).sum() == 2


@pytest.mark.parametrize("shape", DISK_SHAPES[:4])
def test_disk_fits_the_frame_and_turns(shape):
    image = disk_image(shape, 65)
    assert (image.min(), image.max()) == (0, 1)
    assert not image[np.hypot(*np.ogrid[-32:33, -32:33]) > 30].any()
    np.testing.assert_allclose(disk_image(shape, 65, 90), np.rot90(image, -1), atol=1e-9)
    assert np.allclose(image, np.rot90(image)) == (shape == "ring")


@pytest.mark.parametrize("shape", DISK_SHAPES[4:])
def test_realistic_disk_scatters_forwards_turns_and_scales(shape):
    image = disk_image(shape, 65)
    assert image.min() >= 0 and image.max() == 1 and image[32, 32] < 1e-3
    assert image[33:].sum() > 1.15 * image[:32].sum()
    np.testing.assert_allclose(disk_image(shape, 65, 90), np.rot90(image, -1), atol=1e-6)
    # An even frame too has its star on pixel n // 2.
    twice = disk_image(shape, 130)[1::2, 1::2]
    assert np.corrcoef(image.ravel(), twice.ravel())[0, 1] > 0.99


@pytest.mark.parametrize(("shape", "slope"), [("transition", -3), ("face_on_spiral", -2.2)])
def test_broad_disk_fills_the_field_with_a_power_law(shape, slope):
    image, radius = disk_image(shape, 129), np.hypot(*np.ogrid[-64:65, -64:65])
    inner, outer = (image[np.abs(radius - each) < 1].mean() for each in (56, 63))
    assert np.log(outer / inner) / np.log(63 / 56) == pytest.approx(slope, abs=0.3)
    assert image[(radius > 32) & (radius < 64)].min() > 0.01


@pytest.mark.usefixtures("either_back_end")
@pytest.mark.parametrize(("shape", "stamp"), [((41, 41), 13), ((40, 46), 14)])
def test_injected_disk_has_its_flux_and_place(shape, stamp):
    psf = 3 * gaussian((stamp, stamp), stamp // 2, stamp // 2)
    knot = gaussian(shape, shape[1] // 2 + 7, shape[0] // 2 - 3, sigma=1)
    images = np.array([knot, 2 * knot])
    cube = np.zeros((2, len(ANGLES), *shape))
    injected = inject_disk(cube, ANGLES, psf, images)
    for channel, image in zip(injected, images):
        assert_on_track(channel, (7, -3), image.sum() * psf.sum())
    np.testing.assert_allclose(inject_disk(cube[0], ANGLES, psf, knot), injected[0])
    assert not cube.any()


@pytest.mark.parametrize(("shape", "stamp"), [((41, 41), 13), ((40, 46), 14)])
def test_injected_source_has_its_flux_and_place(shape, stamp):
    psf = 3 * gaussian((stamp, stamp), stamp // 2, stamp // 2)
    xy = shape[1] // 2 - 6.3, shape[0] // 2 + 4.6
    injected = inject_source(np.zeros((2, len(ANGLES), *shape), int), ANGLES, psf, xy, [0.5, 2])
    for channel, flux in zip(injected, [0.5, 2]):
        assert_on_track(channel, (-6.3, 4.6), flux * psf.sum())


def test_angles_in_radians_are_converted():
    cube, psf = np.zeros((len(ANGLES), 41, 41)), gaussian((13, 13), 6, 6)
    radians, knot = np.radians(ANGLES) * units.rad, gaussian((41, 41), 27, 17, sigma=1)
    assert_on_track(inject_source(cube, radians, psf, (27, 17), 1), (7, -3), psf.sum())
    assert_on_track(inject_disk(cube, radians, psf, knot), (7, -3), knot.sum() * psf.sum())
    quarter = np.pi / 2 * units.rad
    assert simulate(1, 2, 9, rotation=quarter).angles[-1] == pytest.approx(90)
    np.testing.assert_allclose(disk_image("circle", 33, quarter), disk_image("circle", 33, 90))


def test_source_may_leave_the_frame():
    injected = inject_source(np.zeros((2, 21, 61)), [0, 90], gaussian((9, 9), 4, 4), (58, 10), 1)
    assert injected[0, 10, 58] == pytest.approx(1)
    assert not injected[1].any()


@pytest.mark.usefixtures("either_back_end")
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("baseline", [_vip.median_frame, _vip.pca_frame])
def test_baselines_find_a_source(baseline, channels):
    night = simulate(channels, 10, 33, rotation=90)
    cube = inject_source(night.cube, night.angles, night.psf, (26, 20), 1e-4)
    frame = baseline(cube, night.angles, night.scale_list)
    # Even without noise, self-subtraction moves the peak of median ASDI by a pixel.
    assert np.unravel_index(frame.argmax(), (33, 33)) == pytest.approx((20, 26), abs=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate(0), "channels must be a whole number"),
        (lambda: simulate(size=33.5), "size must be a whole number"),
        (lambda: simulate(band=(2, 1)), "band must be"),
        (lambda: simulate(rotation=np.nan), "rotation must be finite"),
        (lambda: disk_image("square", 33), "shape must be one of ellipse"),
        (lambda: inject_disk(np.ones((2, 9, 9)), [0], [[1]], np.ones((9, 9))), "angles must"),
        (lambda: inject_disk(np.ones((1, 9, 9)), [0], [[1]], np.ones((8, 8))), "image must"),
        (lambda: inject_source(np.ones((1, 9, 9)), [0], [1], (2, 2), 1), "psf must"),
        (lambda: inject_source(np.ones((1, 9, 9)), [0], [[1]], (20, 2), 1), "xy must be inside"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
