"""A background that changes from frame to frame, or that is not flat.

The statistics absorb whatever has the starlight's spectrum, and the likelihood allows for a flat,
steady level. The rest would pass for a disk. It is told from one by its profile: a background keeps
its level or grows outwards, as a polynomial does, whereas starlight and disks fade.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._tuning import TUNING
from .evidence import ORDINARY, is_confirmed
from .frames import EditedFrames, Frames, pieces
from .window import known_mean, pixel_places

# Of the shapes 1, x, y, x^2 - y^2 and 2xy, with x and y from the star, in half widths of the frame.
ORDERS = np.array([0, 1, 1, 2, 2])
_EDGES = np.linspace(0.5, 1, 7)  # of the annuli, over the outermost one's
_WEDGES = 16


class Unevenness(NamedTuple):
    """Multiples of the five shapes, without the part that has the starlight's spectrum."""

    amounts: np.ndarray  # (channels, frames, 5); NaN where unknown
    confirmed: np.ndarray  # (5,) bool

    def steady(self) -> np.ndarray:
        """(channels, 1, 5): the confirmed part's mean over the frames."""
        return np.nan_to_num(known_mean(self.amounts.swapaxes(0, 1)))[:, None] * self.confirmed

    def by_frame(self) -> np.ndarray:
        """(channels, frames, 5): the confirmed part, or its mean in a frame that hid it."""
        return np.where(np.isnan(self.amounts), self.steady(), self.amounts * self.confirmed)


def flattened(cube: Frames, amounts: np.ndarray, cxy: tuple[float, float]) -> Frames:
    """Less ``amounts`` (channels, frames or 1, 5) of the shapes."""
    place = (pixel_places(cube.shape) - complex(*cxy)) / (cube.shape[3] / 2)
    waves = [part(place**order) for order in (1, 2) for part in (np.real, np.imag)]
    shapes = np.array([np.ones(place.shape), *waves], np.float32)
    amounts = np.broadcast_to(amounts.astype(np.float32), (*cube.shape[:2], len(ORDERS)))
    return EditedFrames(cube, partial(_subtract, amounts, shapes))


def _subtract(
    amounts: np.ndarray, shapes: np.ndarray, piece: np.ndarray, channel: int, frames: slice
) -> None:
    piece -= np.tensordot(amounts[channel, frames], shapes, 1)


def unevenness(
    cube: Frames, cxy: tuple[float, float], angles: np.ndarray, scales: np.ndarray
) -> Unevenness | None:
    """None where no spectrum tells it from the starlight, or too little of the field is seen."""
    (channels, count, height, width), (x, y) = cube.shape, cxy
    if channels < TUNING.many_channels:
        return None
    # The annuli grow with the wavelength, as speckles do.
    reaches = min(x, y, width - 1 - x, height - 1 - y) * scales.min() / scales
    cells = np.array([_cell_means(cube, n, cxy, reach) for n, reach in enumerate(reaches)])
    whole = np.isfinite(cells).all(axis=3)
    alive = 2 * whole.any(axis=2).sum(axis=1) > count
    annuli = 2 * whole[alive].sum(axis=(0, 1)) > alive.sum() * count
    frames = whole[alive][..., annuli].all(axis=(0, 2))
    if min(alive.sum(), frames.sum()) < TUNING.many_channels or annuli.sum() <= 3:
        return None
    radii = ((_EDGES[1:] + _EDGES[:-1]) / 2)[annuli]
    found = _on_shapes(cells[np.ix_(alive, frames, annuli)], radii, angles[frames])
    amounts = np.full((channels, count, len(ORDERS)), np.nan)
    sizes = (reaches[alive, None, None] / (width / 2)) ** ORDERS
    amounts[np.ix_(alive, frames)] = found.amounts / sizes
    return found._replace(amounts=amounts)


