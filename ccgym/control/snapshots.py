"""A controller's state as plain JSON, and back."""

import json
from collections.abc import Mapping
from hashlib import sha256
from typing import Any

import numpy as np

from ccgym.control import following
from ccgym.control.following import ActivePlans
from ccgym.control.planner import Planner
from ccgym.control.problem import Problem
from ccgym.control.relinearising import Origin, RelinearisingPlanner, Starts, planner_on
from ccgym.control.state import ControllerState, initial_state
from ccgym.control.updates import MODEL_KEYS
from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.schedule import Schedule
from ccgym.model.schedules.timetable import Timetable
from ccgym.solvers.batch import Feedback
from ccgym.solvers.policies import Policies

FORMAT = 1
# Named one by one, since a stored snapshot must keep its meaning when a record gains a field.
_OF_EPISODES = (
    *("seeds", "estimate", "prediction", "error_of", "commanded", "applied", "clipping", "level", "hold"),
    *("carried", "row_predictions", "plans_of", "plan_end", "plan_is_whole", "fell_back", "paid", "dropped_rows"),
    *("peaks", "tariff", "last_path", "last_gains"),
)
_OF_POLICIES = ("status", "paths", "mean_cost", "slack", "shares", "dropped")
_OF_STARTS = ("states", "errors", "seeds", "carried", "peaks")
_NOT_OF_THE_PROBLEM = ("description", "source")


def save(base: Planner, method: str, state: ControllerState) -> dict[str, Any]:
    """`base` is the planner that the controller was built with."""
    keys = {} if state.scenario is base.scenario else state.scenario.to_dict()
    snapshot = {
        "format": FORMAT,
        **_identity(base, method),
        "time": state.time,
        "has_observed": state.has_observed,
        "model": {table: keys[table] for table in MODEL_KEYS if table in keys},
        "schedules": {
            key: {"rows": _plain(schedule.rows), "start": schedule.start, "lead": schedule.lead}
            for key, schedule in state.timetable.updates.items()
        },
        "errors": [_plain(error) for error in state.errors],
        "episodes": {name: _plain(getattr(state, name)) for name in _OF_EPISODES},
        "plans": [_saved_plans(plans) for plans in state.plans],
    }
    return snapshot | {"checksum": _digest(snapshot)}


def load(base: Planner, method: str, snapshot: Any) -> tuple[Planner, ControllerState]:
    _check(base, method, snapshot)
    planner = base
    if snapshot["model"]:
        planner = planner_on(Scenario(**base.scenario.to_dict() | snapshot["model"]), base)
    schedules = {
        key: Schedule(_array(saved["rows"]), planner.scenario.period, saved["start"], saved["lead"])
        for key, saved in snapshot["schedules"].items()
    }
    timetable = planner.scenario.timetable.with_schedules(schedules)
    episodes = {name: _array(saved) for name, saved in snapshot["episodes"].items()}
    state = initial_state(planner, timetable, episodes["seeds"].tolist())
    if episodes["carried"].shape != state.carried.shape:
        raise InputError("snapshot: its method carried another number of values than this one does")
    errors = tuple(map(_array, snapshot["errors"]))
    state = state._replace(time=snapshot["time"], has_observed=snapshot["has_observed"], errors=errors, **episodes)
    return planner, state._replace(plans=tuple(_loaded_plans(planner, state, saved) for saved in snapshot["plans"]))


def _check(base: Planner, method: str, snapshot: Any) -> None:
    if not isinstance(snapshot, Mapping) or "format" not in snapshot:
        raise InputError(f"snapshot: expected the dict that snapshot() returns but found {snapshot!r:.60}")
    if snapshot["format"] != FORMAT:
        raise InputError(f"snapshot: expected format {FORMAT} but found {snapshot['format']!r}; upgrade ccgym")
    if snapshot.get("checksum") != _digest({key: value for key, value in snapshot.items() if key != "checksum"}):
        raise InputError("snapshot: it was changed or damaged after it was taken")
    ours = _identity(base, method)
    if snapshot["scenario"] != ours["scenario"]:
        theirs, name = snapshot["scenario"]["name"], base.scenario.name
        found = f"{theirs!r} with other keys" if theirs == name else repr(theirs)
        raise InputError(f"snapshot: expected one of the scenario {name!r} but found one of {found}")
    if snapshot["controller"] != ours["controller"]:
        theirs = snapshot["controller"]["name"]
        found = f"{theirs} with another feedback, span, saturation or linearisation" if theirs == method else theirs
        raise InputError(f"snapshot: expected one of the controller {method} but found one of {found}")


