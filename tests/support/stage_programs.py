"""Stage programs from plain matrices, seeded random ones, and the same problems in plain cvxpy."""

from types import SimpleNamespace

import numpy as np
from scipy.special import ndtri

from ccgym.solvers.forms import Flow, Margins, StageProgram
from ccgym_controllers import allocation, exponential, icc

KINDS = ("plain", "unstable", "singular", "badly scaled", "barely feasible", "infeasible")
METHODS = ("factor", "relaxed", "soft", "fixed", "exponential", "icc", "allocation", "exact", "priced", "blocked")


def stage_program(A, B, Q, R, noise, x0, N, G, *, terminal=None, offset=0.0, keep=None):
    """About LQG's policy for x' = A x + B u + offset + noise z. Directions are the rows of G on (x, u, next x).

    `keep` (N, len(G)) says which of them each stage has. Each has an upper row and then a lower row.
    Also gives LQG's mean along each direction, its cost, and per stage the map from (d, v) to the change of (x, u).
    """
    n, m = B.shape
    offset, step, cost = offset + np.zeros(n), np.hstack([A, B]), 0.0
    P, p = Q if terminal is None else terminal, np.zeros(n)
    maps, feedforward = np.zeros((N, n + m, n + m)), np.zeros((N, m))
    for k in reversed(range(N)):
        M, slope = R + B.T @ P @ B, p + P @ offset
        K, feedforward[k] = -np.linalg.solve(M, B.T @ P @ A), -np.linalg.solve(M, B.T @ slope)
        maps[k] = np.block([[np.eye(n), np.zeros((n, m))], [K, np.linalg.inv(np.linalg.cholesky(M)).T]])
        cost += np.sum(noise * (P @ noise)) + offset @ (slope + p) - feedforward[k] @ M @ feedforward[k]
        P, p = Q + K.T @ R @ K + (A + B @ K).T @ P @ (A + B @ K), (A + B @ K).T @ slope
    closed, on_stage = step @ maps, G[:, : n + m] + G[:, n + m :] @ step
    rows, x, reached = on_stage @ maps, x0, np.zeros((n, n))
    mean, length = np.zeros((N, len(G))), np.zeros((N, len(G)))
    for k in range(N):
        y = np.concatenate([x, maps[k, n:, :n] @ x + feedforward[k]])
        mean[k], x = on_stage @ y + G[:, n + m :] @ offset, step @ y + offset
        length[k] = np.sqrt(
            np.sum(rows[k, :, :n] @ reached * rows[k, :, :n], 1).clip(0) + np.sum(rows[k, :, n:] ** 2, 1)
        )
        reached = closed[k, :, :n] @ reached @ closed[k, :, :n].T + closed[k, :, n:] @ closed[k, :, n:].T
    keep = np.ones((N, len(G)), bool) if keep is None else keep
    stage, which = np.nonzero(keep)
    flow = Flow(closed[:, :, :n], closed[:, :, n:], rows[keep], np.zeros((0, n + m, n + m)))
    hidden = np.linalg.norm(G[:, n + m :] @ noise, axis=1)[which]
    direction, sign = np.repeat(np.arange(len(stage)), 2), np.tile([1.0, -1.0], len(stage))
    program = StageProgram(flow, flow, np.tile(noise, (N, 1, 1)), stage, hidden, length[keep], direction, sign)
    return SimpleNamespace(program=program, mean=mean[keep], which=which, maps=maps, cost=cost + x0 @ (P @ x0 + 2 * p))


def box_offsets(built, upper, lower):
    return np.column_stack([built.mean - upper[built.which], lower[built.which] - built.mean]).ravel()


def problem_of(program, offset, parameter, *, share=0.0, price=np.inf, function=None, group=-1, tolerance=1e-9, **more):
    """The arguments of `solve`, for one problem."""
    table = np.array(np.broadcast_arrays(offset, parameter, share, price), float)[None]
    margins = Margins(function, table, group + np.zeros(len(offset), int))
    return {"program": program, "margins": margins, "tolerance": tolerance + np.zeros((1, len(offset))), **more}


