"""Every constant of the estimator that is a choice, with its unit and its reason.

Constants that follow from a definition or from floating point stay where they are used. "Noise" is
the standard deviation of one pixel's flux, were all others known. "Brightness" is that of the
disk's best-seen parts. No constant carries a unit of the data.
"""

from dataclasses import dataclass

Pair = tuple[float, float]


@dataclass(frozen=True)
class Tuning:
    """The choices, in the order in which a reconstruction meets them."""

    # Grids
    data_samples: float = 3.0  # a FWHM: a diffraction-limited image loses nothing
    model_samples: float = 4.0  # a FWHM: quadratic splines are then good to 0.3 %
    patch_width: float = 2.6  # FWHM: a larger patch has more correlations than it can learn
    rows: tuple[int, int] = (96, 384)  # frames are averaged down to this, more if they would smear
    ruined: float = 25.0  # times the usual fluctuations: such a frame is dropped
    opaque: float = 0.1  # a lower transmission, or share of the sequence, shows nothing
    node_tolerance: float = 1e-5  # share of a speckle's variance that interpolation may miss
    thinned_nodes: int = 20  # in the solver's steps, so that a pixel costs the same anywhere
    blur_tolerance: float = 5e-3  # of the blur in those steps: each round starts from the exact one
    thinning_caution: float = 1.3  # too large a Hessian slows the rounds; too small, they overshoot

    # Statistics
    speckle_modes: int = 4  # spectral modes with factors of their own; the others hold only noise
    many_channels: int = 5  # with fewer, no spectral mode is surely free of starlight
    few_frames: int = 4  # with no more, a patch's covariances are singular, so patches share them
    slow_speckles: float = 10.0  # first guess of their variance, over the fast fluctuations'
    static_speckles: float = 100.0  # the same for the variance of their mean
    pool_extent: Pair = (3.0, 1.0)  # patches, along and across a circle
    pool_weight: float = 2.0  # samples a pixel that the pool's spatial correlation counts for
    least_shrinkage: float = 0.01  # of a pooled correlation, which keeps it invertible
    least_variance: float = 1e-3  # of the median: no frame or pixel is surer than that
    most_frame_weight: float = 0.9  # in the mean; unchecked, one frame takes it all
    leak: float = 2.0  # a fall in variance which shows that the sky was still in the statistics
    weak_smoothness: float = 0.03  # over the noise, while the statistics are learnt
    quiet_share: float = 0.25  # of an annulus, in which the real noise is measured
    most_excess: float = 2.5  # of that noise over what the reversed rotation shows

    # The halo, the background and the disk's spectrum
    halo_rings: int = 6  # enough for a power law that bends, too few to imitate a disk's edges
    halo_share: float = 0.07  # of the local starlight: the prior's width for each of its patterns
    background_share: float = 3.0  # of the outer starlight
    spectra: Pair = (0.7, 0.15)  # prior on slopes across the band, and on single channels
    faintest_channel: float = 0.02  # of the brightest, in the disk's spectrum

    # The prior; the manual's page on the method has the formula
    first_weights: Pair = (0.3, 0.03)  # over the noise squared: on the gradient and the value
    smoothness: float = 0.025
    sparsity: Pair = (0.002, 0.03)  # above 0, and below
    greyness: Pair = (0.03, 0.03)
    light_width: float = 0.6  # FWHM over which the local light is measured
    pool_width: float = 2.0  # FWHM over which its trend and its gradient's covariance are
    anisotropy: float = 1.5  # power of that covariance's axis ratio
    least_axis_ratio: float = 1e-3
    least_trend: float = 0.03  # brightness
    least_slope: Pair = (0.02, 0.005)  # local light and brightness, a pixel, that is always allowed
    darkest: float = 0.1  # share of the field
    dark: float = 0.015  # brightness that an empty pixel may have
    doubt: float = 7.0  # noise over brightness, from which the image no longer sets the weights
    model_error: float = 0.01  # brightness
    least_brightness: float = 0.2  # noise

    # Solvers
    max_iter: int = 1000
    most_rounds: int = 12  # of any loop that should settle
    iterations: int = 7  # a round
    learning_iterations: int = 12
    worth: float = 0.02  # fall of the cost, an iteration and a pixel, for which a round goes on
    longest_round: int = 5  # times its plan
    tolerances: Pair = (0.02, 0.01)  # change of the sky over a round: of the weights, of the last
    memory: int = 10  # steps that the quasi-Newton solver remembers
    paper_weights: Pair = (0.2, 0.08)
    paper_tolerance: float = 1e-4  # change over a hierarchical step
    slow_iterations: int = 60  # a round, of the strategies that alternate
    sure_freedom: float = 1.4  # against weights that are too weak (Kim & Gu 2004)

    # The preconditioner, which changes the time but not the answer
    azimuthal_orders: int = 40
    sampled_orders: int = 5  # from which the others are interpolated
    ring_spacing: Pair = (0.4, 15.0)  # FWHM, and the separation from which it grows
    radial_step: float = 0.5  # pixels between the samples of a profile
    profile_reach: float = 3e-3  # of its peak: a patch that sees less of a ring leaves it out
    patches_a_ring: int = 6
    noise_draws: int = 4
    damping: Pair = (1e-5, 0.02)  # of the Hessian's diagonal: on values, and on gradients
    halo_damping: float = 0.03  # of its own Hessian
    pixel_overlap: float = 8.0  # the Hessian's largest gain over its diagonal
    trade_cost: float = 3e-3  # of a source's precision, when it trades flux with the pixels

    # Point sources and error bars
    detection: float = 5.0  # S/N
    candidate: float = 3.5  # S/N from which a peak is listed
    glaring: float = 0.4  # share of the variance along its track that a very bright source explains
    most_searches: int = 4
    most_sources: int = 40
    sidelobe: float = 0.4  # a peak under this share of the strongest waits until that is subtracted
    source_box: float = 1.5  # pixels that a given source may move: the paper's 3 x 3 box
    source_tolerance: float = 1e-3  # relative change of the fluxes: the paper's eta
    annulus_width: float = 0.7  # FWHM of the annuli in which the noise is measured
    map_draws: tuple[int, int] = (256, 32)  # of noise behind a map: over the channels, and least
    frequencies: int = 12  # and directions, in which a disk's absorption of a point is summed
    directions: int = 8
    outer_orders: int = 5
    error_draws: int = 4
    evident_disk: float = 100.0  # squared S/N of its pixels together: with less, it may be noise


TUNING = Tuning()
