"""Draw the figures of the manual and of the README.

    python docs/figures/make.py [NAME ...] [--data FOLDER]

A page's figures are drawn by running the page's own examples, so they cannot disagree with it. The
figure of real data is left as it is without ``--data``.
"""

import argparse
import io
import os
import re
import tempfile
import time
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
from astropy.io import fits
from headline import CONTRAST, DISKS, SEED, VIP_METHODS
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from PIL import Image

from vip_rexpaco import rexpaco
from vip_rexpaco._cli import main as command_line
from vip_rexpaco._runtime.vip import ipca_frames, median_frame, pca_frame
from vip_rexpaco.benchmark._run import _RANKS
from vip_rexpaco.benchmark._scores import blur, nrmse, scored_field
from vip_rexpaco.simulate import disk_image, inject_disk, inject_source, simulate

HERE = Path(__file__).resolve().parent


def vip_frames(cube, angles, scale_list):
    """Every frame that the benchmark tries of VIP's methods, by its label."""
    frames = {VIP_METHODS["median"]: median_frame(cube, angles, scale_list)}
    for rank in _RANKS["pca"]:
        frames[f"{VIP_METHODS['pca']}, ncomp={rank}"] = pca_frame(cube, angles, scale_list, rank)
    for rank, frame in enumerate(ipca_frames(cube, angles, max(_RANKS["ipca"])), 1):
        frames[f"{VIP_METHODS['ipca']}, ncomp={rank}"] = frame
    return frames


def disks():
    """Realistic disks: the truth, VIP's best frame and our model."""
    empty, angles, _, scale_list, psf = simulate(seed=SEED)
    size = empty.shape[-1]
    field = scored_field(size, fwhm=4)
    figure = Figure((9.4, 9.2), layout="constrained")
    for row, (shape, name) in zip(figure.subplots(len(DISKS), 3), DISKS.items()):
        disk = CONTRAST * disk_image(shape, size)
        cube, truth = inject_disk(empty, angles, psf, disk), blur(disk, psf)
        theirs = vip_frames(cube, angles, scale_list)
        best = min(theirs, key=lambda label: nrmse(truth, theirs[label], field))
        result = rexpaco(cube, angles, scale_list, psf, verbose=False, full_output=True)
        ours = result.reblurred.mean(axis=0)
        panels = {f"{name}\nas injected": truth}
        for label, frame in ((f"VIP's {best}", theirs[best]), ("rexpaco's model", ours)):
            panels[f"{label}\nN-RMSE {nrmse(truth, frame, field):.2f}"] = frame
        norm = PowerNorm(0.5, 0, 1e6 * truth.max(), clip=True)
        for axes, (title, image) in zip(row, panels.items()):
            drawn = axes.imshow(1e6 * image, origin="lower", cmap="inferno", norm=norm)
            axes.set_title(title, fontsize="medium")
            axes.set_axis_off()
        figure.colorbar(drawn, ax=row, shrink=0.9, label="brightness / star's peak, in millionths")
    figure.suptitle("Injected disks in simulated speckles, on a square-root scale")
    figure.savefig("disks.png")


def demo():
    assert command_line(["demo"]) == 0
    Path("rexpaco_demo.png").rename("demo.png")


def batch():
    """Run the table of the page on surveys."""
    empty, angles, wavelengths, _, psf = simulate(frames=16)
    cubes = {
        "a": inject_disk(empty, angles, psf, 3e-6 * disk_image("debris", 65)),
        "b": inject_source(empty, angles, psf, (18, 48), 1e-5 * np.linspace(1, 2, 6)),
    }
    for folder, cube in cubes.items():
        Path(folder).mkdir()
        for name, array in {"cube": cube, "pa": angles, "wl": wavelengths, "psf": psf}.items():
            fits.writeto(f"{folder}/{name}.fits", array)
    Path("targets.csv").write_text(blocks("surveys", "text")[0])
    assert command_line(["batch", "targets.csv", "-o", "results", "--quiet"]) == 0
    Path("results/planet.png").rename("batch.png")


def recovery():
    """Run the first command of the page on the injection test, on a small night."""
    empty, angles, wavelengths, _, psf = simulate(channels=5, frames=12, size=41, rotation=60)
    for name, array in {"cube": empty, "pa": angles, "psf": psf}.items():
        fits.writeto(f"{name}.fits", array)
    np.savetxt("wl.txt", wavelengths)
    assert command_line([*blocks("recovery", "sh")[0].split()[1:], "--quiet"]) == 0
    Path("cube_recovery.png").rename("recovery.png")


def blocks(page, language):
    text = (HERE.parent / f"{page}.md").read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def examples(page):
    exec("\n".join(blocks(page, "python")), {})


PAGES = ("getting-started", "measure", "planets", "inputs", "result-file", "instruments")
FIGURES = {"disks": disks, "demo": demo, "batch": batch, "recovery": recovery}
FIGURES |= {page: partial(examples, page) for page in PAGES}
NEED_DATA = {"instruments"}


def draw(name, data):
    """Keep every picture that a function leaves in its folder, in 256 colours to stay small."""
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            if data:
                Path("data").symlink_to(data, target_is_directory=True)
            FIGURES[name]()
            for path in Path().glob("*.png"):
                picture = Image.open(io.BytesIO(path.read_bytes())).convert("RGB")
                picture = picture.quantize(method=Image.Quantize.MAXCOVERAGE)
                picture.save(HERE / path.name, optimize=True)
        finally:
            os.chdir(HERE)


def main():
    parser = argparse.ArgumentParser(description="Draw the figures of the manual.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of: {', '.join(FIGURES)}")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="holds jwst_aumic")
    options = parser.parse_args()
    for name in set(options.names) - set(FIGURES):
        parser.error(f"unknown figure {name!r}; expected one of {', '.join(FIGURES)}")
    data = options.data and options.data.resolve()
    matplotlib.use("agg")
    for name in options.names or FIGURES:
        if name in NEED_DATA and not data:
            print(f"{name}: skipped, because it needs --data")
            continue
        start = time.perf_counter()
        draw(name, data)
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
