"""The temporal factors of a patch's covariance, which it shares with its neighbours."""

import numpy as np

from .compile import kernel
from .covariance import inverse_cholesky, shrinkage


@kernel
def store_correlations(
    scatter: np.ndarray, least: float, rows: np.ndarray, correlations: np.ndarray
) -> np.ndarray:
    """Write the correlations of ``scatter`` (groups, rows, rows) on ``rows``; return the variances.

    No variance falls below the share ``least`` of its group's median.
    """
    groups, size = len(scatter), len(rows)
    variances, scale = np.empty((groups, size)), np.empty(size, np.float32)
    for g in range(groups):
        median = 0.0
        for t in range(size):
            below = 0
            for u in range(size):
                below += scatter[g, u, u] < scatter[g, t, t]
            if below <= size // 2:
                median = max(median, scatter[g, t, t])
        for t in range(size):
            variances[g, t] = max(scatter[g, t, t], least * median + 1e-12)
            scale[t] = 1 / np.sqrt(variances[g, t])
        for t in range(size if correlations.size else 0):
            for u in range(size):
                correlations[g, rows[t], rows[u]] = scatter[g, t, u] * scale[t] * scale[u]
    return variances


@kernel
def pooled_correlation(
    correlations: np.ndarray, members: np.ndarray, shares: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Blend of some ``correlations`` (n, all rows, all rows), on ``rows``, with unit diagonal."""
    total = np.zeros(correlations.shape[1:], np.float32)
    flat = total.reshape(-1)
    for n in range(len(members)):
        member, share = correlations[members[n]].reshape(-1), np.float32(shares[n])
        for i in range(len(flat)):
            flat[i] += share * member[i]
    out, scale = np.empty((len(rows), len(rows))), np.empty(len(rows))
    for t in range(len(rows)):
        scale[t] = 1 / np.sqrt(total[rows[t], rows[t]] + 1e-30)
    for t in range(len(rows)):
        for u in range(len(rows)):
            out[t, u] = total[rows[t], rows[u]] * scale[t] * scale[u]
        out[t, t] = 1
    return out


@kernel
def pooled_correlations(
    correlations: np.ndarray,
    samples: np.ndarray,
    first: np.ndarray,
    patch: int,
    near: np.ndarray,
    closeness: np.ndarray,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each group of a ``patch``: the blend of like groups ``near`` it, and its shrinkage.

    Patch n has the entries ``first[n]:first[n + 1]`` of ``correlations`` and of their ``samples``.
    """
    groups = first[patch + 1] - first[patch]
    pooled, shrinkages = np.empty((groups, len(rows), len(rows))), np.empty(groups)
    members, shares = np.empty(len(near), np.int64), np.empty(len(near))
    for g in range(groups):
        noise = 0 < g == groups - 1  # every patch's last group
        count, total, variance = 0, 0.0, 0.0
        for n, close in zip(near, closeness):
            theirs = first[n + 1] - first[n]
            if theirs > 1 if noise else g == 0 or theirs > g + 1:
                member = members[count] = first[n + 1] - 1 if noise else first[n] + g
                shares[count] = close * samples[member]
                total += shares[count]
                variance += close * shares[count]
                count += 1
        blend = pooled_correlation(correlations, members[:count], shares, rows)
        shrinkages[g] = shrinkage(blend, total**2 / variance)
        for t in range(len(rows)):
            for u in range(len(rows)):
                pooled[g, t, u] = blend[t, u]
    return pooled, shrinkages


@kernel
def temporal_whitener(
    correlation: np.ndarray,
    shrink: float,
    variances: np.ndarray,
    whitener: np.ndarray,
    weights: np.ndarray,
) -> float:
    """Fill the best ``weights`` for the mean, and a ``whitener`` that is blind to that mean.

    Returns the inverse of that mean's variance.
    """
    size = len(variances)
    inverse = inverse_cholesky(correlation, shrink)
    constant, scale = np.zeros(size), np.empty(size)
    for t in range(size):
        scale[t] = 1 / np.sqrt(variances[t])
    norm = 0.0
    for t in range(size):
        for u in range(t + 1):
            inverse[t, u] *= scale[u]
            constant[t] += inverse[t, u]
        norm += constant[t] ** 2
    for u in range(size):
        weight = 0.0
        for t in range(u, size):
            weight += inverse[t, u] * constant[t] / norm
        weights[u] = weight
        for t in range(size):
            whitener[t, u] = inverse[t, u] - constant[t] * weight
    return norm


@kernel
def temporal_whiteners(
    correlations: np.ndarray, shrinkages: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`temporal_whitener` for every group: the whiteners, the weights and the means' precisions."""
    whiteners = np.empty(correlations.shape, np.float32)
    weights, precisions = np.empty(variances.shape, np.float32), np.empty(len(variances))
    for g in range(len(variances)):
        best = temporal_whitener(
            correlations[g], shrinkages[g], variances[g], whiteners[g], weights[g]
        )
        # A correlation learnt about the mean says nothing of the mean's own variance.
        independent = 0.0
        for variance in variances[g]:
            independent += 1 / variance
        precisions[g] = min(best, independent)
    return whiteners, weights, precisions
