"""Small scenarios with a random mix of the keys for real plants, most of them feasible.

`plain_program.first_plan` reads each. R or R_move is always definite, so the best plan is unique.
"""

import numpy as np


def random_mix(rng):
    """A scenario's keys."""
    return _Mixer(rng).keys()


class _Mixer:
    def __init__(self, rng):
        self.rng = rng
        self.n, self.m, self.p, self.d = (int(rng.integers(1, most + 1)) for most in (3, 2, 2, 2))
        self.horizon = int(rng.integers(3, 7))
        self.period = int(rng.integers(2, 6)) if self.maybe(0.3) else None
        self.continuous, self.has_outputs, self.has_forecast = self.maybe(0.4), self.maybe(0.6), self.maybe(0.5)

    def maybe(self, chance):
        return bool(self.rng.random() < chance)

    def some(self, chance, **keys):
        return {key: value for key, value in keys.items() if self.maybe(chance)}

    def normal(self, *shape):
        return self.rng.normal(size=shape)

    def times(self):
        return self.period or int(self.rng.integers(2, 9))

    def matrices(self, matrix):
        return matrix + 0.1 * self.normal(self.times(), *matrix.shape) if self.maybe(0.3) else matrix

    def schedule(self, size, scale):
        return scale * self.normal(self.times() if self.maybe(0.6) else 1, size)

    def definite(self, size):
        root = self.normal(size, size)
        return 0.3 * root @ root.T + 0.2 * np.eye(size)

    def bounds(self, size, least):
        """Upper bounds, with gaps, of which at least one is finite."""
        rows = least + np.abs(self.schedule(size, least / 2))
        rows.ravel()[1:][self.rng.random(rows.size - 1) < 0.25] = np.inf
        return rows

    def keys(self):
        N = self.horizon
        cuts = np.unique([0, *self.rng.integers(1, N, size=2), N])
        blocks = np.diff(cuts).tolist() if self.maybe(0.5) else int(self.rng.integers(1, N))
        outputs = {"C": self.normal(self.p, self.n), **self.some(0.4, offset=0.3 * self.normal(self.p))}
        if self.maybe(0.4):
            outputs["D"] = self.normal(self.p, self.m) * (np.arange(self.p) == 0)[:, None]
        return {
            "horizon": N,
            "x0": self.normal(self.n),
            "risk": 0.1,
            "risk_per": str(self.rng.choice(["horizon", "step", "row"])),
            **({"period": self.period} if self.period else {}),
            **({"outputs": outputs} if self.has_outputs else {}),
            **self.some(0.3, control_horizon=blocks, u_before=0.3 * self.normal(self.m)),
            "system": self.system(),
            "noise": self.noise(),
            "cost": self.cost(),
            "constraints": self.constraints(),
        }

    def system(self):
        n = self.n
        A = self.normal(n, n)
        A *= self.rng.uniform(0.5, 1.05) / np.abs(np.linalg.eigvals(A)).max()
        system = {
            "A": self.matrices(A - np.eye(n) if self.continuous else A),
            "B": self.matrices(self.normal(n, self.m)),
            **self.some(0.4, offset=self.schedule(n, 0.1), delay=self.rng.integers(0, 3, size=self.m).tolist()),
        }
        if self.has_forecast:
            system |= {"E": self.matrices(self.normal(n, self.d)), "forecast": self.schedule(self.d, 0.2)}
        return system | ({"continuous": True, "dt": 0.5} if self.continuous else {})

    def noise(self):
        ways = [({}, self.n), ({"through": "B"}, self.m), ({"through": self.normal(self.n, 2)}, 2)]
        ways += [({"through": "E"}, self.d)] * self.has_forecast
        through, size = ways[self.rng.integers(len(ways))]
        if self.continuous and self.maybe(0.5):
            spread = {"intensity": 0.005 * self.definite(size)}
        else:
            spread = {"std": self.rng.uniform(0.02, 0.1, size)}
        return through | spread | self.some(0.3, mean=0.05 * self.normal(size))

    def cost(self):
        n, m = self.n, self.m
        whole = self.definite(n + m)
        cost = {"Q": whole[:n, :n], "R": whole[n:, n:]}
        cost |= self.some(0.35, Qxu=whole[:n, n:], R_move=self.definite(m))
        cost |= self.some(0.35, x_price=self.schedule(n, 0.5), u_price=self.schedule(m, 0.5))
        cost |= self.some(0.5, x_ref=self.schedule(n, 1.5), u_ref=self.schedule(m, 0.5))
        cost |= self.some(0.25, preview=False, terminal="riccati" if self.maybe(0.6) else self.definite(n))
        if self.has_outputs and self.maybe(0.7):
            cost |= {"Qy": self.definite(self.p), "y_ref": self.schedule(self.p, 1.5)}
        needs_R = "Qxu" in cost or ("terminal" in cost and cost.keys() & {"x_price", "u_price"})
        if "R_move" in cost and not needs_R and self.maybe(0.5):
            del cost["R"]
        return cost

    def constraints(self):
        n, m, p = self.n, self.m, self.p
        mixed = np.vstack([self.normal(1, m), np.zeros((1, m))])
        tables = [
            {"type": "box", "u_max": self.bounds(m, 0.5), "u_min": -self.bounds(m, 0.5)},
            {"type": "box", "x_max": self.bounds(n, 1.2), **self.some(0.5, x_min=-self.bounds(n, 1.2))},
            {"type": "polytope", "Hx": self.normal(2, n), "Hu": mixed, "b": self.bounds(2, 1.5)},
            {"type": "rate", "du_max": self.bounds(m, 0.4), "du_min": -self.bounds(m, 0.4)},
        ]
        if self.has_outputs:
            tables.append({"type": "box", "y_max": self.bounds(p, 1.5), "y_min": -self.bounds(p, 1.5)})
        extras = {"judged": False, "risk": 0.03, "stages": [1, -1]}
        return [
            table | self.some(0.35, soft=float(self.rng.uniform(0.2, 5))) | self.some(0.15, **extras)
            for table in tables
            if self.maybe(0.6)
        ]
