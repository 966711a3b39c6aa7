"""Tiny folders in each pipeline's layout, with a companion at a known place on the sky.

No derotation angle is used to place it. Each frame is given the matrix from its pixels to the
sky, as a header's CD cards would give it, and the companion goes where that matrix says.
"""

from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

SIZE, FRAMES, FWHM = 44, 10, 3.0
SEPARATION, POSITION_ANGLE = 13.0, 52.0  # pixels; degrees east of north
CONTRAST, STAR = 2e-5, 1e7  # the star's peak, in units of the noise
PARALLACTIC = np.linspace(-24, 30, FRAMES)
# Where the star is in each frame, for the instruments that let it wander.
WANDER = np.array([21.3, 22.6]) + np.random.default_rng(3).uniform(-1, 1, (FRAMES, 2))
CORNERS = (-1 + 1j, -1 - 1j, 1 + 1j, 1 - 1j)  # of the satellite spots, as x + iy


def sky_matrix(up, mirrored=False):
    """From (x, y) to (east, north), for a frame whose +y points to position angle ``up``."""
    up = np.radians(up)
    right = up + np.radians(90 if mirrored else -90)
    return np.array([[np.sin(right), np.sin(up)], [np.cos(right), np.cos(up)]])


def spot(x, y, size=SIZE, fwhm=FWHM):
    rows, columns = np.indices((size, size))
    return 0.5 ** (((columns - x) ** 2 + (rows - y) ** 2) / (fwhm / 2) ** 2)


def frame(matrix, star, seed, contrast=CONTRAST):
    """Noise, a halo and the companion."""
    angle = np.radians(POSITION_ANGLE)
    x, y = star + np.linalg.solve(matrix, SEPARATION * np.array([np.sin(angle), np.cos(angle)]))
    noise = np.random.default_rng(seed).normal(size=(SIZE, SIZE))
    return (noise + 30 * spot(*star, fwhm=16) + contrast * STAR * spot(x, y)).astype(np.float32)


