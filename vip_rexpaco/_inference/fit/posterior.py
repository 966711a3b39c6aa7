"""What a fit implies: errors of derived quantities, a belt's measurements, and samples."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import interpolate

from .belt import Belt
from .least_squares import Fit, cost, differences, inverse

Derived = Callable[[np.ndarray], np.ndarray]  # of all the fit's values
_THINNING, _BURN_IN = 10, 100  # steps; the walkers start from the Gaussian approximation


def propagated(fit: Fit, derived: Derived) -> tuple[np.ndarray, np.ndarray]:
    """Its value and its covariance, to first order."""
    values, steps = fit.trial.values, 1e-2 * np.sqrt(np.diag(fit.covariance))
    slopes = differences(derived, values, steps)
    return derived(values), slopes.T @ fit.covariance @ slopes


def belt_measurements(fit: Fit, belt: Belt) -> Derived:
    """Radius, width, inclination, position angle, x, y, thickness and asymmetry."""
    count = len(belt.lower)
    radii = np.arange(belt.frame.fwhm, belt.knots[-4], 0.05)
    splines, first = belt.splines(radii), count - (len(belt.knots) - 4)
    errors = np.sqrt(np.sum(splines @ fit.covariance[first:count, first:count] * splines, axis=1))
    # Near the star, a profile can be high without being known.
    light = splines @ fit.trial.own[first:]
    peak = radii[np.argmax(light - min(3, np.max(light / errors) / 2) * errors)]
    (inclination, angle, _, _, square), doubt = fit.trial.values[:5], fit.covariance[4, 4] ** 0.5
    turned = angle - angle % 180
    mirrored = np.cos(np.deg2rad(inclination)) * np.sin(np.deg2rad(inclination)) < 0
    # The thickness is 0 at a bound, where its slope would be infinite.
    slope = (np.sqrt(square + doubt) - np.sqrt(square)) / doubt

    def measure(values: np.ndarray) -> np.ndarray:
        profile = interpolate.PPoly.from_spline((belt.knots, values[first:count], 3))
        flat = profile.derivative().roots(extrapolate=False)
        tops = [r for r in flat if r >= radii[0] and profile(r, 2) < 0]
        radius = min(tops, key=lambda r: abs(r - peak), default=np.nan)
        halves = profile.solve(profile(radius) / 2, extrapolate=False) if tops else np.zeros(0)
        width = min(halves[halves > radius], default=np.nan) - max(
            halves[halves < radius], default=np.nan
        )
        tilt = (-values[0] if mirrored else values[0]) - (
            -inclination if mirrored else inclination
        ) // 180 * 180
        thickness = np.sqrt(square) + slope * (values[4] - square)
        return np.array(
            [
                radius,
                width,
                tilt,
                values[1] - turned,
                *values[2:4],
                thickness,
                belt.asymmetry(values[:count]),
            ]
        )

    return measure


def sampled(fit: Fit, walking: int, count: int, tempering: float) -> np.ndarray:
    """(count, values): emcee samples the first values, and the others follow them linearly."""
    from emcee import EnsembleSampler  # slow to import

    trial, random = fit.trial, np.random.default_rng(0)
    (mean, precision), covariance = trial.prior(), fit.covariance
    following = covariance[:, :walking] @ inverse(covariance[:walking, :walking])

    def log_probability(first: np.ndarray) -> float:
        if np.any(first < trial.model.lower[:walking]):
            return -np.inf
        values = trial.values + following @ (first - trial.values[:walking])
        value = cost(fit.nights, replace(trial, values=values).disk)[0]
        return -(value + (values - mean) @ precision @ (values - mean) / 2) / tempering**2

    def drawn(size: int) -> np.ndarray:
        scale = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(scale, scale)
        return scale * random.multivariate_normal(
            0 * scale, correlation, size, check_valid="ignore"
        )

    walkers, lower = 2 * walking + 2, trial.model.lower[:walking]
    start = trial.values[:walking] + drawn(walkers)[:, :walking]
    sampler = EnsembleSampler(walkers, walking, log_probability)
    sampler.random_state = np.random.RandomState(0).get_state()
    start = np.where(start < lower, 2 * np.maximum(lower, start) - start, start)
    sampler.run_mcmc(
        start, _BURN_IN + _THINNING * -(-count // walkers), skip_initial_state_check=True
    )
    chain = sampler.get_chain(flat=True, discard=_BURN_IN, thin=_THINNING)[:count]
    rest = drawn(count)
    return trial.values + rest + (chain - trial.values[:walking] - rest[:, :walking]) @ following.T
