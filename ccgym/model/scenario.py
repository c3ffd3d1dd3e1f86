"""The scenario: one description that drives the environments, the controllers and the harness."""

import warnings
from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ccgym.model.actuator import Actuator, actuator_budget, actuator_limits
from ccgym.model.constraints import Budget, Limit
from ccgym.model.cost import Cost
from ccgym.model.facts.unread_rows import unread_rows
from ccgym.model.linalg import Array
from ccgym.model.noise import Noise
from ccgym.model.output_delay import noise_on_all_states, resting_map, with_output_delay
from ccgym.model.parameters import Parameters
from ccgym.model.parsing.arrays import refuse, semidefinite, vector
from ccgym.model.parsing.by_name import names_of
from ccgym.model.parsing.editing import edited
from ccgym.model.parsing.keys import given, parse_keys, with_arrays
from ccgym.model.parsing.schedule_files import Source, clock_of, with_sources
from ccgym.model.parsing.tables.actuator import build_actuator
from ccgym.model.parsing.tables.constraints import build_constraints
from ccgym.model.parsing.tables.cost import build_cost
from ccgym.model.parsing.tables.equations import read_equations, with_matrices
from ccgym.model.parsing.tables.noise import build_measurement, build_noise
from ccgym.model.parsing.tables.output_delay import delays_and_lags, keys_on_all_states
from ccgym.model.parsing.tables.parameters import build_parameters
from ccgym.model.parsing.tables.system import build_outputs, build_system
from ccgym.model.parsing.tables.timing import held_stages, input_before
from ccgym.model.parsing.usage import is_given
from ccgym.model.schedules.timetable import Timetable, make_timetable
from ccgym.model.sizes import MAX_ENTRIES, MAX_PLAN_LENGTH, check_size
from ccgym.model.system import Measurement, Outputs, System


