"""A compiled margin always means what the Python function means now."""

import ctypes
import math
import types

import numpy as np
import pytest

from ccgym.solvers.kernels.compiling import compile_margin

FACTOR = 2.0
TABLE = np.array([1.0, 2.0])
settings = types.ModuleType("settings")
settings.factor = 1.0


def value(margin, std=1.0):
    out = (ctypes.c_double * 5)()
    compile_margin(margin).ctypes(std, 0.1, 0.0, out)
    return out[0]


def factor():
    return FACTOR * TABLE[1] * settings.factor


def reads_globals(std, share, parameter):
    return factor() * std, factor(), 0.0, 0.0, 0.0


def test_a_changed_global_array_or_module_attribute_is_seen(monkeypatch):
    assert value(reads_globals) == 4
    first = compile_margin(reads_globals)
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "FACTOR", 3.0)
        assert value(reads_globals) == 6
        patch.setitem(globals(), "TABLE", TABLE.copy())
        assert value(reads_globals) == 6
        TABLE[1] = 5.0
        assert value(reads_globals) == 15
        patch.setattr(settings, "factor", 2.0)
        assert value(reads_globals) == 30
    assert compile_margin(reads_globals) is first


def test_a_changed_closure_is_seen_and_an_equal_one_is_not_compiled_again():
    def make():
        return lambda std, share, parameter: (k * std, k, 0.0, 0.0, 0.0)

    k, margin = 2.0, make()
    assert value(margin) == 2
    assert compile_margin(make()) is compile_margin(margin)
    k = 7.0
    assert value(margin) == 7


def test_an_exception_gives_nan_in_silence(capfd):
    def margin(std, share, parameter):
        if std > 5:
            raise ValueError("too wide")
        return TABLE[int(std)], 0.0, 0.0, 0.0, 0.0

    assert value(margin, 1.0) == 2
    assert math.isnan(value(margin, 3.0))  # past the end of the table
    assert math.isnan(value(margin, 6.0))
    assert capfd.readouterr().err == ""


def imports_inside(std, share, parameter):
    import math

    return math.pi * std, math.pi, 0.0, 0.0, 0.0


@pytest.mark.parametrize("margin", [imports_inside, lambda std, share, parameter: (std, 1.0), math.hypot])
def test_what_cannot_be_compiled_gives_none(margin):
    assert compile_margin(margin) is None
