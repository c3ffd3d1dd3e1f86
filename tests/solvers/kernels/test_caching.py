"""Compiled code on disk is used when it is right, and only then."""

import importlib
import sys

import numpy as np
import pytest
from numba.core import caching as numba_caching

import ccgym
from ccgym.registry import registry
from ccgym.solvers.kernels import caching, margins
from ccgym.solvers.stagewise.screening import solve_batch

ENTRY = """
from ccgym.solvers.kernels.compiling import entry
from toy.inner import number

@entry
def answer():
    return number()
"""
INNER = """
from ccgym.solvers.kernels.compiling import compact

@compact
def number():
    return {}
"""


@pytest.fixture
def toy(tmp_path, monkeypatch, capsys):
    """Imports a two-file solver afresh, as a new process would. Gives its answer and whether it said it compiled."""
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "outer.py").write_text(ENTRY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))

    def run(number):
        (tmp_path / "toy" / "inner.py").write_text(INNER.format(number))
        importlib.invalidate_caches()
        try:
            answer = importlib.import_module("toy.outer").answer()
        finally:
            for name in ("toy", "toy.outer", "toy.inner"):
                sys.modules.pop(name, None)
        return answer, capsys.readouterr().err.count("compiling the toy solver")

    return run


def test_an_edit_to_another_file_compiles_again_and_says_so(toy):
    assert [toy(1), toy(1), toy(2), toy(2)] == [(1, 1), (1, 0), (2, 1), (2, 0)]


@pytest.mark.parametrize("damage", [lambda old: old[: len(old) // 2], lambda old: old[:-900] + bytes(9) + old[-891:]])
def test_a_damaged_cache_is_replaced(toy, tmp_path, damage):
    toy(3)
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert [toy(3), toy(3)] == [(3, 1), (3, 0)]


def test_a_cache_that_cannot_be_written_is_done_without(toy, tmp_path, monkeypatch):
    toy(4)
    (file,) = tmp_path.rglob("*.nbc")
    file.unlink()
    file.mkdir()  # stops even a user who may write anywhere
    assert toy(4) == (4, 1)
    assert list(file.parent.iterdir()) == [file]
    monkeypatch.setattr(numba_caching.CacheImpl, "_locator_classes", [])
    assert toy(4) == (4, 1)


def test_the_stamp_covers_the_kernels_and_the_tolerances_but_no_other_solver(tmp_path, monkeypatch):
    files = [tmp_path / name for name in ("one/a.py", "kernels/b.py", "problem.py", "other/c.py")]
    monkeypatch.setattr(caching, "KERNELS", tmp_path / "kernels")
    stamps = [caching.source_stamp(tmp_path / "one")]
    for file in files:
        file.parent.mkdir(exist_ok=True)
        file.write_text("x = 1")
        stamps.append(caching.source_stamp(tmp_path / "one"))
    assert len(set(stamps[:4])) == 4
    assert stamps[4] == stamps[3]


def test_a_margin_is_loaded_by_a_later_process(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    hits = []
    for _ in range(2):
        monkeypatch.setattr(margins, "_by_digest", {})
        monkeypatch.setattr(margins, "_latest", {})
        compiled = margins.compile_margin(lambda std, share, k: (np.sqrt(k) * std, k, 0.0, 0.0, 0.0))
        hits.append(compiled.function.cache_hits)
    assert hits == [0, 1]


@pytest.mark.slow
def test_one_compilation_serves_every_built_in_scenario():
    for name in registry().entries("scenario"):
        ccgym.evaluate(
            ccgym.load_scenario(name).replace(steps=2), ["nominal", "separation:solver=condensed"], 3, jobs=1
        )
    assert len(solve_batch.signatures) == 1
