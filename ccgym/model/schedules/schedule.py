"""A value for every time, from a finite table of rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from math import lcm
from typing import Any, NamedTuple

import numpy as np

from ccgym.model.linalg import Array

_LONGEST_VIEW = 2**31  # steps, far more than any array of them that fits in memory


class Periodicity(NamedTuple):
    """From the time `settled` on, something repeats every `cycle` steps."""

    settled: int = 0
    cycle: int = 1

    @property
    def span(self) -> int:
        """The number of steps from 0 in which every value occurs."""
        return self.settled + self.cycle

    def phase(self, t: int) -> int:
        """The earliest time from which it runs as it does from t."""
        return t if t < self.settled else self.settled + (t - self.settled) % self.cycle


def joint_periodicity(rhythms: Iterable[Periodicity]) -> Periodicity:
    settled, cycles = zip(Periodicity(), *rhythms)
    return Periodicity(max(settled), lcm(*cycles))


@dataclass(frozen=True, eq=False)
class Schedule:
    """Row k is the value at time `start` + k, and row 0 that of earlier times.

    After the first `lead` rows, the rest repeat if there are `period` of them. Otherwise the last is held.
    """

    rows: Array
    period: int | None = None
    start: int = 0
    lead: int = 0

    @property
    def varies(self) -> bool:
        return len(self.rows) > 1

    @property
    def rhythm(self) -> Periodicity:
        count = len(self.rows)
        if count == 1:
            return Periodicity()
        if count - self.lead == self.period:
            return Periodicity(self.start + self.lead, self.period)
        return Periodicity(self.start + count - 1)

    def at(self, t: int) -> Array:
        count = len(self.rows)
        if count == 1 or t <= self.start:
            return self.rows[0]
        k = t - self.start
        if k < count:
            return self.rows[k]
        return self.rows[self.lead + (k - self.lead) % self.period if count - self.lead == self.period else -1]

    def over(self, t: int, count: int) -> Array:
        """The values at `count` times from t. Of a constant, a view."""
        length = len(self.rows)
        if length == 1:
            return self._repeated[:count]
        k = np.maximum(np.arange(t - self.start, t - self.start + count), 0)
        if length - self.lead == self.period:
            return self.rows[np.minimum(k, self.lead + (k - self.lead) % self.period)]
        return self.rows[np.minimum(k, length - 1)]

    @cached_property
    def _repeated(self) -> Array:
        """Kept, since making such a view takes twenty times as long as cutting one."""
        return np.broadcast_to(self.rows, (_LONGEST_VIEW, *self.rows.shape[1:]))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_repeated"}  # which would be filled in

    def after(self, rows: Array, now: int) -> "Schedule":
        """These rows from the time `now`, and then this schedule again."""
        resumed, (settled, cycle) = now + len(rows), self.rhythm
        lead = len(rows) + max(settled - resumed, 0)
        return Schedule(np.vstack([rows, self.over(resumed, lead - len(rows) + cycle)]), self.period, now, lead)


def matrix_schedule(matrices: Array, period: int | None) -> Schedule:
    """The schedule of a matrix, or of one per time."""
    return Schedule(matrices if matrices.ndim == 3 else matrices[None], period)


def collapsed(matrices: Array) -> Array:
    """One matrix per time as they are, or the one matrix if all are alike."""
    return matrices[0].copy() if (matrices == matrices[0]).all() else matrices


def aligned(*tables: Array) -> list[Array]:
    """Tables of one scenario, with the shorter ones held on to the length of the longest. One row stays one row."""
    times = max(map(len, tables))
    return [table if len(table) in (1, times) else Schedule(table).over(0, times) for table in tables]
