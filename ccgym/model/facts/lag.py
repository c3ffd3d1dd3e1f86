"""How long a plan must be before its first input does anything."""

import numpy as np

from ccgym.model.constraints import variables_read
from ccgym.model.cost import is_charged_per_window
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario

CANCELLED = 1e-13  # a sum this small against its terms is the round-off of a zero


def late_inputs(scenario: Scenario) -> dict[str, int]:
    """The inputs that move the cost or a limit only beyond the horizon, each with the horizon that it needs."""
    system, cost, timetable = scenario.system, scenario.cost, scenario.timetable
    if is_charged_per_window(cost) or timetable.riccati is not None:  # these may see any state, or beyond the end
        return {}
    watched = _watched(scenario)
    late = {}
    for place, delay in enumerate(system.delay.tolist()):
        effect = timetable.over("B", delay, 1)[0][:, place]
        for needed in range(delay + 1, delay + 1 + system.n):
            if np.any(np.abs(watched @ effect) > CANCELLED * np.abs(watched) @ np.abs(effect)):
                if needed > scenario.horizon:
                    late[system.inputs[place]] = needed
                break
            effect = timetable.over("A", needed, 1)[0] @ effect
            effect = effect / (np.abs(effect).max() or 1.0)
    return late


def _watched(scenario: Scenario) -> Array:
    """Rows on x that the cost or a limit reads."""
    cost, (n, m) = scenario.cost, (scenario.system.n, scenario.system.m)
    rows = [cost.Q[0], cost.Q[-1], cost.terminal, np.diag(np.abs(cost.x_price).max(axis=0))]
    rows += [np.diag(cost.terminal_price), *(charge.row[None, :n] for charge in cost.charges)]
    if scenario.outputs is not None and cost.Qy is not None:
        rows.append(cost.Qy @ scenario.outputs.C)
    for limit in scenario.limits:
        H = limit.rows_read
        if limit.on_window:
            rows.append(np.eye(n)[variables_read(limit, n, m, scenario.horizon)[:n]])
        else:
            rows += [H[:, :n], H[:, n + m : 2 * n + m]]
    return np.vstack(rows)
