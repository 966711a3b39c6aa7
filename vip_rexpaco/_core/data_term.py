"""The chi-square of the patches, as a function of the sky.

While the statistics are held it is quadratic: a slope, measured once on the data, and a curvature
that needs only each patch's few nodes. So the solver's iterations never touch the data.
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._kernels.precision import colour_noise, products_of_channels
from .._kernels.warp import spread_rotated
from .geometry import mirrored
from .imaging import Imaging
from .nuisance import Nuisance, PatchStatistics, Residuals, Structure
from .packed import PackedPatches
from .patches import Patch
from .threads import Team


@dataclass(frozen=True)
class Scene:
    """An observation, aligned and cut up, in units where the PSF's peak is about 1."""

    patches: Sequence[Patch]
    imaging: Imaging
    patch_width: float  # in the unit of the patches' offsets
    middle_angle: float
    coverage: np.ndarray  # (y, x) how much the patches see of each sky pixel, at most about 1


class DataTerm:
    """Half the chi-square. Images and ``colours`` are as in `Imaging`."""

    def __init__(self, scene: Scene, structure: Structure, team: Team) -> None:
        self.scene = scene
        self.patches = scene.patches
        self.imaging = scene.imaging
        self.nuisance = Nuisance(scene.patches, structure, scene.patch_width)
        self.team = team
        self._star = scene.imaging.geometry.model_star
        self._shares = _balance(scene.patches, team.size)
        self._blocks = [
            PackedPatches(
                [self.patches[n] for n in share],
                self._statistics(member),
                scene.imaging.geometry.fwhm,
                scene.middle_angle,
            )
            for member, share in enumerate(self._shares)
        ]

    @property
    def can_thin(self) -> bool:
        return any(block.can_thin for block in self._blocks)

    def _statistics(self, member: int) -> list[PatchStatistics]:
        return [self.nuisance.patches[n] for n in self._shares[member]]

    def _refresh(self, member: int, hold_mean: bool = False) -> None:
        self._blocks[member].refresh(self._statistics(member), hold_mean)

    def led_by(self, team: Team) -> Self:
        """The same statistics, for another team of the same size."""
        twin = copy.copy(self)
        twin.team = team
        return twin

    def residuals(
        self,
        images: np.ndarray | None = None,
        colours: np.ndarray | None = None,
        extra: np.ndarray | None = None,
    ) -> Residuals:
        """A function that gives a patch's data, less the sky and a model-grid image ``extra``."""
        model = extra
        if images is not None and images.any():
            model = self.imaging.forward(images, self.team, colours)
            if extra is not None:
                model += extra
        return lambda n: self.patches[n].residual(model, self._star)

    def forget(self) -> None:
        for n, patch in enumerate(self.patches):
            self.nuisance.patches[n] = PatchStatistics(patch, self.nuisance.structure)

    def start(self, residuals: Residuals, sky_free: bool) -> None:
        """First statistics; ``sky_free`` ones are rough, but hardly hide what rotates."""

        def start(n: int) -> None:
            drift = self.patches[n].drift if sky_free else None
            self.nuisance.patches[n].start(residuals(n), drift)

        self.team.map(start, range(len(self.patches)))

    def leak(self, residuals: Residuals) -> np.ndarray:
        """For each patch, how many times too large the sky-free variances prove, at worst."""

        def excess(n: int) -> float:
            cleaner = PatchStatistics(self.patches[n], self.nuisance.structure)
            cleaner.start(residuals(n), self.patches[n].drift)
            return self.nuisance.patches[n].excess_over(cleaner)

        return np.array(self.team.map(excess, range(len(self.patches))))

    def learn(self, residuals: Residuals, sweeps: int = 1, hold: bool = False) -> None:
        for _ in range(sweeps):
            self.nuisance.update(residuals, self.team, hold)

    def slope(self, residuals: Residuals, colours: np.ndarray | None = None) -> np.ndarray:
        """The gradient.

        Call it after `start` or `learn`, and before `curvature`: it completes the statistics.
        """
        return self._slopes(residuals, colours, backwards=False)[0]

    def slope_and_null(
        self, residuals: Residuals, colours: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """As `slope`, and then the gradient for a sky that turned the other way: mostly noise."""
        return self._slopes(residuals, colours, backwards=True)

    def _slopes(
        self, residuals: Residuals, colours: np.ndarray | None, backwards: bool
    ) -> list[np.ndarray]:
        def add(member: int, models: np.ndarray) -> None:
            for n in self._shares[member]:
                patch = self.patches[n]
                values = self.nuisance.patches[n].weigh(residuals(n), patch.blend, learn=True)
                if backwards:
                    turns, own = mirrored(patch.turns, self.scene.middle_angle), values.copy()
                    spread_rotated(own, self._star, patch.points, turns, patch.gain, models[1])
                spread_rotated(values, self._star, patch.points, patch.turns, patch.gain, models[0])
            self._refresh(member)

        models = self.team.accumulate(add, (1 + backwards, *self.imaging.shape))
        return [-self.imaging.adjoint(model, self.team, colours) for model in models]

    @contextmanager
    def mean_held(self) -> Iterator[None]:
        """Within this block, the curvature is that of a mean which does not follow the sky."""
        self.team.each(lambda member: self._refresh(member, hold_mean=True))
        yield
        self.team.each(self._refresh)

    def curvature(
        self, images: np.ndarray, colours: np.ndarray | None = None, thinned: bool = False
    ) -> np.ndarray:
        """The Hessian, applied to ``images``; if ``thinned``, a cheaper one that is about right."""
        model = self.imaging.forward(images, self.team, colours)

        def add(member: int, out: np.ndarray) -> None:
            self._blocks[member].add_curvature(model, self._star, out, thinned)

        return self.imaging.adjoint(self.team.accumulate(add, model.shape), self.team, colours)

    def channel_products(
        self, models: Sequence[np.ndarray], among: Sequence[int] | None = None
    ) -> np.ndarray:
        """The Hessian between every channel of every model-grid image, (n * channels) square.

        Only the patches ``among`` count.
        """
        count, channels = len(models), self.imaging.shape[2]

        def products(n: int) -> np.ndarray:
            patch, statistics = self.patches[n], self.nuisance.patches[n]
            seen = np.concatenate([patch.sample(model, self._star) for model in models], axis=2)
            return products_of_channels(
                seen, statistics.ends, statistics.modes, statistics.spatial,
                statistics.node_whiteners(patch.blend), channels,
            )  # fmt: skip

        chosen = list(range(len(self.patches)) if among is None else among)
        zero = np.zeros((count * channels,) * 2)
        shares = self.team.spans(lambda a, b: sum(map(products, chosen[a:b]), zero), len(chosen))
        return sum(shares, zero)

    def noise_draws(self, count: int, seed: int) -> Iterator[np.ndarray]:
        """Gradients (channels, y, x) of noise drawn from the statistics.

        Their covariance is the Hessian.
        """
        whiteners = self.team.map(
            lambda n: self.nuisance.patches[n].node_whiteners(self.patches[n].blend),
            range(len(self.patches)),
        )
        most = max(len(p.turns) * p.gain.size for p in self.patches)
        random = np.random.default_rng(seed)

        def add(member: int, model: np.ndarray) -> None:
            for n in self._shares[member]:
                patch, statistics = self.patches[n], self.nuisance.patches[n]
                values = colour_noise(
                    white[starts[n] :], statistics.ends, statistics.modes, statistics.spatial,
                    whiteners[n],
                )  # fmt: skip
                spread_rotated(values, self._star, patch.points, patch.turns, patch.gain, model)

        for _ in range(count):
            # Stretches of one series that start at random are uncorrelated, and far cheaper.
            white = random.standard_normal(most + 2**16, np.float32)
            starts = random.integers(2**16, size=len(self.patches))
            yield self.imaging.adjoint(self.team.accumulate(add, self.imaging.shape), self.team)


def _balance(patches: Sequence[Patch], members: int) -> list[np.ndarray]:
    """Runs of neighbouring patches that cost about the same."""
    costs = np.cumsum([len(p.turns) * len(p.points) * (p.gain.shape[1] + 8) for p in patches])
    cuts = np.searchsorted(costs, costs[-1] * np.arange(1, members) / members)
    return np.split(np.arange(len(patches)), cuts)
