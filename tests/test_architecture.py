"""Imports point one way, and the built-in plugins stand where anyone else's would."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import ccgym

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"errors", "text"},
    {"model"},
    {"solvers"},
    {"planning"},
    {"specs", "registry", "plugins"},
    {"envs"},
    {"evaluation", "safety"},
    {"report", "testing"},
    {"plots", "cli", "__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def nodes(file):
    return ast.walk(ast.parse(file.read_text(encoding="utf-8")))


def imports(file):
    for node in nodes(file):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    for file in set((ROOT / "ccgym").rglob("*.py")) - {ROOT / "ccgym" / "__init__.py"}:
        part = file.relative_to(ROOT / "ccgym").with_suffix("").parts[0]
        for name in imports(file):
            assert not name.startswith("ccgym_"), file
            if name.startswith("ccgym."):
                assert LEVEL[name.split(".")[1]] <= LEVEL[part], (file, name)


@pytest.mark.parametrize("folder", ["controllers", "scenarios"])
def test_built_in_plugins_use_public_names_only(folder):
    for file in (ROOT / folder).rglob("*.py"):
        assert not [name for name in imports(file) if name.startswith("ccgym.")], file
        for node in nodes(file):
            if isinstance(node, ast.Attribute):
                owner = getattr(node.value, "id", None)
                assert owner != "ccgym" or node.attr in ccgym.__all__, (file, node.attr)
                assert owner == "self" or node.attr == "__init__" or node.attr[0] != "_", (file, node.attr)


def test_slow_libraries_load_only_when_needed():
    script = (
        "import sys, ccgym; ccgym.make_controller('lqg', 'corner').act([1, 1]);"
        "print({'cvxpy', 'numba', 'matplotlib', 'distributed'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"
