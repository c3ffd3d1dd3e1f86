"""The first plan of `separation` as a plain cvxpy program, straight from a scenario's raw keys.

It shares no code with ccgym. The state is in view, the noise is white, and the inputs are u = d + G w. Arrays are
numbers or lists, in the manual's shapes, with matrices in full. It knows boxes, polytopes and rates.
"""

from collections import Counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import integrate, linalg, stats

KNOWN = {
    "": "name description source horizon steps replan_every period control_horizon x0 u_before risk risk_per "
    "system outputs noise cost constraints",
    "system": "A B E forecast offset delay continuous dt states inputs disturbances",
    "noise": "std covariance intensity through mean",
    "cost": "Q R terminal x_ref u_ref Qy y_ref R_move Qxu x_price u_price preview",
}


class PlainPlan(NamedTuple):
    """Rows come by step, and within a step in the order of the limits. The numbers are None unless it is optimal."""

    status: str
    cost: float | None = None  # without the price of soft rows
    u0: np.ndarray | None = None
    mean: np.ndarray | None = None  # of each row's left side less its bound
    std: np.ndarray | None = None
    steps: np.ndarray | None = None
    paid: float | None = None  # the price of soft rows
    inputs: np.ndarray | None = None  # (horizon, m): their means


class Row(NamedTuple):
    step: int
    budget: tuple
    risk: float
    soft: float
    reads: np.ndarray  # of x(0..N), u(-1..N-1) and a 1


def first_plan(keys, t=0, x=None, past=None):
    """The plan at time t from the state x. `past` holds u(t-1), u(t-2), ...; earlier inputs are u_before."""
    return _Program(keys, t, x, past).solve()


def _square(value, size):
    value = np.array(value, dtype=float)
    return value if value.shape == (size, size) else np.diag(np.broadcast_to(value, size))


def _root(weight):
    """F with F'F = weight."""
    values, vectors = np.linalg.eigh(weight)
    kept = values > 1e-13 * values.max()
    return (vectors[:, kept] * np.sqrt(values[kept])).T


def _value_iteration(step, stage):
    """The least cost for ever, where s+ = step (s, u) and a step costs the quadratic form `stage` of (s, u)."""
    size = len(step)
    weight = np.zeros((size, size))
    for _ in range(100_000):
        both, last = stage + step.T @ weight @ step, weight
        weight = both[:size, :size] - both[:size, size:] @ np.linalg.solve(both[size:, size:], both[size:, :size])
        weight = (weight + weight.T) / 2
        if np.abs(weight - last).max() <= 1e-13 * np.abs(weight).max():
            return weight
    raise AssertionError("the cost to go does not settle")


