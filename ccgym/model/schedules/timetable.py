"""Everything in a scenario that changes with time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.constraints import Limit
from ccgym.model.cost import Cost
from ccgym.model.linalg import Array, apply
from ccgym.model.noise import Noise
from ccgym.model.parsing.arrays import as_numbers, exact, refuse, schedule
from ccgym.model.parsing.by_name import as_array, is_by_name, letter_of, read_entries, takes_names
from ccgym.model.parsing.centers import read_center, split_center
from ccgym.model.parsing.files.array_files import ReadingContext
from ccgym.model.parsing.files.series import Clock
from ccgym.model.parsing.schedule_files import updates_read
from ccgym.model.parsing.schema import UNBOUNDED, folded
from ccgym.model.schedules.bounds import BoundKey, CenterKey, check_ellipsoid_bound, check_order
from ccgym.model.schedules.schedule import Periodicity, Schedule, joint_periodicity, matrix_schedule
from ccgym.model.schedules.tail import Tail, TailSolution
from ccgym.model.system import Outputs, System

COST_SCHEDULES = ("x_ref", "u_ref", "y_ref", "x_price", "u_price")
_DRIFT_KEYS = frozenset({"system.offset", "system.forecast"})


@dataclass(frozen=True, eq=False)
class Timetable:
    """A, B, the drift, references, prices and bounds at any time. No call takes longer for a longer schedule."""

    schedules: Mapping[str, Schedule]
    bound_keys: Mapping[str, BoundKey]  # by dotted key
    center_keys: Mapping[str, CenterKey]
    limit_count: int  # of `scenario.limits`
    actuator_bounds: Array  # of the rest of `scenario.planned_limits`
    period: int | None
    outputs: Outputs | None
    Qy: Array | None
    riccati: Tail | None
    # To check the tables of an update against.
    names: Mapping[str, tuple[str, ...]]
    clock: Clock
    changed: frozenset[str] = frozenset()  # the dotted keys that `updated` has replaced

    def over(self, name: str, t: int, count: int) -> Array:
        """The values at times t, t + 1, ..., along a first axis of `count`. Do not write to them.

        A, B              in discrete time
        drift             the offset, E times the forecast and the noise's mean, as they enter x(t+1)
        x_ref, u_ref, y_ref, x_price, u_price, forecast
        a charge's `threshold_key` and `price_key`, each with one column
        a keep-out's `center_key`
        bounds            of each of `scenario.planned_limits` at step t; inf where it has no row
        stated_bounds     the same, of `scenario.limits`
        """
        if name == "bounds":
            stated = self.over("stated_bounds", t, count)
            box = self.actuator_bounds
            return np.hstack([stated, np.broadcast_to(box, (count, len(box)))]) if box.size else stated
        if name == "stated_bounds":
            bounds = np.empty((count, self.limit_count))
            for bound_key in self.bound_keys.values():
                bound_key.fill(bounds, t)
            return bounds
        if name == "drift":
            return self._known_drift(t, count) + self.over("noise_mean", t, count)
        return self.schedules[name].over(t, count)

    def at(self, name: str, t: int) -> Array:
        """One row of `over`."""
        return self.schedules[name].at(t) if name in self.schedules else self.over(name, t, 1)[0]

    def varies(self, name: str) -> bool:
        """Whether `over(name, ...)` may differ by time."""
        if name == "bounds":
            return any(bound_key.values.varies for bound_key in self.bound_keys.values())
        parts = ("hold", "offset", "E", "forecast", "noise_mean") if name == "drift" else (name,)
        return any(self.schedules[part].varies for part in parts)

    @cached_property
    def rhythm(self) -> Periodicity:
        every = [*self.schedules.values(), *(bound_key.values for bound_key in self.bound_keys.values())]
        return joint_periodicity(one.rhythm for one in every)

    def phase(self, t: int) -> int:
        """Equal for two times only if every schedule runs alike from both on."""
        return self.rhythm.phase(t)

    def plant_phase(self, t: int) -> int:
        """As `phase`, for A and B alone."""
        return self._plant_rhythm.phase(t)

    def tail(self, t: int, references_at: int | None = None) -> tuple[Array, Array] | None:
        """The weight and the centre of the terminal cost at time t, on (x(t), u(t-1), ..., u(t-D)).

        D is the largest delay, and at least 1. None where the terminal cost is `cost.terminal` about x_ref.
        """
        if self.riccati is None:
            return None
        solution = self._tail_solution(self.riccati, t)
        seen = t if references_at is None else references_at
        x_ref, u_ref, y_ref = (self.at(name, seen) for name in ("x_ref", "u_ref", "y_ref"))
        A, B, x_price, u_price = (self.at(name, t) for name in ("A", "B", "x_price", "u_price"))
        # Measured from the references, so that a far origin costs no digits.
        drift = A @ x_ref - x_ref + B @ u_ref + self.at("drift", t)
        slope = np.concatenate([x_price, u_price])
        if solution.idle.size and solution.is_unbounded(slope):
            raise InputError(
                f'cost.terminal = "riccati": at the prices of time {t} no steady state is the cheapest, as no '
                "quadratic term limits it; give cost.R a weight, or use another terminal cost"
            )
        if self.outputs is not None and self.Qy is not None:
            miss = self.outputs.of(x_ref, u_ref) - y_ref
            slope = slope + 2 * np.hstack([self.outputs.C, self.outputs.D]).T @ self.Qy @ miss
        steady = np.concatenate([x_ref, u_ref]) + solution.per_drift @ drift + solution.per_slope @ slope
        return solution.weight, self.riccati.spread(steady)

    def tail_shift(self, t: int) -> Array | None:
        """How the centre of `tail(t)` moves per unit of a further constant drift, such as a load's."""
        return self.riccati.spread(self._tail_solution(self.riccati, t).per_drift) if self.riccati else None

    @property
    def updates(self) -> dict[str, Schedule]:
        """The schedules that `updated` has replaced, by their dotted keys."""
        return {key: self._schedule(key) for key in sorted(self.changed)}

    def updated(self, now: int, changes: Mapping[str, Any], resumes: bool = False) -> "Timetable":
        """With the schedules of some dotted keys replaced, by rows that start at the time `now`.

        After those rows the old schedule `resumes`, or else the last one holds.
        """
        keys = [self._updatable(key) for key in changes]
        for key in [key for key in keys if keys.count(key) > 1]:
            refuse(key, "it once", "it twice")
        context, clock = ReadingContext(names=self.names), self.clock._replace(now=now)
        new = {}
        for key, value in updates_read(dict(zip(keys, changes.values())), context, clock).items():
            name, old = key.rpartition(".")[2], self._schedule(key)
            follows: dict[str, str] = {}
            if center := self.center_keys.get(key):
                value = read_center(key, value, center.names, context)
                value, follows = split_center(value) if isinstance(value, dict) else (value, {})
            if takes_names(name) and is_by_name(value):
                numbers = self._by_name(key, read_entries(key, value, context), old, now)
            else:
                numbers = as_numbers(key, value, context, UNBOUNDED.get(name))
            # Outputs in transit are states that the user's rows do not cover.
            width = len(self.names["x"]) if name.startswith("x_") or name == "offset" else old.rows.shape[1]
            rows = schedule(key, numbers, width)
            rows = np.hstack([rows, np.tile(old.rows[0, width:], (len(rows), 1))])
            if key.startswith("cost.charges.") and name == "price" and rows.min() < 0:
                refuse(key, "prices of 0 or more, since a negative one is not convex", exact(rows.min()))
            if center:
                center.check(rows, follows)
            new[key] = old.after(rows, now) if resumes else Schedule(rows, self.period, now)
        timetable = self.with_schedules(new)
        for stem in {key[:-4] for key in keys if key.endswith(("_min", "_max"))}:
            check_order(timetable.bound_keys[f"{stem}_min"], timetable.bound_keys[f"{stem}_max"], now)
        return timetable

    def with_schedules(self, new: Mapping[str, Schedule]) -> "Timetable":
        """With those of some dotted keys replaced."""
        if not new:
            return self
        schedules, bound_keys = dict(self.schedules), dict(self.bound_keys)
        for key, values in new.items():
            values.rows.flags.writeable = False
            if key in bound_keys:
                bound_keys[key] = _with_new_bounds(bound_keys[key], values)
            else:
                schedules[self._name(key)] = values
        return replace(self, schedules=schedules, bound_keys=bound_keys, changed=self.changed | set(new))

    def _schedule(self, key: str) -> Schedule:
        return self.bound_keys[key].values if key in self.bound_keys else self.schedules[self._name(key)]

    def _name(self, key: str) -> str:
        """Under which `schedules` has a dotted key."""
        return key if key in self.center_keys else key.partition(".")[2]

    def _by_name(self, key: str, entries: dict[str, Array], old: Schedule, now: int) -> Array:
        """An entry that is left out stays as it is, which it can if it is constant from now on."""
        letter = letter_of(key, {})
        ahead = old.over(now, len(old.rows))
        for name, column in zip(self.names[letter], ahead.T):
            if name not in entries and (column != column[0]).any():
                refuse(key, "every entry that changes over time", f"none for {name}")
        return as_array(key, dict(zip(self.names[letter], ahead[0])) | entries, letter, self.names, None)

    def _updatable(self, written: str) -> str:
        """The key's proper spelling."""
        charges = [name for name in self.schedules if name.startswith("charges.")]
        known = [*(f"cost.{name}" for name in (*COST_SCHEDULES, *charges)), *sorted(_DRIFT_KEYS), *self.center_keys]
        known += [key for key, bound_key in self.bound_keys.items() if bound_key.is_stated]
        key = next((key for key in known if folded(key) == folded(written)), None)
        if key is None:
            what = "only references, prices, the forecast, the offset, bounds and centres change at run time"
            what += ", and the noise's size and parameters"
            raise InputError(f"{written}: cannot be updated: {what}; {suggestion(written, known)}")
        if key == "cost.y_ref" and self.outputs is None:
            refuse(key, "a scenario with [outputs]", "none")
        if key == "system.forecast" and not self.schedules["E"].rows.size:
            refuse(key, "a scenario with system.E", "none")
        return key

    def _known_drift(self, t: int, count: int) -> Array:
        if not self.changed & _DRIFT_KEYS:
            return self.over("sampled_offset", t, count)
        hold, offset, E, forecast = (self.over(name, t, count) for name in ("hold", "offset", "E", "forecast"))
        return (apply(hold, offset) if hold.shape[-1] else offset) + apply(E, forecast)

    @cached_property
    def _plant_rhythm(self) -> Periodicity:
        return joint_periodicity(self.schedules[name].rhythm for name in "AB")

    def _tail_solution(self, tail: Tail, t: int) -> TailSolution:
        A, B = self.schedules["A"], self.schedules["B"]
        try:
            return tail.solution(self.plant_phase(t), A.at(t), B.at(t))
        except InputError as error:
            when = f" for the plant of time {t}," if A.varies or B.varies else ""
            raise InputError(f'cost.terminal = "riccati":{when} {error}') from None


