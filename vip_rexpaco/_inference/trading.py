"""The solver's guide around point sources.

Moving flux between a source and the pixels under it costs little but the prior, and a solver would
need hundreds of iterations to find that out. So a small square around each is solved directly.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .._tuning import TUNING


class Square(NamedTuple):
    """Around one source: a matrix over its pixels, then the source's growth and two shifts."""

    pixels: tuple[slice, slice]
    matrix: np.ndarray

    def inverted(self, curvatures: np.ndarray, free: np.ndarray) -> "Square":
        """With the prior's ``curvatures`` (3, y, x) added, over the pixels that are ``free``."""
        whole = self.matrix.copy()
        whole[:-3, :-3] += smoothness_hessian(np.array([own[self.pixels] for own in curvatures]))
        kept = np.ix_(*[np.append(free[self.pixels], [True] * 3)] * 2)
        inverse = np.zeros(whole.shape, np.float32)
        inverse[kept] = np.linalg.inv(whole[kept])
        return Square(self.pixels, inverse)


def hessian_around(centre: np.ndarray, stamps: np.ndarray, response: np.ndarray) -> Square:
    """Of the chi-square, for a source on the pixel ``centre`` (y, x) that moves by its ``stamps``.

    ``response`` (y, x) is the Hessian's column for that pixel, and stands for its neighbours' too.
    """
    reach = TUNING.trade_reach
    rows, columns = (slice(max(at - reach, 0), at + reach + 1) for at in centre)
    around = np.pad(response, 2 * reach)[tuple(slice(at, at + 4 * reach + 1) for at in centre)]
    # Cut off sharply, it would claim that the data say nothing at some frequencies.
    taper = np.hanning(len(around) + 2)[1:-1]
    kernel = fft.ifft2(np.abs(fft.fft2(around * np.outer(taper, taper)))).real
    y, x = np.indices(response[rows, columns].shape).reshape(2, -1)
    light = np.vstack([np.eye(len(y)), stamps[:, rows, columns].reshape(3, -1)])
    hessian = light @ kernel[y[:, None] - y, x[:, None] - x] @ light.T
    on_pixels, on_source = TUNING.trade_damping
    damping = np.diag(hessian) * np.repeat([on_pixels, on_source], [len(y), 3])
    return Square((rows, columns), hessian + np.diag(damping + 1e-12))


def smoothness_hessian(curvatures: np.ndarray) -> np.ndarray:
    """For a square's pixels, from its ``curvatures`` (3, y, x), with the pixels around it held."""
    # The row and the column before the square have gradients that reach into it.
    xx, xy, yy = (np.pad(own, (1, 0), "edge").reshape(-1, 1) for own in curvatures)
    (next_y, here_y), (next_x, here_x) = (
        (np.eye(size + 1, size), np.eye(size + 1, size, -1)) for size in curvatures.shape[1:]
    )
    dx, dy = np.kron(here_y, next_x - here_x), np.kron(next_y - here_y, here_x)
    return dx.T @ (xx * dx + xy * dy) + dy.T @ (xy * dx + yy * dy)
