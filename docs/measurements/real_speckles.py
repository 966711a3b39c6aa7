"""Measurements on the VLT/NACO sequences of beta Pictoris.

Set NACO_DATA to a folder that holds naco_betapic/ and naco_betapic_empty/, each with cube.fits and
pa.fits, and the first with psf.fits. The benchmarks page says where they come from.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from cases import distance, run
from scipy.signal import fftconvolve
from vip_hci.fm import firstguess, normalize_psf
from vip_hci.invprob import FastPACO
from vip_hci.metrics import contrast_curve
from vip_hci.psfsub import pca

from vip_rexpaco import paco, rexpaco
from vip_rexpaco.simulate import disk_image, inject_disk, inject_source

FOLDER = Path(os.environ["NACO_DATA"])
PSF = fits.getdata(FOLDER / "naco_betapic/psf.fits").astype(float)
FWHM = 4.7
RADIUS = np.hypot(*(np.indices((99, 99)) - 49))


def sequence(name):
    """Cropped so that the star is on the middle pixel."""
    cube, angles = (fits.getdata(FOLDER / name / file) for file in ("cube.fits", "pa.fits"))
    return cube[:, 2:, 2:].astype(float), angles.ravel().astype(float)


def planet():
    cube, angles = sequence("naco_betapic")
    frames = (
        rexpaco(cube, angles, psf=PSF, verbose=False),
        pca(cube, angles, ncomp=10, imlib="opencv", verbose=False),
    )
    for name, frame in zip(("rexpaco", "PCA"), frames):
        print(name, "peaks at (y, x) =", divmod(int(np.argmax(frame * (RADIUS > 8))), 99))
    found = paco(cube, angles, psf=PSF, verbose=False, full_output=True).details
    found.candidates[:2].pprint_all()
    print("flux error", found.sources["flux_err"][0])
    radius, theta, flux = np.ravel(
        firstguess(
            cube, angles, PSF, [(61, 61)], ncomp=10, fwhm=FWHM, aperture_radius=2,
            annulus_width=int(4 * FWHM), f_range=np.linspace(100, 1000, 10),
            imlib="opencv", interpolation="lanczos4", verbose=False,
        )
    )  # fmt: skip
    place = 49 + 49j + radius * np.exp(1j * np.deg2rad(theta))
    print(f"NEGFC x {place.real:.2f}, y {place.imag:.2f}, flux {flux:.0f}")
    empty = paco(*sequence("naco_betapic_empty"), psf=PSF, verbose=False, full_output=True)
    print(f"largest S/N without the planet: {empty.snr[RADIUS > 2 * FWHM].max():.1f}")


def source_errors():
    cube, angles = sequence("naco_betapic_empty")
    limit = paco(cube, angles, psf=PSF, verbose=False, full_output=True).details.contrast
    errors, at_limit = [], []
    for turn in range(4):
        offsets = np.linspace(17, 41, 6) * np.exp(2.4j * np.arange(6) + 1.1j * turn + 0.5j)
        places = np.column_stack([offsets.real, offsets.imag]) + 49
        x, y = places.round().astype(int).T
        bright = faint = cube
        for place, flux in zip(places, limit[y, x]):
            bright = inject_source(bright, angles, PSF, place, 6 * flux)
            faint = inject_source(faint, angles, PSF, place, flux)
        found = paco(
            bright, angles, psf=PSF, verbose=False, sources=places.round(), full_output=True
        ).details.sources
        errors += list((found["flux"][:, 0] - 6 * limit[y, x]) / found["flux_err"][:, 0])
        at_limit += list(paco(faint, angles, psf=PSF, verbose=False, full_output=True).snr[y, x])
    print(f"flux errors over their bars: RMS {np.sqrt(np.mean(np.square(errors))):.2f}")
    print(f"median S/N of sources at the 5 sigma limit: {np.median(at_limit):.1f}")


def contrast():
    cube, angles = sequence("naco_betapic_empty")
    psf = normalize_psf(PSF, fwhm=FWHM, size=19, imlib="opencv", verbose=False)
    common = {
        "fwhm": FWHM,
        "pxscale": 0.02719,
        "starphot": 7.6e5,
        "plot": False,
        "verbose": False,
        "imlib": "opencv",
    }
    ours = contrast_curve(cube, angles, psf, algo=paco, psf=psf, **common)
    theirs = contrast_curve(cube, angles, psf, algo=pca, ncomp=10, **common)
    gain = theirs["sensitivity_student"] / ours["sensitivity_student"]
    print(f"PCA's limit over paco's: {gain.quantile([0, 0.5, 1]).round(2).tolist()}")


def reference_star():
    cube, angles = sequence("naco_betapic_empty")
    field, angles, reference = (RADIUS > 10) & (RADIUS < 43), angles[::2], cube[1::2]
    for level in (5.0, 20.0):
        truth = level * disk_image("ring", 99)
        target, blurred = (
            inject_disk(cube[::2], angles, PSF, truth),
            fftconvolve(truth, PSF, "same"),
        )
        ours = rexpaco(target, angles, psf=PSF, verbose=False, cube_ref=reference)
        theirs = [
            pca(target, angles, cube_ref=reference, ncomp=count, imlib="opencv", verbose=False)
            for count in (1, 2, 5, 10, 20)
        ]
        best = min(distance(frame, blurred, field) for frame in theirs)
        print(f"ring at {level:.0f}: N-RMSE {distance(ours, blurred, field):.3f}, PCA {best:.3f}")


def speed():
    cube, angles = sequence("naco_betapic")
    paco(cube, angles, psf=PSF, verbose=False)  # compilation is not timed
    start = time.perf_counter()
    paco(cube, angles, psf=PSF, verbose=False)
    middle = time.perf_counter()
    FastPACO(cube=cube, angles=angles, psf=PSF, pixscale=0.02719, fwhm=FWHM * 0.02719).run(
        cpu=os.cpu_count()
    )
    print(f"paco {middle - start:.1f} s, FastPACO {time.perf_counter() - middle:.1f} s")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="vip_hci")
    run(planet, source_errors, contrast, reference_star, speed)
