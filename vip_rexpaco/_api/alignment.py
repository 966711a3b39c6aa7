"""From a checked observation to aligned patches, and the direct model that goes with them."""

import numpy as np

from .._covariance.covariances import Structure
from .._covariance.learning import is_short
from .._inputs.observation import Observation
from .._inputs.sequence import aligned_sequence
from .._likelihood.approximate_model import ApproximateModel
from .._operators.align import ChannelAligner
from .._operators.annuli import radial_profile
from .._operators.geometry import Geometry, make_geometry
from .._operators.imaging import Imaging, derotated_psf
from .._operators.nuisances import Nuisances
from .._operators.patches import cut_patches
from .._operators.patchwork import Patchwork, coverage_of
from .._runtime.threads import Team
from .._tuning import TUNING
from .units import Units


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
    # The fewer the channels, the more a temporal correlation relies on a patch's pixels.
    width = patch_size or geometry.fwhm * TUNING.patch_widths[structure.constrains_mean(channels)]
    side = max(round(width / geometry.data_step), 2)
    aligners = [ChannelAligner(geometry, channel) for channel in range(channels)]
    aligned, timeline = aligned_sequence(observation, geometry, aligners, team)
    after_blur, radius = observation.transmission.astype(np.float32), geometry.sky_radius()
    before_blur: np.ndarray | float = 1.0
    if not radial_gradient:
        profile = radial_profile(after_blur, geometry.crop(radius))
        before_blur, after_blur = np.interp(radius, *profile).astype(np.float32), after_blur**0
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
    lobes = structure.pooled and not is_short(data)
    still_light = lobes and structure.constrains_mean(len(data.live_channels))
    nuisances = Nuisances(geometry, imaging.psf_sums, after_blur, lobes, still_light)
    return ApproximateModel(data, imaging, nuisances, team, psf)