class _Plant:
    """The keys at any time."""

    def __init__(self, keys):
        for table, known in KNOWN.items():
            unknown = set(keys[table] if table else keys) - set(known.split())
            assert not unknown, f"the plain program does not know {unknown}"
        self.keys, self.system, self.period = keys, keys["system"], keys.get("period")
        self.n, self.m = self.matrix(self.system["B"], 0).shape
        outputs = keys.get("outputs", {"C": np.zeros((1, self.n))})
        self.C = np.array(outputs["C"], dtype=float)
        self.p = len(self.C)
        self.D = np.array(outputs.get("D", np.zeros((self.p, self.m))), dtype=float)
        self.y_offset = np.broadcast_to(outputs.get("offset", 0.0), self.p)
        self.delay = np.broadcast_to(self.system.get("delay", 0), self.m)

    def pick(self, rows, t):
        return rows[t % len(rows)] if self.period else rows[min(t, len(rows) - 1)]

    def matrix(self, value, t):
        value = np.array(value, dtype=float)
        return self.pick(value, t) if value.ndim == 3 else value

    def vector(self, value, size, t):
        value = np.array(value, dtype=float)
        return np.full(size, value) if value.ndim == 0 else self.pick(value.reshape(-1, size), t)

    def step(self, t):
        """A, B, the drift and a factor of the noise's covariance, in discrete time."""
        system, noise, n = self.system, self.keys["noise"], self.n
        A, B, E = (self.matrix(system.get(name, np.zeros((n, 1))), t) for name in "ABE")
        through = noise.get("through", np.eye(n))
        G = {"B": B, "E": E}[through] if isinstance(through, str) else self.matrix(through, t)
        sampled, hold = A, np.eye(n)
        if system.get("continuous"):
            sampled = linalg.expm(A * system["dt"])
            hold = self._integral(lambda s: linalg.expm(A * s))
        way_in, size = hold @ G if "through" in noise else G, G.shape[1]
        if "intensity" in noise:
            density = G @ _square(noise["intensity"], size) @ G.T
            covariance = self._integral(lambda s: linalg.expm(A * s) @ density @ linalg.expm(A * s).T)
        elif "std" in noise:
            covariance = way_in @ _square(noise["std"], size) @ _square(noise["std"], size).T @ way_in.T
        else:
            covariance = way_in @ _square(noise["covariance"], size) @ way_in.T
        known = self.vector(system.get("offset", 0), n, t) + E @ self.vector(system.get("forecast", 0), E.shape[1], t)
        drift = hold @ known + way_in @ self.vector(noise.get("mean", 0), size, 0)
        return sampled, hold @ B, drift, _root(covariance).T

    def _integral(self, function):
        return integrate.quad_vec(function, 0, self.system["dt"], epsabs=1e-15, epsrel=1e-12)[0]


