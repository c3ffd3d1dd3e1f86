"""Compiled code on disk is used when it is right, and only then."""

import importlib
import sys

import numpy as np
import pytest
from numba.core import caching as numba_caching

import ccgym
from ccgym.solvers.condensed.screening import solve_batch as condensed_solver
from ccgym.solvers.kernels import blas, caching, margins

ENTRY = """
from ccgym.solvers.kernels.compiling import entry
from toy.inner import number

@entry
def answer():
    return number()
"""
INNER = """
from ccgym.solvers.kernels.compiling import kernel

@kernel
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
    files = [tmp_path / name for name in ("one/a.py", "kernels/b.py", "forms.py", "other/c.py")]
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


@pytest.mark.parametrize(("name", "bits"), [("int", 32), ("int64_t", 64), ("npy_int64", 64), ("long long", 64)])
def test_the_width_of_blas_integers_is_read(name, bits):
    assert blas.integer_bits(f"void (char *, char *, {name} *, {name} *)") == bits


def test_an_unknown_blas_integer_is_refused():
    with pytest.raises(ImportError, match="known width"):
        blas.integer_bits("void (char *, char *, mystery *)")


@pytest.mark.slow
def test_rows_that_are_left_out_do_not_compile_the_solver_again():
    for name in ("corner", "dead-time"):
        ccgym.evaluate(name, ["separation:solver=condensed"], 20, jobs=1)
    assert len(condensed_solver.signatures) == 1