def _cell_means(cube: Frames, channel: int, cxy: tuple[float, float], reach: float) -> np.ndarray:
    """(frames, annuli, wedges); NaN where most of a cell is missing."""
    offsets, annuli = pixel_places(cube.shape).ravel() - complex(*cxy), len(_EDGES) - 1
    wedge = np.floor(np.angle(offsets) / (2 * np.pi) * _WEDGES).astype(int) % _WEDGES
    annulus = np.digitize(abs(offsets), reach * _EDGES) - 1
    inside = np.flatnonzero((annulus >= 0) & (annulus < annuli))
    labels = (_WEDGES * annulus + wedge)[inside]
    order = np.argsort(labels)
    cells, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    means = np.full((cube.shape[1], annuli * _WEDGES), np.nan)
    for piece in pieces(cube):
        values = cube.read(channel, piece).reshape(-1, len(offsets)).take(inside[order], axis=1)
        counts = np.add.reduceat(np.isfinite(values), starts, axis=1, dtype=int)
        totals = np.add.reduceat(np.nan_to_num(values, copy=False), starts, axis=1)
        means[piece][:, cells] = totals / np.where(2 * counts > sizes, counts, np.nan)
    return means.reshape(len(means), annuli, _WEDGES)


def _on_shapes(cells: np.ndarray, radii: np.ndarray, angles: np.ndarray) -> Unevenness:
    """From cells that are all known. Each annulus votes, in shares of the outermost one's light."""
    unlike, light = _unlike_starlight(cells), np.sqrt(np.mean(cells[:, :, -1] ** 2)) + 1e-30
    directions = 2 * np.pi * (np.arange(_WEDGES) + 0.5) / _WEDGES
    # A smooth background has no fine harmonics, so those show what speckles or a source can feign.
    fine = np.fft.rfft(unlike / light)[..., ORDERS.max() + 1 :].swapaxes(2, 3) * 2 / _WEDGES
    feigned = np.sqrt(np.mean(abs(_on_law(fine, radii, radii)[0]) ** 2))
    amounts, confirmed = [], []
    for order in np.unique(ORDERS):
        law, turns = radii**order, np.exp(-1j * order * np.radians(angles))
        harmonic = unlike @ (np.exp(1j * order * directions) / np.sinc(order / _WEDGES) / _WEDGES)
        if order:
            harmonic = 2 * (harmonic - turns[:, None] * _sky(harmonic, turns, law, radii)[:, None])
        else:
            harmonic -= harmonic.mean(axis=1, keepdims=True)
        amount, misfit = _on_law(harmonic, law, radii)
        # The annuli's disagreement is no random error: a disk's profile is smooth.
        votes = amount + np.sqrt(len(radii)) * np.moveaxis(misfit, -1, 0)
        confirmed.append(is_confirmed(votes / light, np.hypot(ORDINARY / 3, 3 * feigned)))
        amounts += [amount.real, amount.imag] if order else [amount.real]
    return Unevenness(np.stack(amounts, axis=-1), np.array(confirmed)[ORDERS])


def _unlike_starlight(cells: np.ndarray) -> np.ndarray:
    """Less the spectrum of the halo's changes with the seeing.

    Neither a turning disk nor a background changes the differences between whole annuli.
    """
    annuli = cells.mean(axis=3)
    annuli -= annuli.mean(axis=1, keepdims=True)
    changes = (annuli - annuli.mean(axis=2, keepdims=True)).reshape(len(cells), -1)
    spectrum = np.linalg.eigh(changes @ changes.T)[1][:, -1]
    return cells - np.multiply.outer(spectrum, np.tensordot(spectrum, cells, 1))


def _sky(harmonic: np.ndarray, turns: np.ndarray, law: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """(channels, annuli): the part of ``harmonic`` (channels, frames, annuli) that ``turns``."""
    motion = turns - turns.mean()
    sky = motion.conj() @ harmonic / (np.vdot(motion, motion).real + 1e-12)
    # Noise, or a slope that changes, can feign a turning sky. A real one shows in the mean too.
    expected = _on_law(sky * turns.mean(), law, radii)[1]
    found = _on_law(harmonic.mean(axis=1), law, radii)[1]
    share = np.vdot(expected, found).real / (np.vdot(expected, expected).real + 1e-30)
    return sky * np.clip(share, 0, 1)


def _on_law(
    values: np.ndarray, law: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The multiples (...) of ``law`` that fit ``values`` (..., annuli), and the weighted misfit."""
    weights = radii**2  # the starlight, and its noise, fade so
    multiples = values @ (law * weights**2) / (law**2 @ weights**2)
    return multiples, (values - multiples[..., None] * law) * weights
