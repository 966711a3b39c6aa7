"""Levenberg-Marquardt for a disk model and its spectrum, over one night or several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, optimize

from ..._runtime.threads import Team
from ..._tuning import TUNING
from ..nights import Night


class Model(Protocol):
    """Images are (y, x), or (channels, y, x) if the model has colours of its own."""

    @property
    def lower(self) -> np.ndarray:
        """The parameters' bounds."""

    def image(self, values: np.ndarray) -> np.ndarray:
        """The flux in each pixel, before any blur."""

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        """An image for each parameter."""

    def prior(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the precision of a Gaussian prior, which may follow the values."""


def differences(
    function: Callable[[np.ndarray], np.ndarray], values: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The derivative in each of the ``values``, by central differences."""
    return np.array(
        [
            (function(values + step) - function(values - step)) / (2 * size)
            for step, size in zip(np.diag(steps), steps)
        ]
    )


@dataclass(frozen=True)
class Trial:
    """A model at some ``values``: its own, then those of a spectrum whose mean is 1."""

    model: Model
    values: np.ndarray
    tints: np.ndarray  # (channels, n) the spectra, with a mean of 0, that the last values multiply

    @property
    def own(self) -> np.ndarray:
        return self.values[: len(self.model.lower)]

    @property
    def spectrum(self) -> np.ndarray:
        return (1 + self.tints @ self.values[len(self.own) :]).astype(np.float32)

    @cached_property
    def image(self) -> np.ndarray:
        return self.model.image(self.own)

    @property
    def disk(self) -> np.ndarray:
        """(channels, y, x)."""
        return self.spectrum[:, None, None] * self.image

    @cached_property
    def _jacobian(self) -> np.ndarray:
        return self.model.jacobian(self.own).astype(np.float32)

    def column(self, index: int) -> np.ndarray:
        """The disk's derivative in one value."""
        if index < len(self.own):
            return self.spectrum[:, None, None] * self._jacobian[index]
        return self.tints[:, index - len(self.own), None, None] * self.image

    def projected(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient (channels, y, x) in the disk, as one in the values."""
        if self.image.ndim == 3:
            return np.tensordot(self._jacobian, gradient, 3).astype(float)
        grey = np.tensordot(self.spectrum, gradient, 1)
        of_tints = np.tensordot(gradient, self.image, 2) @ self.tints
        return np.append(np.tensordot(self._jacobian, grey, 2), of_tints).astype(float)

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        mean, precision = self.model.prior(self.own)
        count = self.tints.shape[1]
        return np.append(mean, np.zeros(count)), linalg.block_diag(precision, np.eye(count))


class Fit(NamedTuple):
    """Where the fit ended. Its errors are not yet widened by the ``misfit``."""

    trial: Trial
    covariance: np.ndarray
    misfit: float
    nights: Sequence[Night]
    converged: bool

    def whole_cost(self) -> float:
        """What the fit lowers: half the chi-square, plus the prior."""
        (mean, precision), values = self.trial.prior(), self.trial.values
        of_prior = (values - mean) @ precision @ (values - mean) / 2
        return cost(self.nights, self.trial.disk)[0] + float(of_prior)


def first_trial(model: Model, start: np.ndarray, spectrum: np.ndarray) -> Trial:
    """With this ``spectrum``, unless the model has colours of its own."""
    tints = linalg.null_space(np.ones((1, len(spectrum))))
    tints = tints[:, :0] if model.image(start).ndim == 3 else tints
    return Trial(model, np.append(start, (spectrum - 1) @ tints), tints)


def cost(nights: Sequence[Night], disk: np.ndarray) -> tuple[float, np.ndarray]:
    """Half the chi-square of all the nights, and its gradient in the disk."""
    values, gradients = zip(*(night.cost(disk) for night in nights))
    return sum(values), np.sum(gradients, axis=0)


def fit(nights: Sequence[Night], trial: Trial, team: Team) -> Fit:
    """Measuring the Hessian is dear, so each measurement serves for several steps."""
    converged = False
    for _ in range(TUNING.fit_rounds[0]):
        hessian, before = _hessian(nights, trial, team), trial
        trial = _descended(nights, trial, hessian)
        nights = [
            own.scaled(own.gain(trial.disk)[0]) if own.has_own_gain else own for own in nights
        ]
        step = trial.values - before.values
        if converged := bool(step @ hessian @ step < len(step) / 3):
            break
    covariance = inverse(hessian + trial.prior()[1])
    return Fit(trial, covariance, _misfit(nights, trial, covariance, team), nights, converged)


def _change(nights: Sequence[Night], step: np.ndarray) -> np.ndarray:
    return np.sum([night.change(step) for night in nights], axis=0)


def _hessian(nights: Sequence[Night], trial: Trial, team: Team) -> np.ndarray:
    """Gauss-Newton's."""
    trial.column(0)  # the threads share the Jacobian
    rows = team.map(
        lambda n: trial.projected(_change(nights, trial.column(n))), range(len(trial.values))
    )
    return (np.array(rows) + np.transpose(rows)) / 2


def _descended(nights: Sequence[Night], trial: Trial, hessian: np.ndarray) -> Trial:
    mean, precision = trial.prior()
    lower = np.append(trial.model.lower, np.full(trial.tints.shape[1], -np.inf))

    def evaluated(trial: Trial) -> tuple[float, np.ndarray]:
        value, gradient = cost(nights, trial.disk)
        return value + (trial.values - mean) @ precision @ (trial.values - mean) / 2, gradient

    def whole_gradient(trial: Trial, of_disk: np.ndarray) -> np.ndarray:
        return trial.projected(of_disk) + precision @ (trial.values - mean)

    (value, of_disk), hessian, damping = evaluated(trial), hessian + precision, 1e-5
    gradient = whole_gradient(trial, of_disk)
    for _ in range(TUNING.fit_rounds[1]):
        step = _bounded_step(
            hessian + damping * np.diag(np.diag(hessian)), gradient, lower - trial.values
        )
        if -step @ gradient < TUNING.profile_floor:
            break
        new = replace(trial, values=np.maximum(trial.values + step, lower))
        new_value, of_disk = evaluated(new)
        if not new_value < value:
            damping *= 30
            continue
        change = whole_gradient(new, of_disk) - gradient
        if change @ step > 0:  # Broyden, Fletcher, Goldfarb and Shanno's update
            expected = hessian @ step
            hessian = (
                hessian
                + np.outer(change, change) / (change @ step)
                - np.outer(expected, expected) / (expected @ step)
            )
        trial, value, gradient, damping = new, new_value, gradient + change, damping / 3
    return trial


def _bounded_step(hessian: np.ndarray, gradient: np.ndarray, lower: np.ndarray) -> np.ndarray:
    scale, values, vectors = _eigenmodes(hessian)
    matrix, target = (vectors * values**0.5).T, -(gradient * scale) @ vectors / values**0.5
    return scale * optimize.lsq_linear(matrix, target, (lower / scale, np.inf), "bvls").x


def _eigenmodes(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scale that gives it a unit diagonal, and its eigenmodes then, kept positive."""
    scale = (np.abs(np.diag(matrix)) + 1e-100) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    return scale, np.abs(values) + 1e-8, vectors


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a matrix that is positive but for the rounding of float32."""
    scale, values, vectors = _eigenmodes(matrix)
    return (vectors / values) @ vectors.T * np.outer(scale, scale)


def _misfit(nights: Sequence[Night], trial: Trial, covariance: np.ndarray, team: Team) -> float:
    """The S/N, in root mean square, of distortions that the model's parameters cannot imitate."""
    frame, disk = nights[0].frame, trial.disk
    offsets = frame.crop(frame.sky_offsets())
    direction, radius = np.exp(1j * np.angle(offsets)), np.abs(offsets) / frame.fwhm
    dy, dx = np.gradient(disk, axis=(1, 2))
    factors = np.ones_like(radius), np.log(radius + 1)
    parts = (
        *(disk * own for own in factors),
        frame.fwhm * (dx * direction.real + dy * direction.imag),
    )
    waves = [wave(direction**order) for order in (1, 2, 3) for wave in (np.real, np.imag)]
    shapes = [(part * wave).astype(np.float32) for part in parts for wave in waves]
    pulls = team.map(lambda shape: _change(nights, shape), shapes)
    products = np.array([[np.vdot(pull, shape) for shape in shapes] for pull in pulls], float)
    shared, gradient = np.array([trial.projected(pull) for pull in pulls]), cost(nights, disk)[1]
    left = np.array([np.vdot(gradient, shape) for shape in shapes], float)
    scale, values, vectors = _eigenmodes((products + products.T) / 2)
    white = (vectors / values**0.5).T * scale
    shares, modes = np.linalg.eigh(white @ (products - shared @ covariance @ shared.T) @ white.T)
    free = shares > TUNING.opaque
    snr = (white @ left @ modes)[free] / np.sqrt(shares[free])
    return float(np.sqrt(np.sum(snr**2) / max(len(snr), 1)))
