"""A start for the belt: the ellipses along which a reconstruction is most nearly constant."""

from itertools import product

import numpy as np
from scipy import optimize

from .belt import GEOMETRY, Belt


def first_guess(belt: Belt, light: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From the blurred reconstruction and its pixels' ``weights``, both (y, x)."""
    fwhm, every = belt.frame.fwhm, max(round(belt.frame.fwhm / 2), 1)
    offsets, image, weight = (
        own[::every, ::every].ravel() for own in (belt.offsets, light, weights)
    )

    def unexplained(guess: np.ndarray) -> float:
        """By free rings, for an axis ratio, an angle, x, y and a forward scattering."""
        ratio, angle, x, y, forward = guess
        turned = (offsets - x - 1j * y) / (1j * np.exp(1j * angle))
        # A disk is never thinner than the PSF.
        least = (fwhm / 2 / (np.abs(turned) + fwhm)) ** 2
        across = turned.imag / np.sqrt(ratio**2 + least)
        radius = np.hypot(turned.real, across) + 1e-9
        phase = np.exp(np.clip(forward, -3, 3) * across / radius) * (radius < belt.knots[-4])
        outwards, ring = np.modf(2 * radius / fwhm)
        rings, shares = np.append(ring, ring + 1).astype(int), np.append(1 - outwards, outwards)
        above, below = (
            np.bincount(rings, shares * np.tile(weight * phase * own, 2)) for own in (image, phase)
        )
        model = phase * np.interp(ring + outwards, np.arange(len(above)), above / (below + 1e-30))
        return float(weight @ (image - model) ** 2)

    ratios, angles = np.linspace(0, 0.9, 7), np.linspace(0, np.pi, 30, endpoint=False)
    trials = [np.array([ratio, angle, 0, 0, 0]) for ratio, angle in product(ratios, angles)]
    steps = np.vstack([0 * trials[0], np.diag([ratios[1] / 2, angles[1], fwhm / 3, fwhm / 3, 1])])
    fits = [
        optimize.minimize(
            unexplained,
            start,
            method="Nelder-Mead",
            options={"initial_simplex": start + steps, "maxfev": 150},
        )
        for start in sorted(trials, key=unexplained)[:3]
    ]
    ratio, angle, x, y, forward = min(fits, key=lambda fit: fit.fun).x
    values = np.zeros(len(belt.lower))
    # Exactly edge-on, the two sides would coincide; exactly face-on, the angle would mean nothing.
    inclination = np.arccos(np.clip(abs(ratio), ratios[1] / 3, 1 - ratios[1] / 3))
    values[: GEOMETRY + 1] = (
        *np.rad2deg([inclination, angle]),
        x,
        y,
        1 / 2,
        1,
        np.clip(forward, -1, 1),
    )
    profile = belt.split(values)[2]
    columns = belt.jacobian(values)[-len(profile) :] * np.sqrt(weights)
    matrix = columns.reshape(len(profile), -1).T
    damping = 0.1 * np.linalg.norm(matrix, axis=0).max() * np.eye(len(profile))
    target = np.append((light * np.sqrt(weights)).ravel(), np.zeros(len(profile)))
    profile[:] = optimize.nnls(np.vstack([matrix, damping]), target)[0]
    return values


def edge_on_guess(belt: Belt, guess: np.ndarray) -> np.ndarray:
    """The same light, from a thick disk seen edge-on: an image hardly tells the two apart."""
    values, ratio = guess.copy(), np.cos(np.deg2rad(guess[0]))
    # Further from edge-on, an offset can make up for the near side's distance from the star.
    values[: GEOMETRY + 1] = 90 - 1 / 2, guess[1], 0, 0, 2 * belt.frame.fwhm**2, 1, 0
    belt.split(values)[2][:] *= 3 * ratio
    return values