def _identity(base: Planner, method: str) -> dict[str, Any]:
    """What gives the saved numbers their meaning. A function in a scenario is known by its name alone."""
    keys = {key: value for key, value in base.scenario.to_dict().items() if key not in _NOT_OF_THE_PROBLEM}
    options = [base.feedback if isinstance(base.feedback, str) else np.ravel(base.feedback).tolist()]
    options += [base.episode_planner is not None, base.method.saturation]
    options += [base.method.along_plan, base.method.ignores_parameters]
    return {
        "scenario": {"name": base.scenario.name, "digest": _digest(keys)},
        "controller": {"name": method, "digest": _digest(options)},
    }


def _saved_plans(plans: ActivePlans) -> dict[str, Any]:
    policies = plans.policies
    return {
        "time": plans.time,
        "step": plans.step,
        "spans_episode": plans.spans_episode,
        "problems": {name: _plain(array) for name, array in _stated(plans).items()},
        "policies": {name: _plain(getattr(policies, name)) for name in _OF_POLICIES},
        "feedback": {name: _plain(part) for name, part in policies.feedback._asdict().items()},
        "episodes": {name: _plain(getattr(plans, name)) for name in ("plan_of", "ignored", "z")},
    }


def _stated(plans: ActivePlans) -> dict[str, Array]:
    """What the plans' problems are made from."""
    origin, batch = plans.origin, plans.policies.batch
    if not isinstance(origin, Origin):
        return {"error": origin, "starts": batch.starts, "peaks": batch.peaks}
    stated = {name: getattr(origin.starts, name) for name in _OF_STARTS}
    return (
        stated
        | {"along": origin.along, "is_settled": origin.is_settled}
        | ({"paths": batch.paths} if batch.has_own_matrices else {})
    )


def _made_again(
    planner: Planner, timetable: Timetable, t: int, stated: Mapping[str, Array]
) -> tuple[Problem, Array | Origin]:
    if not isinstance(planner, RelinearisingPlanner):
        states, unused = stated["starts"] + planner.translation.plant.start, np.zeros(len(stated["starts"]))
        return planner.problem(timetable, t, stated["error"], states, unused, unused, stated["peaks"]), stated["error"]
    starts = Starts(timetable, t, True, *(stated[name] for name in _OF_STARTS))
    linearisation = planner.lineariser.along(timetable, t, stated["along"])
    problem = (
        planner.together(starts, linearisation, stated["paths"])
        if "paths" in stated
        else planner.alone(starts, linearisation)
    )
    return problem, Origin(starts, stated["along"], stated["is_settled"])


def _loaded_plans(planner: Planner, state: ControllerState, saved: Mapping[str, Any]) -> ActivePlans:
    if saved["spans_episode"]:
        assert planner.episode_planner is not None
        planner = planner.episode_planner
    stated = {name: _array(values) for name, values in saved["problems"].items()}
    problem, origin = _made_again(planner, state.timetable, saved["time"] - saved["step"], stated)
    policies = Policies.nominal(problem.batch)
    for name, values in saved["policies"].items():
        setattr(policies, name, _array(values))
    policies.feedback = Feedback(**{name: _array(part) for name, part in saved["feedback"].items()})
    episodes = {name: _array(values) for name, values in saved["episodes"].items()}
    plans = following.start(planner, policies, origin, episodes["plan_of"], saved["time"])
    noise_gains = policies.noise_gains(np.arange(len(problem))) if saved["step"] else None
    return plans._replace(step=saved["step"], noise_gains=noise_gains, **episodes)


def _plain(array: Array | None) -> dict[str, Any] | None:
    """What JSON has no exact number for is text: infinities, NaN and the seeds."""
    if array is None:
        return None
    values = [value if abs(value) < 2**53 else str(value) for value in array.ravel().tolist()]
    return {"type": array.dtype.name, "shape": list(array.shape), "values": values}


def _array(saved: Mapping[str, Any] | None) -> Any:
    if saved is None:
        return None
    kind = float if saved["type"].startswith("float") else int
    return np.array([kind(value) for value in saved["values"]], dtype=saved["type"]).reshape(saved["shape"])


def _digest(value: Any) -> str:
    """The same for 1 as for 1.0, which a store of JSON need not keep apart."""
    text = json.dumps(value, default=lambda other: getattr(other, "__name__", None) or _described(other))
    canonical = json.loads(text, parse_int=float, parse_float=lambda number: float(number) + 0.0)
    return sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:16]


def _described(value: Any) -> str:
    return type(value).__name__ if callable(value) else str(value)
