"""A finished solver's trimmed kernels must not stand in for those of code that is compiled after it."""

import os
import subprocess
import sys

SCRIPT = """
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


def test_code_compiled_after_a_solver_gets_whole_kernels(tmp_path):
    """In a process of its own, since the wrong kernel crashes."""
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, tmp_path / "script.py"], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
