"""The demo: one simulated disk, reduced by VIP's median and PCA ASDI and by REXPACO ASDI."""

from pathlib import Path

import vip_rexpaco

from .. import plots
from .._io.paths import atomic_write, check_writable
from .._runtime.vip import median_frame, pca_frame
from ..benchmark._scores import blur, nrmse, scored_field
from ..simulate import disk_image, inject_disk, simulate

RESULT_NAME = "rexpaco_demo.fits"
FIGURE_NAME = "rexpaco_demo.png"
_CONTRAST = 1e-6


def run_demo(folder: Path, overwrite: bool, shape: tuple[int, int, int] = (8, 24, 81)) -> None:
    """Print each method's N-RMSE, and write the result and a figure into ``folder``.

    ``shape`` is the cube's channels, frames and width.
    """
    result_path, figure_path = Path(folder) / RESULT_NAME, Path(folder) / FIGURE_NAME
    for path in (result_path, figure_path):
        check_writable(path, overwrite)

    channels, frames, size = shape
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
    result = vip_rexpaco.rexpaco(
        cube, night.angles, psf=night.psf, wavelengths=night.wavelengths, full_output=True
    )
    vip_rexpaco.save(result, result_path, overwrite=overwrite)
    images["REXPACO ASDI"] = result.frame

    truth = blur(disk, night.psf)
    field = scored_field(size, result.details.setup.fwhm.mean())
    panels = {"Injected disk, blurred\n(simulated speckles)": truth}
    _say("\nN-RMSE against the blurred disk (0 is perfect, 1 is as bad as an empty image):")
    for name, image in images.items():
        error = nrmse(truth, image, field)
        panels[f"{name}\nN-RMSE {error:.2f}"] = image
        _say(f"  {name:18} {error:.3f}")
    figure = plots.images(panels, vmax=truth.max(), unit="contrast")
    with atomic_write(figure_path, overwrite) as stream:
        figure.savefig(stream, format="png", dpi=110)
    _say(f"\nWrote {result_path} and {figure_path}")


def _say(text: str) -> None:
    print(text, flush=True)
