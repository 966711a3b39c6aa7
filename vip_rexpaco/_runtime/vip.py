"""Late imports of VIP, its back ends, and the baselines that we compare with."""

import threading
import warnings
from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np

_IMPORTING = threading.RLock()
# VIP's median subtraction keeps its cube in a module global.
_MEDIAN_RUNNING = threading.Lock()
# VIP's iterative PCA always draws a progress bar, which only a global switch hides.
_BARS_HIDDEN = threading.Lock()
_ITERATIONS_A_RANK = 8


@cache
def vip_module(name: str) -> ModuleType:
    """Import ``vip_hci.<name>`` without letting it change the process's warning filters."""
    with _IMPORTING, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return import_module(f"vip_hci.{name}")


def has_opencv() -> bool:
    """Whether VIP can use OpenCV, its fastest back end, which is optional."""
    return not vip_module("preproc.derotation").no_opencv


def exact_imlib() -> str:
    """VIP's fastest installed back end that keeps flux; scikit-image clips sharp images."""
    return "opencv" if has_opencv() else "vip-fft"


def safe_angles(angles: np.ndarray) -> np.ndarray:
    """Move angles a millionth of a degree off the diagonals, where VIP's FFT rotation errs."""
    angles = np.asarray(angles, float)
    return np.where(np.abs(angles % 90 - 45) < 1e-7, angles + 1e-6, angles)


def median_frame(cube: np.ndarray, angles: np.ndarray, scale_list: np.ndarray | None) -> np.ndarray:
    """VIP's median ASDI of a finite, square, centred cube; median ADI with a single channel."""
    cube, scale_list = _drop_single_channel(cube, scale_list)
    # One back end does both rotation and rescaling here, and scikit-image cannot rescale.
    imlib = "skimage" if cube.ndim == 3 and not has_opencv() else exact_imlib()
    median_sub = vip_module("psfsub").median_sub
    with _MEDIAN_RUNNING:
        return median_sub(
            cube, safe_angles(angles), scale_list=scale_list, imlib=imlib, nproc=1, verbose=False
        )


def pca_frame(
    cube: np.ndarray, angles: np.ndarray, scale_list: np.ndarray | None, ncomp: int = 2
) -> np.ndarray:
    """VIP's single-pass PCA ASDI of a finite, square, centred cube; ADI with a single channel."""
    cube, scale_list = _drop_single_channel(cube, scale_list)
    rotation, rescaling = ("opencv", "opencv") if has_opencv() else ("skimage", "ndimage")
    return vip_module("psfsub").pca(
        cube,
        np.array(angles, float),
        scale_list=scale_list,
        ncomp=ncomp,
        adimsdi="single",
        crop_ifs=False,
        imlib=rotation,
        imlib2=rescaling,
        # With scikit-image, VIP would fill the corners with the frame's lowest value.
        border_mode="constant" if has_opencv() else "edge",
        nproc=1,
        verbose=False,
    )


def ipca_frames(cube: np.ndarray, angles: np.ndarray, most: int) -> np.ndarray:
    """VIP's iterative PCA of a finite, square, centred cube, at each rank from 1 to ``most``.

    It takes 3D cubes only, so each channel is reduced in ADI and the channels are averaged.
    """
    ipca, bar = vip_module("greedy").ipca, vip_module("config.utils_conf").Progressbar
    frames = []
    with _BARS_HIDDEN:
        shown, bar.backend = bar.backend, "hide"
        try:
            for channel in cube.reshape(-1, *cube.shape[-3:]):
                steps = ipca(
                    cube=channel,
                    angle_list=safe_angles(angles),
                    # The rank grows by steps, so one run passes through every lower rank.
                    mode="Christiaens24",
                    ncomp=most,
                    nit=_ITERATIONS_A_RANK,
                    thr=0,
                    thr_mode="abs",
                    # The default tolerance is in counts: a cube in contrast would stop at once.
                    atol=0,
                    imlib=exact_imlib(),
                    nproc=1,
                    verbose=False,
                    full_output=True,
                )[1]
                frames.append(steps[_ITERATIONS_A_RANK - 1 :: _ITERATIONS_A_RANK])
        finally:
            bar.backend = shown
    return np.mean(frames, axis=0)


def _drop_single_channel(
    cube: np.ndarray, scale_list: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    if cube.ndim == 3 or len(cube) == 1:
        return cube.reshape(cube.shape[-3:]), None
    return cube, np.array(scale_list, float)