class Scenario:
    """A plant, its noise, a cost and chance constraints. Immutable.

    It takes the keys of a scenario file, with dicts for tables:

        Scenario(horizon=5, x0=[1, 0], risk=0.1, system={"A": A, "B": B}, noise={"std": 0.1},
                 cost={"Q": 1, "R": 1}, constraints=[{"type": "box", "u_max": 1}])
    """

    name: str
    description: str
    source: str
    horizon: int
    steps: int
    replan_every: int
    x0: Array
    x0_covariance: Array
    parameters: Parameters
    system: System  # in discrete time
    actuator: Actuator
    noise: Noise
    measurement: Measurement | None
    cost: Cost
    budgets: tuple[Budget, ...]
    limits: tuple[Limit, ...]
    # What plans keep: `budgets` and `limits`, followed by the actuator's box, which no episode can break.
    planned_budgets: tuple[Budget, ...]
    planned_limits: tuple[Limit, ...]
    outputs: Outputs | None
    u_before: Array  # u(t) for all t < 0
    period: int | None
    start: datetime | None  # the date and time of step 0
    sources: tuple[Source, ...]  # of the schedules that came from files and DataFrames
    held: Array  # (horizon,): whether a stage's mean input is that of the stage before
    timetable: Timetable
    given: Mapping[str, Any]  # the keys as they were set, with arrays loaded; not to be changed
    _as_arrays: Mapping[str, Any]  # the same, with arrays for equations and for tables by name

    def __init__(self, /, **keys: Any) -> None:
        sources: list[Source] = []
        written = parse_keys(keys, Path(), sources)
        clock = clock_of(given(written))
        horizon, steps = written.horizon, written.steps or 4 * written.horizon
        names = names_of(written)
        equations = read_equations(written, names)
        parsed = with_matrices(with_arrays(written, names), equations, names, steps)
        if parsed.replan_every > horizon:
            refuse("replan_every", f"a whole number from 1 to the horizon, {horizon}", parsed.replan_every)
        system, stated = build_system(parsed, steps, equations.system)
        outputs = build_outputs(parsed.outputs, system.n, system.m, equations.outputs) if parsed.outputs else None
        delay, lags = delays_and_lags(parsed, system, outputs)
        system = stated_system = replace(system, delay=delay)
        as_arrays = given(parsed)
        if outputs is not None and lags is not None:
            system, outputs = with_output_delay(system, outputs, lags)
            parsed = keys_on_all_states(parsed, system)
        n, m = system.n, system.m
        check_size("horizon", "for horizon x (states + inputs)", horizon * (n + m), MAX_PLAN_LENGTH)
        check_size("steps", "for steps x (states + inputs)", steps * (n + m), MAX_ENTRIES)
        x0 = vector("x0", parsed.x0, n)
        spread = np.zeros(()) if parsed.x0_covariance is None else parsed.x0_covariance
        measurement = None if parsed.measurement is None else build_measurement(parsed.measurement, n, outputs)
        if lags is None:
            noise = build_noise(parsed, system, stated, measurement)
        else:
            at_rest = measurement and replace(measurement, C=measurement.C @ resting_map(system))
            noise = noise_on_all_states(build_noise(parsed, stated_system, stated, at_rest), n - stated_system.n)
        cost, riccati = build_cost(parsed, system, outputs)
        u_before = input_before(parsed, m)
        budgets, limits, bound_keys, center_keys = build_constraints(parsed, system, outputs, x0, u_before)
        actuator = build_actuator(parsed.actuator, system)
        box = tuple(actuator_limits(actuator, system.inputs, n, horizon, len(budgets)))
        timetable = make_timetable(system, outputs, noise, cost, bound_keys, center_keys, box, clock, riccati)
        timetable = replace(timetable, names={**timetable.names, "x": stated_system.states})
        if (tail := timetable.tail(horizon)) is not None:
            timetable.tail(steps)  # refuses now what the judge would at an episode's end
            cost = replace(cost, terminal=tail[0][:n, :n].copy())
        # Also among a run's notes, which a user of an environment or a single controller never sees.
        for note in noise.distribution_notes() + unread_rows(timetable, horizon, steps, parsed.replan_every):
            warnings.warn(note, stacklevel=2)
        parts = {
            "name": parsed.name or "scenario",
            "description": parsed.description or "",
            "source": parsed.source or "",
            "horizon": horizon,
            "steps": steps,
            "replan_every": parsed.replan_every,
            "x0": x0,
            "x0_covariance": semidefinite("x0_covariance", spread, n),
            "parameters": build_parameters(parsed, equations.names),
            "system": system,
            "actuator": actuator,
            "noise": noise,
            "measurement": measurement,
            "cost": cost,
            "budgets": budgets,
            "limits": limits,
            "planned_budgets": (*budgets, actuator_budget(budgets, parsed.risk)) if box else budgets,
            "planned_limits": limits + box,
            "outputs": outputs,
            "u_before": u_before,
            "period": parsed.period,
            "start": clock.start,
            "sources": tuple(sources),
            "held": held_stages(parsed.control_horizon, horizon),
            "timetable": timetable,
            "given": given(written),
            "_as_arrays": as_arrays,
        }
        self.__setstate__(parts)

    @property
    def has_linearised_outputs(self) -> bool:
        """Whether C, D and the offset only approximate the outputs, as they are nonlinear, changing or uncertain."""
        equations = self.outputs.equations if self.outputs else None
        if equations is None:
            return False
        is_uncertain = not equations.expressions.names.isdisjoint(self.parameters.uncertain)
        return is_uncertain or not equations.are_constant_matrices.all()

    def uses(self, key: str) -> bool:
        """Whether a dotted key is given, and not at a value without effect. "constraints.soft" asks of any."""
        if key == "control_horizon":
            return bool(self.held.any())
        if key == "period":
            return self.timetable.rhythm.cycle > 1 or (self.period is not None and self.noise.varies)
        if key.partition(".")[0] == "load" and not self.noise.has_load:
            return False
        return is_given(self._as_arrays, key)

    def replace(self, /, **changes: Any) -> "Scenario":
        """A scenario with some keys changed.

        A dict merges into its table, dotted keys reach inside one (`**{"constraints.0.u_max": 2}`), and
        None removes a key. Tables by name, equations and parameters merge too, as in `**{"x0.speed": 1}`.
        Setting one of `std`, `covariance`, `intensity` and `samples` drops the others.
        """
        keys = edited(self.given, changes, self.timetable.names)
        return Scenario(**with_sources(keys, self.given, self.sources))

    def to_dict(self) -> dict[str, Any]:
        """The keys that build this scenario again, with arrays loaded, as lists."""
        keys = _plain(self.given)
        # The order of equations is that of the states, and JSON need not keep it.
        for table, order in (("system", "states"), ("outputs", "names")):
            if "equations" in keys.get(table, {}):
                keys[table].setdefault(order, list(keys[table]["equations"]))
        return keys

    def __setstate__(self, parts: dict[str, Any]) -> None:
        # Also after unpickling, which makes arrays writeable again.
        _freeze(parts)
        self.__dict__.update(parts)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Scenario is immutable; use scenario.replace({name}=...)")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __deepcopy__(self, memo: object) -> "Scenario":
        return self

    def __repr__(self) -> str:
        sizes = f"{self.system.n} states, {self.system.m} inputs, {len(self.limits)} limits"
        return f"<Scenario {self.name!r}: {sizes}, horizon {self.horizon}, {self.steps} steps>"


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def _freeze(value: Any) -> None:
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, Limit):  # passing over its stages, which may be many
        _freeze([value.H, value.center, value.keep_out])
    elif isinstance(value, dict | tuple | list):
        for item in value.values() if isinstance(value, dict) else value:
            _freeze(item)
    elif is_dataclass(value) and not callable(value):
        _freeze(vars(value))
