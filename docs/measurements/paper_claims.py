"""The claims of Flasseur et al. (2024), on simulated speckles."""

import itertools
import time

import numpy as np
from cases import Case, distance, make_case, run
from scipy import integrate, ndimage, stats
from scipy.signal import fftconvolve

from vip_rexpaco.simulate import disk_image, simulate


def strategies():
    case, results = make_case("ellipse", 2e-6, channels=4, frames=20, size=45), {}
    for strategy in ("hierarchical", "partial", "alternating"):
        start = time.process_time()
        results[strategy] = result = case.reconstruct(preset="paper", strategy=strategy)
        print(
            f"{strategy:13} N-RMSE {case.error(result):.3f}, {len(result.details.history)} rounds, "
            f"{result.details.history['evaluations'][-1]} evaluations, "
            f"{time.process_time() - start:.1f} s"
        )
    for a, b in itertools.combinations(results, 2):
        images = (results[name].deconvolved.mean(axis=0) for name in (a, b))
        print(f"{a} and {b} differ by {distance(*images, case.field):.1%}")


def sure():
    for shape in ("ellipse", "circle", "spiral"):
        case = make_case(shape, 2e-6, seed=2)
        chosen = case.reconstruct(regularization="sure")
        grid = [(row["smooth"], row["sparse"]) for row in chosen.details.sure]
        errors = [case.error(case.reconstruct(regularization=weights)) for weights in grid]
        weights = np.round(chosen.details.regularization, 2)
        print(
            f"{shape:8} SURE {case.error(chosen):.3f} at {weights}"
            f", best {min(errors):.3f} at {np.round(grid[np.argmin(errors)], 2)}, worst "
            f"{max(errors):.3f}, default {errors[len(grid) // 2]:.3f}"
        )


def covariances():
    cases = [make_case(shape, 2e-6) for shape in ("ellipse", "circle", "spiral")]
    for covariance in ("full", "spatial", "spectral", "diagonal"):
        results = [case.reconstruct(covariance=covariance) for case in cases]
        errors = [case.error(result) for case, result in zip(cases, results)]
        found = results[0].details.diagnostics
        misfit = np.abs(found.whitened_density - stats.norm.pdf(found.whitened_bins))
        apart = integrate.trapezoid(misfit, found.whitened_bins) / 2
        print(f"{covariance:9} N-RMSE {np.round(errors, 3)}, distance from N(0, 1) {apart:.4f}")


def adi():
    case = make_case("circle", 5e-6)
    for mode in ("asdi", "adi"):
        print(f"{mode:5} N-RMSE {case.error(case.reconstruct(mode=mode)):.3f}")


def changing_psf():
    """A PSF smeared along x by a jitter that grows from 1 to 3 pixels."""
    night = simulate(3, 20, 49, seed=1)
    jitter = np.linspace(1, 3, 20)
    psf = np.stack([ndimage.gaussian_filter1d(night.psf, s, axis=-1) for s in jitter], axis=1)
    truth, cube = 1e-5 * disk_image("ellipse", 49, 20.0), night.cube.copy()
    for frame, angle in enumerate(night.angles):
        turned = ndimage.rotate(truth, angle, reshape=False)
        cube[:, frame] += [fftconvolve(turned, own, mode="same") for own in psf[:, frame]]
    case = Case(night._replace(cube=cube, psf=psf), truth)
    exact = case.reconstruct(forward="full")
    adam = case.reconstruct(forward="full", solver="adam")
    for name, result in (("approximate", case.reconstruct()), ("full", exact), ("Adam", adam)):
        print(f"{name:12} N-RMSE {case.error(result):.3f}")
    images = (result.deconvolved.mean(axis=0) for result in (adam, exact))
    print(f"Adam differs from the exact solve by {distance(*images, case.field):.1%}")


if __name__ == "__main__":
    run(strategies, sure, covariances, adi, changing_psf)
