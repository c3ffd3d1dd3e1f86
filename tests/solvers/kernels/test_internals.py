"""What rests on Numba's private names is safe, and can be done without. Each test needs a process of its own."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

TWO_CALLERS = """
import numba
import numpy as np

from ccgym.solvers.kernels import blocks
from ccgym.solvers.kernels.compiling import entry

@entry
def first(out, A):
    blocks.add_product(out[1:, 1:], A[:, 1:].T, A[:, 1:])
    blocks.multiply(A.T, A, out)
    blocks.add_upper(out, 1.0, A, A)
    blocks.eliminate(out, 3)

@numba.njit
def later(out, A):
    blocks.add_product(out[:9, :9], A.T, A)
    blocks.eliminate(np.eye(9), 3)

A, out = np.arange(81.0).reshape(9, 9), np.zeros((9, 9))
first(out.copy(), A)
later(out, A)
assert np.array_equal(out, A.T @ A)
"""
SMALL_SOLVER = """
import numba.core.caching, numba.core.cpu, numba.core.options
import numpy as np

{removal}

from ccgym.solvers.kernels import blocks
from ccgym.solvers.kernels.compiling import entry
from ccgym.solvers.kernels.margins import call_margin, margin_address
from ccgym.solvers.kernels.simd import view

@entry
def solve(A, address):
    memory = blocks.new_memory(81)
    square = view(memory, 0, 9, 9, 9)
    blocks.multiply(A, A, square)
    return call_margin(address, blocks.dot(square, 0, A, 1), 0.5, 3.0)[0], memory

A = np.arange(81.0).reshape(9, 9)
address = margin_address(lambda std, share, k: (k * std + share, k, 1.0, 0.0, 0.0))
assert solve(A, address)[0] == 3 * (A @ A)[0] @ A[1] + 0.5
"""


def start(folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), "PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.Popen([sys.executable, folder / "script.py"], env=environment, stderr=subprocess.PIPE, text=True)


def stderr_of(process):
    stderr = process.communicate()[1]
    assert process.returncode == 0, stderr
    return stderr


def test_code_compiled_after_a_solver_gets_whole_kernels(tmp_path):
    """A kernel that was trimmed for the first caller would crash the second."""
    (tmp_path / "script.py").write_text(TWO_CALLERS)
    stderr_of(start(tmp_path))


@pytest.mark.parametrize(
    ("name", "note", "files"),
    [
        ("numba.core.codegen.JITCodeLibrary", "has no codegen.JITCodeLibrary", 0),
        ("numba.core.cpu.CPUTargetOptions.__mro__[1].no_cfunc_wrapper", "no_cfunc_wrapper, so plain njit is used", 2),
        ("numba.core.caching.CompileResultCacheImpl", "so compiled code is not kept", 0),
    ],
)
def test_without_a_private_name_the_answer_is_the_same_and_a_note_says_so(tmp_path, name, note, files):
    (tmp_path / "script.py").write_text(SMALL_SOLVER.format(removal=f"del {name}"))
    assert note in stderr_of(start(tmp_path))
    assert len(list(tmp_path.rglob("*.nbc"))) == files


def test_processes_that_compile_at_once_leave_files_that_the_next_can_use(tmp_path):
    (tmp_path / "script.py").write_text(SMALL_SOLVER.format(removal=""))
    assert "compiling" in "".join(map(stderr_of, [start(tmp_path), start(tmp_path)]))
    assert stderr_of(start(tmp_path)) == ""
