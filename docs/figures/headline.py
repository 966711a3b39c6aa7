"""Measure the tables of docs/benchmarks.md, from which the README takes its figures.

    python docs/figures/headline.py [NAME ...] [--data FOLDER]

FOLDER holds two VLT/NACO sequences of beta Pictoris, each as cube.fits and pa.fits:
naco_betapic, with the planet and psf.fits, from github.com/chdahlqvist/RSMmap; and
naco_betapic_empty, without the planet, from github.com/carlos-gg/exoimaging_challenge_extras.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

from vip_rexpaco import paco, rexpaco
from vip_rexpaco.benchmark import run_benchmark
from vip_rexpaco.benchmark._scores import blur, scored_field
from vip_rexpaco.benchmark._speed import run_speed
from vip_rexpaco.simulate import disk_image, inject_disk, simulate

DISKS = {
    "debris": "Debris belt",
    "transition": "Transition disk",
    "face_on_spiral": "Face-on spiral",
}
VIP_METHODS = {"median": "median", "pca": "PCA", "ipca": "iterative PCA"}
CONTRAST = 5e-6
SEED = 11
# In units of the NACO PSF, which is not scaled to the star.
NACO_FLUX = 10.0
NACO_FWHM = 4.7
PLANET = (61, 61)


def compare(*sequence, **options):
    """Print our error beside that of VIP's best method and rank for each disk."""
    methods = ["rexpaco", *VIP_METHODS]
    table = run_benchmark(
        *sequence, shapes=list(DISKS), orientations=2, methods=methods, ncomp="best", **options
    )
    table["shape", "orientation", "method", "ncomp", "reblurred"].pprint_all()
    errors = np.reshape(table["reblurred"], (-1, len(methods)))
    ours, theirs = errors[:, 0].mean(), errors[:, 1:].min(axis=1).mean()
    print(f"Mean re-blurred N-RMSE: rexpaco {ours:.2f}, VIP's best {theirs:.2f}")


def naco(folder, name):
    """The cube, cropped to put the star on its middle pixel, the angles and the PSF."""
    cube, angles = (fits.getdata(folder / name / file) for file in ("cube.fits", "pa.fits"))
    psf = fits.getdata(folder / "naco_betapic" / "psf.fits")
    return cube[:, 2:, 2:].astype(float), angles.ravel().astype(float), psf.astype(float)


def simulated(folder):
    compare(contrasts=[CONTRAST], seed=SEED)


def real(folder):
    cube, angles, psf = naco(folder, "naco_betapic_empty")
    compare(cube, angles, psf=psf, contrasts=[NACO_FLUX])


def planet(folder):
    from vip_hci.metrics import snr
    from vip_hci.psfsub import pca

    cube, angles, psf = naco(folder, "naco_betapic")
    found = paco(cube, angles, psf=psf, verbose=False, full_output=True)
    best = found.details.candidates[0]
    print(f"paco: its own S/N is {best['snr']:.1f}, at ({best['x']:.1f}, {best['y']:.1f})")
    print(f"paco: VIP's snr of its frame is {snr(found.frame, PLANET, NACO_FWHM):.1f}")
    frame = rexpaco(cube, angles, psf=psf, verbose=False)
    print(f"rexpaco: VIP's snr of its frame is {snr(frame, PLANET, NACO_FWHM):.1f}")
    theirs = {
        rank: snr(pca(cube, angles, ncomp=rank, verbose=False), PLANET, NACO_FWHM)
        for rank in (5, 10, 15, 20, 30)
    }
    rank = max(theirs, key=theirs.get)
    print(f"PCA: VIP's snr of its frame is {theirs[rank]:.1f} at best, with ncomp={rank}")


def errors(folder):
    empty, angles, _, scale_list, psf = simulate(seed=SEED)
    size = empty.shape[-1]
    field, shares = scored_field(size, fwhm=4), []
    for shape in DISKS:
        disk = CONTRAST * disk_image(shape, size)
        cube = inject_disk(empty, angles, psf, disk)
        result = rexpaco(
            cube, angles, scale_list, psf, verbose=False, errors=True, full_output=True
        )
        miss = np.abs(result.reblurred.mean(axis=0) - blur(disk, psf)) / result.details.sigma
        shares.append(
            [np.mean(own[field]) for own in (miss < 1, (miss < 3) | result.details.blind)]
        )
    one, three = np.mean(shares, axis=0)
    print(f"Pixels within 1 sigma: {one:.0%}; within 3 sigma, or flagged blind: {three:.0%}")


def speed(folder):
    run_speed(memory=False, nproc=1)


ROWS = {row.__name__: row for row in (simulated, real, planet, errors, speed)}
NEED_DATA = {"real", "planet"}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of: {', '.join(ROWS)}")
    parser.add_argument("--data", type=Path, default=Path("data"), metavar="FOLDER")
    options = parser.parse_args()
    for name in set(options.names) - set(ROWS):
        parser.error(f"unknown table {name!r}; expected one of {', '.join(ROWS)}")
    for name in options.names or ROWS:
        if name in NEED_DATA and not (options.data / "naco_betapic").is_dir():
            print(f"{name}: skipped, because {options.data} has no naco_betapic; see --help")
            continue
        start = time.perf_counter()
        ROWS[name](options.data)
        print(f"{name}: {time.perf_counter() - start:.0f} s\n", flush=True)


if __name__ == "__main__":
    main()
