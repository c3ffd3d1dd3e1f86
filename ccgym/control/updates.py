"""Changes at run time: to the timetable, and to the noise's size and the parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ccgym.control.planner import Planner
from ccgym.control.relinearising import RelinearisingPlanner, planner_on
from ccgym.control.state import ControllerState
from ccgym.errors import InputError
from ccgym.model.linalg import Array, psd_factor, triangular_factor
from ccgym.model.parsing.schema import folded
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.timetable import Timetable

# The keys that change a plan's matrices, by table. None stands for the scenario's own names.
MODEL_KEYS = {
    "noise": ("std", "covariance", "intensity"),
    "measurement": ("std", "covariance"),
    "load": ("std", "drift"),
    "parameters": None,
}


class Update(NamedTuple):
    """One call of `ChanceController.update`."""

    changes: Mapping[str, Any]
    then: str

    def applied_to(self, planner: Planner, timetable: Timetable, now: int) -> tuple[Planner, Timetable]:
        if self.then not in ("hold", "pattern"):
            raise InputError(f"then: expected hold or pattern but found {self.then!r}")
        of_model = {key: value for key, value in self.changes.items() if _changes_model(planner.scenario, key, value)}
        if of_model and self.then == "pattern":
            raise InputError(f'{next(iter(of_model))}: it has no schedule to resume, so leave out then="pattern"')
        if of_model:
            planner = planner_on(planner.scenario.replace(**of_model), planner)
            timetable = planner.scenario.timetable.with_schedules(timetable.updates)
        if of_time := {key: value for key, value in self.changes.items() if key not in of_model}:
            timetable = timetable.updated(now, of_time, resumes=self.then == "pattern")
        return planner, timetable

    def state_after(self, state: ControllerState, old: Planner, new: Planner, timetable: Timetable) -> ControllerState:
        """The plans so far aim at the wrong things, so they end. New parameters replace what was learned of the old."""
        ended = np.zeros_like(state.plan_end)
        state = state._replace(scenario=new.scenario, timetable=timetable, plans=(), plan_end=ended)
        forgotten, unknown = (_learned(planner) for planner in (old, new))
        if old.translation.plant.size - len(forgotten) != new.translation.plant.size - len(unknown):
            raise InputError("this update changes the size of the noise's memory; build a new controller for it")
        if not (forgotten or unknown) or not any(folded(key).startswith("parameters") for key in self.changes):
            return state

        def moved(states: Array) -> Array:
            return np.insert(np.delete(states, forgotten, axis=1), [unknown.start] * len(unknown), 0.0, axis=1)

        factor = triangular_factor if isinstance(new, RelinearisingPlanner) else psd_factor
        roots = (block_diag(error[: forgotten.start], np.eye(len(unknown))) for error in state.errors)
        return state._replace(
            estimate=moved(state.estimate),
            prediction=moved(state.prediction),
            clipping=moved(state.clipping),
            errors=tuple(factor(root @ root.T) for root in roots),
            last_path=None,
            last_gains=None,
        )


def _learned(planner: Planner) -> range:
    """The places of the learned parameters in a controller's state, at the end of the noise's memory."""
    end = planner.translation.plant.memory.stop
    return range(planner.lineariser.learned.start if isinstance(planner, RelinearisingPlanner) else end, end)


def _changes_model(scenario: Scenario, dotted: str, value: Any) -> bool:
    head, _, rest = dotted.partition(".")
    if (table := folded(head)) not in MODEL_KEYS:
        return False
    if table not in scenario.given and table != "noise":
        raise InputError(f"{dotted}: cannot be updated: the scenario has no [{table}]")
    allowed = MODEL_KEYS[table] or tuple(scenario.parameters.values)
    for key in [rest] if rest or not isinstance(value, Mapping) else value:
        name = key.partition(".")[0]
        if (name if table == "parameters" else folded(name)) not in allowed:
            raise InputError(f"{table}.{name}: cannot be updated: of [{table}], only {', '.join(allowed)} can")
    return True
