"""The likelihood of a disk within the frame, with all else that the data may hold marginalized."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._likelihood.approximate_model import ApproximateModel, Signal
from .._likelihood.hessian import Hessian
from .._likelihood.lopsided import lopsided_light
from .._runtime.threads import Team
from .._tuning import TUNING
from .axisymmetric import starlight_error
from .descent import Unknowns, nuisance_prior
from .matched_filter import value_at
from .on_disk import SearchOnDisk
from .state import Problem, State


class Patterns(NamedTuple):
    """Light on the sky whose amplitudes are nuisances, each with a standard deviation of 1."""

    images: np.ndarray  # (n, y, x)
    spectra: np.ndarray  # (n, channels)


@dataclass(frozen=True)
class MarginalLikelihood:
    """Quadratic in the disk, and expanded about a reconstruction. Threads may share it.

    Its nuisances are the halo, the background, and some `Patterns`. Disks are (channels, y, x) on
    the frames' pixels. Gradients are those of half the chi-square, under the real noise.
    """

    model: ApproximateModel
    on_grid: Hessian
    origin: np.ndarray  # the reconstructed disk
    spectrum: np.ndarray  # (channels,) of that disk
    patterns: Patterns
    at_origin: Signal  # the statistics' own gradient, on the sky grid
    covariance: np.ndarray  # of the nuisances, under the statistics' own noise
    still: slice  # the background and the residual starlight, among them
    excess: float  # the real noise over theirs, for a disk's shapes, with the model's own error
    point_excess: np.ndarray  # (y, x) the same for a point, without that error
    prior_excess: float  # the same as the reconstruction's prior allowed for it
    point_precision: np.ndarray  # (y, x) of a grey point's flux, under the real noise

    @cached_property
    def gradient(self) -> np.ndarray:
        """At the ``origin``."""
        return self._marginalized(self.at_origin)

    def change(self, step: np.ndarray) -> np.ndarray:
        """The Hessian times a ``step`` of the disk."""
        return self._marginalized(self._of_disk(step))

    def with_still_light_held(self) -> "MarginalLikelihood":
        """As in a reconstruction, whose sparsity would hand it the disk's axisymmetric part."""
        shared = self.covariance[:, self.still]
        explained = shared @ np.linalg.solve(shared[self.still], shared.T)
        return replace(self, covariance=self.covariance - explained)

    def nuisances(self, disk: np.ndarray) -> np.ndarray:
        """Their likeliest moves beside this disk. The last are the sources' growths and shifts."""
        change = self._of_disk(disk - self.origin)
        pulls = (_on_nuisances(own, self.patterns) for own in (self.at_origin, change))
        return -self.covariance @ sum(pulls)

    def _marginalized(self, gradient: Signal) -> np.ndarray:
        """What is left of a gradient once the nuisances have followed it."""
        amplitudes = (self.covariance @ _on_nuisances(gradient, self.patterns)).astype(np.float32)
        of_halo, of_patterns = np.split(amplitudes, [self.model.nuisances.size])
        sky = np.tensordot(self.patterns.spectra.T * of_patterns, self.patterns.images, 1)
        left = gradient.images - self._hessian(Signal(sky, None, of_halo)).images
        return self.model.data.geometry.crop(left) / np.float32(self.excess**2)

    def _of_disk(self, step: np.ndarray) -> Signal:
        return self._hessian(Signal(self.model.data.geometry.extend(step)))

    def _hessian(self, signal: Signal) -> Signal:
        return self.model.adjoint(self.on_grid(self.model.grid(signal)))


def marginal_likelihood(search: SearchOnDisk) -> MarginalLikelihood:
    """About the reconstruction that was searched."""
    problem, state = search.problem, search.state
    model, crop = replace(problem.approximate, team=Team()), state.sources.geometry.crop
    on_grid, patterns = Hessian(model.data, state.statistics, model.team), _patterns(problem, state)
    nothing, size = 0 * state.images[:1], model.nuisances.size
    units = [Signal(nothing, state.colours[:, :1], one) for one in np.eye(size, dtype=np.float32)]
    units += [Signal(image[None], spectrum[:, None]) for image, spectrum in zip(*patterns)]
    products = np.array(
        [_on_nuisances(model.adjoint(on_grid(model.grid(one))), patterns) for one in units]
    )
    excess, signal = _disk_noise(search)
    prior = linalg.block_diag(
        nuisance_prior(problem, state, held=False)[1], np.eye(len(units) - size)
    )
    whole = (products + products.T) / 2 + excess**2 * prior
    scale = np.outer(*[np.diag(whole) ** -0.5] * 2)
    (precision,), _, seen, *_ = search.sensitivity
    residuals, lopsided = state.steady_residuals(model), lopsided_light(model, state.disk())
    at_origin = model.gradient(state.statistics, lambda n: residuals(n) - lopsided(n))
    return MarginalLikelihood(
        model=model,
        on_grid=on_grid,
        origin=crop(state.disk()),
        spectrum=state.spectrum,
        patterns=patterns,
        at_origin=at_origin._replace(on_grid=None),
        covariance=scale * np.linalg.inv(scale * whole + 1e-6 * np.eye(len(scale))),
        still=slice(
            model.nuisances.halo_size, size + TUNING.halo_rings * model.nuisances.has_still_light
        ),
        # The forward model errs by a share of the signal, however bright that is.
        excess=float(np.hypot(excess, TUNING.sampling_error * signal)),
        point_excess=crop(search.noise_excess),
        prior_excess=float(np.median(state.excess)),
        point_precision=crop(seen * precision / search.noise_excess**2),
    )


