"""Execute the tutorials in a temporary folder, and fail if a cell does.

python tutorials/run_all.py [NOTEBOOK ...] [--output FOLDER]
"""

import argparse
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

CELL_SECONDS = 600


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=CELL_SECONDS).execute(cwd=folder)
    return notebook


def main() -> None:
    here = Path(__file__).parent
    parser = argparse.ArgumentParser(description="Execute the tutorials.")
    parser.add_argument("notebooks", nargs="*", type=Path, help="(default: all)")
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="keep the executed copies")
    options = parser.parse_args()
    if options.output:
        options.output.mkdir(parents=True, exist_ok=True)
    for path in options.notebooks or sorted(here.glob("*.ipynb")):
        start = time.perf_counter()
        notebook = execute(path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
        if options.output:
            nbformat.write(notebook, options.output / path.name)


if __name__ == "__main__":
    main()
