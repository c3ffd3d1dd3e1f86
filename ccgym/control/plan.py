"""One plan, in the paper's notation."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccgym.control.solution import Solution
from ccgym.model.linalg import Array
from ccgym.solvers.lqr.regulator import fits_dense
from ccgym.solvers.stage_rows import factors
from ccgym.stages.translation import Translation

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
        self,
        translation: Translation,
        t: int,
        solution: Solution,
        status: str,
        message: str,
        shortfalls: list[Shortfall],
    ) -> None:
        self.status = status  # optimal, infeasible or failed
        self.message = message  # why there is no plan
        self.shortfalls = shortfalls  # the rows at fault, worst first
        self._translation = translation
        self.t = t  # the time of its first step
        self._solution = solution
        self._policies = solution.policies
        self._horizon = solution.policies.batch.horizon
        self._found = status == "optimal"

    def __repr__(self) -> str:
        return f"Plan(optimal, cost={self.cost:.6g})" if self._found else f"Plan({self.status}: {self.message})"

    @cached_property
    def cost(self) -> float | None:
        return self._policies.expected_cost(0, FRESH_SEED, FRESH_SAMPLES) if self._found else None

    @cached_property
    def d(self) -> Array | None:
        return self._policies.paths[0, self._horizon.dims.u()] if self._found else None

    @property
    def u0(self) -> Array | None:
        return self._policies.paths[0, self._horizon.dims.first_input].copy() if self._found else None

    @property
    def states(self) -> Array | None:
        """The means of x(t), ..., x(t + N), one per row."""
        dims = self._horizon.dims
        return self._policies.paths[0, dims.x()].reshape(-1, dims.n) if self._found else None

    @property
    def inputs(self) -> Array | None:
        """The means of u(t), ..., u(t + N - 1), one per row."""
        dims = self._horizon.dims
        return self._policies.paths[0, dims.u()].reshape(-1, dims.m) if self._found else None

    @cached_property
    def covariances(self) -> Array | None:
        """Of each of `states`, under the plan's feedback."""
        if not self._found:
            return None
        horizon, policies = self._horizon, self._policies
        stages, dims, uncertainty = horizon.stages, horizon.dims, horizon.uncertainty
        if policies.noise_gains(np.array([0])) is not None:
            roots = list(policies.spread(0)[dims.x()].reshape(dims.horizon + 1, dims.n, -1))
        else:
            closed = stages.A + stages.B @ (horizon.gains + policies.extra_gains(0))
            of_estimates = factors(closed, uncertainty.drive)
            roots = [np.hstack([root[: dims.n], error]) for root, error in zip(of_estimates, uncertainty.errors)]
        return np.array([root @ root.T for root in roots[: dims.horizon + 1]])

    @cached_property
    def G(self) -> Array | None:
        """None also for a horizon too long for a dense matrix."""
        if not (self._found and fits_dense(self._horizon.dims)):
            return None
        horizon, uncertainty, plant = self._horizon, self._horizon.uncertainty, self._translation.plant
        n, delay = horizon.dims.n, horizon.dims.delay
        gains = horizon.gains + self._policies.extra_gains(0)
        noise_gains = self._policies.noise_gains(np.array([0]))
        seen = uncertainty.updates[0].whiten.shape[1]
        columns = horizon.dims.horizon * seen  # one per component of the signal that G multiplies
        s, z, inputs = np.zeros((plant.size, columns)), np.zeros((0, columns)), []
        for k, update in enumerate(uncertainty.updates):
            inputs.append(gains[k + delay] @ self._translation.prediction(self.t + k, s.T)[-1].T)
            if noise_gains is not None:
                inputs[k] += noise_gains[0, k + delay, :, : len(z)] @ z
            A, B = plant.step(self.t + k) if delay else (horizon.stages.A[k], horizon.stages.B[k])
            innovation = np.eye(seen, columns, k * seen) / uncertainty.signal_std
            if uncertainty.sees_state:  # w less what the noise's memory predicted
                innovation -= A[:n, plant.memory] @ s[plant.memory]
            fresh = update.whiten @ innovation
            change = uncertainty.correction[k, :, : len(fresh)] @ fresh
            if uncertainty.sees_state:  # the state shows all of w, also where the scenario has no noise
                change[:n] = innovation
            s = A @ s + B @ inputs[k]
            s[: len(change)] += change
            z = z if noise_gains is None else np.vstack([z, fresh])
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