class _Program(_Plant):
    """Each signal is a matrix: its first column is the mean, and the others multiply white noise."""

    def __init__(self, keys, t, x, past):
        super().__init__(keys)
        self.t, self.N, self.cost = t, keys["horizon"], keys["cost"]
        steps = [self.step(t + k) for k in range(self.N)]
        starts = np.cumsum([1, *(factor.shape[1] for *_, factor in steps)])
        self.width = starts[-1] + 1  # one to spare, so that the noise's part is never empty
        stated = [table["u_before"] for table in [keys, *keys.get("constraints", [])] if "u_before" in table]
        before = self.vector(stated[0] if stated else 0, self.m, 0)
        earlier = [*([] if past is None else past), *[before] * (self.delay.max() + 1)]
        self.u = {-1 - k: self.certain(value) for k, value in enumerate(earlier)}
        self.x = [self.certain(self.vector(keys["x0"] if x is None else x, self.n, 0))]
        self.equations = []
        for k, (A, B, drift, factor) in enumerate(steps):
            self.u[k] = cp.Variable((self.m, starts[k])) @ np.eye(starts[k], self.width)
            arriving = cp.vstack([self.u[k - lag][j] for j, lag in enumerate(self.delay)])
            noise = factor @ np.eye(factor.shape[1], self.width, starts[k])
            self.x.append(cp.Variable((self.n, self.width)))
            self.equations.append(self.x[-1] == A @ self.x[k] + B @ arriving + self.certain(drift) + noise)
        blocks = keys.get("control_horizon", self.N)
        moves = np.cumsum([0, *blocks]) if isinstance(blocks, list) else range(blocks)
        self.equations += [self.u[k][:, 0] == self.u[k - 1][:, 0] for k in range(self.N) if k not in moves]

    def certain(self, vector):
        return cp.Constant(np.outer(vector, np.eye(self.width)[0]))

    def reference(self, name, size, k):
        return self.vector(self.cost.get(name, 0), size, self.t + k * self.cost.get("preview", True))

    def weight(self, name, size, k=0):
        value = np.array(self.cost.get(name, 0), dtype=float)
        return value[k] if value.ndim == 3 else _square(value, size)

    def price(self, k):
        sizes = {"x_price": self.n, "u_price": self.m}
        return np.concatenate([self.vector(self.cost.get(name, 0), size, self.t + k) for name, size in sizes.items()])

    def stage_root(self, k, stage):
        """F and f, for which a stage's quadratic terms but the moves are |F (x, u) - f|^2."""
        cross = np.array(self.cost.get("Qxu", np.zeros((self.n, self.m))), dtype=float)
        own = _root(np.block([[self.weight("Q", self.n, stage), cross], [cross.T, self.weight("R", self.m, stage)]]))
        wanted = np.concatenate([self.reference("x_ref", self.n, k), self.reference("u_ref", self.m, k)])
        of_y = _root(self.weight("Qy", self.p))
        miss = self.reference("y_ref", self.p, k) - self.y_offset
        return np.vstack([own, of_y @ np.hstack([self.C, self.D])]), np.concatenate([own @ wanted, of_y @ miss])

    def squares(self, root, signal, target):
        return cp.sum_squares(root @ signal - self.certain(target)) if len(root) else 0

    def expected_cost(self):
        total, moves = cp.Constant(0), _root(self.weight("R_move", self.m))
        for k in range(self.N):
            both = cp.vstack([self.x[k], self.u[k]])
            root, target = self.stage_root(k, k)
            total += self.squares(root, both, target) + self.price(k) @ both[:, 0]
            total += self.squares(moves, self.u[k] - self.u[k - 1], np.zeros(len(moves)))
        return total + self.terminal_cost()

    def terminal_cost(self):
        terminal, x = self.cost.get("terminal"), self.x[-1]
        if isinstance(terminal, str):
            return self.cost_to_go()
        root = _root(self.weight("Q", self.n, -1) if terminal is None else _square(terminal, self.n))
        total = self.squares(root, x, root @ self.reference("x_ref", self.n, self.N))
        if terminal is None and not self.D.any():
            of_y = _root(self.weight("Qy", self.p))
            total += self.squares(of_y @ self.C, x, of_y @ (self.reference("y_ref", self.p, self.N) - self.y_offset))
        return total

    def cost_to_go(self):
        """For the plant at the horizon's end, over (x, u(N-1), u(N-2), ...)."""
        n, m, depth = self.n, self.m, max(1, self.delay.max())
        A, B, drift, _ = self.step(self.t + self.N)
        root, target = self.stage_root(self.N, -1)
        size = n + depth * m
        basis = np.eye(size + m)
        x, inputs = basis[:n], [basis[size:], *np.split(basis[n:size], depth)]
        step = np.vstack([A @ x + B @ np.array([inputs[lag][j] for j, lag in enumerate(self.delay)]), *inputs[:-1]])
        terms = np.vstack([root @ np.vstack([x, inputs[0]]), _root(self.weight("R_move", m)) @ (inputs[0] - inputs[1])])
        weight = _root(_value_iteration(step, terms.T @ terms))

        is_plain = not {"Qy", "y_ref", "R_move", "Qxu", "x_price", "u_price"} & set(self.cost)
        is_plain &= "E" not in self.system and not self.delay.any()
        is_plain &= all(np.ndim(self.system[name]) < 3 for name in "AB")
        rest = np.concatenate([self.reference("x_ref", n, self.N), np.zeros(m)])
        if not is_plain:
            balance = np.hstack([np.eye(n) - A, -B])
            conditions = np.block([[2 * root.T @ root, balance.T], [balance, np.zeros((n, n))]])
            rest = np.linalg.lstsq(conditions, np.concatenate([2 * root.T @ target - self.price(self.N), drift]))[0]
        center = np.concatenate([rest[:n], *[rest[n : n + m]] * depth])
        last = cp.vstack([self.x[-1], *(self.u[self.N - 1 - k] for k in range(depth))])
        return self.squares(weight, last, weight @ center)

    def limits(self, table):
        """Each as (on x, on u, on the last u, a constant, the sign, the bounds, their count, its column)."""
        n, m, p = self.n, self.m, self.p
        if table["type"] == "polytope":
            count = len(table.get("Hx", table.get("Hu")))
            Hx, Hu = (np.array(table.get(key, np.zeros((count, size)))) for key, size in (("Hx", n), ("Hu", m)))
            return [(Hx[i], Hu[i], np.zeros(m), 0, 1, table["b"], count, i) for i in range(count)]
        assert table["type"] in ("box", "rate")
        stems = {
            "x": (np.eye(n), np.zeros((n, m)), np.zeros((n, m)), np.zeros(n)),
            "u": (np.zeros((m, n)), np.eye(m), np.zeros((m, m)), np.zeros(m)),
            "y": (self.C, self.D, np.zeros((p, m)), self.y_offset),
            "du": (np.zeros((m, n)), np.eye(m), -np.eye(m), np.zeros(m)),
        }
        return [
            (*row, sign, table[f"{stem}_{side}"], len(parts[0]), i)
            for stem, parts in stems.items()
            for side, sign in (("max", 1), ("min", -1))
            if f"{stem}_{side}" in table
            for i, row in enumerate(zip(*parts))
        ]

    def rows(self):
        found = []
        for k in range(self.N):
            for place, table in enumerate(self.keys.get("constraints", [])):
                if k not in [stage % self.N for stage in table.get("stages", range(self.N))]:
                    continue
                has_own = "risk" in table or "risk_per" in table or not table.get("judged", True)
                risk = table.get("risk", self.keys.get("risk"))
                per = table.get("risk_per", self.keys.get("risk_per", "horizon"))
                for on_x, on_u, on_last, constant, sign, bounds, count, i in self.limits(table):
                    when = k if on_u.any() else k + 1
                    bound = self.vector(bounds, count, self.t + when)[i]
                    if np.isfinite(bound):
                        states, inputs = np.zeros((self.N + 1, self.n)), np.zeros((self.N + 1, self.m))
                        states[when], inputs[k + 1], inputs[k] = on_x, on_u, on_last
                        reads = sign * np.concatenate([states.ravel(), inputs.ravel(), [constant - bound]])
                        budget = place if has_own else -1, {"horizon": 0, "step": k, "row": len(found)}[per]
                        found.append(Row(k, budget, risk, table.get("soft", np.inf), reads))
        return found

    def solve(self):
        rows, cost = self.rows(), self.expected_cost()
        sharing = Counter(row.budget for row in rows)
        signals = cp.vstack([*self.x, *(self.u[k] for k in range(-1, self.N)), self.certain([1.0])])
        reads = np.array([row.reads for row in rows]).reshape(len(rows), signals.shape[0])
        factors = stats.norm.isf([row.risk / sharing[row.budget] for row in rows])
        prices = np.array([row.soft for row in rows])

        def over(which):
            values = reads[which] @ signals
            return values[:, 0] + cp.multiply(factors[which], cp.norm(values[:, 1:], axis=1))

        soft = np.isfinite(prices)
        paid = prices[soft] @ cp.pos(over(soft)) if soft.any() else cp.Constant(0)
        conditions = [] if soft.all() else [over(~soft) <= 0]
        problem = cp.Problem(cp.Minimize(cost + paid), self.equations + conditions)
        try:
            problem.solve(solver="CLARABEL", max_threads=1, canon_backend="SCIPY")
        except cp.SolverError:
            return PlainPlan("failed")
        if problem.status != "optimal":
            return PlainPlan(problem.status)
        values = reads @ signals.value
        inputs = np.array([self.u[k].value[:, 0] for k in range(self.N)])
        mean, std = values[:, 0], np.linalg.norm(values[:, 1:], axis=1)
        steps = np.array([row.step for row in rows], dtype=int)
        return PlainPlan("optimal", float(cost.value), inputs[0], mean, std, steps, float(paid.value), inputs)
