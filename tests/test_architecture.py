"""Imports point one way, modules keep out of each other's insides, and built-in plugins stand where anyone's would."""

import ast
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import ccgym

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"errors", "text", "cache"},
    {"model"},
    {"stages", "identification"},
    {"solvers"},
    {"control", "lower_bound"},
    {"specs", "registry", "plugins"},
    {"envs", "bounding"},
    {"evaluation", "safety"},
    {"report", "testing"},
    {"plots", "fitting", "cli", "__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}
PACKAGES = [ROOT / "ccgym", ROOT / "controllers" / "ccgym_controllers", ROOT / "scenarios" / "ccgym_scenarios"]
MODULES = {
    ".".join(file.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for package in PACKAGES
    for file in package.rglob("*.py")
}
SOURCES = {name: ast.parse(file.read_text(encoding="utf-8")) for name, file in MODULES.items()}


def imports(tree):
    """At any depth, so those inside functions and for types too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def module_of(name, known):
    while name and name not in known:
        name = name.rpartition(".")[0]
    return name


def circle(sources):
    graph = {name: {module_of(each, sources) for each in imports(tree)} - {"", name} for name, tree in sources.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined(tree):
    """The attributes, methods and variables that a module gives a value or a type."""
    names = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    stored = [node for node in ast.walk(tree) if isinstance(getattr(node, "ctx", None), ast.Store)]
    return names | {getattr(node, "attr", None) or getattr(node, "id", None) for node in stored}


def intrusions(sources):
    """Reads of an underscored name that another of these modules defines, also by a subclass or by import."""
    own = {name: defined(tree) for name, tree in sources.items()}
    anyones = set().union(*own.values())
    for name, tree in sources.items():
        for each in imports(tree):
            if module_of(each, sources) and is_private(each.rpartition(".")[2]):
                yield name, each
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr in anyones - own[name]:
                yield name, node.attr


def test_imports_point_one_way():
    for name, tree in SOURCES.items():
        if name.startswith("ccgym."):
            for imported in imports(tree):
                assert not imported.startswith("ccgym_"), name
                if imported.startswith("ccgym."):
                    assert LEVEL[imported.split(".")[1]] <= LEVEL[name.split(".")[1]], (name, imported)


@pytest.mark.slow
def test_there_is_no_import_circle():
    assert circle(SOURCES) is None


@pytest.mark.slow
def test_no_module_reads_anothers_underscored_names():
    assert list(intrusions(SOURCES)) == []


def test_those_checks_can_fail():
    hidden = {"a": ast.parse("def f():\n    from b import g\n    g()._x"), "b": ast.parse("import a\nself._x = 1")}
    assert circle(hidden)
    assert list(intrusions(hidden)) == [("a", "_x")]


def test_solvers_know_no_scenario():
    for name, tree in SOURCES.items():
        if name.startswith("ccgym.solvers"):
            taken = {module_of(each, SOURCES) for each in imports(tree)}
            assert not taken & {
                "ccgym.model.scenario",
                "ccgym.model.schedules.timetable",
                "ccgym.stages.translation",
            }, name
            assert "scenario" not in {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}, name


def test_the_plant_and_the_judge_never_read_the_stage_form():
    for name, tree in SOURCES.items():
        if name.startswith("ccgym.envs"):
            assert not [each for each in imports(tree) if each.startswith(("ccgym.stages", "ccgym.solvers"))], name


@pytest.mark.parametrize("package", ["ccgym_controllers", "ccgym_scenarios"])
def test_built_in_plugins_use_public_names_only(package):
    for name, tree in SOURCES.items():
        if name.startswith(package):
            assert not [each for each in imports(tree) if each.startswith("ccgym.")], name
            for node in ast.walk(tree):
                if isinstance(node, ast.Attribute):
                    owner = getattr(node.value, "id", None)
                    assert owner != "ccgym" or node.attr in ccgym.__all__, (name, node.attr)
                    assert owner == "self" or not is_private(node.attr), (name, node.attr)
                    assert node.attr not in ("batch", "policies", "with_batch", "prepared"), (name, node.attr)


@pytest.mark.slow
def test_slow_libraries_load_only_when_needed():
    script = (
        "import sys, ccgym; ccgym.make_controller('lqg', 'corner').act([1, 1]);"
        "print({'cvxpy', 'numba', 'matplotlib', 'distributed'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"
