"""The keys of constraints that may change with time: bounds, with the limits that each sets, and centres."""

from dataclasses import dataclass

import numpy as np

from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import exact, refuse
from ccgym.model.schedules.schedule import Schedule, joint_periodicity


@dataclass(frozen=True, eq=False)
class BoundKey:
    """One key, such as constraints.0.y_min. The limit of column k has the bound sign (value[k] - offset[k])."""

    key: str
    values: Schedule  # as the user writes them
    names: tuple[str, ...]  # of the columns, for messages
    offset: Array
    late: Array  # whether a column's limit reads only x(t+1), and so takes the next time's value
    places: Array  # of each column's limit in `scenario.limits`; -1 where it has none
    on_window: bool = False  # then it cannot be a schedule
    is_stated: bool = True  # if not, it is that of a keep-out's half-space, which no update changes

    @property
    def sign(self) -> float:
        return -1.0 if self.key.endswith("_min") else 1.0

    def fill(self, bounds: Array, t: int) -> None:
        """Write its limits' columns of `bounds`, whose rows are the steps from t on."""
        values = self.sign * (self.values.over(t, len(bounds) + 1) - self.offset) + 0.0
        used = self.places >= 0
        bounds[:, self.places[used]] = np.where(self.late, values[1:], values[:-1])[:, used]


@dataclass(frozen=True, eq=False)
class CenterKey:
    """The centre of a keep-out, such as constraints.0.center."""

    key: str
    names: tuple[str, ...]  # of the columns
    follows: dict[str, str]  # for some of those, the state that is the centre
    rows: Array  # as stated, with 0 in those columns

    def check(self, rows: Array, follows: dict[str, str]) -> None:
        """Refuse an update that would change which states it follows."""
        for name in follows.keys() - set(self.names):
            refuse(self.key, f"entries for {', '.join(self.names)}", name)
        for name, column in zip(self.names, rows.T):
            state = self.follows.get(name)
            if follows.get(name, state) != state or (state and column.any()):
                expected = f"{name} to go on following {state}" if state else f"numbers for {name}"
                refuse(self.key, f"{expected}, as in the scenario", follows.get(name, "numbers"))


def check_order(low: BoundKey, high: BoundKey, since: int = 0) -> None:
    """Refuse a lower bound that is above its upper one at any time from `since` on."""
    rhythm = joint_periodicity([low.values.rhythm, high.values.rhythm])
    count = max(rhythm.settled - since, 0) + rhythm.cycle
    lows, highs = low.values.over(since, count), high.values.over(since, count)
    for row, k in np.argwhere(lows > highs)[:1]:
        when = f" at time {since + row}" if count > 1 else ""
        expected = f"at most {high.key.rpartition('.')[2]}, {exact(highs[row, k])}, for {low.names[k]}{when}"
        refuse(low.key, expected, exact(lows[row, k]))


def check_ellipsoid_bound(key: str, values: Array) -> None:
    if values.min() <= 0:
        refuse(key, "a number above 0", exact(values.min()))
