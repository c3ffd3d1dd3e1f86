"""What a step, a window and the end of an episode cost."""

import numpy as np

from ccgym.envs.equations import output_errors
from ccgym.envs.plant import PlantState, Product
from ccgym.model.cost import distinct_stages, function_value, trace_function
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.schedule import Schedule


class EpisodeCost:
    """A scenario's costs, of the inputs that the actuator applied. It must be given an episode's stages in order."""

    def __init__(self, scenario: Scenario, product: Product) -> None:
        self._scenario, self._product = scenario, product
        n, m, cost, outputs = scenario.system.n, scenario.system.m, scenario.cost, scenario.outputs
        self._function = cost.function and trace_function(cost.function, scenario.horizon, n, m)
        # A stage reads (applied input, state).
        Q, R = distinct_stages(cost.Q), distinct_stages(cost.R)
        self._weights = np.zeros((max(len(Q), len(R)), m + n, m + n))
        self._weights[:, :m, :m] = R
        self._weights[:, m:, m:] = Q
        if cost.Qxu is not None:
            self._weights[:, m:, :m] = 2 * cost.Qxu
        self._reference = _joined(scenario.period, cost.u_ref, cost.x_ref)
        self._price = _joined(scenario.period, cost.u_price, cost.x_price)
        self._reads = np.hstack([outputs.D, outputs.C]) if outputs else None
        self._target = _joined(scenario.period, cost.y_ref - outputs.offset) if outputs else None
        self._has_linearised_outputs = scenario.has_linearised_outputs
        self._is_plain = cost.Qy is None and cost.R_move is None and self._price is None and not cost.charges
        self._charge_rows = [np.roll(charge.row, m) for charge in cost.charges]
        self._peaks: list[Array | float] = [0.0] * len(cost.charges)  # what each charge has come to at most, so far

    def stage(self, before: PlantState, charged: Array, u_before: Array) -> Array:
        """`charged` holds the applied input, then the state."""
        t = before.t
        error = charged if self._reference is None else charged - self._reference.at(t)
        total = self._quadratic(self._weights[t % len(self._weights)], error)
        if self._is_plain:
            return total
        cost = self._scenario.cost
        if cost.Qy is not None:
            total = total + self._of_outputs(cost.Qy, before, charged)
        if cost.R_move is not None:
            total = total + self._quadratic(cost.R_move, charged[..., : len(cost.R_move)] - u_before)
        if self._price is not None:
            total = total + self._product(self._price.at(t), charged)
        return total + self._charges(before, charged) if cost.charges else total

    def terminal(self, last: PlantState) -> Array:
        price, squares = self._scenario.cost.terminal_price, self._terminal_squares(last)
        return squares + self._product(price, last.x) if price.any() else squares

    def _charges(self, before: PlantState, charged: Array) -> Array | float:
        """A peak is paid as it rises. Each episode has its own, also where one follows on another, as in a replay."""
        charges, at, t = self._scenario.cost.charges, self._scenario.timetable.at, before.t
        if t % self._scenario.steps == 0:
            self._peaks = [0.0] * len(charges)
        total: Array | float = 0.0
        for k, (charge, row) in enumerate(zip(charges, self._charge_rows)):
            value = self._product(row, charged) + charge.offset
            if self._has_linearised_outputs and charge.on in (names := self._scenario.timetable.names["y"]):
                value = value + self._output_errors(before, charged)[..., names.index(charge.on)]
            excess = charge.sign * (value - at(charge.threshold_key, t)[0])
            amount = at(charge.price_key, t)[0] * np.maximum(excess, 0.0)
            if charge.over == "episode":
                peak = np.maximum(self._peaks[k], amount)
                amount, self._peaks[k] = peak - self._peaks[k], peak
            total = total + amount
        return total

    def _terminal_squares(self, last: PlantState) -> Array:
        cost, timetable = self._scenario.cost, self._scenario.timetable
        if (tail := timetable.tail(last.t)) is not None:
            depth = max(1, self._scenario.system.delay.max())
            past = last.past_inputs[..., :depth, :].reshape(*last.x.shape[:-1], -1)
            return self._quadratic(tail[0], np.concatenate([last.x, past], -1) - tail[1])
        total = self._quadratic(cost.terminal, last.x - timetable.at("x_ref", last.t))
        if cost.terminal_Qy is None:
            return total
        return total + self._of_outputs(cost.terminal_Qy, last, np.concatenate([last.applied, last.x], -1))

    def window(self, t: int, x: Array, u: Array) -> Array:
        """The cost of a whole window from time t. Time is along the last axis but one."""
        M, timetable = self._scenario.cost.M, self._scenario.timetable
        batch = x.shape[:-2]
        total = np.zeros(batch)
        if M is not None:
            errors = x - timetable.over("x_ref", t, x.shape[-2]), u - timetable.over("u_ref", t, u.shape[-2])
            total += self._quadratic(M, np.concatenate([part.reshape(*batch, -1) for part in errors], -1))
        if self._function:
            for row in np.ndindex(batch):
                total[row] += function_value(self._function, x[row], u[row])
        return total

    def _of_outputs(self, weight: Array, state: PlantState, charged: Array) -> Array:
        assert self._reads is not None
        y = self._product(self._reads, charged)
        if self._has_linearised_outputs:
            y = y + self._output_errors(state, charged)
        return self._quadratic(weight, y if self._target is None else y - self._target.at(state.t))

    def _output_errors(self, state: PlantState, charged: Array) -> Array:
        return output_errors(self._scenario, state.x, charged[..., : self._scenario.system.m], state.t, state.drawn)

    def _quadratic(self, weight: Array, error: Array) -> Array:
        weighted = self._product(weight, error)
        if error.ndim == 1:
            return error.dot(weighted)
        weighted *= error
        return self._product(np.ones(len(weight)), weighted)


def _joined(period: int | None, *tables: Array) -> Schedule | None:
    """Schedules side by side; None if they are zero throughout."""
    times = max(map(len, tables))
    rows = np.hstack([Schedule(table).over(0, times) for table in tables])
    return Schedule(rows, period) if rows.any() else None