def centred_cube(ups, channels, star=(SIZE // 2, SIZE // 2)):
    rows = [
        [frame(sky_matrix(up), star, (channel, time)) for time, up in enumerate(ups)]
        for channel in range(channels)
    ]
    return np.array(rows)


def psf_exposures(channels, centre=8):
    return np.tile(STAR * spot(centre, centre, 16), (channels, 2, 1, 1))


def write(path, primary, *extensions):
    """``primary`` is cards, or cards and data; each extension is a name, cards and data."""
    cards, data = primary if isinstance(primary, tuple) else (primary, None)
    hdus = [fits.PrimaryHDU(data, fits.Header(cards))]
    hdus += [fits.ImageHDU(data, fits.Header(cards), name) for name, cards, data in extensions]
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    fits.HDUList(hdus).writeto(path, overwrite=True)
    return path


def unix_compressed(content):
    """A valid .Z file that saves nothing: each byte is its own code of 9 bits.

    Code 256 empties the table before the codes would widen, and ends a group of eight.
    """
    codes = []
    for start in range(0, len(content), 247):
        codes += [*content[start : start + 247], 256]
    bits = (np.array(codes[:-1])[:, None] >> np.arange(9)) & 1
    return b"\x1f\x9d\x90" + np.packbits(bits.ravel(), bitorder="little").tobytes()


def data_centre(folder, ifs=False):
    ups = PARALLACTIC + 135.99 - 1.75 - 100.48 * ifs
    bands = [1.0, 1.1, 1.2] if ifs else [1.593, 1.667]
    arm = "IFS" if ifs else "IRD"
    files = {
        "convert_dc-{}_SCIENCE_LAMBDA_INFO-lam": np.array(bands),
        "convert_dc-{}_SCIENCE_PSF_MASTER_CUBE-median_unsat": psf_exposures(len(bands)),
    }
    cube = centred_cube(ups, len(bands))
    if ifs:
        start = "sortframes_dc-{}_SCIENCE_"
        files[start + "REDUCED_SPECTRAL_MASTER_CUBE_SORTED-center_im_sorted"] = cube
        files[start + "PARA_ROTATION_CUBE_SORTED-rotnth_sorted"] = -ups
        files["convert_dc-{}_SCIENCE_PARA_ROTATION_CUBE-rotnth"] = -ups[::-1]
    else:
        files["convert_recenter_dc5-{}_SCIENCE_REDUCED_MASTER_CUBE-center_im"] = cube
        files["convert_recenter_dc5-{}_SCIENCE_PARA_ROTATION_CUBE-rotnth"] = -ups
    for name, data in files.items():
        cards = {"CRPIX1": 0.5, "CRPIX2": -862.5, "EXPTIME": 0.8 if "PSF" in name else 64.0}
        write(folder / f"{arm.lower()}_{name.format(arm)}.fits", (cards, data))


def vlt_sphere(folder, true_north=-1.75, cpix=True):
    ups, off = PARALLACTIC + 135.99 - 100.48 - 1.75, 0 if cpix else 0.5
    derotation = ups + 1.75 + true_north
    cube = centred_cube(ups, 3, star=(SIZE // 2 - off,) * 2)
    files = {"science_cube": cube, "science_cube_scaled": 0 * cube, "starcenter_cube": cube[:, :2]}
    files |= {"science_derot": derotation, "science_parang": PARALLACTIC}
    files |= {"psf_cube": psf_exposures(3, 8 - off), "wavelength": np.array([1000.0, 1100, 1200])}
    for name, data in files.items():
        write(folder / "products" / f"{name}.fits", ({}, data))
    table = Table({"FILE": ["SPHER.2017"] * FRAMES, "IMG": range(FRAMES), "PARANG": PARALLACTIC})
    table["TEL AMBI TAU0"] = [""] + ["0.004"] * (FRAMES - 1)
    table["DEROT ANGLE"] = derotation
    table.write(folder / "products" / "science_frames.csv")


def with_spots(matrix, time, ratios, microns, corners=CORNERS, turn=0):
    """One file's planes and its SATS cards. The star drifts with the channel too.

    ``turn`` is the angle by which the file's pixels were turned from the detector's.
    """
    planes, cards = [], {}
    for channel, ratio in enumerate(ratios):
        star = WANDER[time] + (0.5 * channel, -0.4 * channel)
        image = frame(matrix, star, (channel, time))
        for number, corner in enumerate(corners):
            offset = 13.5 * corner * microns[channel] / microns[0] * np.exp(1j * np.radians(turn))
            x, y = star + (offset.real, offset.imag)
            image += (STAR * ratio * spot(x, y)).astype(np.float32)
            cards[f"SATS{channel}_{number}"] = f"{x:8.3f} {y:8.3f}"
        planes.append(image)
    return np.array(planes), cards


def gpi(
    folder, ending="spdc_distorcorr", band="H", order=1, ratio=1.74e-4, lacking=lambda *_: False
):
    """``lacking`` says, from a frame's number and a card's name, whether it was not written."""
    for time, parallactic in enumerate(PARALLACTIC):
        # The CD matrix of the pipeline's gpi_update_wcs_basic, which is mirrored.
        angle, turn = np.radians(parallactic + 23.5 - 90), 0
        matrix = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        if "northup" in ending:
            matrix, turn = sky_matrix(0), np.degrees(angle)
        planes, cards = with_spots(matrix, time, [ratio] * 3, [1.55, 1.6, 1.65], turn=turn)
        cards = {key: value for key, value in cards.items() if not lacking(time, key)}
        cards |= {f"CD{i + 1}_{j + 1}": 3.93e-6 * value for (i, j), value in np.ndenumerate(matrix)}
        cards |= {"AVPARANG": parallactic, "CRVAL3": 1.55, "CD3_3": 0.05, "CTYPE3": "WAVE"}
        cards |= {"BUNIT": "ADU per coadd", "ITIME": 59.6, "SATSORDR": order}
        cards |= {"SPKALIGN": 1} if "specalign" in ending else {}
        primary = {"OBJECT": "HD 1", "PAR_ANG": parallactic - 3}
        primary |= {"APODIZER": "APOD_H_G6205", "IFSFILT": f"IFSFILT_{band}_G1213"}
        write(folder / f"S20160101S{time:04}_{ending}.fits", primary, ("SCI", cards, planes))


def charis(folder, name="CRSA{:08}_cube", north=113, ratio=2.72e-3, corners=CORNERS, **more):
    """A frame's +y points ``north`` degrees beyond its parallactic angle."""
    microns = 1.5 * np.exp(0.034 * np.arange(2))
    for time, parallactic in enumerate(PARALLACTIC):
        ratios = ratio * (0.01 / 0.025 * 1.55 / microns) ** 2
        planes, cards = with_spots(sky_matrix(parallactic + north), time, ratios, microns, corners)
        weights = np.ones_like(planes)
        if name.endswith("cube"):
            planes[1, 20, 3], weights[1, 20, 3] = 1e6, 0
        primary = {"PARANG": parallactic, "LAM_MIN": 1500.0, "DLOGLAM": 0.034, "X_GRDAMP": 0.01}
        primary |= {"MJD": 58300.40012 + time / 1440}
        primary |= {key: value(time) if callable(value) else value for key, value in more.items()}
        cards |= {"CRVAL3": 1500.0, "CDELT3": 40.0, "CUNIT3": "microns"}
        write(folder / f"{name.format(time)}.fits", primary, ("", cards, planes), ("", {}, weights))


def calints(path, up, star, seed, contrast=CONTRAST, centred=True, **cards):
    """Three integrations, with a bad pixel, and a harmless flag on many others."""
    data = np.array([frame(sky_matrix(up), star, (seed, n), contrast) for n in range(3)])
    for offset in np.random.default_rng(0).uniform(-16, 16, (40, 2)):
        data += 40 * spot(*(star + offset))  # speckles, which the reference stars share
    flags = np.zeros(data.shape, np.uint32)
    flags[:, ::2], flags[1, 5, 7], flags[:, 0, 0], data[1, 5, 7] = 4, 1, 512, 1e6
    primary = {"TELESCOP": "JWST", "INSTRUME": "NIRCAM", "FILTER": "F444W", "TARGPROP": "STAR"}
    primary |= {"CORONMSK": "MASKA335R", "IS_PSF": False} | cards
    science = {"ROLL_REF": up - 0.9, "V3I_YANG": 0.9, "VPARITY": -1, "PIXAR_A2": 0.063**2}
    science |= {"CRPIX1": 20.0, "CRPIX2": 20.0, "BUNIT": "MJy/sr"}
    if centred:
        science |= {"STARCENX": star[0] + 1, "STARCENY": star[1] + 1}
    write(path, primary, ("SCI", science, data), ("ERR", {}, data * 0 + 1), ("DQ", {}, flags))


def jwst(folder):
    for number, up in enumerate((200.0, 225.0)):
        calints(folder / f"jw{number}_calints.fits", up, WANDER[number], number)
    for number in (2, 3):
        path = folder / f"jw{number}_calints.fits.gz"
        calints(path, 10.0, WANDER[number], number, 0, IS_PSF=True, TARGPROP="OTHER")
    calints(folder / "jw4_calints.fits", 10.0, WANDER[4], 4, 0, IS_PSF=True, FILTER="F356W")
    calints(folder / "jw5_calints.fits", 10.0, WANDER[5], 5, 0, BKGDTARG=True)


def keck_parallactic(hour_angle, declination):
    """The position angle of the zenith, seen from the star."""
    from astropy.coordinates import position_angle

    star, zenith = np.radians([-hour_angle, declination]), np.radians([0, 19.826])
    return position_angle(*star, *zenith).degree


def nirc2(folder, north_sign=None, seconds_a_frame=60, **cards):
    """``north_sign`` is that of the card ROTNORTH, if there is one."""
    for time, hour_angle in enumerate(np.linspace(-3, 3, FRAMES)):
        # The field turns by about a degree in the first half of each exposure of a minute.
        start, middle = (
            keck_parallactic(hour_angle + later / 240, 14.0) for later in (0, seconds_a_frame / 2)
        )
        up = middle + 4.43 - 0.7 - 0.262
        data = frame(sky_matrix(up), WANDER[time], time)
        minutes, seconds = divmod(abs(hour_angle) * 240, 60)
        header = {"CURRINST": "NIRC2", "OBJECT": "HD 1", "CAMNAME": "narrow", "FILTER": "Lp"}
        header |= {"ROTMODE": "vertical angle", "ROTPOSN": 4.43, "INSTANGL": 0.7, "PARANG": start}
        header |= {"HA": f"{'-' * int(hour_angle < 0)}00:{minutes:02.0f}:{seconds:05.2f}"}
        header |= {"DEC": 14.0, "ITIME": 2.0, "COADDS": 30, "DATE-OBS": "2017-06-01"}
        header |= {"PSFCENTX": WANDER[time, 0], "PSFCENTY": WANDER[time, 1], "CENWAVE": 3.776}
        header |= {"ROTNORTH": north_sign and north_sign * up}
        header = {key: value for key, value in (header | cards).items() if value is not None}
        write(folder / f"n{time + 5}.fits", (header, data))
    write(folder / "n1.fits", (header | {"SHRNAME": "closed"}, 0 * data))
