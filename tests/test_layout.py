"""Imports run one way, and no package reads another's private names."""

import ast
import graphlib
from pathlib import Path

import pytest

import trisplit

ROOT = Path(trisplit.__file__).parent
# Each may import those before it. The helpers at the top level, whose names start with _, come first.
LAYERS = [
    "_",
    "linalg",
    "terms",
    "check",
    "model",
    "kkt",
    "engines",
    "certify",
    "solve",
    "problems",
    "io",
    "api",
    "cli",
    "sklearn",
    "cvxpy",
]
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in ROOT.rglob("*.py")
}
MODULES = [name for name in TREES if name not in ("trisplit", "trisplit.__main__")]


def layer(module):
    name = module.split(".")[1]
    return "_" if name.startswith("_") else name


def imports(module):
    """Wherever they stand: inside functions too."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            found |= {
                f"{node.module}.{n.name}" if f"{node.module}.{n.name}" in TREES else node.module for n in node.names
            }
        elif isinstance(node, ast.Import):
            found |= {name.name for name in node.names}
    return found & set(TREES)


def test_there_is_no_circle():
    graph = {module: imports(module) for module in TREES}
    # The one call upwards: a prox with no closed form asks the public `minimize`, which loads when first used.
    graph["trisplit.terms.term"].remove("trisplit")
    assert list(graphlib.TopologicalSorter(graph).static_order())


@pytest.mark.parametrize("module", MODULES)
def test_imports_run_down_the_layers(module):
    assert all(LAYERS.index(layer(other)) <= LAYERS.index(layer(module)) for other in imports(module) - {"trisplit"})


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_names(package):
    for node in (node for module in MODULES if layer(module) == package for node in ast.walk(TREES[module])):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr


@pytest.mark.parametrize("package", LAYERS)
def test_no_package_uses_anothers_private_names(package):
    own, used = {*defined_names(package), "_replace", "_asdict", "_fields", "_getframe", "_exit"}, set()
    own |= {"_solver_stats", "_compilation_time", "_value"}  # CVXPY has no public way for a method to report these.
    for node in (node for module in MODULES if layer(module) == package for node in ast.walk(TREES[module])):
        if isinstance(node, ast.Attribute):
            used.add(node.attr)
        elif isinstance(node, ast.keyword) and node.arg:
            used.add(node.arg)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("trisplit."):
            used |= {name.name for name in node.names}
    assert sorted(filter(is_private, used - own)) == []