def _on_nuisances(gradient: Signal, patterns: Patterns) -> np.ndarray:
    assert gradient.amplitudes is not None
    by_channel = np.tensordot(patterns.images, gradient.images, ((1, 2), (1, 2)))
    return np.append(
        gradient.amplitudes, np.sum(by_channel * patterns.spectra, axis=1, dtype=float)
    )


def _patterns(problem: Problem, state: State) -> Patterns:
    """Residual starlight, light beyond the frame, and the sources."""
    geometry, annuli = state.sources.geometry, problem.annuli
    offset, disk = geometry.sky_offsets(), state.images.mean(axis=0)
    light, outside = annuli.blur(disk), 1 - geometry.extend(np.ones(geometry.frame_shape))
    level = np.sqrt(np.average(light**2, weights=outside * annuli.coverage + 1e-9))
    fading = level / np.maximum(2 * annuli.radius / min(geometry.frame_shape), 1) ** 2
    turns = [np.exp(1j * order * np.angle(offset)) for order in range(TUNING.outer_orders)]
    waves = [own.real for own in turns] + [own.imag for own in turns[1:]]
    unknown = [outside * wave * own for wave in waves for own in (light, fading)]
    if problem.approximate.nuisances.has_still_light:
        nodes = np.log(problem.approximate.nuisances.nodes.ravel())
        starlight = starlight_error(problem, state)
        place = np.log(annuli.radius + 1)
        unknown = [starlight * np.interp(place, nodes, one) for one in np.eye(len(nodes))] + unknown
    sources, channels = Unknowns(state), len(state.spectrum)
    spectra = [*[state.spectrum] * len(unknown), *sources.spectra.reshape(-1, channels)]
    return Patterns(
        np.array([*unknown, *sources.stamps], np.float32), np.array(spectra, np.float32)
    )


def _disk_noise(search: SearchOnDisk) -> tuple[float, float]:
    """The real noise over the statistics', for shapes like the disk's; and its S/N under theirs.

    Patches are taken to be independent, so the broader a shape, the more its noise is understated.
    With the rotation reversed, the residuals show by how much more than for a point.
    """
    problem, state, geometry = search.problem, search.state, search.sources.geometry
    model, annuli, colours = problem.approximate, problem.annuli, state.spectrum[:, None]
    light, offset = annuli.blur(state.images.mean(axis=0)).clip(0), geometry.sky_offsets()
    image = light + 1e-3 * state.probed.noise.min() * annuli.coverage
    x, y = offset.real, offset.imag
    dy, dx = np.gradient(image)
    shapes = np.array(
        [image, x * image, y * image, dx, dy, x * dx + y * dy, x * dy - y * dx], np.float32
    )
    hessian = model.hessian(state.statistics)
    pulls = np.array([hessian(Signal(shape[None], colours)).images[0] for shape in shapes])
    products = np.einsum("iyx,jyx->ij", pulls, shapes, dtype=float)
    null = model.gradient(state.statistics, state.steady_residuals(model), colours, True).images[0]
    turned = [
        value_at(null, (np.exp(1j * angle) * offset).view(float).reshape(-1, 2) + geometry.sky_star)
        for angle in np.linspace(0, 2 * np.pi, 2 * TUNING.directions, endpoint=False)
    ]
    scale = np.diag(products) ** -0.5
    on_shapes = np.array(turned) @ shapes.reshape(len(shapes), -1).T * scale
    inverse = np.linalg.pinv(products * np.outer(scale, scale), 1e-3)
    of_shapes = np.mean(on_shapes @ inverse * on_shapes)
    weights = (image / state.probed.noise) ** 2 * annuli.coverage
    of_points = np.average(search.noise_excess**2, weights=weights)
    return float(np.sqrt(max(of_shapes, 1) * of_points)), float(products[0, 0] ** 0.5)
