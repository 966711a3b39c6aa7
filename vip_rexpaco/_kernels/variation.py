"""The regularization, joint over channels, and its gradient."""

import numpy as np

from .compile import kernel


@kernel
def add_variation(
    images: np.ndarray,
    weight: np.ndarray,
    epsilon: np.ndarray,
    metric: np.ndarray,
    start: int,
    stop: int,
    gradient: np.ndarray,
) -> float:
    """Cost of rows ``start:stop``; the whole cost's gradient on those rows is added.

    The cost sums over pixels ``weight * (sqrt(mean d' G d + epsilon^2) - epsilon)``. The
    mean is over ``images`` (n, y, x), d holds an image's forward differences in x and y, and
    ``metric`` (3, y, x) holds the xx, xy and yy terms of G.
    """
    count, height, width = images.shape
    along_x, along_y = np.zeros((count, width), np.float32), np.empty((count, width), np.float32)
    pull = np.empty(width, np.float32)
    cost = 0.0
    for y in range(max(start - 1, 0), stop):
        below = min(y + 1, height - 1)
        xx, xy, yy = metric[0, y], metric[1, y], metric[2, y]
        for x in range(width):
            pull[x] = 0
        for n in range(count):
            here, under, dx, dy = images[n, y], images[n, below], along_x[n], along_y[n]
            for x in range(width - 1):
                dx[x] = here[x + 1] - here[x]
            dx[width - 1] = 0
            for x in range(width):
                a, b = dx[x], under[x] - here[x]
                dx[x], dy[x] = xx[x] * a + xy[x] * b, xy[x] * a + yy[x] * b
                pull[x] += a * dx[x] + b * dy[x]
        row_cost = 0.0
        for x in range(width):
            norm = np.sqrt(max(pull[x], 0) / count + np.float64(epsilon[y, x]) ** 2)
            pull[x] = weight[y, x] / (norm * count)
            row_cost += weight[y, x] * (norm - epsilon[y, x])
        if y >= start:
            cost += row_cost
        for n in range(count):
            own, next_row, dx, dy = gradient[n, y], gradient[n, below], along_x[n], along_y[n]
            if y >= start:
                for x in range(width - 1):
                    own[x] -= pull[x] * dx[x]
                for x in range(width - 1):
                    own[x + 1] += pull[x] * dx[x]
            if y >= start and y < below:
                for x in range(width):
                    own[x] -= pull[x] * dy[x]
            if y < below < stop:
                for x in range(width):
                    next_row[x] += pull[x] * dy[x]
    return cost


@kernel
def add_pointwise(
    images: np.ndarray,
    sparse: np.ndarray,
    colour: np.ndarray,
    start: int,
    stop: int,
    gradient: np.ndarray,
) -> float:
    """Likewise for ``sparse`` times the images' mean and ``colour`` / 2 times their variance."""
    count, _, width = images.shape
    mean, share = np.empty(width, np.float32), np.float32(1 / count)
    cost = 0.0
    for y in range(start, stop):
        for x in range(width):
            mean[x] = 0
        for n in range(count):
            for x in range(width):
                mean[x] += share * images[n, y, x]
        for n in range(count):
            here, own = images[n, y], gradient[n, y]
            for x in range(width):
                tint = here[x] - mean[x]
                own[x] += share * (sparse[y, x] + colour[y, x] * tint)
                cost += share * (sparse[y, x] * here[x] + colour[y, x] * tint * tint / 2)
    return cost
