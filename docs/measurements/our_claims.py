"""Colours, error bars, knots and point-source errors, on simulated speckles."""

import time

import numpy as np
from cases import make_case, run

from vip_rexpaco import rexpaco, unmix
from vip_rexpaco.simulate import disk_image, inject_disk, inject_source, simulate


def colours():
    case, night = make_case("ellipse", 3e-6, channels=8), simulate(8, 20, 61, seed=1)
    truth = np.linspace(0.5, 1.5, 8)[:, None, None] * case.truth
    cube = inject_disk(night.cube, night.angles, night.psf, truth)
    found = rexpaco(cube, night.angles, night.scale_list, night.psf, None, False, full_output=True)
    fluxes = (image[:, case.field].sum(axis=1) for image in (found.deconvolved, truth))
    print("flux over the truth, by channel:", np.round(np.divide(*fluxes), 2))


def error_bars():
    for contrast in (1e-6, 5e-6, 1e-5):
        case = make_case("spiral", contrast)
        start = time.process_time()
        case.reconstruct()
        plain = time.process_time() - start
        result = case.reconstruct(errors=True)
        cost = (time.process_time() - start) / plain - 1
        disk = case.field & (case.blurred > 0.1 * case.blurred.max())
        within = np.abs(result.frame - case.blurred) < result.details.sigma
        print(
            f"{contrast:.0e}: {within[disk].mean():.0%} within 1 sigma, {cost:.1f} times the cost"
        )


def knots():
    """On a belt: a planet, a knot 2.5 FWHM wide, and a place where there is nothing else."""
    night = simulate(6, 24, 65, rotation=60, seed=1)
    y, x = np.indices((65, 65))
    knot = 0.5 ** (4 * ((x - 15) ** 2 + (y - 26) ** 2) / (2.5 * 4) ** 2)
    disk = 1e-6 * disk_image("ellipse", 65, 50) + 2e-6 * knot
    cube = inject_disk(night.cube, night.angles, night.psf, disk)
    cube = inject_source(cube, night.angles, night.psf, (49.3, 38.6), 1e-5)
    for sources in ([(49, 39), (15, 26), (24, 38)], None):
        found = unmix(
            cube, night.angles, night.scale_list, night.psf, None, False,
            sources=sources, full_output=True,
        )  # fmt: skip
        print(found.sources["x", "y", "snr", "status"], found.sources["flux"].mean(axis=1))
        kept = found.disk.deconvolved.mean(axis=0)[knot > 0.1].sum() / disk[knot > 0.1].sum()
        print(f"the disk holds {kept:.0%} of the knot's flux")


if __name__ == "__main__":
    run(colours, error_bars, knots)