def make_timetable(
    system: System,
    outputs: Outputs | None,
    noise: Noise,
    cost: Cost,
    bound_keys: list[BoundKey],
    center_keys: list[CenterKey],
    actuator_box: tuple[Limit, ...],
    clock: Clock,
    riccati: Tail | None,
) -> Timetable:
    """From the parts of a scenario."""
    period = clock.period
    hold = np.zeros((0, 0)) if system.hold is None else system.hold
    matrices = {"A": system.A, "B": system.B, "E": system.E, "hold": hold}
    vectors = {
        "sampled_offset": system.offset,
        "offset": system.stated_offset,
        "forecast": system.forecast,
        "noise_mean": noise.means,
        **{name: getattr(cost, name) for name in COST_SCHEDULES},
        **{charge.threshold_key: charge.threshold for charge in cost.charges},
        **{charge.price_key: charge.price for charge in cost.charges},
        **{center.key: center.rows for center in center_keys},
    }
    schedules = {name: matrix_schedule(rows, period) for name, rows in matrices.items()}
    schedules |= {name: Schedule(rows, period) for name, rows in vectors.items()}
    count = sum(int((bound_key.places >= 0).sum()) for bound_key in bound_keys)
    by_key = {bound_key.key: bound_key for bound_key in bound_keys}
    names = {"x": system.states, "u": system.inputs, "d": system.disturbances, "y": outputs.names if outputs else ()}
    names |= {center.key.rpartition(".")[0]: center.names for center in center_keys}
    centers = {center.key: center for center in center_keys}
    box_bounds = np.array([limit.bound for limit in actuator_box])
    return Timetable(schedules, by_key, centers, count, box_bounds, period, outputs, cost.Qy, riccati, names, clock)


def _with_new_bounds(old: BoundKey, values: Schedule) -> BoundKey:
    if old.on_window and values.varies:
        refuse(old.key, "one value for all times, as it bounds a whole horizon", f"{len(values.rows)} rows")
    if old.key.endswith(".bound"):
        check_ellipsoid_bound(old.key, values.rows)
    for row, k in np.argwhere(np.isfinite(values.rows) & (old.places < 0))[:1]:
        expected = f"no bound on {old.names[k]}, as the scenario has none there and an update adds no limit"
        refuse(old.key, expected, exact(values.rows[row, k]))
    return replace(old, values=values)
