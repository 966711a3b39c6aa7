"""A background that changes from frame to frame, or that is not flat.

The statistics absorb whatever has the starlight's spectrum, and the reconstruction fits a flat,
steady level. The rest would pass for a disk. It is told from one by its profile: a background keeps
its level or grows outwards, as a polynomial does, whereas starlight and disks fade.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._inputs.observation import Frames, Observation
from .._inputs.samples import known_mean
from .._tuning import TUNING
from .cells import SECTORS, Cells, cells_of, pixel_offsets

# Of the shapes 1, x, y, x^2 - y^2 and 2xy, with x and y from the star, in half widths of the frame.
ORDERS = np.array([0, 1, 1, 2, 2])
_LEAST_REACH = 6.0  # FWHM: in a smaller field, all rings see the same speckles
_LEAST_RINGS = 4
_AGREEMENT = 2.0  # a background's size, over the rings' disagreement about it
_LARGE = 0.5  # of a cell's change from one frame to the next


class Unevenness(NamedTuple):
    """Multiples of the five shapes, without the part that has the starlight's spectrum."""

    amounts: np.ndarray  # (channels, frames, 5); NaN where unknown
    large: np.ndarray  # (5,) bool

    def steady(self) -> np.ndarray:
        """(channels, 1, 5): the large part's mean over the frames."""
        return np.nan_to_num(known_mean(self.amounts.swapaxes(0, 1)))[:, None] * self.large

    def by_frame(self) -> np.ndarray:
        """(channels, frames, 5): the large part, or its mean in a frame that did not show it."""
        return np.where(np.isnan(self.amounts), self.steady(), self.amounts * self.large)


@dataclass(frozen=True)
class FlattenedFrames:
    """`Frames` less a smooth background."""

    source: Frames
    amounts: np.ndarray  # (channels, frames, 5) float32
    shapes: np.ndarray  # (5, y, x)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """(channels, frames, y, x)."""
        return self.source.shape

    def read(self, channel: int, frames: slice) -> np.ndarray:
        """As `source` gives them, less the background."""
        piece = self.source.read(channel, frames)
        piece -= np.tensordot(self.amounts[channel, frames], self.shapes, 1)
        return piece


def flattened(cube: Frames, amounts: np.ndarray, cxy: tuple[float, float]) -> Frames:
    """Less ``amounts`` (channels, frames or 1, 5) of the shapes."""
    if not amounts.any():
        return cube
    place = pixel_offsets(cube, cxy) / (cube.shape[3] / 2)
    waves = [part(place**order) for order in (1, 2) for part in (np.real, np.imag)]
    amounts = np.broadcast_to(amounts.astype(np.float32), (*cube.shape[:2], len(ORDERS)))
    return FlattenedFrames(cube, amounts, np.array([np.ones(place.shape), *waves], np.float32))


def unevenness(cube: Frames, seen: Observation) -> Unevenness | None:
    """None where no spectrum tells it from the starlight, or too little of the field is seen."""
    (channels, count, height, width), (x, y) = cube.shape, seen.cxy
    reach = min(x, y, width - 1 - x, height - 1 - y)
    if channels < TUNING.many_channels or reach < _LEAST_REACH * seen.fwhm.max():
        return None
    cells = cells_of(cube, seen, reach)
    whole = np.isfinite(cells.means).all(axis=3)
    alive = 2 * whole.any(axis=2).sum(axis=1) > count
    rings = 2 * whole[alive].sum(axis=(0, 1)) > alive.sum() * count
    frames = whole[alive][..., rings].all(axis=(0, 2))
    if min(alive.sum(), frames.sum()) < TUNING.many_channels or rings.sum() < _LEAST_RINGS:
        return None
    means, radii = cells.means[np.ix_(alive, frames, rings)], cells.radii[np.ix_(alive, rings)]
    found = _measured(Cells(means, radii / (width / 2)), seen.angles[frames])
    amounts = np.full((channels, count, len(ORDERS)), np.nan)
    amounts[np.ix_(alive, frames)] = found.amounts
    return found._replace(amounts=amounts)


