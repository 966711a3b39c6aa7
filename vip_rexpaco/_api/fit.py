"""From a likelihood to a disk's measurements."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from .._inference.descent import Unknowns
from .._inference.fit.belt import GEOMETRY, Belt
from .._inference.fit.first_guess import edge_on_guess, first_guess
from .._inference.fit.least_squares import Fit, first_trial, fit
from .._inference.fit.posterior import belt_measurements, propagated, sampled
from .._inference.nights import residual_snr
from .._inference.on_disk import SearchOnDisk
from .._inputs.options import whole_number
from .._runtime.threads import team_of
from .._runtime.warn import recorded, recording, warn
from .._tuning import TUNING
from ..exceptions import ConvergenceWarning, InputWarning
from ..results import FitDetails, FitResult
from .likelihood import DiskLikelihood
from .models import named_model
from .source_table import table_on_disk
from .units import Units

_BELT = {
    "radius": "pix",
    "width": "pix",
    "inclination": "deg",
    "position_angle": "deg",
    "offset_x": "pix",
    "offset_y": "pix",
    "thickness": "pix",
    "asymmetry": "",
}
_NOISY_MISFIT = 1.3  # what noise alone gives, one time in twenty
_MOST_MISFIT = 2.5  # beyond what noise gives, even where its level is understated by half


def fit_disk(
    likelihood: DiskLikelihood, model: Any = None, start: Any = None, *, samples: int = 0
) -> FitResult:
    """Fit a model of the disk, and of its spectrum, to one night or several.

    The default model needs no guess. It is a free radial profile times a free phase function, on an
    inclined plane. Its parameters are the ``radius`` of the profile's peak and its full ``width``
    at half maximum; the ``inclination``; the ``position_angle`` of the major axis, from +y towards
    -x; the centre's ``offset_x`` and ``offset_y`` from the star; the ``thickness``, a
    standard deviation; and the ``asymmetry`` g of the nearest Henyey-Greenstein function. The
    radius and the width are NaN if the profile has no peak, or does not fall to half on both sides.

    Parameters
    ----------
    likelihood : DiskLikelihood
        Of one night, or the sum of several.
    model : callable or vip_hci.fm.ScatteredLightDisk, optional
        A function of named parameters that returns an image as `DiskLikelihood` takes it. A (y, x)
        image gets a free spectrum. Of a ``ScatteredLightDisk``, the parameters are ``flux_max``,
        ``itilt``, ``pa``, ``a``, ``ain``, ``aout`` and, for a Henyey-Greenstein function, ``g``.
    start : dict, optional
        The parameters of ``model`` that are to be fitted, and their first values. By default they
        are all fitted, from the function's defaults or the disk's own values.
    samples : int
        Draw so many samples from the posterior with emcee, at ten evaluations each.

    Returns
    -------
    FitResult
        If the model does not fit, a warning says so, and the errors grow with the misfit.

    Raises
    ------
    ValueError
        For a bad model, or if the default model finds no disk to fit.

    Examples
    --------
    >>> from vip_rexpaco import DiskLikelihood
    >>> from vip_rexpaco.simulate import inject_disk, simulate
    >>> night, (y, x) = simulate(channels=2, frames=12, size=41), np.indices((41, 41)) - 20
    >>> ring = 1e-5 * np.exp(-((np.hypot(x, 2 * y) - 15) ** 2) / 6)
    >>> cube = inject_disk(night.cube, night.angles, night.psf, ring)
    >>> likelihood = DiskLikelihood(cube, night.angles, night.scale_list, night.psf, verbose=False)
    >>> found = fit_disk(likelihood)
    >>> print(f"{found.parameters.loc['inclination']['value']:.0f}")
    60
    """
    if not isinstance(likelihood, DiskLikelihood):
        raise ValueError(f"likelihood must be a DiskLikelihood, got {type(likelihood).__name__}")
    if model is None and start is not None:
        raise ValueError("start is for a model of your own; the default model needs none")
    count, parts = whole_number("samples", samples, 0), likelihood._parts
    search, units, belt = parts.search, parts.units, Belt(parts.units.geometry)
    with recording():
        if model is None:
            trial = first_trial(belt, _start_of(belt, likelihood), search.state.spectrum)
        else:
            own = named_model(model, start, units.canonical)
            trial = first_trial(own, np.array(list(own.start.values())), search.state.spectrum)
            for index, name in enumerate(own.start):
                if not trial.column(index).any():
                    raise ValueError(f"the model's image does not change with {name}, at its start")
        with team_of(parts.threads) as team:
            found = fit(likelihood._nights, trial, team)
            if model is None and found.misfit > _NOISY_MISFIT:
                other = first_trial(belt, edge_on_guess(belt, trial.own), search.state.spectrum)
                fits = found, fit(likelihood._nights, other, team)
                found = min(fits, key=Fit.whole_cost)
        widening = np.sqrt(max(found.misfit**2 + 1 - _NOISY_MISFIT**2, 1))
        found = found._replace(covariance=found.covariance * widening**2)
        _warn_of_a_poor(found)
        if model is None:
            names, measure, walking = _BELT, belt_measurements(found, belt), GEOMETRY
            tables = _profile(found, belt, units), _phase_function(found, belt)
        else:
            names, walking = dict.fromkeys(own.start, ""), len(own.start)
            measure, tables = lambda values: values[:walking], (None, None)
        values, covariance = propagated(found, measure)
        errors = np.sqrt(np.diag(covariance))
        parameters = Table(
            {"name": [*names], "value": values, "error": errors, "unit": [*names.values()]}
        )
        parameters.add_index("name")
        chain = (
            np.array([*map(measure, sampled(found, walking, count, widening))]) if count else None
        )
        beside = _with_moved_sources(search, found)
        sources = table_on_disk(beside, units)[beside.sources.active]
        disk, extend = found.trial.disk, units.geometry.extend
        outside = search.state.disk() - extend(found.nights[0].likelihood.origin)
        return FitResult(
            parameters=parameters,
            covariance=covariance,
            deconvolved=units.cube(units.deconvolved(extend(disk) + beside.sources.sharp_sky())),
            reblurred=units.cube(units.reblurred(extend(disk) + outside + beside.sources.sky())),
            snr=residual_snr(found.nights, disk),
            spectrum=_spectrum(found, units),
            profile=tables[0],
            phase_function=tables[1],
            sources=sources,
            details=FitDetails(
                parts.setup,
                found.misfit,
                found.misfit < _MOST_MISFIT,
                chain,
                likelihood._warnings + (recorded() or ()),
            ),
        )


def _start_of(belt: Belt, likelihood: DiskLikelihood) -> np.ndarray:
    search, first = likelihood._parts.search, likelihood._nights[0]
    origin, annuli = first.likelihood.origin, search.problem.annuli
    snr = 1 / first.gain(origin)[1]
    if not snr > TUNING.candidate:
        raise ValueError(
            "the data show no disk to fit: the reconstruction is lost in the noise. For an "
            "upper limit, fit the brightness of a model of your own"
        )
    if snr < TUNING.detection:
        warn(
            f"the disk is not clearly detected (its S/N is {snr:.1f}), so the fit may describe "
            "noise. For an upper limit, fit the brightness of a model of your own.",
            InputWarning,
        )
    light = annuli.blur(origin.mean(axis=0))
    precision = first.likelihood.point_precision
    return first_guess(
        belt, light, precision / (1 + precision * (TUNING.opaque * light.max()) ** 2)
    )


def _warn_of_a_poor(found: Fit) -> None:
    if found.misfit >= _MOST_MISFIT:
        warn(
            f"the model does not describe the disk: what it leaves is {found.misfit:.1f} times the "
            "noise. Its errors were widened to suit, but its parameters may not mean what "
            "their names say. Look at the result's snr map.",
            InputWarning,
        )
    elif not found.converged:
        warn("the fit was still moving by about its errors when it ended", ConvergenceWarning)


def _with_moved_sources(search: SearchOnDisk, found: Fit) -> SearchOnDisk:
    """With the fluxes and the positions that suit the fitted disk."""
    unknowns, sources = Unknowns(search.state), search.sources
    moves = found.nights[0].likelihood.nuisances(found.trial.disk)
    moved = unknowns.moved_sources(sources, moves[len(moves) - len(unknowns.stamps) :])
    measurements = [
        replace(
            one,
            flux=one.flux + gained,
            smooth_flux=one.smooth_flux + gained,
            evidence=one.evidence + one.precision @ gained,
        )
        for one, gained in zip(sources.measurements, moved.fluxes - sources.fluxes)
    ]
    return replace(search, sources=replace(moved, measurements=tuple(measurements)))


def _columns(name: str, values: np.ndarray, covariance: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values, f"{name}_err": np.sqrt(np.diag(covariance).clip(0))}


def _spectrum(found: Fit, units: Units) -> Table:
    trial, setup = found.trial, units.observation.setup
    sums = np.array(
        [trial.column(n).sum(axis=(1, 2), dtype=float) for n in range(len(trial.values))]
    )
    first = trial.disk.sum(axis=(1, 2), dtype=float)

    def flux(values: np.ndarray) -> np.ndarray:
        return units.by_channel(first + (values - trial.values) @ sums) * units.flux

    table = Table({"channel": np.arange(len(first))})
    if setup.wavelengths is not None:
        table["wavelength"] = setup.wavelengths
        table["wavelength"].unit = setup.wavelength_unit or None
    for name, derived in ("flux", flux), ("reflectance", lambda own: flux(own) / flux(own).mean()):
        values, covariance = propagated(found, derived)
        table.update(_columns(name, values, covariance) | {f"{name}_covariance": covariance})
    return table


def _profile(found: Fit, belt: Belt, units: Units) -> Table:
    radii = np.arange(np.ceil(belt.frame.fwhm), np.abs(belt.offsets).max())
    splines, count = belt.splines(radii) * units.flux, len(belt.lower)
    columns = _columns(
        "brightness", *propagated(found, lambda own: splines @ belt.split(own[:count])[2])
    )
    return Table({"radius": radii} | columns)


def _phase_function(found: Fit, belt: Belt) -> Table:
    (inclination, angle), count = np.deg2rad(found.trial.values[:2]), len(belt.lower)
    sines = np.sin(np.linspace(np.pi / 2, -np.pi / 2, 19))
    columns = _columns(
        "value", *propagated(found, lambda own: belt.phase_function(own[:count], sines))
    )
    angles = np.rad2deg(np.arccos(sines * abs(np.sin(inclination))))
    near = np.rad2deg(angle) + 90 * belt.near_side(found.trial.own) * np.sign(np.cos(inclination))
    return Table({"scattering_angle": angles} | columns, meta={"near_side": float(near % 360)})
