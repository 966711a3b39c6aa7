"""From a checked observation to aligned patches, and the direct model that goes with them."""

import numpy as np

from .._covariance.covariances import Structure
from .._covariance.learning import is_short
from .._inference.state import Plan
from .._inputs.angles import LEAST_ROTATION
from .._inputs.observation import Observation
from .._inputs.options import Options
from .._inputs.sequence import aligned_sequence
from .._likelihood.approximate_model import ApproximateModel
from .._likelihood.full_model import FullModel
from .._likelihood.likelihood import Likelihood
from .._operators.align import ChannelAligner
from .._operators.annuli import radial_profile
from .._operators.frame_imaging import FrameImaging
from .._operators.geometry import Geometry, make_geometry
from .._operators.imaging import Imaging, derotated_psf
from .._operators.nuisances import Nuisances
from .._operators.patches import cut_patches
from .._operators.patchwork import Patchwork, coverage_of
from .._runtime.threads import Team
from .._tuning import TUNING
from .units import Units


def likelihood_of(units: Units, options: Options, plan: Plan, team: Team) -> Likelihood:
    """With no statistics yet."""
    seen, structure = units.observation, plan.structure
    model = make_model(seen, structure, team, options.patch_size, options.radial_gradient)
    channels = len(model.data.live_channels)
    by_spectrum = structure.constrains_mean(channels) and not is_short(model.data)
    if np.ptp(seen.angles) < LEAST_ROTATION and seen.reference is None and not by_spectrum:
        raise ValueError(
            "angle_list spans no rotation: that needs cube_ref, or at least "
            f"{TUNING.many_channels} channels (got {channels}) with the default preset and "
            "covariance"
        )
    if options.forward != "full":
        return Likelihood(model)
    psf, count = seen.psf[:, None] if seen.frame_psf is None else seen.frame_psf, len(seen.angles)
    frames = FrameImaging(units.geometry, seen.angles, psf / units.psf_peak)
    batch = min(max(count // 4, 5), count) if options.solver == "adam" else None
    return Likelihood(model, full=FullModel(model, frames, batch))


def geometry_of(observation: Observation) -> Geometry:
    return make_geometry(
        observation.cube.shape[2:],
        observation.cxy,
        observation.angles,
        observation.scales,
        observation.fwhm,
    )


def make_model(
    observation: Observation,
    structure: Structure,
    team: Team,
    patch_size: int | None = None,
    radial_gradient: bool = True,
) -> ApproximateModel:
    """Align, and cut into patches ``patch_size`` pixels wide."""
    geometry, channels = geometry_of(observation), len(observation.scales)
    width = patch_size or geometry.fwhm * TUNING.patch_width
    side = max(round(width / geometry.data_step), 2)
    aligners = [ChannelAligner(geometry, channel) for channel in range(channels)]
    aligned, timeline = aligned_sequence(observation, geometry, aligners, team)
    after_blur, radius = observation.transmission.astype(np.float32), geometry.sky_radius()
    on_sky = np.interp(radius, *radial_profile(after_blur, geometry.crop(radius))).astype(
        np.float32
    )
    before_blur: np.ndarray | float = 1.0
    if not radial_gradient:
        before_blur, after_blur = on_sky, after_blur**0
    transmission = np.array([aligner.resample(after_blur) for aligner in aligners]).clip(0)
    patches = cut_patches(aligned, transmission, geometry, timeline, side, team)
    if not patches:
        raise ValueError(
            f"cube has no patch of {width:.0f} pixels square with enough valid pixels and frames; "
            "check mask and the missing pixels, or lower patch_size"
        )
    middle = float(observation.angles.min() + observation.angles.max()) / 2
    data = Patchwork(
        patches, geometry, timeline, side, middle, coverage_of(patches, geometry, team)
    )
    psf = observation.psf / Units(observation, geometry).psf_peak
    derotated = np.array(team.map(lambda own: derotated_psf(own, observation.angles), psf))
    imaging = Imaging(geometry, derotated, before_blur)
    nuisances = Nuisances(geometry, imaging.psf_sums, after_blur, structure.nuisances)
    return ApproximateModel(data, imaging, nuisances, team, psf, on_sky)