def _measured(cells: Cells, angles: np.ndarray) -> Unevenness:
    """From cells that are all known, with their radii in half widths of the frame."""
    edge = cells.means[:, :, -1]
    change = np.median(np.abs(np.diff(edge - edge.mean(axis=-1, keepdims=True), axis=1)))
    found = _on_shapes(cells, angles, _LARGE * change)
    if not found.large.any():
        return found
    # A broad disk that flickers, as under cloud, changes the rings much as a background does.
    steady = _on_shapes(_steadied(cells), angles, _LARGE * change)
    return found._replace(large=found.large & steady.large)


def _on_shapes(cells: Cells, angles: np.ndarray, least: float) -> Unevenness:
    """A shape is large if the rings agree on it, and if it exceeds ``least`` at the edge."""
    unlike, radii = _unlike_starlight(cells.means), cells.radii[0] / cells.radii[0, -1]
    directions = 2 * np.pi * (np.arange(SECTORS) + 0.5) / SECTORS
    amounts, large = [], []
    for order in np.unique(ORDERS):
        law, turns = radii**order, np.exp(-1j * order * np.radians(angles))
        waves = np.exp(1j * order * directions) / np.sinc(order / SECTORS) / SECTORS
        harmonic = unlike @ waves
        if order:
            harmonic = 2 * (harmonic - turns[:, None] * _sky(harmonic, turns, law, radii)[:, None])
        else:
            harmonic -= harmonic.mean(axis=1, keepdims=True)
        amount, misfit = _on_law(harmonic, law, radii)
        large.append(_size(amount) > max(_AGREEMENT * _size(misfit), least))
        amount /= cells.radii[:, -1:] ** order
        amounts += [amount.real, amount.imag] if order else [amount.real]
    return Unevenness(np.stack(amounts, axis=-1), np.array(large)[ORDERS])


def _steadied(cells: Cells) -> Cells:
    """With each frame scaled so that the differences between its rings are the usual ones."""
    radii = cells.radii[0]
    differences = _on_law(cells.means.mean(axis=3), np.ones_like(radii), radii)[1]
    usual = differences.mean(axis=1)
    gains = np.einsum("ltr,lr->t", differences, usual) / (np.sum(usual**2) + 1e-30)
    return cells._replace(means=cells.means / np.clip(gains, 0.5, 2)[:, None, None])


def _unlike_starlight(means: np.ndarray) -> np.ndarray:
    """Less the spectrum of the halo's changes with the seeing.

    Neither a turning disk nor a background changes the differences between whole rings.
    """
    rings = means.mean(axis=3)
    rings -= rings.mean(axis=1, keepdims=True)
    changes = (rings - rings.mean(axis=2, keepdims=True)).reshape(len(means), -1)
    spectrum = np.linalg.eigh(changes @ changes.T)[1][:, -1]
    return means - np.multiply.outer(spectrum, np.tensordot(spectrum, means, 1))


def _sky(harmonic: np.ndarray, turns: np.ndarray, law: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """(channels, rings): the part of ``harmonic`` (channels, frames, rings) that ``turns``."""
    motion = turns - turns.mean()
    sky = motion.conj() @ harmonic / (np.vdot(motion, motion).real + 1e-12)
    # Noise, or a slope that changes, can feign a turning sky. A real one shows in the mean too.
    expected = _on_law(sky * turns.mean(), law, radii)[1]
    found = _on_law(harmonic.mean(axis=1), law, radii)[1]
    return sky * np.clip(
        np.mean(expected.conj() * found).real / (_size(expected) ** 2 + 1e-30), 0, 1
    )


def _on_law(
    values: np.ndarray, law: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The multiples (...) of ``law`` that fit ``values`` (..., rings), and the weighted misfit."""
    weights = radii**2 / _size(radii**2)  # the starlight, and its noise, fade so
    multiples = values @ (law * weights**2) / (law**2 @ weights**2)
    return multiples, (values - multiples[..., None] * law) * weights


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
