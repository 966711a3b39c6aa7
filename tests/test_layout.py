"""Imports point one way between the package's top-level entries."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "vip_rexpaco"
LEVELS = [
    {"__init__", "__main__"},
    {"_cli", "batch"},
    {"benchmark", "simulate", "_recovery"},
    {"plots", "adapters", "objects", "regions"},
    {"_io"},
    {"_api"},
    {"_inference"},
    {"_inputs"},
    {"_calibration"},
    {"_likelihood"},
    {"_covariance", "_solvers", "_operators"},
    {"_kernels", "_runtime"},
    {"results", "exceptions", "_tuning", "_version"},
]
DEPTH = {entry: depth for depth, level in enumerate(LEVELS) for entry in level}


def entry_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imported_entries(path):
    """Of every import in a file, late ones included. The package's root is ``__init__``."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            continue
        for root, entry, *_ in (f"{name}.".split(".") for name in names):
            if root == PACKAGE.name:
                yield entry if entry in DEPTH else "__init__"


@pytest.fixture(scope="module")
def imports():
    """The other entries that each file imports."""
    return {path: set(imported_entries(path)) - {entry_of(path)} for path in PACKAGE.rglob("*.py")}


def test_every_entry_has_its_level(imports):
    assert {entry_of(path) for path in imports} == set(DEPTH)


def test_no_import_points_upwards(imports):
    upwards = [
        f"{path.relative_to(PACKAGE)} imports {entry}"
        for path, entries in sorted(imports.items())
        for entry in sorted(entries)
        if DEPTH[entry] < DEPTH[entry_of(path)]
    ]
    assert not upwards, "\n".join(upwards)


def test_no_entries_import_each_other(imports):
    graph = TopologicalSorter()
    for path, entries in imports.items():
        graph.add(entry_of(path), *entries)
    assert set(graph.static_order()) == set(DEPTH)  # a cycle raises an error that names it