def responses(flow, noise, gains=None):
    """Dense maps to every stage's (d, v): from all moves, and from all noise under the gains."""
    (N, n, m), width = flow.B.shape, noise.shape[2]
    of_moves, of_noise = np.zeros((N + 1, n + m, N * m)), np.zeros((N + 1, n + m, N * width))
    for k in range(N):
        of_moves[k, n:, k * m : (k + 1) * m] = np.eye(m)
        if gains is not None:
            of_noise[k, n:] = gains[k] @ of_noise[k, :n]
        for response in (of_moves, of_noise):
            response[k + 1, :n] = np.hstack([flow.A[k], flow.B[k]]) @ response[k]
        of_noise[k + 1, :n, k * width : (k + 1) * width] = noise[k]
    return of_moves[:N], of_noise[:N]


def along(program, flow, response):
    return np.einsum("ja,jab->jb", flow.rows, response[program.stage])


def stds(program, gains=None):
    steered = along(program, program.spread, responses(program.spread, program.noise, gains)[1])
    return np.hypot(np.linalg.norm(steered, axis=1), program.hidden_std)


def in_other_units(problem, rng):
    """The same problem, with each state, each direction and the cost in units of its own. For margins of degree one."""
    program, margins = problem["program"], problem["margins"]
    n, m = program.mean.B.shape[1:]
    x, row, v = (10.0 ** rng.integers(-6, 7, size) for size in (n, len(program.stage), ()))
    y, per_row = np.concatenate([x, np.full(m, v)]), row[program.direction]

    def flow(old):
        weight = v**2 * old.weight / y / y[:, None]
        return Flow(x[:, None] * old.A / x, x[:, None] * old.B / v, row[:, None] * old.rows / y, weight)

    changed = {
        "noise": x[:, None] * program.noise,
        "hidden_std": row * program.hidden_std,
        "length": row * program.length / v,
    }
    table = margins.table.copy()
    table[:, 0] *= per_row
    table[:, 3] *= v**2 / per_row
    if margins.function is exponential.margin:
        table[:, 1] /= per_row
    elif margins.function in (icc.margin, allocation.bounding_margin):
        table[:, 1] *= per_row
    factors = {"tolerance": per_row, "fixed_std": row, "pull": v**2 / y}
    return {key: factors[key] * problem[key] for key in factors if key in problem} | {
        "program": program._replace(mean=flow(program.mean), spread=flow(program.spread), **changed),
        "margins": margins._replace(table=table),
    }, v**2


def random_plant(rng, kind, longest):
    n, m, N = rng.integers(1, 6), rng.integers(1, 4), rng.integers(2, longest + 1)
    A, B, noise = rng.normal(size=(n, n)), rng.normal(size=(n, m)), 0.05 * rng.normal(size=(n, n))
    radius = rng.uniform(1.05, 1.6) ** min(1, 8 / N) if kind == "unstable" else rng.uniform(0.5, 1.02)
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    Q, R, x0 = np.diag(rng.uniform(0.1, 3, n)), np.diag(rng.uniform(0.1, 3, m)), rng.normal(size=n)
    if kind == "singular":
        noise, Q = noise[:, : rng.integers(0, n + 1)], Q * (rng.random(n) < 0.6)
        if m > 1 and rng.random() < 0.3:
            B[:, 1] = B[:, 0]
        if n > 1 and rng.random() < 0.5:  # the last state is an input in transit, or out of reach
            A[-1], B[-1], noise[-1] = 0.0, np.eye(m)[0] * (rng.random() < 0.7), 0.0
    G = np.eye(2 * n + m)[n:]
    upper = np.concatenate([rng.uniform(0.1, 1, m), np.abs(A @ x0).max() * rng.uniform(0.6, 2, n) + 0.3])
    lower = -upper * rng.uniform(1, 2, n + m)
    lower[rng.random(n + m) < 0.15] = rng.choice([-1e12, -3e38])
    if rng.random() < 0.3:
        G = np.vstack([G, np.concatenate([rng.normal(size=n + m), np.zeros(n)])])
        upper, lower = np.append(upper, abs(G[-1, :n] @ x0) + rng.uniform(0.3, 2)), np.append(lower, -1e12)
    keep = rng.random((N, len(G))) < rng.choice([0.6, 1, 1])
    keep[0, 0] = True
    return SimpleNamespace(A=A, B=B, Q=Q, R=R, noise=noise, x0=x0, N=N, G=G, upper=upper, lower=lower, keep=keep)


