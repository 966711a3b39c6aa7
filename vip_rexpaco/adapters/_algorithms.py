"""Callables for the tools that run an algorithm many times: metrics, NEGFC and applefy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._api.paco import paco
from .._api.rexpaco import rexpaco
from .._api.unmix import unmix
from .._inputs.prepare import Needs, prepare
from .._inputs.register import shifted
from ._observed import ABOUT_THE_CUBE, arguments

# ``ncomp`` only labels VIP's plot. References need no ``mask_rdi``: see the manual.
_UNUSED = ("ncomp", "mask_rdi")


class Algorithm:
    """`rexpaco`, `paco` or `unmix` with fixed options, as the ``algo`` of VIP's metrics.

    Give it to ``contrast_curve``, ``throughput`` or ``completeness_curve``. Unlike a
    ``functools.partial``, it has the name that they print. It pickles, for VIP's ``nproc``.

    Parameters
    ----------
    function : callable
        `vip_rexpaco.rexpaco`, `vip_rexpaco.paco` or `vip_rexpaco.unmix`, or a
        ``functools.partial`` of one of them that fixes only keywords.
    **options
        Keywords of ``function``, such as ``psf`` and ``scale_list``. They hold for every call,
        whatever VIP passes. PCA's ``ncomp`` and ``mask_rdi`` are accepted, here and in a call,
        and are unused. VIP does not pass on the ``transmission`` and ``radial_gradient`` with which
        it injects, so fix them here if ``function`` should know them.

    Notes
    -----
    A call returns the function's (y, x) frame, in the cube's units.

    With ``object_name`` and ``frame_size``, ``contrast_curve`` reads ``ncomp`` and ``cube_ref``
    from its own keywords to title its plot. Pass it ``ncomp=0, cube_ref=None``.

    Examples
    --------
    >>> from vip_rexpaco import paco
    >>> from vip_rexpaco.simulate import simulate
    >>> night = simulate(channels=1, frames=12, size=33)
    >>> algo = Algorithm(paco, psf=night.psf[0])
    >>> algo.__name__, algo(night.cube[0], night.angles, ncomp=0).shape
    ('paco', (33, 33))
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        while isinstance(function, partial) and not function.args:
            options = {**function.keywords, **options}
            function = function.func
        if function not in (rexpaco, paco, unmix):
            raise ValueError(f"function must be rexpaco, paco or unmix, got {function!r}")
        for name in options.keys() & {"cube", "angle_list", "full_output"}:
            raise ValueError(f"{name} cannot be fixed: each call reduces a new cube to one frame")
        self.__name__ = function.__name__
        self._function, self._options = function, options

    # VIP looks for these four parameters by name, and overlooks keyword-only ones.
    def __call__(
        self, cube: Any, angle_list: Any, fwhm: Any = None, verbose: bool = False, **options: Any
    ) -> np.ndarray:
        """Reduce a cube to one frame. ``options`` add to those that are fixed."""
        options = _used({"fwhm": fwhm, "verbose": verbose, **options, **self._options})
        return self._function(cube, angle_list, **options, full_output=False)


class ApplefyReduction:
    """`rexpaco`, `paco` or `unmix` as the ``algorithm_function`` of applefy's ``Contrast``.

    It has the two methods of applefy's ``DataReductionInterface``, and does not import applefy.

    Parameters
    ----------
    function, **options
        As in `Algorithm`, whose frame applefy receives. The PSF is applefy's ``psf_template``
        unless ``psf`` is given.
    name : str, optional
        The label of the results, and the folder of applefy's checkpoints; by default the
        function's name. Give each set of options its own, or applefy reuses the other's frames.

    Notes
    -----
    applefy takes angles in radians, and puts the star at ``(n - 1) / 2``, which in a frame of even
    size is half a pixel from VIP's ``n // 2``. Both are converted.

    Examples
    --------
    >>> from vip_rexpaco import paco
    >>> from vip_rexpaco.simulate import simulate
    >>> night = simulate(channels=1, frames=12, size=33)
    >>> frames = ApplefyReduction(paco)(night.cube[0], np.radians(night.angles), night.psf[0], "0")
    >>> frames["paco"].shape
    (33, 33)
    """

    def __init__(
        self, function: Callable[..., Any], name: str | None = None, **options: Any
    ) -> None:
        self._algorithm = Algorithm(function, **options)
        self._name = self._algorithm.__name__ if name is None else name

    def get_method_keys(self) -> list[str]:
        """The one key of what a call returns."""
        return [self._name]

    def __call__(
        self,
        stack_with_fake_planet: np.ndarray,
        parang_rad: np.ndarray,
        psf_template: np.ndarray,
        exp_id: str,
    ) -> dict[str, np.ndarray]:
        """Reduce one of applefy's (frames, y, x) experiments to a (y, x) frame."""
        height, width = np.shape(stack_with_fake_planet)[-2:]
        star = (width - 1) / 2, (height - 1) / 2
        half_pixels = (1 - np.array(psf_template.shape[::-1]) % 2) / 2
        psf = np.nan_to_num(shifted(psf_template.astype(float), half_pixels))
        frame = self._algorithm(stack_with_fake_planet, np.degrees(parang_rad), psf=psf, cxy=star)
        return {self._name: frame}


def negfc_frame(
    cube: Any,
    angle_list: Any,
    scale_list: Any = None,
    psf: Any = None,
    fwhm: Any = None,
    verbose: bool = False,
    **options: Any,
) -> np.ndarray:
    """The ``algo`` with which VIP's NEGFC (``firstguess``) measures a right spectrum in a 4D cube.

    Parameters
    ----------
    cube, angle_list, scale_list, psf, fwhm, verbose, **options
        As in `vip_rexpaco.paco`; give them to NEGFC as ``algo_options``. ``scale_list`` is
        optional. PCA's ``ncomp`` and ``mask_rdi`` are accepted and unused.

    Returns
    -------
    ndarray, (y, x)
        The mean, over the channels, of the absolute value of each channel's own `paco` frame, in
        the cube's units. For a 3D cube or a single channel, it is `paco`'s signed frame.

    Notes
    -----
    NEGFC fits one flux a channel, but judges a single frame. In `paco`'s frame, too much flux in
    one channel cancels too little in another, so NEGFC cannot find the spectrum. Here nothing
    cancels, as with the ``collapse_ifs="absmean"`` that VIP uses for PCA. Each channel is reduced
    without the others, so `paco`'s own spectra, in ``details.sources``, are both more precise
    and far quicker to get.

    Examples
    --------
    >>> from vip_rexpaco.simulate import simulate
    >>> night = simulate(channels=2, frames=12, size=33)
    >>> bool(negfc_frame(night.cube, night.angles, psf=night.psf).min() >= 0)
    True
    """
    options = _used(options)
    about = {name: options.pop(name) for name in ABOUT_THE_CUBE if name in options}
    needs = Needs(joint_channels=False)
    observation = prepare(cube, angle_list, scale_list, psf, fwhm, **about, needs=needs).in_memory()
    frames = [
        paco(**arguments(observation, channel), verbose=verbose, full_output=False, **options)
        for channel in observation.live_channels
    ]
    return frames[0] if len(frames) == 1 else np.abs(frames).mean(axis=0)


def _used(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _UNUSED}
