"""The star's place and the wavelengths, from the speckles' geometry.

An aberration of phase lights two speckles, on opposite sides of the star, at a distance that is
proportional to the wavelength. Both functions measure twice, on the usual speckles and on their
changes. They return votes (2, sectors), or None if either cannot tell.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .evidence import is_sure
from .window import AZIMUTHS, SECTORS, Window, by_sector, equalised, on_circles, smoothed

_STEPS = 8
_RUNS = 7  # parts of the sequence, between which the speckles change

# Values on circles (images, radii, azimuths), and their derivatives by the parameters of a fit.
View = tuple[np.ndarray, np.ndarray]


def star_offset(window: Window) -> np.ndarray | None:
    """The x + iy by which the speckles' centre of symmetry lies off the stated one."""

    def views(patterns: np.ndarray, offset: np.ndarray) -> tuple[View, View]:
        near = on_circles(patterns, window.star + complex(*offset) + window.circles)
        far = np.roll(near, AZIMUTHS // 2, axis=-1)
        return (near[0], near[1:]), (far[0], far[1:])

    votes = [_matched(partial(views, own), 2, window) for own in _patterns(window)]
    return None if any(own is None for own in votes) else np.array(votes) @ [1, 1j]


def growth_errors(
    blue: Window, red: Window, offset: complex, zoom: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """How the ``red`` speckles differ from the ``blue`` ones, whose star is at ``offset``.

    Once those are zoomed, these are shifted by an x + iy, and larger by a share.
    """
    circles, radius = red.circles.astype(np.complex64), float(abs(red.circles).mean())

    def view(patterns: np.ndarray, places: np.ndarray, gain: float) -> View:
        values, x, y = on_circles(patterns, places)
        outwards = (x * circles.real + y * circles.imag) / radius
        return values, float(gain) * np.array([x, y, outwards])

    def views(blues: View, reds: np.ndarray, fit: np.ndarray) -> tuple[View, View]:
        places = red.star + offset + complex(*fit[:2]) + circles * (1 + fit[2] / radius)
        return blues, view(reds, places, 1 / 2)

    # Moving the red pattern is like moving each halfway, in opposite directions.
    shrunk = blue.star + offset + circles / zoom
    blues = [view(own, shrunk, -1 / 2 / zoom) for own in _patterns(blue)]
    votes = [_matched(partial(views, *pair), 3, red) for pair in zip(blues, _patterns(red))]
    if any(own is None for own in votes):
        return None
    x, y, outwards = np.moveaxis(np.array(votes), -1, 0)
    return x + 1j * y, outwards / radius


def _patterns(window: Window) -> list[np.ndarray]:
    """The usual speckles, and their changes: (3, images, y, x) values and slopes along x and y."""
    runs = np.array_split(window.speckles, min(_RUNS, len(window.frames)))
    means = np.array([run.mean(axis=0) for run in runs])
    usual, changes = np.median(means, axis=0), np.diff(means, axis=0)
    # The star's jitter changes opposite speckles in opposite ways, so it is taken out.
    shapes = np.array([usual, *np.gradient(usual)])
    weights = 1 / (smoothed(usual**2 + means.var(axis=0), window.fwhm) + 1e-20)
    normal = np.tensordot(shapes, weights * shapes, ((1, 2), (1, 2)))
    overlaps = np.tensordot(changes, weights * shapes, ((1, 2), (1, 2)))
    changes -= np.tensordot(overlaps @ np.linalg.pinv(normal), shapes, 1)
    both = (equalised(own, window.fwhm) for own in (usual[None], changes))
    return [np.array([own, np.gradient(own, axis=2), np.gradient(own, axis=1)]) for own in both]


def _matched(
    views: Callable[[np.ndarray], tuple[View, View]], count: int, window: Window
) -> np.ndarray | None:
    """(sectors, count) votes for the parameters, in pixels, at which two views agree best."""
    fit, radii = np.zeros(count), abs(window.circles[:, :1])
    for _ in range(_STEPS):
        (first, first_slopes), (second, second_slopes) = views(fit)
        # Circles on which the views differ, as at a coronagraph's rim, count less.
        misfit, power = (np.sum(own**2, axis=(0, 2))[:, None] for own in (first - second, first))
        weights, slopes = radii * power / (misfit + 1e-20), first_slopes - second_slopes
        descents = by_sector(weights * slopes * (second - first)).sum(axis=-1)
        steepest = np.tensordot(weights * slopes, slopes, ((1, 2, 3), (1, 2, 3)))
        fit = fit + np.linalg.pinv(steepest) @ descents.sum(axis=0)
    # Only what both views share tells of the parameters: the rest would feign precision.
    shared = -np.tensordot(weights * first_slopes, second_slopes, ((1, 2, 3), (1, 2, 3)))
    curvature = 2 * (shared + shared.T)
    alike = is_sure(by_sector(weights * first * second).sum(axis=-1))
    if not alike or np.linalg.eigvalsh(curvature)[0] <= 0 or 2 * np.linalg.norm(fit) > window.fwhm:
        return None
    return fit + SECTORS * np.linalg.solve(curvature, (descents - descents.mean(axis=0)).T).T
