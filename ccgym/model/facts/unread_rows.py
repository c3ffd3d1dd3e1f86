"""Schedules whose only values of any effect come after the last time that is read."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.model.schedules.timetable import COST_SCHEDULES, Timetable


def unread_rows(timetable: Timetable, horizon: int, steps: int, replan_every: int) -> list[str]:
    """A sentence for each such key."""
    last_plan = (steps - 1) // replan_every * replan_every
    # The end of a plan or an episode reads a reference, and any other schedule only through a Riccati terminal cost.
    last_stage = last_plan + horizon - (timetable.riccati is None)
    last_charged = steps - (timetable.riccati is None)
    last_read = {"x_ref": last_plan + horizon, "y_ref": last_plan + horizon}
    last_read |= {"x_price": last_charged, "u_price": last_charged}
    notes = []
    for table, names in (("cost", COST_SCHEDULES), ("system", ("offset", "forecast"))):
        for name in names:
            last = last_read.get(name, last_stage)
            if (first := _first_unread(timetable.schedules[name].rows != 0, last)) is not None:
                reads = "an episode is charged for" if name.endswith("price") else "an episode and its plans read"
                notes.append(
                    f"{table}.{name} has an entry that is 0 until time {first}, but {reads} only the times 0 to "
                    f"{last}. Move the row to an earlier time, or make steps and the horizon longer."
                )
    for name, values in timetable.schedules.items():
        if name.endswith(".price") and (first := _first_unread(values.rows != 0, steps - 1)) is not None:
            notes.append(f"cost.{name} is 0 until time {first}, but an episode pays only up to time {steps - 1}.")
    for key, bound_key in timetable.bound_keys.items():
        last_of_each = last_plan + horizon - 1 + bound_key.late
        if (first := _first_unread(np.isfinite(bound_key.values.rows), last_of_each)) is not None:
            notes.append(f"{key} has an entry without a bound until time {first}, which no episode or plan reaches.")
    return notes


def _first_unread(has_effect: Array, last: Array | int) -> int | None:
    """The first time with an effect, among the columns that have none up to the time `last`."""
    first = has_effect.argmax(axis=0)
    unread = first[first > last]
    return int(unread.min()) if unread.size else None
