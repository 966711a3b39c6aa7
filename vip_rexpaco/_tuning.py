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
    subsampling_range: Triple = (0.6, 1.3, 3.0)  # exact over subsampled: keep, mend, or redo
    mending_iterations: int = 4

    # Statistics
    speckle_modes: int = 4  # spectral modes with factors of their own; the others hold only noise
    slow_speckles: float = 10.0  # first guess of their variance, over the fast fluctuations'
    static_speckles: float = 100.0  # the same for the variance of their mean
    pool_extent: Pair = (3.0, 1.0)  # patches, along and across a circle
    pool_weight: float = 2.0  # samples a pixel that the pool's spatial correlation counts for
    least_shrinkage: float = 0.01  # of a pooled correlation, which keeps it invertible
    least_variance: float = 1e-3  # of the median: no frame or pixel is surer than that
    most_frame_weight: float = 0.9  # in the mean; unchecked, one frame takes it all
    few_frames: int = 4  # with no more, a patch's covariances are singular, so patches share them

    # The halo and the background
    halo_rings: int = 6  # enough for a power law that bends, too few to imitate a disk's edges
    halo_span: Pair = (1.7, 0.62)  # from so many FWHM to this share of the frame
    halo_share: float = 0.1  # prior standard deviation, over the local starlight
    background_share: float = 0.02  # the same, over the outer starlight
    held_background: float = 1e4  # times its prior precision, for the part that is a flat sky
    background_excess: float = 20.0  # most of a background in the disk's colour, over the rest
    flat: Pair = (1.0, 2.0)  # times the fading light, by the gentlest and steepest law: a plateau
    evident_levels: Pair = (0.04, 0.007)  # outer starlight, and the disk, whose colour may be off
    clean_plateau: Pair = (-0.2, 0.65)  # outer starlight: the haze of a clean night lies between
    free_background: float = 1.0  # its prior standard deviation then, over the outer starlight
    background_rounds: int = 2  # in which the statistics and the disk's colours unlearn it
    outer_field: Pair = (0.78, 0.92)  # of the largest separation, where a flat level is measured
    fading_powers: Pair = (2.0, 4.0)  # of the separation: scattered light fades at least as 1 / r^2
    fading_misfit: float = 0.3  # of the light at the edge: with more, it is no power law

    # Learning the statistics
    sky_free_rounds: tuple[int, int] = (2, 30)  # least and most
    leak: float = 2.0  # a fall in variance which shows that the sky was still in the statistics
    learning_rounds: int = 2
    learning_iterations: int = 40  # a round: with fewer, a bright disk's smooth parts lag behind
    weak_smoothness: Triple = (0.03, 0.6, 3.0)  # over the noise: least, most, and under what S/N
    under_sources: float = 6.0  # more of it, or the disk and a source would trade flux freely
    weak_epsilon: float = 1.4  # noise
    negative_room: float = 6.0  # noise: a sky held at 0 would rise as a whole to fit the noise
    ringing: Pair = (2.0, 2.0)  # times the light within so many FWHM: more room beside an edge
    first_damping: float = 3e-3  # of the Hessian: faint modes wait for better statistics
    damping_decay: float = 0.1  # a round
    last_damping: float = 1e-6
    damping_shares: Triple = (3.0, 0.3, 10.0)  # for pixels, smooth shapes and the nuisances

    # The disk's jitter; a shift counts in FWHM
    jitter: float = 0.1  # prior standard deviation of a row's flux and shift
    least_jitter: float = 0.012  # of its spread
    jitter_evidence: Pair = (1.8, 3.0)  # that over the two sides' gap: at first, and to confirm
    jitter_sweeps: int = 2  # in turn with the statistics, which had learnt about half of it
    jitter_patches: int = 24  # the brightest tell nearly all

    # The floor
    floor_quantile: float = 0.15  # of a ring that lies below its floor
    haze: Pair = (0.03, 1.15)  # starlight (seeing is nearly grey) and noise that pass for a floor
    floor_doubt: Pair = (3.0, 0.08)  # its formal error and the brightness, which it must exceed
    floor_gate: float = 0.15  # of the clearest floor: a lower one within the haze is dropped
    floor_trust: Pair = (0.015, 0.1)  # brightness and own level: less well known, it is continued
    vague_floor: float = 1e-4  # of the Hessian's diagonal: keeps the error of a flat sky finite
    blind_spot: float = 0.13  # a circle's middle over its top: a disk this full suggests a floor
    extended_area: float = 5.0  # FWHM squared: a point source covers about 1

    # Regularizing
    regularizing_rounds: tuple[int, int] = (5, 20)  # least and most that adapt the weights
    steady: Pair = (0.92, 1.01)  # of its brightness, a round: outside, an image fades or grows
    regularizing_iterations: int = 20  # a round
    freeing_iterations: int = 8  # of the last round, whose channels differ by little but noise
    restless: float = 0.15  # change of the re-blurred image over a round: a disk's is far less
    settled: float = 0.01  # change of the re-blurred image over a round
    no_change: float = 0.04  # noise: less does not count as a change
    smoothness: float = 4.4  # over the local brightness: light changes by a few % a pixel
    epsilon: Pair = (0.02, 0.09)  # local brightness and noise: smaller steps cost their square
    faint_parts: float = 0.15  # brightness or noise that is expected where nothing shows yet
    sparsity: float = 0.5  # over the noise
    evident: Triple = (0.015, 0.11, 0.015)  # brightness plus noise, or floor: half the sparsity
    lit: Triple = (0.03, 1.0, 5.0)  # brightness and noise that light a pixel; S/N to judge it
    surroundings: Pair = (0.9, 1.3)  # share of the disk's flux, and times the radius that holds it
    dark_share: Pair = (0.015, 0.55)  # of them: least, and that from which the sparsity is whole
    far_power: float = 4.0  # beyond those of a bright disk, that share counts so many times more
    likeliest_disk: float = 4.0  # an excess of the data's noise beyond this is taken for a disk
    anisotropy: float = 500.0  # smoothing along a clear structure, over that across it
    steering_length: float = 0.9  # FWHM over which a structure's direction is measured
    steering_slope: Pair = (0.02, 0.014)  # local brightness and noise, a pixel, that show one
    most_shrinkage: float = 1.5  # that the weights allow for, as they follow the image
    flux_doubt: float = 100.0  # chi-square of a sky too faint for that to be measured

    # Colours
    colour_images: int = 3  # across the band, until the last round frees every channel
    grey_slope: float = 0.08  # from the band's middle to its ends: with less, a disk starts grey
    slope_doubt: float = 10.0  # times a slope's formal error, as channels share their speckles
    least_first_spectrum: float = 0.2  # of its mean: a straight line could start below 0
    broad_detail: float = 2.5  # FWHM: still broader light could be the halo's
    smooth_disk: Pair = (2.5, 4.0)  # broad details' power over the sharp ones'; most S/N of those
    broad_tint: float = 2.0  # the prior lets broad details show only half of a disk's colour
    weak_tint: Triple = (1.0, 0.05, 1.0)  # room for colour: times its own, the light and the noise
    tint: Triple = (1.3, 0.03, 0.045)  # the room while regularizing
    spectrum_spread: Pair = (0.7, 0.15)  # prior on slopes, and on single channels

    # Solvers
    memory: int = 10  # steps that the quasi-Newton solver remembers
    tents: tuple[float, int] = (0.7, 16)  # FWHM and sectors of the preconditioner's middle level
    most_spokes: int = 10  # around a circle: finer shapes move enough for the tents to serve
    coarse_step: float = 0.13  # in the logarithm of the separation, of its coarsest level
    probing_budget: int = 700_000  # pixels times channels: small cubes need and afford more probes
    adam_rate: float = 0.01  # of the local brightness, a step
    paper_tolerances: Pair = (
        1e-4,
        1e-6,
    )  # a hierarchical step; a round of the others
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
    bumps: Pair = (
        1.5,
        0.6,
    )  # FWHM over which a disk's own peak is measured; the error that it adds
    most_absorbed: float = 2.0  # times its own light, that a pixel of the disk could take
    trade_cost: float = 0.003  # of a source's precision, for handing its flux to the image
    directions: int = 8  # in which ridges are sought
    most_searches: int = 4
    own_dip: float = 0.5  # of a source's flux: the disk lacks none under a true one, else all
    calibration_width: float = 0.7  # FWHM of the annuli in which the noise is measured
    probe_spacing: float = 3.0  # FWHM between them
    most_alternations: int = 12  # of Algorithm 1
    alternation_rounds: int = 8  # of the disk in each: its last per cent would take hours
    frame_draws: tuple[int, int] = (96, 16)  # of noise that scale the frame: by channels; least

    # The likelihood of a disk model
    model_error: float = 0.004  # of the signal, that the forward model may get wrong
    most_excess: float = 2.5  # of the noise that a fitted model leaves, over a reconstruction's
    outer_orders: int = 5  # harmonics of the light beyond the frame
    least_agreement: float = 0.7  # of two nights' disks, and of their photometry
    phase_terms: int = 6  # of the polynomial that is a phase function's logarithm
    profile_stiffness: float = 15.0  # against bends from knot to knot, over the local light squared
    profile_floor: float = 0.03  # of a profile's peak: the light that is expected where none shows
    fit_rounds: tuple[int, int] = (6, 12)  # most measurements of the Hessian, and steps after each

    # Error bars and SURE
    error_draws: int = 4  # of each kind
    photometric_error: float = 0.005  # measured on injected disks, like the shares below
    haze_error: float = 0.52  # of the haze: how well a floor is known
    disk_over_floor: Pair = (19.0, 2.0)  # the least that is expected of a thin and a broad disk
    floor_confusion: Triple = (59.0, 8.0, 6.0)  # its error grows if blue, with gaps; the limit
    level_error: float = 0.5  # of the light at the field's edge, when a background is free
    blind_error: Triple = (0.76, 2.3, 4.2)  # a full circle's top; the noise, under this S/N
    blind_flag: float = 0.33  # of a pixel's other errors: a larger allowance for the floor flags it
    thin_disk: Triple = (0.24, 1.0, 0.6)  # share of its surroundings, S/N, and lopsidedness
    clearly_thin: float = 0.44  # faint broad disks score less
    skirt_error: float = 0.2  # of a thin disk
    blind_skirt: float = 0.06  # the same in one channel
    skirt_width: float = 2.5  # FWHM
    skirt_limits: Pair = (30.0, 2.1)  # most noise over the disk's own, and most that this adds
    unseen_error: Pair = (0.1, 0.35)  # of the disk's brightness, or of the noise if that is less
    masked_error: float = 1.5  # of the disk's brightness, under a coronagraph
    opaque: float = 0.1  # a lower transmission shows nothing of a disk
    blue_error: float = 0.5  # of a broad disk's flux, for a unit of blue slope
    broad_disk: float = 0.4  # share of its surroundings that such a disk lights
    too_blue: float = 0.1  # a steeper slope may be the halo's: a broad disk then gets a warning
    too_hazy: float = 0.2  # of a broad disk's flux: if more may be starlight, it gets a warning
    sure_freedom: float = 1.4  # against weights that are too weak (Kim & Gu 2004)


TUNING = Tuning()
