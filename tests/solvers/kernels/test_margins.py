"""A compiled margin always means what the Python function means now."""

import ctypes
import math
import types

import numpy as np
import pytest

import ccgym
from ccgym.solvers.kernels.margins import compile_margin, margin_address
from ccgym_controllers import allocation, exponential, icc

pytestmark = pytest.mark.slow  # each test compiles

FACTOR = 2.0
DIGITS = 1
TABLE = np.array([1.0, 2.0])
settings = types.ModuleType("settings")
settings.factor = 1.0


def value(margin, std=1.0):
    out = (ctypes.c_double * 5)()
    compile_margin(margin).function.ctypes(std, 0.1, 0.0, out)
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
    assert margin_address(margin) is None
    assert "goes to Clarabel" in compile_margin(margin).refusal


def negative_power(std, share, parameter):
    return 2 * std + 10**-DIGITS, 2.0, 0.0, 0.0, 0.0


def overflow(std, share, parameter):
    return 2 * std + 1e20 / (DIGITS * 10) ** 21, 2.0, 0.0, 0.0, 0.0


def only_in_a_slope(std, share, parameter):
    return 0.5 * std, 2**-DIGITS, 0.0, 0.0, 0.0


def only_at_one_parameter(std, share, parameter):
    return 2 * std + (10**-DIGITS if parameter == 7 else 0.0), 2.0, 0.0, 0.0, 0.0


def only_in_a_narrow_range(std, share, parameter):
    return 2 * std + (10**-DIGITS if 40 < std < 41 else 0.0), 2.0, 0.0, 0.0, 0.0


def tiny_term(std, share, parameter):
    return 2 * std + 10 ** (-9 * DIGITS), 2.0, 0.0, 0.0, 0.0


@pytest.mark.parametrize(
    "margin", [negative_power, overflow, only_in_a_slope, only_at_one_parameter, only_in_a_narrow_range, tiny_term]
)
def test_a_margin_that_compiles_to_other_numbers_is_refused(margin):
    assert margin_address(margin) is None
    assert "in Python but" in compile_margin(margin).refusal


def test_a_plan_keeps_a_negative_power_of_an_integer():
    class Tenth(ccgym.ChanceController):
        def solve(self, problem):
            return problem.smooth(lambda std, share, k: (2 * std + 10**-DIGITS, 2.0, 0.0, 0.0, 0.0), 0.0)

    controller = Tenth(ccgym.load_scenario("corner"))
    plan = controller.plan([1, 1])
    assert plan.mean[0] + 2 * plan.std[0] == pytest.approx(-0.1, abs=1e-6)
    assert controller.solves["handed_over"] == 1
    assert "its value is 2.1 in Python but 2 when compiled" in controller.notes[0]


def iterates_for_ever_at_zero(std, share, parameter):
    factor = parameter**2
    while factor < 1:
        factor *= 2
    return factor * std, factor, 0.0, 0.0, 0.0


@pytest.mark.parametrize(
    "margin",
    [allocation.exact_margin, allocation.bounding_margin, exponential.margin, icc.margin, iterates_for_ever_at_zero],
)
def test_a_margin_that_compiles_to_the_same_numbers_is_used(margin):
    assert margin_address(margin)
