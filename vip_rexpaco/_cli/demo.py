"""The demo: one simulated disk, reduced by VIP's median and PCA ASDI and by REXPACO ASDI."""

from argparse import Namespace
from functools import partial

from .._api.rexpaco import rexpaco
from .._runtime.vip import median_frame, pca_frame
from ..benchmark._scores import blur, nrmse, scored_field
from ..plots import images as plot_images
from ..simulate import disk_image, inject_disk, simulate
from .console import DONE
from .saving import Output
from .stopping import uninterrupted

_SHAPE = (8, 24, 81)  # channels, frames and width
_CONTRAST = 1e-6
_say = partial(print, flush=True)


def run(arguments: Namespace) -> int:
    """Print each method's N-RMSE, and write the result and a figure."""
    folder = arguments.output.expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    output = Output(folder / "rexpaco_demo.fits", arguments.overwrite)
    output.check()

    channels, frames, size = _SHAPE
    _say(f"Simulating {channels} channels of {frames} frames, {size} pixels wide, with a disk...")
    night = simulate(channels, frames, size)
    disk = _CONTRAST * disk_image("ellipse", size, orientation=25)
    cube = inject_disk(night.cube, night.angles, night.psf, disk)

    _say("Running VIP's median and PCA ASDI...")
    images = {
        "Median ASDI (VIP)": median_frame(cube, night.angles, night.scale_list),
        "PCA ASDI (VIP)": pca_frame(cube, night.angles, night.scale_list),
    }
    _say("Running REXPACO ASDI (the first run also compiles it)...")
    result = rexpaco(
        cube, night.angles, psf=night.psf, wavelengths=night.wavelengths, full_output=True
    )
    with uninterrupted():
        images["REXPACO ASDI"] = result.reblurred.mean(axis=0)  # The model, like the truth.
        truth = blur(disk, night.psf)
        field = scored_field(size, result.details.setup.fwhm.mean())
        errors = {name: nrmse(truth, image, field) for name, image in images.items()}
        panels = {"Injected disk, blurred\n(simulated speckles)": truth}
        panels |= {f"{name}\nN-RMSE {errors[name]:.2f}": images[name] for name in images}
        output.save_result(result, lambda: plot_images(panels, vmax=truth.max(), unit="contrast"))
    _say("\nN-RMSE against the blurred disk (0 is perfect, 1 is as bad as an empty image):")
    for name, error in errors.items():
        _say(f"  {name:18} {error:.3f}")
    _say(f"\nWrote {output.path} and {output.picture}")
    return DONE
