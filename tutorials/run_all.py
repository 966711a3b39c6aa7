"""Execute the tutorials, each in a temporary folder, and fail if a cell does.

    python tutorials/run_all.py                      check that they run
    python tutorials/run_all.py --save --data DATA   also store their outputs, for the manual

A notebook whose metadata has ``real_data`` is skipped without ``--data``, and keeps its outputs.
"""

import argparse
import base64
import io
import os
import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

CELL_SECONDS = 600
INLINE = "module://matplotlib_inline.backend_inline"
PROGRESS_BAR = re.compile(r"\r[^\r\n]*?(?:\d%\||\[\d\d:\d\d)[^\r\n]*?\] *")
# Python prints a warning between the path of its caller and a copy of the calling line.
WARNING = re.compile(r"^\S+:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)
NO_WIDGETS = re.compile(r"^TqdmWarning: IProgress not found.*\n", re.MULTILINE)


def execute(notebook: nbformat.NotebookNode, data: Path | None) -> None:
    client = NotebookClient(notebook, timeout=CELL_SECONDS, record_timing=False)
    with tempfile.TemporaryDirectory() as folder:
        if data:
            Path(folder, "data").symlink_to(data.resolve(), target_is_directory=True)
        # With another backend, such as Agg, the figures that a cell shows would be left out.
        client.execute(cwd=folder, env={**os.environ, "MPLBACKEND": INLINE})


def with_palette(png: str) -> str:
    """The same picture in 256 colours, at about a third of the size."""
    buffer = io.BytesIO()
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Drop progress bars and what depends on the computer, and shrink the pictures."""
    notebook.metadata.language_info = {"name": "python", "pygments_lexer": "ipython3"}
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        for output in cell.outputs:
            if output.output_type == "stream":
                text = WARNING.sub(r"\1", PROGRESS_BAR.sub("", output.text))
                output.text = NO_WIDGETS.sub("", text).lstrip("\r\n")
            elif "image/png" in output.data:
                output.data["image/png"] = with_palette(output.data["image/png"])
        cell.outputs = [each for each in cell.outputs if each.get("text", "image").strip()]


def run(path: Path, data: Path | None, save: bool) -> str:
    notebook = nbformat.read(path, as_version=4)
    if notebook.metadata.get("real_data") and not data:
        return f"{path.name}: skipped, because it needs --data"
    start = time.perf_counter()
    execute(notebook, data)
    if save:
        tidy(notebook)
        nbformat.write(notebook, path)
    return f"{path.name}: {time.perf_counter() - start:.0f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description="Execute the tutorials.")
    add = parser.add_argument
    add("notebooks", nargs="*", type=Path, help="(default: all)")
    add("--save", action="store_true", help="store the outputs in the notebooks")
    add("--data", type=Path, metavar="FOLDER", help="real data, as 6_real_data.ipynb lays them out")
    add("--jobs", type=int, default=1, metavar="N", help="run N at once, with one thread each")
    options = parser.parse_args()
    if options.jobs > 1:
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    paths = options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    with ThreadPoolExecutor(options.jobs) as pool:
        for line in pool.map(lambda path: run(path, options.data, options.save), paths):
            print(line, flush=True)


if __name__ == "__main__":
    main()
