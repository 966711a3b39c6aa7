"""The manual's committed outputs, links and versions. Sphinx checks the links inside the site."""

import ast
import inspect
import json
import re
from pathlib import Path

import pytest

from vip_rexpaco import __version__

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("tutorials/*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_holds_the_tidy_outputs_of_one_whole_run(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    cells = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for cell in cells:
        if re.search(r"plt\.show\(|plot_frames\(", "".join(cell["source"])):
            assert any("image/png" in output.get("data", {}) for output in cell["outputs"])
    printed = "".join(line for output in outputs for line in output.get("text", []))
    assert not re.search(r"\r|site-packages|ipykernel_|(?<!\w)/(tmp|home|Users)/", printed)
    assert path.stat().st_size < 500_000


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md", "CHANGELOG.md"])
def test_links_lead_to_files(name):
    links = re.findall(r"\]\((?!https:)([^)#]+)", (ROOT / name).read_text(encoding="utf-8"))
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []


@pytest.mark.parametrize(
    "path", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.stem
)
def test_a_page_calls_our_functions_with_arguments_that_they_take(path):
    blocks = re.findall(r"^```python\n(.*?)^```", path.read_text(encoding="utf-8"), re.M | re.S)
    nodes, ours = list(ast.walk(ast.parse("\n".join(blocks)))), {}
    exec("from vip_rexpaco import *", ours)
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("vip_rexpaco"):
            exec(ast.unparse(node), ours)
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        name = ast.unparse(call.func)
        if re.fullmatch(r"[\w.]+", name) and name.partition(".")[0] in ours:
            keywords = {keyword.arg: None for keyword in call.keywords if keyword.arg}
            inspect.signature(eval(name, ours)).bind_partial(*call.args, **keywords)


def test_the_citation_and_the_changelog_name_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
