"""Stage problems from plain matrices, seeded random ones, and the same problems in plain cvxpy."""

from types import SimpleNamespace

import numpy as np
from scipy.special import ndtri

from ccgym.solvers.problem import Margins, StageProblem
from ccgym_controllers import allocation, exponential, icc

KINDS = ("plain", "unstable", "singular", "badly scaled", "barely feasible", "infeasible")
METHODS = ("factor", "relaxed", "soft", "fixed", "exponential", "icc", "allocation", "exact", "priced", "held")


def root_of(weight):
    values, vectors = np.linalg.eigh(weight)
    return (vectors * np.sqrt(values.clip(0))).T


def stage_program(A, B, Q, R, noise, x0, N, G, *, terminal=None, offset=0.0, keep=None):
    """About LQG's path for x' = A x + B u + offset + noise z. Directions are the rows of G on (x, u, next x).

    `keep` (N, len(G)) says which of them each stage has. Each has an upper row and then a lower row.
    Also gives LQG's gains, its mean along each direction, and its cost.
    """
    n, m = B.shape
    offset, step, cost = offset + np.zeros(n), np.hstack([A, B]), 0.0
    P, p = Q if terminal is None else terminal, np.zeros(n)
    root = np.zeros((N, 2 * n + m, n + m))
    root[:, :n, :n], root[:, n : n + m, n:], root[-1, n + m :] = root_of(Q), root_of(R), root_of(P) @ step
    gains, feedforward = np.zeros((N, m, n)), np.zeros((N, m))
    for k in reversed(range(N)):
        M, slope = R + B.T @ P @ B, p + P @ offset
        gains[k], feedforward[k] = -np.linalg.solve(M, B.T @ P @ A), -np.linalg.solve(M, B.T @ slope)
        cost += np.sum(noise * (P @ noise)) + offset @ (slope + p) - feedforward[k] @ M @ feedforward[k]
        closed = A + B @ gains[k]
        P, p = Q + gains[k].T @ R @ gains[k] + closed.T @ P @ closed, closed.T @ slope
    on_stage, x, mean = G[:, : n + m] + G[:, n + m :] @ step, x0, np.zeros((N, len(G)))
    for k in range(N):
        y = np.concatenate([x, gains[k] @ x + feedforward[k]])
        mean[k], x = on_stage @ y + G[:, n + m :] @ offset, step @ y + offset
    keep = np.ones((N, len(G)), bool) if keep is None else keep
    stage, which = np.nonzero(keep)
    problem = StageProblem(
        stage=stage,
        direction=np.repeat(np.arange(len(stage)), 2),
        sign=np.tile([1.0, -1.0], len(stage)),
        controllable=np.ones(len(stage), bool),
        dynamics=np.tile(step, (N, 1, 1)),
        noise=np.tile(noise, (N, 1, 1)),
        cost_root=root,
        rows=on_stage[which],
        hidden_std=np.linalg.norm(G[:, n + m :] @ noise, axis=1)[which],
    )
    return SimpleNamespace(
        problem=problem, mean=mean[keep], which=which, gains=gains, cost=cost + x0 @ (P @ x0 + 2 * p)
    )


def box_offsets(built, upper, lower):
    return np.column_stack([built.mean - upper[built.which], lower[built.which] - built.mean]).ravel()


def problem_of(
    problem, offset, parameter, *, share=0.0, penalty=np.inf, function=None, group=-1, tolerance=1e-9, **more
):
    """The arguments of `solve`, for one problem."""
    table = np.array(np.broadcast_arrays(offset, parameter, share, penalty, tolerance), float)[None]
    return {
        "problem": problem._replace(**more),
        "margins": Margins(function, table, group + np.zeros(len(offset), int)),
    }


def lqr(problem):
    """The gains, and the changes of u that cost 1, for the cost plus the scaling, by the textbook's recursion."""
    N, n, width = problem.dynamics.shape
    P, gains, whitening = np.zeros((n, n)), np.zeros((N, width - n, n)), np.zeros((N, width - n, width - n))
    for k in reversed(range(N)):
        H = problem.cost_root[k].T @ problem.cost_root[k] + problem.dynamics[k].T @ P @ problem.dynamics[k]
        H += np.diag(np.zeros(width) if problem.scaling is None else problem.scaling**2)
        gains[k] = -np.linalg.solve(H[n:, n:], H[n:, :n])
        whitening[k] = np.linalg.inv(np.linalg.cholesky(H[n:, n:])).T
        P = H[:n, :n] + H[:n, n:] @ gains[k]
    return gains, whitening


def responses(problem, gains=None, held=None):
    """Dense maps to every stage's (s, u) under these gains or the LQR's: from what is added to each u, and from z."""
    (N, n, width), (own_gains, whitening) = problem.noise.shape, lqr(problem)
    gains = own_gains if gains is None else gains
    m = gains.shape[1]
    of_moves, of_noise = np.zeros((N + 1, n + m, N * m)), np.zeros((N + 1, n + m, N * width))
    for k in range(N):
        is_held = held is not None and held[k]
        of_moves[k, n:, k * m : (k + 1) * m] = whitening[k] * (not is_held)
        for response in (of_moves, of_noise):
            response[k, n:] += (problem.last_input if is_held else gains[k]) @ response[k, :n]
            response[k + 1, :n] = problem.dynamics[k] @ response[k]
        of_noise[k + 1, :n, k * width : (k + 1) * width] = problem.noise[k]
    return of_moves[:N], of_noise[:N]


def along(problem, response):
    return np.einsum("ja,jab->jb", problem.rows, response[problem.stage])


def stds(problem, gains=None):
    return np.hypot(np.linalg.norm(along(problem, responses(problem, gains)[1]), axis=1), problem.hidden_std)


