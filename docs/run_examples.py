"""Run the Python examples of the manual, each page's in turn, in a scratch folder.

An example that starts from the reader's own arrays gets a small simulated night.
"""

import os
import re
import tempfile
import warnings
from pathlib import Path

import matplotlib

from vip_rexpaco import paco, rexpaco
from vip_rexpaco.simulate import disk_image, inject_disk, simulate

HERE = Path(__file__).resolve().parent
# These need a telescope's files, or reduce a cube hundreds of times. The tests make shorter calls.
NOT_RUN = re.compile(r"\bread\(|completeness_curve|firstguess|run_fake_planet_experiments")


def readers_arrays():
    empty, angles, wavelengths, scale_list, psf = simulate(2, 12, 33, rotation=80)
    cube = inject_disk(empty, angles, psf, 1e-5 * disk_image("debris", 33))
    names = {"cube": cube, "angles": angles, "angle_list": angles, "psf": psf, "fwhm": [4.0, 5.0]}
    names |= {"wavelengths": wavelengths, "scale_list": scale_list, "reference": 1.1 * empty}
    result = rexpaco(cube, angles, scale_list, psf, verbose=False, full_output=True)
    return names | {"rexpaco": rexpaco, "paco": paco, "result": result}


def run(page, arrays):
    names = dict(arrays)
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if needs := NOT_RUN.search(block):
            print(f"{page.name}: skipped the example with {needs[0]}")
        elif "stim_map" in block:  # VIP's function takes one channel
            exec(block, names | {"cube": names["cube"][0], "psf": names["psf"][0]})
        else:
            exec(compile(block, page.name, "exec"), names)


def main():
    matplotlib.use("agg")
    warnings.simplefilter("ignore")
    arrays = readers_arrays()
    for page in sorted(HERE.glob("*.md")):
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            run(page, arrays)
            os.chdir(HERE)


if __name__ == "__main__":
    main()
