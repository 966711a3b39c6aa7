"""``mode="adi"``: an observation taken apart into channels, and their results put together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.table import vstack

from .._inputs.observation import Frames, Observation
from ..results import Diagnostics, RexpacoResult


@dataclass(frozen=True)
class _OneChannel:
    frames: Frames
    channel: int

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return 1, *self.frames.shape[1:]

    def read(self, channel: int, frames: slice) -> np.ndarray:
        return self.frames.read(self.channel + channel, frames)


def one_channel(observation: Observation, channel: int) -> Observation | None:
    """The channel as a 3D observation; None if it is dead."""
    cube, own = observation.cube, slice(channel, channel + 1)
    if all(np.isnan(cube.read(channel, slice(t, t + 1))).all() for t in range(cube.shape[1])):
        return None
    return replace(
        observation,
        cube=_OneChannel(cube, channel),
        reference=observation.reference and _OneChannel(observation.reference, channel),
        scales=np.ones(1),
        psf=observation.psf[own],
        frame_psf=None if observation.frame_psf is None else observation.frame_psf[own],
        fwhm=observation.fwhm[own],
        spectral=False,
        channel_order=np.zeros(1, int),
    )


def combined(results: dict[int, RexpacoResult], channels: int) -> RexpacoResult:
    """One result from those of the caller's channels; channels without one are 0."""
    first = next(iter(results.values()))
    details = [result.details for result in results.values()]
    deconvolved, reblurred = np.zeros((2, channels, *first.frame.shape))
    for channel, result in results.items():
        deconvolved[channel], reblurred[channel] = result.deconvolved, result.reblurred
    frame = np.mean([result.frame for result in results.values()], axis=0)

    samples = sigma = significance = blind = None
    parts: dict[str, Any] = {}
    drawn = {
        c: r.details.error_samples
        for c, r in results.items()
        if r.details.error_samples is not None
    }
    if len(drawn) == len(results):
        stacked = np.concatenate(list(drawn.values()), axis=1)
        samples = np.zeros((len(stacked), *reblurred.shape), np.float32)
        samples[:, list(drawn)] = stacked
        # Biases are shared between channels, so errors are averaged, not added in quadrature.
        sigmas = np.array([d.sigma for d in details])
        sigma = sigmas.mean(axis=0)
        for name in ("sigma_statistical", "sigma_unseen"):
            parts[name] = np.mean([getattr(d, name) for d in details], axis=0)
        significance = np.average(np.array([d.significance for d in details]), 0, sigmas)
        blind = np.array([d.blind for d in details]).mean(axis=0) >= 0.5

    history = vstack([d.history for d in details])
    for column in ("iterations", "evaluations"):
        history[column] = np.cumsum(
            np.concatenate([np.diff(d.history[column], prepend=0) for d in details])
        )
    merged = replace(
        first.details,
        diagnostics=_mean_diagnostics([d.diagnostics for d in details], channels),
        converged=all(d.converged for d in details),
        interrupted=any(d.interrupted for d in details),
        history=history,
        sigma=sigma,
        significance=significance,
        error_samples=samples,
        blind=blind,
        sources=None,  # each channel has its own
        **parts,
        warnings=details[-1].warnings,  # those of the whole call
    )
    return RexpacoResult(frame, deconvolved, reblurred, merged)


def _mean_diagnostics(each: list[Diagnostics], channels: int) -> Diagnostics:
    """Means over the channels; patches are those of the bluest."""
    means = {
        name: np.mean([getattr(one, name) for one in each], axis=0)
        for name in ("residual", "frame_weights", "whitened_density")
    }
    # The channels share a part of their noise, which the reversed maps show.
    maps = {
        name: np.array([getattr(one, name) for one in each]) for name in ("snr", "reversed_snr")
    }
    covariance = np.atleast_2d(np.cov(maps["reversed_snr"].reshape(len(each), -1)))
    weights = np.linalg.pinv(covariance, 1e-2).sum(axis=1)
    weights *= np.sqrt(np.diag(covariance).mean() / (weights @ covariance @ weights))
    means |= {name: np.tensordot(weights, own, 1) for name, own in maps.items()}
    unrelated = np.tile(np.eye(channels), (len(each[0].patch_positions), 1, 1))
    return replace(each[0], **means, spectral_correlation=unrelated)
