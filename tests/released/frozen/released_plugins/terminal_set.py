"""The tube's terminal set: the states from which the fixed gain keeps the tightened rows for ever."""

import numpy as np

import ccgym

MOST_STEPS = 300


def terminal_rows(
    scenario: ccgym.Scenario, closed_loop: np.ndarray, on_error: np.ndarray, H: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """(Hx, b) of an invariant set about a steady state, by Gilbert and Tan's method; None if there is none.

    H (x, u, x next) <= bounds are the rows of one step, and `on_error` is how they see the state's
    distance from the steady state.
    """
    from scipy.optimize import linprog

    if not len(H):
        return on_error, bounds
    steady = _steady_state(scenario, H, bounds)
    if steady is None:
        return None
    x, room = steady
    # One-sided rows get a far opposite side: without one the set has infinitely many faces.
    far = 100 * (room + np.abs(on_error @ (scenario.x0 - x)))
    rows = np.vstack([on_error / room[:, None], -on_error / far[:, None]])
    unit = np.abs(np.vstack([rows, rows @ closed_loop])).max(axis=0)
    unit[unit == 0] = 1.0
    faces = rows = rows[np.abs(rows / unit).max(axis=1) > 1e-12]
    for _ in range(MOST_STEPS):
        rows = rows @ closed_loop
        peaks = [linprog(-row / unit, faces / unit, np.ones(len(faces)), bounds=(None, None)) for row in rows]
        rows = rows[np.array([not peak.success or -peak.fun > 1 - 1e-6 for peak in peaks], dtype=bool)]
        if not len(rows):
            return faces, 1 + faces @ x
        faces = np.vstack([faces, rows])
    return None


def _steady_state(scenario: ccgym.Scenario, H: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The steady state with the cheapest stage among those well inside, and each row's room there."""
    import cvxpy as cp

    system, cost, (n, m) = scenario.system, scenario.cost, scenario.system.B.shape
    drift, rows = system.offset[0] + scenario.noise.mean, H[:, : n + m].copy()
    rows[:, :n] += H[:, n + m : 2 * n + m]
    size = np.abs(bounds) + np.abs(rows[:, :n]) @ (np.abs(scenario.x0) + np.sqrt(np.diag(scenario.noise.covariance)))
    size[size == 0] = 1.0
    balance = np.hstack([system.A - np.eye(n), system.B])
    unit = _units(rows / size[:, None], system.A, system.B)
    point, depth = cp.Variable(n + m), cp.Variable()
    inside = [
        balance * unit / unit[:n, None] @ point + drift / unit[:n] == 0,
        rows * unit / size[:, None] @ point + depth <= bounds / size,
    ]
    deepest = cp.Problem(cp.Maximize(depth), [*inside, depth <= 1])
    deepest.solve(cp.CLARABEL)
    if deepest.status != cp.OPTIMAL or depth.value < 1e-6:
        return None
    weight = np.block([[cost.Q[0], np.zeros((n, m))], [np.zeros((m, n)), cost.R[0]]]) * unit * unit[:, None]
    away = point - np.concatenate([cost.x_ref[-1], cost.u_ref[-1]]) / unit
    price = cp.quad_form(away, cp.psd_wrap(weight / (np.trace(weight) or 1.0) + 1e-6 * np.eye(n + m)))
    cheapest = cp.Problem(cp.Minimize(price), [*inside, depth == depth.value / 4])
    cheapest.solve(cp.CLARABEL)
    if cheapest.status != cp.OPTIMAL:
        raise ccgym.Unsupported(f"the search for a steady state ended with the status {cheapest.status}")
    return point.value[:n] * unit[:n], bounds - rows @ (point.value * unit)


def _units(rows: np.ndarray, A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """How large each state and input may be before some row notices, directly or through the plant."""
    step = np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0)))
    effect = np.zeros(len(step))
    for _ in step:
        effect = np.where(effect > 0, effect, np.abs(rows).max(axis=0))
        rows = rows @ step
    return 1 / np.where(effect > 0, effect, 1.0)
