"""Changes at run time: to the timetable, and to the noise's size and the parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ccgym.errors import InputError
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

    def applied_to(self, scenario: Scenario, timetable: Timetable, now: int) -> tuple[Scenario, Timetable]:
        if self.then not in ("hold", "pattern"):
            raise InputError(f"then: expected hold or pattern but found {self.then!r}")
        of_model = {key: value for key, value in self.changes.items() if _changes_model(scenario, key, value)}
        if of_model and self.then == "pattern":
            raise InputError(f'{next(iter(of_model))}: it has no schedule to resume, so leave out then="pattern"')
        if of_model:
            scenario = scenario.replace(**of_model)
            timetable = scenario.timetable.with_schedules(timetable.updates)
        if of_time := {key: value for key, value in self.changes.items() if key not in of_model}:
            timetable = timetable.updated(now, of_time, resumes=self.then == "pattern")
        return scenario, timetable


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
