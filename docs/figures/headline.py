"""Measure the README's headline figures.

    python docs/figures/headline.py simulated
    python docs/figures/headline.py real --data FOLDER
    python docs/figures/headline.py planet --data FOLDER

FOLDER holds two VLT/NACO sequences of beta Pictoris, each as cube.fits and pa.fits:
naco_betapic, with the planet and psf.fits, from github.com/chdahlqvist/RSMmap; and
naco_betapic_empty, without the planet, from github.com/carlos-gg/exoimaging_challenge_extras.
"""

import argparse
from pathlib import Path

import numpy as np
from astropy.io import fits

from vip_rexpaco import paco, rexpaco
from vip_rexpaco.benchmark import run_benchmark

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


def main():
    rows = {"simulated": simulated, "real": real, "planet": planet}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("row", choices=list(rows))
    parser.add_argument("--data", type=Path, default=Path("data"), metavar="FOLDER")
    options = parser.parse_args()
    if options.row != "simulated" and not (options.data / "naco_betapic").is_dir():
        parser.error(f"{options.data} has no folder naco_betapic; --help says where to get it")
    rows[options.row](options.data)


if __name__ == "__main__":
    main()
