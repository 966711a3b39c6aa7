"""Every constant of the estimator that is a choice, with its unit and its reason.

Constants that follow from a definition or from floating point stay where they are used. "Noise" is
the standard deviation of one pixel's flux, were all others known. "Brightness" is that of the
disk's best-seen parts. No constant carries a unit of the data.
"""

from dataclasses import dataclass

Pair = tuple[float, float]
Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Tuning:
    """The choices, in the order in which a reconstruction meets them."""

    # Grids
    data_samples: float = 3.0  # a FWHM: a diffraction-limited image loses nothing
    model_samples: float = 4.0  # a FWHM: quadratic splines are then good to 0.3 %
    patch_widths: Pair = (2.9, 2.2)  # FWHM, for few channels and for many
    many_channels: int = 5  # with fewer, no spectral mode is surely free of starlight
    rows: tuple[int, int] = (96, 384)  # frames are averaged down to this, more if they would smear
    ruined: float = 25.0  # times the usual fluctuations: such a frame is dropped
    node_tolerance: float = 1e-5  # share of a speckle's variance that interpolation may miss
    subsampled_nodes: int = 12  # in the solver's steps, so that a pixel costs the same anywhere
    blur_tolerance: float = 5e-3  # of the blur in those steps: each round starts from the exact one
    subsampling_caution: float = 1.3  # too large a Hessian is slow; too small, it overshoots

    # Statistics
    speckle_modes: int = 4  # spectral modes with factors of their own; the others hold only noise
    slow_speckles: float = 10.0  # first guess of their variance, over the fast fluctuations'
    static_speckles: float = 100.0  # the same for the variance of their mean
    pool_extent: Pair = (3.0, 1.0)  # patches, along and across a circle
    pool_weight: float = 2.0  # samples a pixel that the pool's spatial correlation counts for
    least_shrinkage: float = 0.01  # of a pooled correlation, which keeps it invertible
    pixel_prior: float = 2.0  # samples that a patch's median variance counts for, in each pixel's
    least_variance: float = 1e-3  # of the median: no frame or pixel is surer than that
    most_frame_weight: float = 0.9  # in the mean; unchecked, one frame takes it all
    few_frames: int = 4  # with no more, a patch's covariances are singular, so patches share them

    # The halo and the background
    halo_rings: int = 6  # enough for a power law that bends, too few to imitate a disk's edges
    halo_span: Pair = (1.7, 0.62)  # from so many FWHM to this share of the frame
    halo_share: float = 0.2  # prior standard deviation, over the local starlight; half for lobes
    lobes: float = 0.008  # theirs, where no spectrum tells them from a disk
    lobes_on_law: float = 2.5  # times more, for lobes that fade as turbulence makes them
    halo_overlap: float = 0.8  # a ring's width, over their spacing
    residual_starlight: float = 0.02  # share that does not fade with the wavelength, or is flat
    featureless: Pair = (3.0, 8.0)  # under this S/N of any structure, so many times more of it
    ring_quantile: float = 0.15  # of a circle that lies below its axisymmetric part
    held_background: float = 1e4  # times its prior precision, for the part that is a flat sky
    background_spread: float = 6.0  # a background in the disk's colour, over the rest of it
    evident_background: float = 0.3  # of the outer starlight, from which it is warned of
    outer_field: Pair = (0.76, 0.92)  # of the largest separation, where a flat level is measured

    # Learning the statistics
    most_sky_free_rounds: int = 30
    leak: float = 2.0  # a fall in variance which shows that the sky was still in the statistics
    weak_smoothness: float = 0.02  # over the noise squared
    under_sources: float = 6.0  # that, where a source is fitted

    # The disk's jitter; a shift counts in FWHM
    jitter: float = 0.1  # prior standard deviation of a row's flux and shift
    least_jitter: float = 0.012  # of its spread
    jitter_evidence: float = 2.0  # that spread, over the gap between the disk's two sides
    jitter_sweeps: int = 2  # in turn with the statistics, which had learnt about half of it
    jitter_patches: int = 24  # the brightest tell nearly all

    # The prior
    smoothness: float = 3.3  # over the local brightness: light changes by a few % a pixel
    smoother_under_sources: float = 4.0  # so many times more, or the disk would share their flux
    least_step: Pair = (0.02, 0.09)  # local brightness and noise: smaller ones cost their square
    faint_parts: float = 0.15  # brightness that is expected where nothing shows yet
    evident: Pair = (0.015, 0.11)  # brightness plus noise that halve the sparsity
    surroundings: Pair = (0.9, 1.5)  # the radius that holds this share of the light, times this
    anisotropy: float = 500.0  # smoothing along a clear structure, over that across it
    steepness: int = 6  # the power of every soft step
    first_excess: float = 1.5  # the real noise over the statistics', until it is measured
    most_shrinkage: float = 1.5  # of the disk by the prior, that the next weights allow for
    most_reweightings: int = 8
    settled: float = 0.01  # change of the re-blurred image over a round
    no_change: float = 0.04  # noise: less does not count as a change

    # Colours
    local_bends: float = 0.01  # of the whole spectrum's: narrow, or starlight would take them up
    tint: float = 0.04  # of the light and of the noise: room for a colour of a pixel's own
    settled_spectrum: float = 0.1  # its change over a round; the later rounds do the rest
    slope_spread: float = 0.1  # narrow, as starlight in a faint image pulls the slope to its own
    colour_scale: float = 2.0  # FWHM: the broadest details from which the colour is measured
    spectrum_spread: Pair = (0.7, 0.15)  # prior on slopes, and on single channels

    # Solvers
    memory: int = 10  # steps that the quasi-Newton solver remembers
    ring_patches: int = 6  # that stand for a whole ring of them, in the preconditioner
    iterations: int = 20  # a round
    weak_iterations: tuple[int, int] = (12, 200)  # with hardly any prior; a spectrum moves slowly
    weak_tolerances: Pair = (0.015, 0.0015)  # of the cost, a pixel: in early rounds, and the last
    freeing_iterations: int = 8  # of the last round, whose channels differ by little but noise
    peak_gain: float = 15.0  # the Hessian at the PSF's scale, over its diagonal
    trade_reach: int = 7  # pixels around a source that are solved with it; its stamp has 5
    trade_damping: Pair = (0.005, 0.001)  # of their diagonal and of its own: the Hessian varies
    pinning: float = 0.1  # of that diagonal, which a pixel at its bound adds to its ring
    damping: float = 1e-6  # of its largest value
    first_damping: float = 100.0  # times more, while faint modes wait for better statistics
    nuisance_damping: float = 1e3  # times more: what they and the sky share goes to the sky
    probing_budget: int = 700_000  # pixels times channels: small cubes need and afford more probes
    adam_rate: float = 0.01  # of the local brightness, a step
    paper_tolerances: Pair = (1e-4, 1e-6)  # a hierarchical step; a round of the others
    paper_damping: float = 0.03  # statistics that follow the sky would absorb a bolder step
    slow_iterations: int = 60  # a round, of the strategies that alternate

    # Point sources
    detection: float = 5.0  # S/N
    rough_detection: float = 6.5  # S/N under the first statistics, which leave slow speckles in
    candidate: float = 3.5  # S/N from which a peak is listed
    most_sources: int = 40
    sidelobe: float = 0.4  # a peak under this share of the strongest waits until that is subtracted
    brightest_share: float = 0.4  # of the variance on its track that a very bright source explains
    source_box: float = 1.5  # pixels that a given source may move: the paper's 3 x 3 box
    source_tolerance: float = 1e-3  # relative change of the fluxes: the paper's eta
    settled_source: float = 0.05  # noise: a smaller change of a flux does not count
    settling_rounds: int = 10  # most steps in which sources are fitted
    trial: float = 4.5  # S/N from which a peak on a disk is tried as a source
    line_penalty: float = 2.0  # S/N, for seeking a source in every channel on its own
    knots: float = 0.08  # of a disk's light: the standard deviation of its own point-like parts
    bumps: Pair = (1.5, 0.6)  # FWHM over which a disk's own peak is measured; the error it adds
    on_position: float = 0.25  # share of those two errors that a source's position has too
    clear_light: float = 15.0  # S/N of a point that is as bright as light which is surely a disk's
    most_absorbed: float = 2.0  # times its own light, that a pixel of the disk could take
    directions: int = 8  # in which ridges are sought
    most_searches: int = 4
    own_dip: float = 0.5  # of a source's flux: the disk lacks none under a true one, else all
    calibration_width: float = 0.7  # FWHM of the annuli in which the noise is measured
    probe_spacing: float = 3.0  # FWHM between them
    most_alternations: int = 12  # of Algorithm 1
    alternation_rounds: int = 8  # of the disk in each: its last per cent would take hours
    frame_draws: tuple[int, int] = (96, 16)  # of noise that scale the frame: by channels; least

    # The likelihood of a disk model
    model_error: float = 0.0035  # of the signal, that the forward model may get wrong
    sampling_error: float = 0.002  # the same once the PSF stands still: pixels and splines remain
    psf_turn: float = 20.0  # degrees between the turned PSFs that are interpolated
    most_excess: float = 2.5  # of the noise that a fitted model leaves, over a reconstruction's
    outer_orders: int = 5  # harmonics of the light beyond the frame
    least_agreement: float = 0.7  # of two nights' disks, and of their photometry
    phase_terms: int = 6  # of the polynomial that is a phase function's logarithm
    profile_stiffness: float = 15.0  # against bends from knot to knot, over the local light squared
    profile_floor: float = 0.03  # of a profile's peak: the light that is expected where none shows
    fit_rounds: tuple[int, int] = (6, 12)  # most measurements of the Hessian, and steps after each

    # Error bars and SURE
    error_draws: int = 4  # of each kind
    hidden: float = 0.35  # noise: smooth light that sparsity takes away
    opaque: float = 0.1  # a lower transmission shows nothing of a disk
    too_blue: float = 0.1  # a steeper slope may be the halo's: a broad disk then gets a warning
    least_disk: float = 0.5  # S/N of a pixel, from which there is a disk to warn of
    doubtful: float = 0.12  # error of its flux that is warned of
    sure_freedom: float = 1.4  # against weights that are too weak (Kim & Gu 2004)


TUNING = Tuning()