def in_other_units(arguments, rng):
    """The same problem, with each variable, direction and the cost in units of its own. For margins of degree one."""
    problem, margins = arguments["problem"], arguments["margins"]
    n, width = problem.dynamics.shape[1:]
    y, row, v = (10.0 ** rng.integers(-6, 7, size) for size in (width, len(problem.stage), ()))
    x, per_row = y[:n, None], row[problem.direction]
    factors = {"dynamics": x / y, "noise": x, "cost_root": v / y, "rows": row[:, None] / y, "hidden_std": row}
    factors |= {"gradient": v**2 / y, "scaling": v / y, "fixed_std": row, "last_input": y[n:, None] / y[:n]}
    changed = {key: factors[key] * given for key in factors if (given := getattr(problem, key)) is not None}
    table = margins.table.copy()
    table[:, [0, 4]] *= per_row
    table[:, 3] *= v**2 / per_row
    if margins.function is exponential.margin:
        table[:, 1] /= per_row
    elif margins.function in (icc.margin, allocation.bounding_margin):
        table[:, 1] *= per_row
    return {"problem": problem._replace(**changed), "margins": margins._replace(table=table)}, v**2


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
    program, std = built.problem, stds(built.problem)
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
        more["penalty"] = np.where(
            is_input, np.inf, 10 ** (rng.uniform(-1, 2) if method == "soft" else rng.uniform(4, 5))
        )
    if method in ("fixed", "exact"):
        more["fixed_std"] = rng.uniform(0.1, 1) * std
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
        weights = np.sqrt(np.concatenate([np.diag(plant.Q), np.diag(plant.R)]))
        own = weights * (rng.random(n + m) < rng.choice([0, 0.5]))
        gradient = np.tile(np.pad(rng.normal(size=m), (n, 0)), (N, 1))
        plant.lower[:m] = np.maximum(plant.lower[:m], -2)
        if not plant.keep.all():
            gradient *= plant.keep[:, :m].all(axis=1, keepdims=True) & own[n:].all()
        more |= {"cost_root": np.tile(np.diag(own), (N, 1, 1)), "gradient": gradient, "scaling": weights}
    elif method == "held":
        more |= {"held": np.arange(N) % 2 == 1, "last_input": 0.1 * rng.normal(size=(m, n))}

    def at(size):
        offset = box_offsets(SimpleNamespace(mean=size * built.mean, which=built.which), plant.upper, plant.lower)
        return problem_of(program, offset, parameter, share=share, **more)

    size = rng.uniform(1, 6) if "penalty" in more else 1.0
    if kind in ("barely feasible", "infeasible") and "penalty" not in more:
        inside, outside = 0.0, 64.0
        for _ in range(16):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if solve(**at(middle)).status[0] == 0 else (inside, middle)
        size = inside * (1 - 1e-3) if kind == "barely feasible" else outside * (1 + 10 ** rng.uniform(-3, 0))
    return kind, method, at(size)


def recomputed(arguments, answer):
    """(excess per row, objective) of the first answer, from its inputs and gains alone."""
    problem, margins = arguments["problem"], arguments["margins"]
    n, y = problem.noise.shape[1], answer.path[0, :-1]
    np.testing.assert_allclose(answer.path[0, 1:, :n], (problem.dynamics @ y[..., None])[..., 0], atol=1e-9)
    assert not y[0, :n].any()
    if problem.held is not None:
        np.testing.assert_allclose(y[problem.held, n:], y[problem.held, :n] @ problem.last_input.T, atol=1e-9)
    objective = np.sum((problem.cost_root @ y[..., None]) ** 2)
    objective += 0 if problem.gradient is None else 2 * np.sum(problem.gradient * y)
    std = problem.fixed_std
    if std is None:
        std = stds(problem, answer.gains[0])
        for sign, gains in ((1, answer.gains[0]), (-1, None)):
            objective += sign * np.sum((problem.cost_root @ responses(problem, gains)[1]) ** 2)
    mean = np.sum(problem.rows * y[problem.stage], axis=1)[problem.direction]
    excess = margins.offset[0] + problem.sign * mean + margins.evaluate(0, std[problem.direction], answer.shares[0])[0]
    soft = np.isfinite(margins.table[0, 3])
    return excess, objective + margins.table[0, 3, soft] @ excess[soft].clip(0)


def by_clarabel(arguments):
    """(status, objective) over dense disturbance feedback. For factors and for the exponential bound."""
    import cvxpy as cp

    program, margins = arguments["problem"], arguments["margins"]
    (N, n, width), (offset, parameter, _, price, _) = program.noise.shape, margins.table[0]
    m, weight = program.dynamics.shape[2] - n, program.cost_root.mT @ program.cost_root

    def quadratic(moves, variable):
        return cp.sum_squares(root_of(np.sum(moves.mT @ weight @ moves, axis=0)) @ variable)

    v, moves = cp.Variable(N * m), responses(program, held=program.held)[0]
    gradient = 0 * moves[..., 0] if program.gradient is None else program.gradient
    cost, conditions = quadratic(moves, v) + 2 * np.tensordot(gradient, moves, 2) @ v, []
    mean, std = along(program, moves) @ v, program.hidden_std if program.fixed_std is None else program.fixed_std
    if width and program.fixed_std is None:
        (moves, noise), std = responses(program), cp.Variable(len(program.stage))
        causal = np.kron(np.tri(N, k=-1), np.ones((m, width)))
        V = cp.multiply(causal, cp.Variable(causal.shape))
        cost += quadratic(moves, V) + 2 * cp.sum(cp.multiply(np.sum(moves.mT @ weight @ noise, axis=0), V))
        steered = along(program, noise) + along(program, moves) @ V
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
