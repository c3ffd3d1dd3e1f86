"""A, B and the offset of `system.step`, against derivatives by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import ccgym


def linearised(step, x_ref, u_ref, system=(), **keys):
    cost = {"Q": 1, "R": 1, "x_ref": x_ref, "u_ref": u_ref}
    x0, system = np.atleast_2d(x_ref)[0], {"step": step, **dict(system)}
    return ccgym.Scenario(horizon=2, steps=3, x0=x0, system=system, noise={"std": 0}, cost=cost, **keys).system


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 5e6), (1e3, -3e8), (1e-3, 300)])
def test_in_any_units_at_any_origin(unit, origin):
    def step(x, u, t):
        place, speed = ((x - [origin, 0]) / unit).T
        return np.column_stack([place + 0.1 * speed, speed + 0.1 * np.sin(place) + np.tanh(u[:, 0])]) * unit + [
            origin,
            0,
        ]

    x = np.array([origin + 0.7 * unit, 0])
    system = linearised(step, x, 0.3)
    assert not system.varies
    assert_allclose(system.A, [[1, 0.1], [0.1 * np.cos(0.7), 1]], rtol=1e-5)
    assert_allclose(system.B / unit, [[0], [1 / np.cosh(0.3) ** 2]], rtol=1e-7)
    assert_allclose(system.A @ x + system.B @ [0.3] + system.offset, step(x[None], np.array([[0.3]]), 0), rtol=1e-9)


def test_a_faint_input_whose_reference_is_zero():
    system = linearised(lambda x, u, t: x + 1e-9 * u - 1e-12 * (x**4 - 300.0**4), [1000.0], 0)
    assert_allclose([system.A.item(), system.B.item()], [1 - 4e-3, 1e-9], rtol=1e-6)


def test_a_kink_nearby_a_domain_and_single_precision():
    assert linearised(lambda x, u, t: np.sqrt(x) + np.maximum(u - 0.01, 0), [1e-4], 0).B.item() == 0
    assert linearised(lambda x, u, t: np.sqrt(x) + u, [1e-4], 0).A.item() == pytest.approx(50, rel=1e-6)
    system = linearised(lambda x, u, t: (x**2 + 3 * u).astype(np.float32), [2.0], 1)
    assert_allclose([system.A.item(), system.B.item()], [4, 3], rtol=1e-4)


def test_along_a_path_with_dead_time():
    system = linearised(lambda x, u, t: x**2 * u + t * x, [[1], [2], [3]], [4, 5, 6], {"delay": 1})
    x, arriving = np.array([1, 2, 3, 3, 3]), np.array([4, 4, 5, 6, 6])
    assert_allclose(system.A.ravel(), 2 * x * arriving + np.arange(5))
    assert_allclose(system.B.ravel()[:3], x[:3] ** 2)


@pytest.mark.parametrize(
    ("step", "system", "message"),
    [
        (lambda x, u, t: x[0], {}, r"system.step: for x of shape \(1, 2\).*but found float64 values of shape \(2,\)"),
        (lambda x, u, t: u[:, 3], {}, r"u of shape \(1, 1\) and t = 0 it raised IndexError"),
        (lambda x, u, t: np.log(x), {}, "is not finite around the references"),
        (lambda x, u, t: x, {"offset": 1}, "system.offset: expected it inside system.step"),
        (lambda x, u, t: x, {"continuous": True, "dt": 1}, "system.continuous"),
        ("rhs", {}, "system.step: expected a Python function"),
    ],
)
def test_a_bad_function_is_named(step, system, message):
    with pytest.raises(ccgym.InputError, match=message):
        linearised(step, [0, 1], 0, system)


def wrapped(x, u, t):
    return (0.96 * (x - np.pi) + u + 2 * np.pi) % (2 * np.pi) - np.pi


def noisy(rng):
    return lambda x, u, t: 0.9 * x + u + 0.01 * rng().standard_normal(x.shape)


@pytest.mark.parametrize(
    ("step", "x_ref", "message"),
    [
        (noisy(np.random.default_rng), 1, "different results for the same x, u"),
        (noisy(lambda: np.random.default_rng(0)), 1, "different results for the same x, u"),
        (wrapped, np.pi, r"as a function of x\[:, 0\], jumps"),
        (wrapped, 3.14159265, "jumps"),
        (lambda x, u, t: 0.9 * x - 0.01 * np.sign(x) + u, 0, "jumps"),
        (lambda x, u, t: x + np.cbrt(u), 0, r"u\[:, 0\], jumps or has an infinite slope"),
        (lambda x, u, t: 0.9 * x + np.maximum(u, 0), 0, r"u\[:, 0\], has the slope 0 below and 1 above"),
        (lambda x, u, t: 0.9 * x + 1e-9 * np.maximum(u, 0), 300, "has the slope 0 below and 1e-09 above"),
        (lambda x, u, t: x - 0.01 * np.abs(x - 5e6) + u, 5e6, "has the slope 1.01 below and 0.99 above"),
        (lambda x, u, t: x + np.clip(u, -1, 2 - t), 0, "t = 2"),
    ],
)
def test_a_function_without_slopes_needs_a_and_b(step, x_ref, message):
    with pytest.raises(ccgym.InputError, match=f"system.step: .*{message}.*give A and B"):
        linearised(step, [x_ref], 0)
    assert linearised(step, [x_ref], 0, {"A": 0.9, "B": 1}).A.item() == 0.9


def test_a_corner_of_a_lookup_table_gets_the_mean_slope_and_a_warning():
    with pytest.warns(UserWarning, match="Their mean is used"):
        system = linearised(lambda x, u, t: x + np.interp(u, [0, 1, 2], [0, 1, 2.04]), [0], 1)
    assert system.B.item() == pytest.approx(1.02)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda u: u * np.abs(u), 0),
        (lambda u: np.maximum(u, 0) ** 2, 0),
        (lambda u: u + np.abs(u) ** 1.5, 1),
        (lambda u: np.cos(u) - 1, 0),
        (lambda u: u**4, 0),
        (lambda u: np.tanh(1e4 * u), 1e4),
        (lambda u: (u + 273.15) - 273.15, 1),
        (lambda u: (u + 1e5) - 1e5, 1),
        (lambda u: np.maximum(u, -1e-5), 1),
    ],
)
def test_a_slope_that_exists_is_not_refused(function, slope):
    system = linearised(lambda x, u, t: x + function(u), [0], 0)
    assert system.B.item() == pytest.approx(slope, rel=1e-3, abs=1e-6)


def test_single_precision_that_is_returned_as_double():
    system = linearised(lambda x, u, t: (x**2 + 3 * u).astype(np.float32).astype(float), [2.0], 1)
    assert_allclose([system.A.item(), system.B.item()], [4, 3], rtol=1e-4)


def test_single_precision_in_a_part_of_the_function_gets_a_warning():
    with pytest.warns(UserWarning, match="single precision"):
        linearised(lambda x, u, t: x + 0.1 * np.tanh((x + u).astype(np.float32)), [0.7], 0)


def test_an_adaptive_ode_solver():
    def step(x, u, t):
        return solve_ivp(lambda _, y: u[:, 0] - np.sqrt(y), (0, 1), x[:, 0], rtol=1e-6).y[:, -1:]

    system = linearised(step, [4.0], 2)
    assert_allclose([system.A.item(), system.B.item()], [np.exp(-0.25), 4 * (1 - np.exp(-0.25))], rtol=1e-4)