def random_problem(seed, solve, longest=8):
    """(kind, method, arguments of `solve`), which is asked where the edge of feasibility is."""
    rng, kind, method = np.random.default_rng(seed), KINDS[seed % 6], METHODS[seed // 6 % len(METHODS)]
    plant = random_plant(rng, kind, longest)
    (n, m), N = plant.B.shape, plant.N
    built = stage_program(plant.A, plant.B, plant.Q, plant.R, plant.noise, plant.x0, N, plant.G, keep=plant.keep)
    program, std = built.program, stds(built.program)
    rows, usual, is_input = len(program.sign), std[program.direction], built.which[program.direction] < m
    stage, side = program.stage[program.direction], program.sign < 0
    group = np.unique(
        [0 * stage, stage, 2 * stage + side, side + 0, np.arange(rows)][rng.integers(5)], return_inverse=True
    )[1]
    share = 10 ** rng.uniform(-3, -0.7) / np.bincount(group)[group]
    parameter, more = -ndtri(share), {}
    if method == "factor" and rng.random() < 0.3:
        parameter = parameter * (rng.random(rows) < 0.7)
    if kind == "singular" and method in ("factor", "relaxed", "fixed") and m > 1 and rng.random() < 0.3:
        plant.upper[1], plant.lower[1] = 0.05, 0.05 - 5e-10
    if method in ("relaxed", "soft") or (method not in ("factor", "fixed") and rng.random() < 0.2):
        more["price"] = np.where(
            is_input, np.inf, 10 ** (rng.uniform(-1, 2) if method == "soft" else rng.uniform(4, 5))
        )
    if method in ("fixed", "exact"):
        more["fixed_std"] = rng.uniform(0.1, 1) * std[None]
    if method == "exponential":
        t = np.sqrt(-2 * np.log(share)) / (usual * rng.uniform(0.1, 1) + 1e-300)
        parameter = np.where(usual > 1e-9, t, np.inf)
        more |= {"function": exponential.margin, "group": group}
    elif method == "icc":
        parameter, more["function"] = usual * share / 3, icc.margin
    elif method == "allocation":
        parameter = usual * (usual > 1e-9) * rng.uniform(0.1, 1) / parameter
        more |= {"function": allocation.bounding_margin, "group": group}
    elif method == "exact":
        parameter = 1.0
        more |= {"function": allocation.exact_margin, "group": group}
    elif method == "priced":  # some or all of the weights are dropped, and the inputs have prices
        own = np.concatenate([np.diag(plant.Q), np.diag(plant.R)]) * (rng.random(n + m) < rng.choice([0, 0.5]))
        weight = built.maps.transpose(0, 2, 1) @ (own[:, None] * built.maps) + np.diag([0.0] * n + [1e-10] * m)
        flow = program.mean._replace(weight=weight)
        program, more["pull"] = program._replace(mean=flow, spread=flow), (rng.normal(size=m) @ built.maps[:, n:])[None]
        plant.lower[:m] = np.maximum(plant.lower[:m], -2)
        if not plant.keep.all():
            more["pull"] *= plant.keep[None, :, :m].all(axis=2, keepdims=True) & own[n:].all()
    elif method == "blocked":
        free = np.arange(N) % 2 == 0
        mean_rows = program.mean.rows.copy()
        mean_rows[:, n:] *= free[program.stage, None]
        program = program._replace(mean=program.mean._replace(B=program.mean.B * free[:, None, None], rows=mean_rows))

    def at(size):
        offset = box_offsets(SimpleNamespace(mean=size * built.mean, which=built.which), plant.upper, plant.lower)
        return problem_of(program, offset, parameter, share=share, **more)

    size = rng.uniform(1, 6) if "price" in more else 1.0
    if kind in ("barely feasible", "infeasible") and "price" not in more:
        inside, outside = 0.0, 64.0
        for _ in range(16):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if solve(**at(middle)).status[0] == 0 else (inside, middle)
        size = inside * (1 - 1e-3) if kind == "barely feasible" else outside * (1 + 10 ** rng.uniform(-3, 0))
    return kind, method, at(size)


def recomputed(problem, answer):
    """(excess per row, objective) of the first answer, from its moves and gains alone."""
    program, margins = problem["program"], problem["margins"]
    y = responses(program.mean, program.noise)[0] @ answer.moves[0].ravel()
    objective = np.sum(y * (_weight(program.mean) @ y[..., None])[..., 0]) + 2 * np.sum(problem.get("pull", 0) * y)
    if "fixed_std" in problem:
        std = problem["fixed_std"][0]
    else:
        std = stds(program, answer.gains[0])
        for sign, gains in ((1, answer.gains[0]), (-1, None)):
            Y = responses(program.spread, program.noise, gains)[1]
            objective += sign * np.sum(Y * (_weight(program.spread) @ Y))
    mean = np.sum(program.mean.rows * y[program.stage], axis=1)[program.direction]
    excess = margins.offset[0] + program.sign * mean + margins.evaluate(0, std[program.direction], answer.shares[0])[0]
    soft = np.isfinite(margins.table[0, 3])
    return excess, objective + margins.table[0, 3, soft] @ excess[soft].clip(0)


def _weight(flow):
    N, n, m = flow.B.shape
    return flow.weight if len(flow.weight) else np.tile(np.diag([0.0] * n + [1.0] * m), (N, 1, 1))


def by_clarabel(problem):
    """(status, objective) over dense disturbance feedback. For factors and for the exponential bound."""
    import cvxpy as cp

    program, margins = problem["program"], problem["margins"]
    (N, _, m), width, (offset, parameter, _, price) = program.mean.B.shape, program.noise.shape[2], margins.table[0]

    def quadratic(flow, moves, variable):
        values, vectors = np.linalg.eigh(np.sum(moves.transpose(0, 2, 1) @ _weight(flow) @ moves, axis=0))
        return cp.sum_squares((vectors * np.sqrt(values.clip(0))).T @ variable)

    v, moves = cp.Variable(N * m), responses(program.mean, program.noise)[0]
    pull = problem["pull"][0] if "pull" in problem else 0 * moves[..., 0]
    cost, conditions = quadratic(program.mean, moves, v) + 2 * np.tensordot(pull, moves, 2) @ v, []
    mean, std = along(program, program.mean, moves) @ v, problem.get("fixed_std", [program.hidden_std])[0]
    if width and "fixed_std" not in problem:
        (moves, noise), std = responses(program.spread, program.noise), cp.Variable(len(program.stage))
        causal = np.kron(np.tri(N, k=-1), np.ones((m, width)))
        V = cp.multiply(causal, cp.Variable(causal.shape))
        cross = np.sum(moves.transpose(0, 2, 1) @ _weight(program.spread) @ noise, axis=0)
        cost += quadratic(program.spread, moves, V) + 2 * cp.sum(cp.multiply(cross, V))
        steered = along(program, program.spread, noise) + along(program, program.spread, moves) @ V
        conditions.append(cp.norm(cp.hstack([steered, program.hidden_std[:, None]]), axis=1) <= std)
    near = np.flatnonzero(offset > -1e9)
    left, std = (
        offset[near] + cp.multiply(program.sign[near], mean[program.direction[near]]),
        std[program.direction[near]],
    )
    if margins.function is None:
        left += cp.multiply(parameter[near], std)
    else:
        assert margins.function is exponential.margin
        part, inverse = cp.Variable(len(near), nonneg=True), 1 / parameter[near]
        t, logarithm = np.where(inverse > 0, parameter[near], 0), cp.log(part) + np.log(margins.budget(0)[near])
        left += cp.multiply(t / 2, cp.square(std)) - cp.multiply(inverse, logarithm) + cp.multiply(9 * (t == 0), std)
        conditions.append((np.unique(margins.group)[:, None] == margins.group[near]) @ part <= 1)
    relief, soft = cp.Variable(len(near), nonneg=True), np.isfinite(price[near])
    conditions.append(left <= cp.multiply(soft, relief))
    whole = cp.Problem(cp.Minimize(cost + np.where(soft, price[near], 1) @ relief), conditions)
    try:
        whole.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-9, tol_feas=1e-9)
    except cp.SolverError:
        return "failed", np.nan
    return whole.status, whole.value
