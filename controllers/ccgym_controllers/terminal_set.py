"""The tube's terminal set: the states from which the fixed gain keeps the tightened rows for ever."""

import numpy as np
from scipy.linalg import block_diag

import ccgym

MOST_STEPS = 300  # a set that is not found by then belongs to a loop too slow to be of use
FAR_SIDE = 100  # times a row's room and the start's distance: where a one-sided row gets its opposite side
FLAT = 1e-12  # a face this small against the others reads nothing
REDUNDANT = 1 - 1e-6  # a face whose peak stays below this, to the linear program's tolerance, adds nothing
SIZE_IN_STDS = 4  # added to a row's distance from the reference, which may be zero, to give its size
DEPTH = 0.25  # the steady state keeps this share of the room that the deepest one has, so that the set is not thin
LEAST_DEPTH = 1e-6  # in rows' sizes: Clarabel's tolerance, with a margin
TIE_BREAK = 1e-6  # picks among equally cheap steady states


def terminal_rows(
    scenario: ccgym.Scenario,
    closed_loop: np.ndarray,
    on_error: np.ndarray,
    H: np.ndarray,
    bounds: np.ndarray,
    stds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """(Hx, b) of an invariant set about a steady state, by Gilbert and Tan's method; None if there is none.

    H (x, u, x next) <= bounds are the rows of one step, and `on_error` is how they see the state's
    distance from the steady state, which gives them these `stds`.
    """
    from scipy.optimize import linprog

    if not len(H):
        return on_error, bounds
    steady = _steady_state(scenario, H, bounds, stds)
    if steady is None:
        return None
    x, room = steady
    # One-sided rows get a far opposite side: without one the set has infinitely many faces.
    far = FAR_SIDE * (room + np.abs(on_error @ (scenario.x0 - x)))
    rows = np.vstack([on_error / room[:, None], -on_error / far[:, None]])
    unit = np.abs(np.vstack([rows, rows @ closed_loop])).max(axis=0)
    unit[unit == 0] = 1.0
    faces = rows = rows[np.abs(rows / unit).max(axis=1) > FLAT]
    for _ in range(MOST_STEPS):
        rows = rows @ closed_loop
        peaks = [linprog(-row / unit, faces / unit, np.ones(len(faces)), bounds=(None, None)) for row in rows]
        rows = rows[np.array([not peak.success or -peak.fun > REDUNDANT for peak in peaks], dtype=bool)]
        if not len(rows):
            return faces, 1 + faces @ x
        faces = np.vstack([faces, rows])
    return None


def _steady_state(
    scenario: ccgym.Scenario, H: np.ndarray, bounds: np.ndarray, stds: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The steady state with the cheapest stage among those well inside, and each row's room there."""
    import cvxpy as cp

    system, cost, (n, m) = scenario.system, scenario.cost, scenario.system.B.shape
    rows = H[:, : n + m].copy()
    rows[:, :n] += H[:, n + m : 2 * n + m]
    balance = np.hstack([system.A - np.eye(n), system.B])
    weight = block_diag(cost.Q[0], cost.R[0])

    # Everything is measured from the reference, or from the start where nothing is weighted.
    start = np.concatenate([scenario.x0, cost.u_ref[-1]])
    origin = np.where(np.diag(weight) > 0, np.concatenate([cost.x_ref[-1], cost.u_ref[-1]]), start)
    drift = balance @ origin + system.offset[0] + scenario.noise.mean
    room = bounds - rows @ origin
    size = np.abs(room) + SIZE_IN_STDS * stds
    size = np.where(size > 0, size, np.abs(bounds - rows @ start))
    size[size == 0] = 1.0
    unit = _units(rows / size[:, None], system.A, system.B)

    point, depth = cp.Variable(n + m), cp.Variable()
    inside = [
        balance * unit / unit[:n, None] @ point + drift / unit[:n] == 0,
        rows * unit / size[:, None] @ point + depth <= room / size,
    ]
    deepest = cp.Problem(cp.Maximize(depth), [*inside, depth <= 1])
    deepest.solve(cp.CLARABEL)
    if deepest.status != cp.OPTIMAL or depth.value < LEAST_DEPTH:
        return None
    weight = weight * unit * unit[:, None]
    price = cp.quad_form(point, cp.psd_wrap(weight / (np.trace(weight) or 1.0) + TIE_BREAK * np.eye(n + m)))
    cheapest = cp.Problem(cp.Minimize(price), [*inside, depth == DEPTH * depth.value])
    cheapest.solve(cp.CLARABEL)
    if cheapest.status != cp.OPTIMAL:
        raise ccgym.Unsupported(f"the search for a steady state ended with the status {cheapest.status}")
    move = point.value * unit
    return origin[:n] + move[:n], room - rows @ move


def _units(rows: np.ndarray, A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """How large each state and input may be before some row notices, directly or through the plant."""
    step = np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0)))
    effect = np.zeros(len(step))
    for _ in step:
        effect = np.where(effect > 0, effect, np.abs(rows).max(axis=0))
        rows = rows @ step
    return 1 / np.where(effect > 0, effect, 1.0)
