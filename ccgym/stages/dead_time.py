"""Dead time without a state for each input in transit.

A plan is made on the state predicted to the end of the dead time d that all inputs share. What the last d disturbances
add to that prediction is an error that no input can answer, just as an estimation error is.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ccgym.model.constraints import variables_read
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.stages.charges import charge_limits
from ccgym.stages.estimation import Estimator
from ccgym.stages.form import Dimensions
from ccgym.stages.uncertainty import Uncertainty, Unrolled


def predictable_delay(scenario: Scenario) -> int:
    """The dead time that all inputs share; 0 if a limit or a cost joins states and inputs, which it would set apart."""
    system, cost, outputs = scenario.system, scenario.cost, scenario.outputs
    if not (delay := int(system.delay.min())):
        return 0
    if any(term is not None for term in (cost.M, cost.function, scenario.timetable.riccati)):
        return 0
    if (cost.Qxu is not None and cost.Qxu.any()) or (cost.Qy is not None and outputs is not None and outputs.D.any()):
        return 0
    for limit in (*scenario.limits, *charge_limits(scenario)):
        read = variables_read(limit, system.n, system.m, scenario.horizon)
        if limit.on_window or (read[: system.n].any() and read[system.n :].any()):
            return 0
    return delay


class DelayedUncertainty(Uncertainty):
    """By stage, where s(k) is x(k) as it is predicted at step k - delay."""

    def __init__(self, estimator: Estimator, dims: Dimensions, t: int, error: Array) -> None:
        super().__init__(estimator, dims, t, error)
        delay, horizon = dims.delay, dims.horizon
        self._A, fresh = map(np.array, zip(*(estimator.transition(t + k) for k in range(horizon))))
        errors = self._prediction_errors([error, *(update.error for update in self.updates)], fresh)
        surprises = [np.hstack([A @ before, noise]) for A, before, noise in zip(self._A, errors, fresh)]
        none = [np.zeros((dims.n, 0))] * delay
        self.errors = [factor[: dims.n] for factor in errors] + none
        self.surprises = [factor[: dims.n] for factor in surprises] + none
        self.surprises[horizon] = self.errors[horizon]  # only its width counts, since no row reads a later x
        self.known = np.pad(self.known, (delay, 0))
        *_, arrived = self._carried_corrections()
        self.drive = np.zeros_like(self.drive)
        self.drive[delay : delay + len(arrived), : arrived.shape[1]] = arrived

    @cached_property
    def unrolled(self) -> Unrolled:
        basis, error = super().unrolled
        n, delay, horizon = self.dims.n, self.dims.delay, self.dims.horizon
        unseen = np.zeros((horizon + 1, n, horizon, self.correction.shape[2]))
        for age, effects in zip(range(delay), self._carried_corrections()):
            steps = np.arange(len(effects))
            unseen[steps + 1 + age, :, steps] = effects[:, :n]
        exists = np.arange(unseen.shape[3]) < np.diff(self.known[delay:])[:, None]
        error[..., : self.known[-1]] += unseen[:, :, exists]
        return Unrolled(basis, error)

    def _carried_corrections(self) -> Iterator[Array]:
        """What each step's z does to x and the memory 0, 1, ..., delay steps after it is seen, within the horizon."""
        effects = self.correction
        for age in range(self.dims.delay + 1):
            yield effects
            effects = self._A[age + 1 :] @ effects[:-1]

    def _prediction_errors(self, errors: list[Array], fresh: Array) -> list[Array]:
        """For x and the memory at steps 0 to the horizon, from the errors of their estimates."""
        delay, horizon = self.dims.delay, self.dims.horizon
        count, size = max(horizon - delay, 0) + 1, len(errors[0])
        factors = np.zeros((count, size, max(error.shape[1] for error in errors)))  # of predictions made at each step
        for factor, error in zip(factors, errors):
            factor[:, : error.shape[1]] = error
        early = []
        for age in range(min(delay, horizon)):
            early.append(factors[0].copy())
            factors = np.concatenate([self._A[age : age + count] @ factors, fresh[age : age + count]], axis=2)
            if factors.shape[2] > 8 * size:  # now and then, since this costs more than a few further columns
                factors = np.swapaxes(np.linalg.qr(factors.mT, mode="r"), 1, 2)
        return early + list(factors)
