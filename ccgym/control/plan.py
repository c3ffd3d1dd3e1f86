"""One plan, in the paper's notation."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccgym.control.solution import Solution
from ccgym.model.linalg import Array
from ccgym.solvers.baseline.regulator import fits_dense
from ccgym.solvers.expected import expected_cost

# A function cost is optimised on `cost.samples` paths, which flatters it. So it is reported on fresh ones.
FRESH_SEED, FRESH_SAMPLES = 1, 2000


class Shortfall(NamedTuple):
    """How far a row's condition is from being met, in the user's units."""

    label: str
    step: int
    amount: float


class Plan:
    """The policy u = G w + d over one horizon. Unless the status is optimal, its numbers are None.

    G multiplies w less its mean or, from an uncertain state, the innovations. `mean` and `std` are those of
    the rows that `labels` names; a mean is at most zero inside the bound.
    """

    def __init__(
        self, status: str, solution: Solution, message: str = "", shortfalls: list[Shortfall] | None = None
    ) -> None:
        self.status = status  # optimal, infeasible or failed
        self.message = message  # why there is no plan
        self.shortfalls = shortfalls or []  # the rows at fault, worst first
        self._solution = solution
        self._policies = solution.policies
        self._horizon = solution.policies.batch.horizon
        self._found = status == "optimal"

    def __repr__(self) -> str:
        return f"Plan(optimal, cost={self.cost:.6g})" if self._found else f"Plan({self.status}: {self.message})"

    @cached_property
    def cost(self) -> float | None:
        return expected_cost(self._policies, 0, FRESH_SEED, FRESH_SAMPLES) if self._found else None

    @cached_property
    def d(self) -> Array | None:
        places = self._horizon.places
        return places.by_stage(self._policies.paths[0])[:-1, places.states :].flatten() if self._found else None

    @property
    def u0(self) -> Array | None:
        places = self._horizon.places
        return self._policies.paths[0, places.states : places.width].copy() if self._found else None

    @cached_property
    def G(self) -> Array | None:
        """None also for a horizon too long for a dense matrix."""
        if not (self._found and fits_dense(self._horizon.places)):
            return None
        horizon, uncertainty = self._horizon, self._horizon.uncertainty
        N, n, states, _ = horizon.places
        gains = horizon.gains + self._policies.extra_gains(0)
        pushes = self._policies.pushes(np.array([0]))
        seen = uncertainty.updates[0].whiten.shape[1]
        # Each of these has a column per component of the signal that G multiplies.
        s, z, inputs = np.zeros((states, N * seen)), np.zeros((0, N * seen)), []
        for k, update in enumerate(uncertainty.updates):
            inputs.append(gains[k] @ s)
            if pushes is not None:
                inputs[k] += pushes[0, k, :, : len(z)] @ z
            A, B = horizon.stages.A[k], horizon.stages.B[k]
            innovation = np.eye(seen, N * seen, k * seen) / uncertainty.signal_std
            if uncertainty.sees_state:  # w less what the noise's memory foretold
                memory = slice(n, len(update.gain))
                innovation -= A[:n, memory] @ s[memory]
            fresh = update.whiten @ innovation
            change = uncertainty.drive[k, :, : len(fresh)] @ fresh
            if uncertainty.sees_state:  # the state shows all of w, also where the scenario has no noise
                change[:n] = innovation
            s = A @ s + B @ inputs[k] + change
            z = z if pushes is None else np.vstack([z, fresh])
        return np.vstack(inputs)

    @cached_property
    def labels(self) -> list[str]:
        layout = self._horizon.layout
        return [layout.label(row) for row in range(layout.count)]

    @property
    def mean(self) -> Array | None:
        return self._solution.mean[0] if self._found else None

    @property
    def std(self) -> Array | None:
        return self._solution.std[0] if self._found else None
