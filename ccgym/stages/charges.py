"""`[[cost.charges]]` as rows with a bound and a price, and the peaks that an episode has reached."""

import numpy as np

from ccgym.model.constraints import Limit
from ccgym.model.linalg import Array, apply
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.timetable import Timetable

NO_BUDGET = -1


def charge_limits(scenario: Scenario) -> list[Limit]:
    """Each charge as the limit whose excess it prices."""
    limits, every_stage = [], tuple(range(scenario.horizon))
    for charge in scenario.cost.charges:
        H = np.append(charge.sign * charge.row, 0 * charge.row)
        bound = charge.sign * (charge.threshold[0, 0] - charge.offset)
        limits.append(Limit(charge.key, NO_BUDGET, H, bound, None, every_stage, on_window=False, tied=False))
    return limits


def bounds_and_prices(scenario: Scenario, timetable: Timetable, t: int, count: int) -> Array:
    """(2, count, charges): of those limits, from time t on."""
    table = np.empty((2, count, len(scenario.cost.charges)))
    for k, charge in enumerate(scenario.cost.charges):
        table[0, :, k] = charge.sign * (timetable.over(charge.threshold_key, t, count)[:, 0] - charge.offset)
        table[1, :, k] = timetable.over(charge.price_key, t, count)[:, 0]
    return table


def raised_peaks(scenario: Scenario, tariff: Array, peaks: Array, estimates: Array, inputs: Array) -> Array:
    """(episodes, charges): the most that each charge has come to at one step, after a step from these estimates.

    `tariff` is (episodes, 2, charges): that step's bounds and prices. A charge on every step has no peak.
    """
    charges = scenario.cost.charges
    rows = np.array([charge.sign * charge.row for charge in charges])
    values = apply(rows, np.hstack([estimates[:, : scenario.system.n], inputs]))
    amounts = tariff[:, 1] * (values - tariff[:, 0])
    return np.where([charge.over == "episode" for charge in charges], np.maximum(peaks, amounts), 0.0)
