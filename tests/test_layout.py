"""Each part of the package imports only from the parts before it."""

import ast
import importlib.util
from pathlib import Path

import pytest

import torch_qnfbs as qn

# fmt: off
ORDER = [
    "core", "operators", "functions", "regularizers", "quasi_newton", "solvers", "formulations", "fused",
    "stepping", "psf", "calibration", "imaging", "tiling", "nn", "io", "pictures",
    "experiments", "training", "cli", "__main__",
]
# fmt: on
ROOT = Path(qn.__file__).parent


def imported_parts(path):
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        yield from (name.split(".")[1] for name in names if name.startswith("torch_qnfbs."))


@pytest.mark.parametrize("part", ORDER)
def test_imports_point_upwards(part):
    paths = [*ROOT.glob(f"{part}.py"), *ROOT.glob(f"{part}/**/*.py")]
    assert paths
    allowed = {*ORDER[: ORDER.index(part) + 1], "__version__"}
    assert [(path.name, name) for path in paths for name in imported_parts(path) if name not in allowed] == []


def test_every_part_has_a_place():
    parts = {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")}
    assert parts == {*ORDER, "__init__"}


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (ROOT.parent / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in qn.__all__ if getattr(qn, name) is None or f"`{name}" not in reference] == []
